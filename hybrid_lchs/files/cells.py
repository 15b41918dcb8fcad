"""From text to rows of cells: comments, brackets and the choice of delimiter."""

import csv
import re
from collections.abc import Sequence
from typing import NamedTuple

from hybrid_lchs.files.numbers import UNSIGNED, number, plain

# A spreadsheet's error values also start with #, and must not pass for comments.
_COMMENT = re.compile(r"(^\s*(?:[#%]|//|```)(?!N/A|DIV|NUM!|REF!|VALUE|NAME)|\s[#%]\s).*")
_ASSIGNMENT = re.compile(r"^\s*\w+\s*=")
_MISSING = re.compile(r"[+-]?(nan|inf|infinity|n/?a|null|none|true|false)", re.IGNORECASE)
_DECIMAL_COMMA = re.compile(r"[+-]?\d+(,\d+)?([eE][+-]?\d+)?")

Lines = list[tuple[int, str]]


class Row(NamedTuple):
    line: int
    cells: list[str]


class LineError(Exception):
    """A line number, and what is wrong there."""


def split_cells(text: str, vector: bool) -> tuple[list[Row], str]:
    """The rows that have content, and their delimiter. `vector` says what is expected."""
    lines = _content(plain(text))
    if not lines:
        raise LineError(1, "the file holds no numbers. Check that it is the right file.")
    delimiter = ";" if vector and _is_decimal_column(lines) else _delimiter(lines)
    return [Row(n, _cells(n, line, delimiter)) for n, line in lines], delimiter


def is_label(cell: str) -> bool:
    """Whether a cell is a name, and not a number that is mistyped or missing."""
    cell = cell.strip("\"'")
    starts_as_word = re.match(r"[^\W\d]|\ufffd", cell)
    return bool(starts_as_word) and not _MISSING.fullmatch(cell) and number(cell) is None


def is_numbering(cells: Sequence[str], starts: Sequence[int] = (0, 1)) -> bool:
    """Whether the cells count rows or columns."""
    return any(all(cell == str(n) for n, cell in enumerate(cells, start)) for start in starts)


def _content(text: str) -> Lines:
    lines = [(n, _COMMENT.sub("", line)) for n, line in enumerate(text.split("\n"), start=1)]
    lines = [(n, line) for n, line in lines if _has_content(line)]
    if any(_ASSIGNMENT.sub("", line).lstrip().startswith("[") for _, line in lines[:1]) or any(
        line.rstrip("; ,").endswith("]") for _, line in lines[-1:]
    ):
        return [(n, row) for n, line in lines for row in _rows_of_literal(line)]
    return lines


def _has_content(line: str) -> bool:
    """A line of only "" is how a one-column file shows an empty cell."""
    is_blank = not line.strip(' \t,;"[]') and line.strip() != '""'
    return not is_blank and not re.match('"?sep=', line)


def _rows_of_literal(line: str) -> list[str]:
    """Rows as in [[1, 2], [3, 4]] or A = [1 2; 3 4]. NumPy may pad inside a complex number."""
    line = re.sub(rf"(?<=[\d.]) +(?=[+-]{UNSIGNED}j)", "", _ASSIGNMENT.sub("", line))
    return [row for part in re.split(r"[\];]", line) if (row := part.strip(" \t,["))]


def _delimiter(lines: Lines) -> str:
    """Judge by the last rows that are not prose, with quoted cells blanked out."""
    data = [line for _, line in lines if not re.search("[A-Za-z]{3}", line)] or [lines[-1][1]]
    sample = [re.sub('"[^"]*"', "0", line).lstrip(" ").rstrip() for line in data[-50:]]
    if " " in sample[-1] and all(map(_DECIMAL_COMMA.fullmatch, sample[-1].split())):
        return " "
    delimiter = next((mark for mark in ";\t," if any(mark in line for line in sample)), " ")
    padded_commas = delimiter == "\t" and any(re.search(r",\s", line) for line in sample)
    return "," if padded_commas else delimiter


def _is_decimal_column(lines: Lines) -> bool:
    """Whether lines such as 0,25 are one column with decimal commas, and not two columns."""
    texts = [line.strip() for _, line in lines if not is_label(line.strip())]
    if len(texts) < 2 or not all(map(_DECIMAL_COMMA.fullmatch, texts)):
        return False
    if not all("," in text for text in texts):
        return any("," in text for text in texts)
    could_be_indexed = is_numbering([text.split(",")[0] for text in texts])
    could_be_pairs = set("".join(texts)) <= set("01,-")
    if not could_be_indexed and not could_be_pairs:
        return True
    if len(texts) < len(lines) and "," in lines[0][1]:
        return False
    cause = f"{texts[-1]!r} could be one number or two."
    raise LineError(lines[-1][0], f"{cause} Use decimal points, and one column.")


def _cells(line_number: int, line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        # Close up 1 + 2i and ( 1+2j ), so that each stays one cell.
        line = re.sub(rf"(?<=[\d.]) *(\+|- ) *(?={UNSIGNED}[ij])", r"\1", line).replace("- ", "-")
        return [cell.strip('"') for cell in re.sub(r"\(\s*(\S*?)\s*\)", r"(\1)", line).split()]
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise LineError(line_number, f"{error}. Put one number in each cell.") from None
    return [cell.strip() for cell in cells]
