"""Telling a table's labels from its numbers, and reading the order of rows from labels.

A cell such as `amplitude` or `u0` is a label. One such as `pi`, `sqrt2` or `O.5` is refused. One
such as `x1` or `gamma` is a label in a header or an index, unless the matrix is square with it, and
alone above a vector it is refused. Rows or columns with kets are sorted by them, and each must be
there once. Other numbered labels must be in order with no gaps, and a matrix with the same names on
both sides must have them in the same order.
"""

import re
import unicodedata
from collections.abc import Sequence
from enum import Enum, auto

from hybrid_lchs.files.text import UNSIGNED, LineError, number


class CellKind(Enum):
    """What a cell appears to be: a name, a number, or possibly either."""

    NAME = auto()  # amplitude, u0, |01>
    EITHER = auto()  # x, x1, gamma, dt/2: a name, a symbol or a slip of the finger
    NUMBER = auto()  # 1.5, pi, sqrt2, O.5, nan: not always one that we can read


_MISSING = re.compile(
    r"[+-]?(nan[ij]?|inf[ij]?|infinity|n/?a|null|none|nil|missing|true|false|err:\d+)",
    re.IGNORECASE,
)
_CONSTANTS = re.compile(
    "pi|π|e|tau|τ|i|j|im|inf|nan|zero|one|two|three|four|five|six|seven|eight|nine|ten"
    "|half|third|quarter"
)
_FUNCTIONS = re.compile(
    "sqrt|cbrt|root|exp|log|ln|(a|arc)?(sin|cos|tan)h?|abs|pow|conj|plus|minus|over|complex"
    "|float|np|numpy|c?math|sympy"
)
_SYMBOLS = re.compile(
    r"\w|[a-zα-ω\ufffd]{1,2}|hbar|eps|(var)?(alpha|beta|gamma|delta|epsilon|zeta|eta|theta|iota"
    "|kappa|lambda|lam|rho|sigma|upsilon|phi|chi|psi|omega)"
)
_STATE = re.compile(r"(u|psi|ψ)(_?0|\((0|t)\))|psi|ψ")
_WORD = re.compile(r"(?:[^\W\d_]|\ufffd)+")
# One word of any length that is used as a number is: rate/2, sqtr(2), about 0.5, u = 1.
_IN_ARITHMETIC = re.compile(
    r"[^\W\d]+(?: ?[*^].*| ?[/+] ?[\d.]+|[(\[][\d.]*[1-9][\d.]*[)\]]| ?-?\d*[.,]\d+"
    rf"| ?[=:] ?[+-]?{UNSIGNED})"
)
# The last four are Greek and Cyrillic.
_LOOKALIKES = str.maketrans("lIOoΟοОо", "11000000")
_KET = re.compile(r"\|([^|<>]+)[>⟩〉]|[<⟨〈]([^|<>]+)\|")
_COUNTED = re.compile(r"(\D*)([0-9]{1,18})(\D*)")


def is_word(cell: str) -> bool:
    """Return whether a cell starts as a label does. It may still stand for a number, like pi."""
    cell = cell.strip("\"'")
    starts_as_word = re.match(r"[^\W\d]|\ufffd", cell) or is_ket(cell)
    return bool(starts_as_word) and not _MISSING.fullmatch(cell) and number(cell) is None


def is_ket(cell: str) -> bool:
    """Return whether a cell is a ket or a bra."""
    return bool(_KET.fullmatch(cell))


def kind_of(cell: str) -> CellKind:
    """Classify a cell as a name, a number (perhaps in words or mistyped), or possibly either."""
    # This turns ½ into digits, and mathematical italics and subscripts into plain characters.
    cell = unicodedata.normalize("NFKC", cell.strip("\"'"))
    if not is_word(cell):
        return CellKind.NUMBER
    text = cell.lower()
    if is_ket(text) or _STATE.fullmatch(text) or text.endswith(("=", ":")):
        return CellKind.NAME
    if number(cell.translate(_LOOKALIKES)) is not None:
        return CellKind.NUMBER if len(cell) == 1 or "." in cell else CellKind.EITHER
    words = _WORD.findall(text)
    unknown = [w for w in words if not _CONSTANTS.fullmatch(w) and not _FUNCTIONS.fullmatch(w)]
    if not unknown:
        # e1 and exp are ordinary names too.
        is_name_too = re.fullmatch(r"[eij]_?\d+|im", text) or _FUNCTIONS.fullmatch(text)
        return CellKind.EITHER if is_name_too else CellKind.NUMBER
    is_call = re.match(rf"({_FUNCTIONS.pattern}) ?[(\[.]", text)
    if is_call or _IN_ARITHMETIC.fullmatch(text) or all(map(_SYMBOLS.fullmatch, unknown)):
        return CellKind.EITHER
    return CellKind.NAME


def kind_of_all(cells: Sequence[str]) -> CellKind:
    """Classify a whole row or column as names, numbers, or possibly either.

    A single letter such as e does not make it numbers, since it may name a level, as in g,e.
    """
    kinds = [kind_of(cell) for cell in cells]
    numbers = [cell for cell, each in zip(cells, kinds, strict=True) if each is CellKind.NUMBER]
    if all(each is CellKind.NAME for each in kinds):
        return CellKind.NAME
    has_clear_number = any(not (len(cell) == 1 and cell.isascii()) for cell in numbers)
    if len(numbers) == len(cells) or (has_clear_number and CellKind.NAME not in kinds):
        return CellKind.NUMBER
    return CellKind.EITHER


def is_numbering(cells: Sequence[str], starts: Sequence[int] = (0, 1)) -> bool:
    """Return whether the cells are consecutive whole numbers that begin at one of `starts`."""
    return any(all(cell == str(n) for n, cell in enumerate(cells, start)) for start in starts)


def ket_order(labels: Sequence[str], size: int, line: int) -> list[int] | None:
    """Return the position of each basis state among the labels, or None if they are not kets.

    Refuse kets that do not name each of the `size` states once.
    """
    if not any(map(is_ket, labels)) or (len(labels) == size == 1 and labels[0][1].isalpha()):
        return None
    # |0,1> and |0 1> are |01>.
    insides = [re.sub("[, ]", "", label[1:-1]) if is_ket(label) else "" for label in labels]
    positions = {inside: position for position, inside in enumerate(insides)}
    basis = _bit_strings(insides) or [str(n) for n in range(len(labels))]
    if len(labels) != size or len(basis) != size or set(basis) != set(positions):
        raise LineError(
            line,
            f"the labels from {labels[0][:20]!r} on do not give each basis state once. List all "
            "of them, as |00>, |01>, ... or |0>, |1>, |2>, ..., with 0 for those that are absent.",
        )
    return [positions[state] for state in basis]


def require_counted_in_order(labels: Sequence[str], line: int) -> None:
    """Refuse numbered labels, such as x1, x3, x2, that are out of order or have gaps.

    Their numbers may be positions or mere names, so both readings must give the same order.
    """
    matches = [match for label in labels if (match := _COUNTED.fullmatch(label))]
    if not 1 < len(matches) == len(labels) or len({(m[1], m[3]) for m in matches}) > 1:
        return
    counts = [match[2] for match in matches]
    if bits := _bit_strings(counts):
        in_order = counts == bits
    else:
        in_order = all(int(count) == n for n, count in enumerate(counts, int(counts[0])))
    if not in_order:
        cause = f"the labels from {labels[0][:20]!r} on are out of order, or some are missing."
        raise LineError(line, f"{cause} List them all in order, or remove the labels.")


def _bit_strings(texts: Sequence[str]) -> list[str]:
    """Return the bit strings of the texts' length in order, or [] if the texts are not such.

    The list stops at one more than there are texts, which is enough to show that some are missing.
    """
    length = len(texts[0])
    if not all(len(text) == length and re.fullmatch("[01]+", text) for text in texts):
        return []
    return [f"{n:0{length}b}" for n in range(min(2**length, len(texts) + 1))]
