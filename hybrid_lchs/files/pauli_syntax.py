"""The pieces of a Pauli sum as text: its tokens, labels such as XIZ, and lists of such labels.

A *factor* names its wire, as X0 does. A *label* has one letter for every wire, as XIZ does.
`pauli_text` puts the tokens together into sums and products.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

from hybrid_lchs.files.text import UNSIGNED, number, plain

_WIRE = r"(?:\d+|np\.int\d+\(\d+\))"
_FACTOR = r"([IXYZixyz])(?:_?(\d{1,9})(?![\d.])|\((\d{1,9})\))"
_TOKEN = re.compile(
    rf"""
    (?P<space>\s*+)
    (?: (?P<number>{UNSIGNED}(?:[ijJ](?![\d_])|(?![Ii])))  # 2I could be 2i, or twice the identity
      | (?P<factor>{_FACTOR})                           # X0, x_0, X(0)
      | (?P<identity>I\((?:\[{_WIRE}(?:,\s*{_WIRE})*+\])?\)|\[\ *\])  # I(), I([0, 1]), []
      | (?P<word>\[(?:\ *{_FACTOR})++\ *\])             # OpenFermion's [X0 Z1]
      | (?P<label>(?:[IXYZ]{{2,}}+|[XYZ])(?![\w(]))     # XIZ, with a letter for each wire
      | (?P<bare_identity>I(?![\d(_]))
      | (?P<unit>[ij](?![\d_]))
      | (?P<mark>[-+*@()])
      | (?P<end>\Z)
      | (?P<unknown>.)
    )
    """,
    re.VERBOSE | re.ASCII,
)
_NO_PART_OF_THE_SUM = re.compile(
    r"""
      ^[ \t]*(?:[#%]|//|```).*  # a comment line
    | (?<=[ \t])\#.*            # a comment after a term
    | \AQubitOperator:$         # the first line from OpenFermion's save_operator
    """,
    re.VERBOSE | re.MULTILINE,
)
_OPERATOR = re.compile(rf"(?<![A-Za-z])(?:{_FACTOR}|[IXYZ]++(?!\w)|\[\])")

Listed = list[tuple[int, str, complex]]  # A position in the text, a label and its coefficient.

_ROW = re.compile(r"""\s*+["']?([IXYZ]++)["']?([ \t]*+[,;:]|[ \t])[ \t]*+"?([^",;]++)"?[ \t,;]*""")
_SPARSE_PAULI_OP = re.compile(r"\s*SparsePauliOp\(\[([^][]*)\],\s*coeffs=\[([^][]*)\]\)\s*")
_PAIR = r"""\(["']([IXYZ]++)["'],\s*+(\([^()]*+\)|[^(),]++)\)"""
_PAIRS = re.compile(rf"\s*+\[\s*+(?:{_PAIR}\s*+(?:,\s*+|(?=\])))++\]\s*")
_WORD_THEN_SIGNED = re.compile(rf"[IXYZ][IXYZ\d \t]*[ \t][+-]{UNSIGNED}")
# A label other than a lone I, and a signed number that no word follows.
_LABEL_THEN_SIGNED = re.compile(
    rf"(?<![IXYZ])(?!I\s)[IXYZ]++[ \t]++[+-]{UNSIGNED}(?=[ \t]*+(?:[-+\n]|$))"
)


class Token(NamedTuple):
    """One piece of a Pauli sum: its kind, its text, its position, and whether it begins a line."""

    kind: str  # A group's name in _TOKEN, or the mark itself.
    text: str
    start: int
    starts_line: bool


class PauliError(Exception):
    """A syntax error in a Pauli sum. Its arguments are the position in the text and the cause."""


def without_comments(text: str) -> str:
    """Return the text without comments or typographic characters, keeping its line numbers."""
    return _NO_PART_OF_THE_SUM.sub("", plain(text).replace("\r\n", "\n").replace("\r", "\n"))


def names_an_operator(text: str) -> bool:
    """Return whether a text has a Pauli operator in it, and so is more than a list of numbers."""
    return bool(_OPERATOR.search(text))


def tokens(text: str) -> Iterator[Token]:
    """Yield the tokens of a text. The last one has the kind "end"."""
    for match in _TOKEN.finditer(text):
        kind = str(match.lastgroup)
        piece = match[kind]
        yield Token(
            piece if kind == "mark" else kind, piece, match.start(kind), "\n" in match["space"]
        )


def factors(text: str) -> list[tuple[int, str]]:
    """Return the wire and the letter of each factor in X0 or [X0 Z1]."""
    found = re.findall(_FACTOR, text)
    return [(int(bare or bracketed), letter.upper()) for letter, bare, bracketed in found]


class Labels:
    """The parser's reader of labels such as XIZ.

    It remembers the first label's length, which all others must have. `order` says which end of a
    label is wire 0, or is None if the user has not said.
    """

    def __init__(self, order: str | None) -> None:
        self._order = order
        self.length = 0

    def factors(self, label: str, start: int) -> list[tuple[int, str]]:
        """Return each letter of a label with its wire. `start` is its position, for errors."""
        if self._order is None:
            raise PauliError(
                start,
                "Tools differ on which end of a label is wire 0. Add --pauli-order wire0-first, "
                "or wire0-last as in Qiskit, or write each letter's wire, as in 'X0 Z2'.",
            )
        self.length = self.length or len(label)
        if len(label) != self.length:
            cause = f"This label has {len(label)} letters, but the first has {self.length}."
            raise PauliError(start, f"{cause} Pad the shorter one with I.")
        return list(enumerate(label if self._order == "wire0-first" else label[::-1]))


def listed_terms(text: str) -> Listed | None:
    """Return the terms of lines like "IZ 0.5" or of Qiskit's output, or None for other text."""
    if printed := _SPARSE_PAULI_OP.fullmatch(text):
        return _qiskit_terms(printed)
    if _PAIRS.fullmatch(text):
        return [_term(pair.start(), pair[1], pair[2]) for pair in re.finditer(_PAIR, text)]
    lines = [line for line in re.finditer(".+", text) if line[0].strip(" \t,;")]
    rows = [_ROW.fullmatch(line[0]) for line in lines]
    terms = [
        (line.start(), row[1], value)
        for line, row in zip(lines, rows, strict=True)
        if row and (value := _coefficient(row[3])) is not None
    ]
    # By itself, "ZZ -1" could be a difference.
    is_lone_signed = len(lines) == 1 and _WORD_THEN_SIGNED.fullmatch(lines[0][0].strip())
    if terms and len(terms) == len(lines) and not is_lone_signed:
        return terms
    _require_no_trailing_coefficients(text, lines)
    return None


def _qiskit_terms(printed: re.Match[str]) -> Listed:
    """Return the terms of a `SparsePauliOp` as Qiskit prints it."""
    labels = [label.strip() for label in printed[1].split(",")]
    coefficients = [each.replace(" ", "") for each in printed[2].split(",")]
    if len(labels) != len(coefficients) or not all(re.fullmatch("'[IXYZ]+'", x) for x in labels):
        cause = "The labels and the coefficients do not pair up, as when a long sum is cut short."
        raise PauliError(printed.start(1), f"{cause} Print op.to_list().")
    return [
        _term(printed.start(1), label[1:-1], coefficient)
        for label, coefficient in zip(labels, coefficients, strict=True)
    ]


def _term(start: int, label: str, coefficient: str) -> tuple[int, str, complex]:
    if (value := number(coefficient.strip())) is None:
        raise PauliError(
            start, f"{coefficient.strip()[:30]!r} is not a number. Write one like 0.5."
        )
    return start, label, value


def _coefficient(text: str) -> complex | None:
    """Return the number that follows a label, or None if it is not a coefficient.

    With a space after its sign or an I in it, it is a term of its own, as in ZZ - 2*I.
    """
    text = text.strip()
    return None if re.match(r"[+-]\s", text) or "I" in text else number(text)


def _require_no_trailing_coefficients(text: str, lines: list[re.Match[str]]) -> None:
    """Refuse text like "ZZ -1", which could mean either −1 times ZZ, or ZZ minus 1."""
    is_a_list = len(lines) > 1 and all(_WORD_THEN_SIGNED.fullmatch(x[0].strip()) for x in lines)
    if found := lines[0] if is_a_list else _LABEL_THEN_SIGNED.search(text):
        raise PauliError(
            found.start(),
            "The number could be a coefficient or a term. Put a coefficient before its word, "
            "or a space after a term's sign.",
        )
