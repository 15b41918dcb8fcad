"""From text to rows of cells: comments, brackets and the choice of delimiter."""

import csv
import math
import re
from itertools import takewhile
from typing import NamedTuple

from hybrid_lchs.files.labels import is_numbering, is_word
from hybrid_lchs.files.text import UNSIGNED, LineError, number, plain

_COMMENT = re.compile(
    r"""
    (?: ^\s*(?P<mark>[#%]+|//|```)
        (?!N/A|NV\b|DIV|VALUE|NAME|[A-Z]{3,}[!?])  # a spreadsheet's error value is a cell
      | \s(?:\#|%(?=.*\S))\s                       # and so is the percentage "50 % "
    )(?P<text>.*)
    """,
    re.VERBOSE,
)
_LITERAL = re.compile(r"\s*(\w+\s*=\s*)?([\w.]*array\()?\[.*\][);\s]*", re.DOTALL)
_BRACKETED_ROWS = re.compile(r"\s*+(?:\[[^][]*+\][\s,;]*+)++")
_NUMPY_COMPLEX = re.compile(r"-?\d+\.\d*(e[+-]\d+)?[+-]\d+\.\d*(e[+-]\d+)?j")
_R_HEADERS = ('"x"', '"V1"')
_DECIMAL_COMMA = re.compile(r"[+-]?\d+(,\d+)?([eE][+-]?\d+)?")

Lines = list[tuple[int, str]]


class Row(NamedTuple):
    """One row of a table: the number of its line in the file, and its cells as text."""

    line: int
    cells: list[str]

    @property
    def filled(self) -> list[str]:
        """The cells that are not empty."""
        return [cell for cell in self.cells if cell]


class Comment(NamedTuple):
    """A comment that holds only numbers, and so may be data with a stray comment mark.

    Attributes:
        line: The number of its line.
        numbers: How many numbers it holds.
        follows_cells: Whether data comes before it on its line.
        is_spaced: Whether a space follows the mark.
    """

    line: int
    numbers: int
    follows_cells: bool
    is_spaced: bool

    def could_be_entries(self, height: int, width: int, vector: bool) -> bool:
        """Return whether these numbers could belong to a table of this height and width."""
        if self.follows_cells:
            return height == 1 and self.numbers > 0  # Other rows would reveal a short one.
        if vector and self.is_spaced:
            # "# 4" is how people note a length or take an entry out, unless # stands for an index.
            return height > 1 and self.numbers == width - 1
        return self.numbers in (width - 1, width) and (vector or height < width)


class SplitText(NamedTuple):
    """A table's text, split into cells.

    Attributes:
        rows: The rows that have content.
        delimiter: The character that separates the cells.
        comments: The comments that hold only numbers, and so could be data.
        is_bracketed: Whether the table was written in brackets, as in Python or MATLAB.
    """

    rows: list[Row]  # Only those that have content.
    delimiter: str
    comments: list[Comment]
    is_bracketed: bool


def split_cells(text: str, vector: bool) -> SplitText:
    """Split a table's text into rows of cells, without its comments, brackets and blank lines.

    `vector` says whether a vector is expected, in which case 0,25 may be one number.
    """
    lines, comments = _without_comments(plain(text))
    body = "\n".join(line for _, line in lines)
    if is_bracketed := bool(_LITERAL.fullmatch(body)):
        lines = _literal_rows(body)
    else:
        lines = _without_spacers([(n, line) for n, line in lines if _has_content(line)])
    # R's names for a lone column could be symbols, but for their quotes.
    if len(lines) > 1 and lines[0][1] in _R_HEADERS and '"' not in lines[1][1]:
        del lines[0]
    if not lines:
        raise LineError(1, "the file holds no numbers. Check that it is the right file.")
    delimiter = ";" if vector and _is_decimal_column(lines) else _delimiter(lines)
    rows = [Row(n, _cells(n, line, delimiter) or [""]) for n, line in lines]
    return SplitText(rows, delimiter, comments, is_bracketed)


def _without_comments(text: str) -> tuple[Lines, list[Comment]]:
    """Return the numbered lines without their comments, and those comments that could be data."""
    lines = list(enumerate(text.split("\n"), start=1))
    found = {n: match for n, line in lines if (match := _COMMENT.search(line))}
    comments = []
    for n, match in found.items():
        lines[n - 1] = n, match.string[: match.start()]
        cells, is_spaced = re.findall(r"[^][\s,;]+", match["text"]), match["text"][:1].isspace()
        # The mark may stand in place of a number's first digit, or before a row's ket.
        if cells and not is_spaced and (cells[0][-1] in ">⟩" or number(f"1{cells[0]}") is not None):
            cells[0] = "1"
        # A bare mark may be the edge of a longer comment, of a block of code or of the file.
        mark = match["mark"] or ""
        is_edge = n - 1 in found or n + 1 in found or mark == "```" or (n == 1 and len(mark) > 1)
        if (cells or not is_edge) and all(number(cell) is not None for cell in cells):
            follows_cells = bool(lines[n - 1][1].strip())
            comments.append(Comment(n, len(cells), follows_cells, is_spaced))
    return lines, comments


def _literal_rows(body: str) -> Lines:
    """Split a matrix in brackets into its rows, each with its line number.

    Rows end with their bracket in [[1, 2], [3, 4]], and with ; or the line in [1 2; 3 4].
    """
    start, stop = body.index("[") + 1, body.rindex("]")
    is_nested = "[" in body[start:stop] or "]" in body[start:stop]
    well_formed = _BRACKETED_ROWS.match(body, start, stop)
    if is_nested and (end := well_formed.end() if well_formed else start) < stop:
        cause = "the brackets do not enclose rows of numbers. Write them like [[1, 2], [3, 4]]."
        raise LineError(body.count("\n", 0, end) + 1, cause)
    pattern = re.compile(r"(?<=\[)[^][]+" if is_nested else r"[^;\n]+")
    rows, position, line = [], 0, 1
    for row in pattern.finditer(body, start + is_nested, stop):
        if content := row[0].strip():
            first = row.start() + row[0].index(content[0])
            line, position = line + body.count("\n", position, first), first
            rows.append((line, content.replace("\n", " ").removesuffix(",").rstrip()))
    return _without_numpy_padding(rows)


def _has_content(line: str) -> bool:
    """Return whether a line is more than delimiters or a spreadsheet's sep= line.

    A line of only "" counts as content, since that is how a one-column file shows an empty cell.
    """
    is_blank = not line.strip(' \t,;"') and line.strip() != '""' and _has_paired_quotes(line)
    return not is_blank and not re.match('"?sep=', line)


def _without_spacers(lines: Lines) -> Lines:
    """Drop each line of only "" that is an empty row, and cannot be a missing entry.

    It could be an entry only in a single column: among the numbers, or under the column's name.
    A title of several words is no column's name.
    """
    filled = [(n, line.strip()) for n, line in lines if line.strip() != '""']
    titles = list(takewhile(lambda row: is_word(row[1].strip('"')), filled))
    # A line such as 0,25 may be one cell.
    may_be_wide = filled and not _DECIMAL_COMMA.fullmatch(filled[-1][1])
    if may_be_wide and len(_cells(*filled[-1], _delimiter(filled))) > 1:
        first_entry = math.inf
    elif titles and len(titles) < len(filled) and " " in titles[-1][1]:
        first_entry = filled[len(titles)][0]
    else:
        first_entry = titles[-1][0] if titles else 0
    return [(n, line) for n, line in lines if n >= first_entry or line.strip() != '""']


def _has_paired_quotes(line: str) -> bool:
    """Return whether a line has an even number of quotes, so that they can enclose cells.

    Otherwise the quotes stay in their cells, so that a stray one cannot hide a cell or join
    several.
    """
    return line.count('"') % 2 == 0


def _without_numpy_padding(rows: Lines) -> Lines:
    """Remove the spaces that NumPy prints inside complex numbers, as in 1. +2.j.

    The rows are changed only if they look like NumPy's output, in which every number has both
    parts, and the widest has no padding.
    """
    closed = [(n, re.sub(rf"(?<=[\d.]) +(?=[+-]{UNSIGNED}j)", "", row)) for n, row in rows]
    cells = (cell for _, row in closed for cell in row.replace(",", " ").split())
    has_unpadded = any(_NUMPY_COMPLEX.search(row) for _, row in rows)
    return closed if has_unpadded and all(map(_NUMPY_COMPLEX.fullmatch, cells)) else rows


def _delimiter(lines: Lines) -> str:
    """Guess the delimiter from the last rows that are not prose, ignoring quoted cells."""
    with_digits = (line for _, line in lines if re.search(r"\d", line))
    data = [line for line in with_digits if not re.search("[A-Za-z]{3}", line)] or [lines[-1][1]]
    sample = [re.sub('"[^"]*"', "0", line).lstrip(" ").rstrip() for line in data[-50:]]
    if " " in sample[-1] and all(map(_DECIMAL_COMMA.fullmatch, sample[-1].split())):
        return " "
    delimiter = next((mark for mark in ";\t," if any(mark in line for line in sample)), " ")
    padded_commas = delimiter == "\t" and any(re.search(r",\s", line) for line in sample)
    return "," if padded_commas else delimiter


def _is_decimal_column(lines: Lines) -> bool:
    """Return whether lines such as 0,25 are one column with decimal commas, and not two.

    Refuse them if they could be either.
    """
    texts = [line.strip() for _, line in lines if not is_word(line.strip())]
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
    """Split one line into its cells."""
    is_quoted = _has_paired_quotes(line)
    if delimiter == " ":
        # Close up 1 + 2i and ( 1+ 2j), so that each stays one cell.
        line = re.sub(rf"(?<=[\d.]) *([+-]) +(?={UNSIGNED}[ij])", r"\1", line)
        line = re.sub(r"\([^()]*\)", lambda found: found[0].replace(" ", ""), line)
        return [cell.strip('"') if is_quoted else cell for cell in line.split()]
    quote = '"' if is_quoted else None
    try:
        cells = next(
            csv.reader([line], delimiter=delimiter, quotechar=quote, skipinitialspace=True)
        )
    except csv.Error as error:
        raise LineError(line_number, f"{error}. Put one number in each cell.") from None
    return [cell.strip() for cell in cells]
