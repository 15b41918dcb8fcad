"""The tokeniser for Pauli sums as text."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from hybrid_lchs.files.numbers import UNSIGNED, plain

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


class Token(NamedTuple):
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
