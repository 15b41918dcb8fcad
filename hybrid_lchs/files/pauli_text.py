"""Pauli sums as text, as people, PennyLane, OpenFermion and Qiskit write them."""

import cmath
from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum

from pennylane.pauli import PauliSentence, PauliWord

from hybrid_lchs.common.errors import InputError, LimitError
from hybrid_lchs.files.pauli_syntax import (
    Labels,
    PauliError,
    Token,
    factors,
    listed_terms,
    tokens,
    without_comments,
)
from hybrid_lchs.files.text import number

MAX_DEPTH = 100
MAX_EXPANSION = 10**6

_EXAMPLE = "Write a sum like 'Z0 Z1 - 0.5 X0'."
_STARTS_FACTOR = {"number", "unit", "factor", "word", "label", "identity", "bare_identity", "("}
# XY = iZ and YX = -iZ, and so on in turn.
_PRODUCTS = {a + b: (1j, c) for a, b, c in ("XYZ", "YZX", "ZXY")} | {
    b + a: (-1j, c) for a, b, c in ("XYZ", "YZX", "ZXY")
}


def parse_paulis(name: str, text: str, order: str | None = None) -> PauliSentence:
    """Parse a text such as "Z0 Z1 - 0.5 X0" into a Pauli sum.

    `name` is what errors call the text. `order` is "wire0-first" or "wire0-last", and is needed
    only for labels like XIZ.
    """
    text, labels = without_comments(text), Labels(order)
    try:
        if (listed := listed_terms(text)) is not None:
            terms = [_term(size, labels.factors(label, start)) for start, label, size in listed]
        else:
            terms = _SumParser(text, labels).whole()
    except (PauliError, _TooLargeError) as fault:
        start, cause = fault.args
        line = text.count("\n", 0, start) + 1
        where = f"{name}, line {line}," if "\n" in text.strip() else name
        piece = text[start : start + 30].split("\n")[0]
        there = f"from {piece!r} on" if piece else "at its end"
        kind = LimitError if isinstance(fault, _TooLargeError) else InputError
        raise kind(f"{where} is not a valid Pauli sum {there}. {cause}") from None

    sizes: dict[PauliWord, complex] = {}
    for term in terms:
        word = PauliWord(term.letters)
        sizes[word] = sizes.get(word, 0) + term.size
    if not all(map(cmath.isfinite, sizes.values())):
        raise InputError(f"{name} has a coefficient too large for a float; give finite numbers.")
    return PauliSentence({word: size if size.imag else size.real for word, size in sizes.items()})


class _TooLargeError(Exception):
    """A sum that exceeds a limit. Its arguments are the position in the text and the cause."""


@dataclass(slots=True)
class _Term:
    """A term that the parser is building: its coefficient `size`, and its letter on each wire."""

    size: complex
    letters: dict[int, str]

    def multiply(self, size: complex, letters: Iterable[tuple[int, str]]) -> None:
        """Multiply this term on the right by a coefficient and by Pauli letters on their wires.

        It works in place, so that a long word takes time in proportion to its length.
        """
        self.size *= size
        for wire, letter in letters:
            if letter == "I":
                continue
            before = self.letters.pop(wire, None)
            if before is None:
                self.letters[wire] = letter
            elif before != letter:
                phase, self.letters[wire] = _PRODUCTS[before + letter]
                self.size *= phase


def _term(size: complex, letters: Iterable[tuple[int, str]] = ()) -> _Term:
    """Return the product of a coefficient and of Pauli letters on their wires."""
    term = _Term(1 + 0j, {})
    term.multiply(size, letters)
    return term


class _PartKind(IntEnum):
    """What a part of the text holds. A sum or a product has the highest kind among its parts."""

    NUMBER = 0
    BARE_IDENTITY = 1
    OPERATOR = 2
    LABEL = 3


_Part = tuple[_PartKind, list[_Term]]


class _SumParser:
    """A recursive-descent parser of Pauli sums.

    A sum consists of products, a product of factors, and a factor may be a sum in brackets.
    """

    def __init__(self, text: str, labels: Labels) -> None:
        self._tokens, self._labels = tokens(text), labels
        self._next = next(self._tokens)
        # A sum that is written out never comes near this, however long it is.
        self._allowance = MAX_EXPANSION + 10 * len(text)
        self._has_wires = False

    def whole(self) -> list[_Term]:
        """Parse the whole text, and return its terms."""
        _, terms = self._sum(depth=0)
        if self._next.kind != "end":
            raise PauliError(self._next.start, _EXAMPLE)
        return terms

    def _take(self) -> Token:
        """Consume the next token, and return it."""
        token, self._next = self._next, next(self._tokens, self._next)
        return token

    def _sum(self, depth: int) -> _Part:
        """Parse products that are joined by signs or by line ends, within `depth` brackets."""
        kind, terms = last = self._product(depth)
        while self._next.kind in "+-" or self._next.kind in _STARTS_FACTOR:
            # A product takes every factor on its line, so without a sign this is a new line.
            start, is_signed = self._next.start, self._next.kind in "+-"
            is_coefficient = last[0] is _PartKind.NUMBER and self._next.kind != "number"
            if not is_signed and (depth or is_coefficient):
                cause = "This line could be added to the one before, or multiply it."
                raise PauliError(start, f"{cause} Put + or * between them.")
            last = self._product(depth)
            kind = max(kind, last[0])
            terms += last[1]
        return kind, terms

    def _sign(self) -> int:
        """Consume up to two signs, and return their product.

        Programs print "+ -2". But a minus at the end of a line with another sign on the next is
        refused, since some people repeat a sign there.
        """
        signs = [self._take() for _ in range(2) if self._next.kind in "+-"]
        if len(signs) == 2 and signs[0].kind == "-" and signs[1].starts_line:
            cause = "The line before ends with a sign, and this one starts with one."
            raise PauliError(signs[1].start, f"{cause} Keep one of them.")
        return (-1) ** sum(sign.kind == "-" for sign in signs)

    def _product(self, depth: int) -> _Part:
        """Parse a sign and the factors after it, and multiply them out."""
        sign = self._sign()
        kind, terms = self._factor(depth)
        while True:
            mark = self._take().kind if self._next.kind in ("*", "@") else ""
            if not mark and (self._next.kind not in _STARTS_FACTOR or self._next.starts_line):
                break
            first = self._next
            other_kind, others = self._factor(depth)
            _require_clear_product(kind, mark, other_kind, first)
            kind, terms = max(kind, other_kind), self._multiplied(terms, others, first.start)
        if sign < 0:
            for term in terms:
                term.size = -term.size
        return kind, terms

    def _factor(self, depth: int) -> _Part:
        """Parse a number, a Pauli operator or a sum in brackets."""
        token = self._take()
        match token.kind:
            case "number":
                return _PartKind.NUMBER, [_term(number(token.text) or 0)]
            case "unit":
                return _PartKind.NUMBER, [_term(1j)]
            case "bare_identity":
                return _PartKind.BARE_IDENTITY, [_term(1)]
            case "identity":
                return _PartKind.OPERATOR, [_term(1)]
            case "factor" | "word" if not self._labels.length:
                self._has_wires = True
                return _PartKind.OPERATOR, [_term(1, factors(token.text))]
            case "label" if not self._has_wires:
                return _PartKind.LABEL, [_term(1, self._labels.factors(token.text, token.start))]
            case "factor" | "word" | "label":
                cause = "Some letters have a wire, and some have none."
                raise PauliError(token.start, f"{cause} {_EXAMPLE}")
            case "(":
                return self._bracket(token, depth + 1)
        raise PauliError(token.start, _EXAMPLE)

    def _bracket(self, opening: Token, depth: int) -> _Part:
        """Parse the sum after an `opening` bracket, and its closing one."""
        if depth > MAX_DEPTH:
            cause = f"Brackets are nested more than {MAX_DEPTH} deep. Simplify the sum first."
            raise _TooLargeError(opening.start, cause)
        part = self._sum(depth)
        if (closing := self._take()).kind == "end":
            raise PauliError(opening.start, "This bracket is never closed. Close it.")
        if closing.kind != ")":
            raise PauliError(closing.start, _EXAMPLE)
        return part

    def _multiplied(self, left: list[_Term], right: list[_Term], start: int) -> list[_Term]:
        """Multiply out two sums. The left terms are changed in place if `right` is one term."""
        self._allowance -= len(left) * sum(1 + len(term.letters) for term in right)
        if len(right) > 1:
            self._allowance -= len(right) * sum(len(term.letters) for term in left)
        if self._allowance < 0:
            raise _TooLargeError(
                start,
                f"Multiplying out its brackets passes the limit of {MAX_EXPANSION:,} letters. "
                "Write it as a plain sum, or build it in Python.",
            )
        products = []
        for term in left:
            for other in right:
                product = term if len(right) == 1 else _Term(term.size, dict(term.letters))
                product.multiply(other.size, other.letters.items())
                products.append(product)
        return products


def _require_clear_product(left: _PartKind, mark: str, right: _PartKind, first: Token) -> None:
    """Refuse a product that could be a typing error, or mean something else in another tool."""
    if not mark and right is _PartKind.NUMBER and (left, first.kind) != (_PartKind.NUMBER, "unit"):
        raise PauliError(first.start, "Put + or * before this number.")
    if max(left, right) is _PartKind.LABEL and min(left, right) is not _PartKind.NUMBER:
        raise PauliError(first.start, "A label spans all the wires. Give each term one label.")
    if mark == "*" and {left, right} == {_PartKind.BARE_IDENTITY, _PartKind.OPERATOR}:
        cause = "In this product, I could be the identity or the imaginary unit."
        raise PauliError(first.start, f"{cause} Write I0 or 1j.")
