"""Text tables, as spreadsheets, pandas, NumPy and MATLAB save them."""

import cmath
import csv
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hybrid_lchs.arrays import Array
from hybrid_lchs.errors import InputError
from hybrid_lchs.files.numbers import UNSIGNED, number, plain

_COMMENT = re.compile(r"(^\s*(?:[#%]|//|```)(?!N/A|DIV|NUM!|REF!|VALUE|NAME)|\s[#%]\s).*")
_MISSING = re.compile(r"[+-]?(nan|inf|infinity|n/?a|null|none|true|false)", re.IGNORECASE)
_DECIMAL_COMMA = re.compile(r"[+-]?\d+(,\d+)?([eE][+-]?\d+)?")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


class _Row(NamedTuple):
    line: int
    cells: list[str]


def read_table(text: str, path: Path, vector: bool) -> Array:
    """The numbers of a table, less its titles, header and index. `vector` says what is expected."""
    try:
        rows, delimiter = _split(_lines(plain(text)), vector)
        header, rows = _take_header(rows)
        rows = _without_labels(header, _rectangular(rows), vector)
        values = _values(rows, delimiter)
    except _Fault as fault:
        line, cause = fault.args
        raise InputError(f"{path}, line {line}: {cause}") from None
    return values if values.imag.any() else values.real


class _Fault(Exception):
    """A line number, and what is wrong there."""


def _lines(text: str) -> list[tuple[int, str]]:
    lines = [(n, _COMMENT.sub("", line)) for n, line in enumerate(text.split("\n"), start=1)]
    lines = [(n, line) for n, line in lines if _has_content(line) and not re.match('"?sep=', line)]
    if not lines:
        raise _Fault(1, "the file holds no numbers. Check that it is the right file.")
    if not lines[-1][1].rstrip("; ,").endswith("]") and not re.match(
        r"\s*(\w+\s*=\s*)?\[", lines[0][1]
    ):
        return lines
    # A literal, as in [[1, 2], [3, 4]] or A = [1 2; 3 4], where NumPy may pad inside a number.
    padded = re.compile(rf"(?<=[\d.]) +(?=[+-]{UNSIGNED}j)")
    parts = [
        (n, part)
        for n, line in lines
        for part in re.split(r"[\];]", re.sub(r"^\s*\w+\s*=", "", line))
    ]
    return [(n, padded.sub("", cells)) for n, part in parts if (cells := part.strip(" \t,["))]


def _has_content(line: str) -> bool:
    """A line of only "" is how a one-column file shows an empty cell."""
    return bool(line.strip(' \t,;"[]')) or line.strip() == '""'


def _split(lines: list[tuple[int, str]], vector: bool) -> tuple[list[_Row], str]:
    data = [(n, line) for n, line in lines if not re.search("[A-Za-z]{3}", line)] or lines
    unquoted = [re.sub('"[^"]*"', "0", line).strip(" ") for _, line in data]
    if vector and _is_decimal_column(lines):
        delimiter = ";"
    elif (
        all(_DECIMAL_COMMA.fullmatch(cell) for cell in unquoted[-1].split()) and " " in unquoted[-1]
    ):
        delimiter = " "
    else:
        found = (
            mark for mark in ";\t," if any(mark in line.rstrip("\t") for line in unquoted[-50:])
        )
        delimiter = next(found, " ")
        if delimiter == "\t" and any(re.search(r",\s", line) for line in unquoted):
            delimiter = ","
    return [_Row(n, _cells(n, line, delimiter)) for n, line in lines], delimiter


def _is_decimal_column(lines: list[tuple[int, str]]) -> bool:
    """Whether lines such as 0,25 are one column with decimal commas, and not two columns."""
    texts = [line.strip() for _, line in lines if not _is_label(line.strip())]
    if len(texts) < 2 or not all(map(_DECIMAL_COMMA.fullmatch, texts)) or "," not in "".join(texts):
        return False
    first_cells = [text.split(",")[0] for text in texts]
    if all("," in text for text in texts) and (
        _counts(first_cells) or not set("".join(texts)) - set("01,-")
    ):
        if len(texts) < len(lines) and "," in lines[0][1]:
            return False
        raise _Fault(
            lines[-1][0],
            f"{texts[-1]!r} could be one number or two. Use decimal points, and one column.",
        )
    return True


def _cells(line_number: int, line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        joined = re.sub(rf"(?<=[\d.]) *(\+|- ) *(?={UNSIGNED}[ij])", r"\1", line).replace("- ", "-")
        return [cell.strip('"') for cell in re.sub(r"\(\s*(\S*?)\s*\)", r"(\1)", joined).split()]
    try:
        return [
            cell.strip()
            for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        ]
    except csv.Error as error:
        raise _Fault(line_number, f"{error}. Put one number in each cell.") from None


def _is_label(cell: str) -> bool:
    cell = cell.strip("\"'")
    return (
        bool(re.match(r"[^\W\d]|\ufffd", cell))
        and not _MISSING.fullmatch(cell)
        and number(cell) is None
    )


def _counts(cells: list[str], starts: tuple[int, ...] = (0, 1)) -> bool:
    """Whether the cells number rows or columns."""
    return any(cells == [str(start + n) for n in range(len(cells))] for start in starts)


def _take_header(rows: list[_Row]) -> tuple[list[str] | None, list[_Row]]:
    """Drop titles, and return the column names, if any, and the rows after them."""
    width, header = len(rows[-1].cells), None
    for position, (_, cells) in enumerate(rows):
        filled = [cell for cell in cells if cell]
        numeric = sum(number(cell.replace(",", ".")) is not None for cell in filled)
        later = [row.cells[0] for row in rows[position + 1 :]] if position < 100 else []
        numbered = _counts(filled) and (len(cells) == width - 1 or not cells[0])
        named_corner = (
            bool(filled) and _is_label(cells[0]) and _counts(filled[1:]) and _counts(later)
        )
        is_text = bool(filled) and _is_label(filled[0]) and (not numeric or len(filled) != width)
        if width == 1 and re.fullmatch(r"[a-z]+ -?\d+[.,]\d+", " ".join(filled)):
            raise _Fault(
                rows[position].line,
                "this could be a title or an entry. Remove the word, or start the line with #.",
            )
        if not (
            is_text
            or named_corner
            or (numbered and later and (_counts(later) or all(map(_is_label, later))))
        ):
            return header, rows[position:]
        header = cells if len(cells) in (width, width - 1) and len(filled) >= width - 1 else None
    raise _Fault(rows[-1].line, "the file holds no numbers. Check that it is the right file.")


def _rectangular(rows: list[_Row]) -> list[_Row]:
    """Rows of one length, less the empty columns that a spreadsheet leaves at either side."""
    width = len(rows[0].cells)
    for line, cells in rows:
        if len(cells) != width:
            raise _Fault(
                line,
                f"this row has {len(cells)} cells, but line {rows[0].line} has {width}. "
                "Make all rows one length.",
            )
    used = [column for column in range(width) if any(row.cells[column] for row in rows)]
    if not used or width == len(rows) > len(used) > 1:
        return rows
    # In a lone row, an empty first cell is a missing number.
    start = used[0] if len(rows) > 1 else 0
    return [_Row(line, cells[start : used[-1] + 1]) for line, cells in rows]


def _without_labels(header: list[str] | None, rows: list[_Row], vector: bool) -> list[_Row]:
    """Drop an index column, and a header of column numbers, where the shape shows them to be so."""
    first_column, width = [row.cells[0] for row in rows], len(rows[0].cells)
    blank_corner = header is not None and (
        len(header) == width - 1 or header[0] in ("", "Unnamed: 0")
    )
    if vector:
        extra_column = header is not None and width == 2 and len(rows) > 1
        extra_column = extra_column and not re.match("(?i)re", header[0] if header else "")
    else:
        extra_column = width == len(rows) + 1
    starts = (0,) if header is None else (0, 1)
    indexed = (blank_corner or extra_column) and _counts(first_column, starts)
    if width > 1 and (indexed or all(map(_is_label, first_column))):
        return [_Row(line, cells[1:]) for line, cells in rows]
    if header is None and width > 1 and _counts(rows[0].cells, (0,)):
        lone_row = len(rows) == 2 and not _counts(first_column) and "." in "".join(rows[1].cells)
        if lone_row if vector else len(rows) == width + 1:
            return rows[1:]
    return rows


def _values(rows: list[_Row], delimiter: str) -> Array:
    cells = [(line, cell) for line, row in rows for cell in row]
    with_commas = [(line, cell) for line, cell in cells if "," in cell]
    if with_commas:
        line, cell = with_commas[0]
        if any("." in other for _, other in cells):
            raise _Fault(
                line,
                f"{cell!r} has a comma, but the file also has decimal points. Use points alone.",
            )
        sure = delimiter == ";" and len(rows[0].cells) > 1
        if not sure and all(_THOUSANDS.fullmatch(other) for _, other in with_commas):
            raise _Fault(
                line, f"the comma in {cell!r} could mark decimals or thousands. Use decimal points."
            )
    values = []
    for position, (line, cell) in enumerate(cells):
        value = number(cell.replace(",", "."))
        if value is None or not cmath.isfinite(value):
            cause = f"{cell[:40]!r} is no finite number" if cell else "is empty"
            raise _Fault(
                line,
                f"cell {position % len(rows[0].cells) + 1} {cause}. "
                "Write a number, such as 0, -1.5e-3 or 1+2i.",
            )
        values.append(value)
    return np.array(values).reshape(len(rows), -1)
