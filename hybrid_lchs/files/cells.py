"""From text to rows of cells: comments, brackets and the choice of delimiter."""

import csv
import re
from collections.abc import Sequence
from typing import NamedTuple

from hybrid_lchs.files.numbers import UNSIGNED, number, plain
from hybrid_lchs.files.text import LineError

# A spreadsheet's error values also start with #, and must not pass for comments.
_COMMENT = re.compile(r"(^\s*(?:[#%]|//|```)(?!N/A|DIV|NUM!|REF!|VALUE|NAME)|\s[#%]\s).*")
_LITERAL = re.compile(r"\s*(\w+\s*=\s*)?([\w.]*array\()?\[.*\][);\s]*", re.DOTALL)
_NUMPY_COMPLEX = re.compile(r"-?\d+\.\d*(e[+-]\d+)?[+-]\d+\.\d*(e[+-]\d+)?j")
_MISSING = re.compile(r"[+-]?(nan|inf|infinity|n/?a|null|none|true|false)", re.IGNORECASE)
_DECIMAL_COMMA = re.compile(r"[+-]?\d+(,\d+)?([eE][+-]?\d+)?")

Lines = list[tuple[int, str]]


class Row(NamedTuple):
    line: int
    cells: list[str]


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
    body = "\n".join(line for _, line in lines)
    if not _LITERAL.fullmatch(body):
        return [(n, line) for n, line in lines if _has_content(line)]
    # Rows end with their bracket in [[1, 2], [3, 4]], and with ; or the line in [1 2; 3 4].
    start, stop = body.index("["), body.rindex("]")
    is_nested = "[" in body[start + 1 :]
    rows, position, number_of_line = [], 0, 1
    for row in re.compile(r"[^][\s,][^][]*" if is_nested else r"[^][\s;][^];\n]*").finditer(
        body, start, stop
    ):
        number_of_line += body.count("\n", position, row.start())
        position = row.start()
        rows.append((number_of_line, row[0].replace("\n", " ").strip(" \t,")))
    return _without_numpy_padding(rows)


def _has_content(line: str) -> bool:
    """A line of only "" is how a one-column file shows an empty cell."""
    is_blank = not line.strip(' \t,;"') and line.strip() != '""'
    return not is_blank and not re.match('"?sep=', line)


def _without_numpy_padding(rows: Lines) -> Lines:
    """NumPy pads between a number's two parts, but always prints both, and its widest unpadded."""
    closed = [(n, re.sub(rf"(?<=[\d.]) +(?=[+-]{UNSIGNED}j)", "", row)) for n, row in rows]
    cells = (cell for _, row in closed for cell in row.replace(",", " ").split())
    has_unpadded = any(_NUMPY_COMPLEX.search(row) for _, row in rows)
    return closed if has_unpadded and all(map(_NUMPY_COMPLEX.fullmatch, cells)) else rows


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
    if any("," in line for _, line in lines[: len(lines) - len(texts)][-1:]):
        return False  # The header names two columns.
    if not all("," in text for text in texts):
        return any("," in text for text in texts)
    wholes, fractions = zip(*(text.split(",") for text in texts), strict=True)
    looks_decimal = set(wholes) == {"0"} or "-0" in wholes or max(map(len, fractions)) > 1
    if looks_decimal and not is_numbering(wholes) and set("".join(texts)) - set("01,"):
        return True
    cause = f"{texts[-1]!r} could be one number or two."
    raise LineError(lines[-1][0], f"{cause} Use decimal points, and one column.")


def _cells(line_number: int, line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        # Close up 1 + 2i and ( 1+ 2j), so that each stays one cell.
        line = re.sub(rf"(?<=[\d.]) *([+-]) +(?={UNSIGNED}[ij])", r"\1", line)
        line = re.sub(r"\([^()]*\)", lambda found: found[0].replace(" ", ""), line)
        return [cell.strip('"') for cell in line.split()]
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise LineError(line_number, f"{error}. Put one number in each cell.") from None
    return [cell.strip() for cell in cells]
