"""Text tables, as spreadsheets, pandas, NumPy and MATLAB save them."""

import cmath
import re

import numpy as np

from hybrid_lchs.arrays import Array
from hybrid_lchs.files.cells import Row, is_label, is_numbering, split_cells
from hybrid_lchs.files.numbers import number
from hybrid_lchs.files.text import LineError

_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_NUMBER_IN_WORDS = re.compile(r"[a-z]+ -?\d+[.,]\d+|[ij]|pi\b.*|(sqrt|exp|sin|cos|log)\(.*")
_MOST_TITLE_ROWS = 100


def read_table(text: str, vector: bool) -> Array:
    """The numbers of a table, less its titles, header and index. `vector` says what is expected."""
    rows, delimiter = split_cells(text, vector)
    header, rows = _take_header(rows)
    rows = _without_numbering(header, _rectangular(rows), vector)
    _require_clear_commas(rows, delimiter)
    values = np.array([_numbers(row) for row in rows])
    return values if values.imag.any() else values.real


def _take_header(rows: list[Row]) -> tuple[list[str] | None, list[Row]]:
    """Drop titles, and return the column names, if any, and the rows after them."""
    width, header = len(rows[-1].cells), None
    for position, row in enumerate(rows[:_MOST_TITLE_ROWS]):
        first_column = [later.cells[0] for later in rows[position + 1 :]]
        if not _is_text(row, width) and not _numbers_columns(row.cells, width, first_column):
            return header, rows[position:]
        names_columns = len(row.cells) <= width and sum(map(bool, row.cells)) >= width - 1
        header = row.cells if names_columns else None
    raise LineError(1, "the file starts with no numbers. Check that it is the right file.")


def _is_text(row: Row, width: int) -> bool:
    """A full row with some numbers is data with a fault, which must not vanish as a title."""
    filled = [cell for cell in row.cells if cell]
    if width == 1 and _NUMBER_IN_WORDS.fullmatch(" ".join(filled)):
        cause = "this could be a title or an entry."
        raise LineError(row.line, f"{cause} Write it in digits, or start the line with #.")
    has_numbers = any(number(cell.replace(",", ".")) is not None for cell in filled)
    return bool(filled) and is_label(filled[0]) and (not has_numbers or len(filled) != width)


def _numbers_columns(cells: list[str], width: int, first_column: list[str]) -> bool:
    """Whether this is a header such as ",0,1" over rows that have an index."""
    if not first_column:
        return False
    if is_label(cells[0]):
        return is_numbering(cells[1:]) and is_numbering(first_column)
    has_corner = len(cells) == width - 1 or not cells[0]
    has_index = is_numbering(first_column) or all(map(is_label, first_column))
    return has_corner and has_index and is_numbering([cell for cell in cells if cell])


def _rectangular(rows: list[Row]) -> list[Row]:
    """Rows of one length, less the empty columns that a spreadsheet leaves at either side."""
    width = len(rows[0].cells)
    for line, cells in rows:
        if len(cells) != width:
            cause = f"this row has {len(cells)} cells, but line {rows[0].line} has {width}."
            raise LineError(line, f"{cause} Make all rows one length.")
    used = [column for column in range(width) if any(row.cells[column] for row in rows)]
    # In a square table, or at the start of a lone row, an empty column is missing numbers.
    if not used or width == len(rows) > len(used) > 1:
        return rows
    start = used[0] if len(rows) > 1 else 0
    return [Row(line, cells[start : used[-1] + 1]) for line, cells in rows]


def _without_numbering(header: list[str] | None, rows: list[Row], vector: bool) -> list[Row]:
    """Drop an index column, or a row of column numbers, where the shape shows it to be one."""
    first_column, width = [row.cells[0] for row in rows], len(rows[0].cells)
    if width == 1:
        return rows
    if header is None:
        one_too_many = width == 2 and len(rows) > 2 if vector else width == len(rows) + 1
        is_index = one_too_many and is_numbering(first_column, [0])
    else:
        has_corner = len(header) == width - 1 or header[0] in ("", "Unnamed: 0")
        beside_vector = width == 2 and len(rows) > 1 and not header[0].lower().startswith("re")
        one_too_many = beside_vector if vector else width == len(rows) + 1
        is_index = (has_corner or one_too_many) and is_numbering(first_column)
    if is_index or all(map(is_label, first_column)):
        return [Row(line, cells[1:]) for line, cells in rows]

    if header is None and is_numbering(rows[0].cells, [0]):
        over_vector = len(rows) == 2 and "." in "".join(rows[1].cells)
        if over_vector and not is_numbering(first_column) if vector else len(rows) == width + 1:
            return rows[1:]
    return rows


def _require_clear_commas(rows: list[Row], delimiter: str) -> None:
    with_commas = [(line, cell) for line, cells in rows for cell in cells if "," in cell]
    if not with_commas:
        return
    line, cell = with_commas[0]
    if any("." in other for row in rows for other in row.cells):
        cause = f"{cell!r} has a comma, but the file also has decimal points."
        raise LineError(line, f"{cause} Use points alone.")
    has_semicolons = delimiter == ";" and len(rows[0].cells) > 1
    if not has_semicolons and all(_THOUSANDS.fullmatch(other) for _, other in with_commas):
        cause = f"the comma in {cell!r} could mark decimals or thousands."
        raise LineError(line, f"{cause} Use decimal points.")


def _numbers(row: Row) -> list[complex]:
    values = []
    for column, cell in enumerate(row.cells, start=1):
        value = number(cell.replace(",", "."))
        if value is None or not cmath.isfinite(value):
            cause = f"{cell[:40]!r} is no finite number" if cell else "is empty"
            raise LineError(row.line, f"cell {column} {cause}. Write one like 0, -1.5e-3 or 1+2i.")
        values.append(value)
    return values
