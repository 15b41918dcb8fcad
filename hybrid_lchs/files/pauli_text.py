"""Pauli sums as text, such as "Z0 Z1 + 0.5 X0"."""

import re

from pennylane.pauli import PauliSentence, PauliWord

from hybrid_lchs.errors import InputError
from hybrid_lchs.files.numbers import plain

_FACTOR = re.compile(r"([IXYZ])(?:_?(\d{1,9})(?![\d.])|\((\d{1,9})\))|I(?![\d(])", re.IGNORECASE)
_TERM = re.compile(
    r"\s*(?P<signs>[+-](?:\s*[+-])?)?\s*(?P<size>(?:\d+\.?\d*|\.\d+)(?:[ED][+-]?\d+)?(?!I))?"
    rf"(?P<word>(?:\s*[*@]?\s*(?:{_FACTOR.pattern}))*)\s*",
    re.IGNORECASE | re.ASCII,
)


def parse_paulis(name: str, text: str) -> PauliSentence:
    """Real multiples of words, in which each letter is followed by its wire."""
    text, position, total = plain(text), 0, PauliSentence()
    while position < len(text) or not position:
        term = _TERM.match(text, position)
        assert term is not None
        if not (term["size"] or term["word"]) or (position and not term["signs"]):
            raise InputError(
                f"{name} is {text!r}, which is no file, and no Pauli sum from {text[position:]!r} "
                "on. Check the path, or write a sum like 'Z0 Z1 - 0.5 X0'."
            )
        sign = (-1) ** (term["signs"] or "").count("-")
        product = PauliSentence(
            {PauliWord({}): sign * float((term["size"] or "1").lower().replace("d", "e"))}
        )
        for letter, bare, bracketed in _FACTOR.findall(term["word"]):
            if letter:
                product = product @ PauliWord({int(bare or bracketed): letter.upper()})
        total, position = total + product, term.end()
    return total
