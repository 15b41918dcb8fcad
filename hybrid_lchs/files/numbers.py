"""Numbers as people and their programs write them."""

import re

# Each run of digits can match in one way only, so a long one cannot make a search slow.
UNSIGNED = r"(?:\d+(?:\.\d*)?|\.\d+)(?:[eEdD][+-]?\d+)?"

_COMPLEX = re.compile(
    rf"[+-]?{UNSIGNED}|(?:[+-]?{UNSIGNED}(?=[+-]))?[+-]?(?:{UNSIGNED}\*?)?(?:[ijIJ]|im)", re.ASCII
)
_PLAIN = str.maketrans(
    dict.fromkeys("\u2212\u2013\u2010\u2011", "-")
    | dict.fromkeys("\u00a0\u2009\u202f\u3000", " ")
    | dict.fromkeys("\u201c\u201d", '"')
    | dict.fromkeys("\u200b\ufeff")
)
_PYTHON = str.maketrans("dDiIJ", "eejjj", "*m")


def plain(text: str) -> str:
    """Replace the typographic minus signs, spaces and quotes that word processors put in."""
    return text.translate(_PLAIN)


def number(text: str) -> complex | None:
    """Return the value of a text like 1.5, 1D-3, 1+2i or (1+2j), or None for anything else."""
    # Around a real number, brackets could be a spreadsheet's minus sign.
    if text.startswith("(") and text.endswith(")") and re.search("[ijIJ]", text):
        # NumPy puts its own + before the imaginary part's sign.
        text = re.sub(r"\+ *([+-])", r"\1", text[1:-1].strip())
    if " " in text:
        text = re.sub(r"(?:(?<! ) +)?([+-]) *", r"\1", text)
    # A lone i or j is a column's name far more often than a number.
    if not _COMPLEX.fullmatch(text) or text.isalpha():
        return None
    return complex(text.translate(_PYTHON))
