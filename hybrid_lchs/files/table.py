"""Text tables, as spreadsheets, pandas, NumPy and MATLAB save them.

A row or a column that could be numbers is dropped as labels only if the shape proves it to be
labels: with it, the table would not be a square matrix, or not a vector.
"""

import cmath
import re

import numpy as np

from hybrid_lchs.common.arrays import Array
from hybrid_lchs.files import labels
from hybrid_lchs.files.cells import Row, split_cells
from hybrid_lchs.files.labels import CellKind, is_numbering, is_word, kind_of, kind_of_all
from hybrid_lchs.files.text import LineError, number

_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_PAULI_WORD = re.compile(r"[IXYZ]+|([IXYZ]\d+ ?)+")
_INDEX_NAME = re.compile(r"state|site|basis|index|label|name|level|node|row|spin|mode|\bid\b")
_MOST_TITLE_ROWS = 100


def read_table(text: str, vector: bool) -> Array:
    """Return the numbers of a table, without its titles, header and index column.

    `vector` says whether a vector or a square matrix is expected. Rows and columns that are
    labelled with kets are sorted. Text that could be either labels or entries is refused.
    """
    layout = split_cells(text, vector)
    header, titles, rows = _take_header(layout.rows, vector)
    rows = _rectangular(rows)
    height, width = len(rows), len(rows[0].cells)
    index: list[str] = []
    # No program numbers the rows or the columns of a matrix that it writes in brackets.
    if vector or not layout.is_bracketed or is_word(rows[0].cells[0]):
        index, rows = _take_index(header, rows, vector)
    _require_clear_commas(rows, layout.delimiter)
    values = np.array([_numbers(row) for row in rows])
    if vector or not 1 < len(values) == values.shape[1]:
        for title in titles:
            _require_no_entries(title, height, width, vector)
        if titles and layout.delimiter != " ":
            _require_a_name_for_each(titles[-1], values.shape[1], width, vector)
        for comment in layout.comments:
            if comment.could_be_entries(height, width, vector):
                cause = "this could be a comment or entries. Remove it, or put a word in it."
                raise LineError(comment.line, cause)
    values = _in_order(values, header, index, rows[0].line, vector)
    return values if values.imag.any() else values.real


def _take_header(rows: list[Row], vector: bool) -> tuple[Row | None, list[Row], list[Row]]:
    """Split the rows into the header, if any, all the leading rows of text, and the data."""
    # Empty columns at either side do not count towards a full row.
    width, full, header = len(rows[-1].cells), len(rows[-1].filled), None
    titles: list[Row] = []
    for position, row in enumerate(rows[:_MOST_TITLE_ROWS]):
        is_text = _is_text(row, (full, width))
        if not is_text and not _numbers_columns(row.cells, rows[position + 1 :], vector):
            return header, titles, rows[position:]
        if is_text:
            titles.append(row)
        if header is None or not any(map(labels.is_ket, header.cells)):
            names_columns = len(row.cells) <= width and len(row.filled) >= full - 1
            header = row if names_columns or labels.is_ket(row.filled[0]) else None
    raise LineError(1, "the file's first rows hold no numbers. Check that it is the right file.")


def _is_text(row: Row, full_lengths: tuple[int, int]) -> bool:
    """Return whether a row is a title or a header.

    A row of full length with some numbers is faulty data, which must not be dropped as a title.
    """
    filled = row.filled
    if not filled or not is_word(filled[0]):
        return False
    if len(filled) not in full_lengths or len(filled) == 1:
        return True
    return not any(map(_is_number, filled)) and kind_of_all(filled) is not CellKind.NUMBER


def _require_no_entries(title: Row, height: int, width: int, vector: bool) -> None:
    """Refuse a row of text that could be one more row of a table of this size."""
    filled = title.filled
    if width == 1:
        is_unclear = kind_of(" ".join(filled)) is not CellKind.NAME
    elif len(filled) > width and all(map(_is_number, filled[-width:])):
        is_unclear = True  # As in A = 1 2.
    elif len(title.cells) == width:
        found = kind_of_all(filled)
        is_likely = not vector and (height + 1 == width or any(map(_is_number, filled)))
        is_unclear = found is CellKind.NUMBER or (found is CellKind.EITHER and is_likely)
    else:
        hides_a_row = height + 1 in (width, width - 1) and _is_number(filled[-1])
        is_symbolic = len(filled) > 1 and kind_of(" ".join(filled)) is not CellKind.NAME
        is_unclear = not vector and (hides_a_row or is_symbolic)
    if is_unclear:
        cause = f"this could be a title or {'an entry' if width == 1 else 'entries'}."
        raise LineError(title.line, f"{cause} Write it in digits, or start the line with #.")


def _require_a_name_for_each(title: Row, columns: int, width: int, vector: bool) -> None:
    """Refuse a header that fits neither the columns of numbers nor the table's whole width."""
    names = title.filled
    is_prose = any(" " in name for name in names)
    is_header = not title.cells[0] or (not vector and len(names) > 1)
    if is_header and not is_prose and len(names) not in (columns, width):
        cause = f"this header has {len(names)} names, but there are {columns} columns of numbers."
        raise LineError(title.line, f"{cause} Name each column, or start the line with #.")


def _numbers_columns(cells: list[str], below: list[Row], vector: bool) -> bool:
    """Return whether a row is a header of column numbers, like ",0,1", over indexed rows."""
    if not below or (len(cells) == 1 and not vector):
        return False
    first_column, width = [row.cells[0] for row in below], len(below[-1].cells)
    # Two rows are likelier data with a fault than a header and one row, unless all else fits.
    if len(below) == 1 and not (vector and len(below[0].filled) == width > 2):
        return False
    if is_word(cells[0]):
        is_corner = kind_of(cells[0]) is CellKind.NAME or (
            vector and width != len(first_column) + 1
        )
        return is_corner and is_numbering(cells[1:]) and is_numbering(first_column)
    has_corner = all(cells) if len(cells) == width - 1 else len(cells) == width and not cells[0]
    has_index = is_numbering(first_column) or all(map(is_word, first_column))
    return has_corner and has_index and any(cells) and is_numbering([c for c in cells if c])


def _rectangular(rows: list[Row]) -> list[Row]:
    """Refuse rows of unequal length, and drop a spreadsheet's empty columns at either side."""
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


def _take_index(header: Row | None, rows: list[Row], vector: bool) -> tuple[list[str], list[Row]]:
    """Return the index column, if any, and the rows without it or a row of column numbers.

    They are dropped only where the table's shape or its header shows that they are not data.
    """
    first_column, width = [row.cells[0] for row in rows], len(rows[0].cells)
    if width == 1:
        return [], rows
    if header is None:
        has_corner = False
        one_too_many = width == 2 and len(rows) > 2 if vector else width == len(rows) + 1
        is_index = one_too_many and is_numbering(first_column, [0])
    else:
        corner = header.cells[0]
        has_corner = corner in ("", "Unnamed: 0") or _lacks_corner(header, rows, vector)
        beside_vector = width == 2 and len(rows) > 1 and not corner.lower().startswith("re")
        one_too_many = beside_vector if vector else width == len(rows) + 1
        is_index = (has_corner or one_too_many) and is_numbering(first_column)
    if not is_index and all(map(is_word, first_column)):
        found = kind_of_all(first_column)
        fits = len(rows) > 1 and (width == 2 if vector else width != len(rows))
        # A title of one cell is no evidence, though it is as long as a header without a corner.
        under_corner = has_corner and header is not None and len(header.cells) > 1
        is_index = found is CellKind.NAME or (found is CellKind.EITHER and (fits or under_corner))
        if is_index:
            _require_clear_index(header, rows, vector)
    if is_index:
        return first_column, [Row(line, cells[1:]) for line, cells in rows]

    if header is None and is_numbering(rows[0].cells, [0]):
        over_vector = len(rows) == 2 and "." in "".join(rows[1].cells)
        if vector:
            is_header = over_vector and not is_numbering(first_column)
        else:
            is_header = len(rows) == width + 1
        if is_header:
            return [], rows[1:]
    return [], rows


def _lacks_corner(header: Row, rows: list[Row], vector: bool) -> bool:
    """Return whether the header is one cell short because it has no name for the index.

    R and pandas write such headers. A title can be just as long, so an unclear case is refused.
    """
    width = len(rows[0].cells)
    if len(header.cells) != width - 1:
        return False
    if is_numbering(header.cells):
        return True
    if len(rows) == 1 and width > 2 and rows[0].cells[0] in ("0", "1"):
        cause = "this could be a title, or a header above a row that starts with its index."
        raise LineError(header.line, f"{cause} Start a title with #, or remove the index.")
    return len(rows) > 1 and (vector or len(rows) != width)


def _require_clear_index(header: Row | None, rows: list[Row], vector: bool) -> None:
    """Refuse a first column of words that could mean more than labels.

    They could be the words of a Pauli sum, or the supposed header could be a label and its entry.
    """
    index = [row.cells[0] for row in rows]
    names = header.cells if header else []
    if not vector and all(map(_PAULI_WORD.fullmatch, index)) and not set(index) <= set(names):
        cause = "these rows could be the terms of a Pauli sum."
        raise LineError(rows[0].line, f"{cause} For a table, remove the first column.")
    if header and len(names) == len(rows[0].cells) == 2 and not labels.is_ket(index[0]):
        corner, name = names
        is_label = corner and " " not in corner and not _INDEX_NAME.search(corner.lower())
        if is_label and kind_of(name) is not CellKind.NAME:
            cause = "this could be a header, or a label and its entry."
            raise LineError(header.line, f"{cause} Write it in digits, or start the line with #.")


def _in_order(
    values: Array, header: Row | None, index: list[str], line: int, vector: bool
) -> Array:
    """Sort rows and columns by their kets, and refuse other labels that hint at another order."""
    height, width = values.shape
    names = header.filled if header else []
    if index and len(names) == width + 1:
        names = names[1:]
    header_line = header.line if header else line
    row_order = labels.ket_order(index, height, line)
    column_order = labels.ket_order(names, width, header_line)
    if row_order is None and not is_numbering(index):
        labels.require_counted_in_order(index, line)
    if column_order is None and len(names) == width:
        labels.require_counted_in_order(names, header_line)

    orders = [order for order in (row_order, column_order) if order is not None]
    # A matrix's unlabelled side may follow the labelled one's order, or the usual one.
    one_sided = not vector and len(orders) == 1 and orders[0] != sorted(orders[0])
    if one_sided or (not orders and names != index and sorted(names) == sorted(index)):
        cause = "the rows and the columns may be in different orders."
        raise LineError(line, f"{cause} Sort both, or label both with kets such as |01>.")
    return values[row_order or slice(None)][:, column_order or slice(None)]


def _is_number(cell: str) -> bool:
    """Return whether a cell is a number, with a decimal point or a decimal comma."""
    return number(cell.replace(",", ".")) is not None


def _require_clear_commas(rows: list[Row], delimiter: str) -> None:
    """Refuse commas in numbers, unless they can only be decimal commas."""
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
    """Return the values of a row's cells, and refuse any that is not a finite number."""
    values = []
    for column, cell in enumerate(row.cells, start=1):
        value = number(cell.replace(",", "."))
        if value is None or not cmath.isfinite(value):
            cause = f"{cell[:40]!r} is not a finite number" if cell else "is empty"
            remedy = "Write one like 0, -1.5e-3 or 1+2i" + ", or delete the row" * (not row.filled)
            raise LineError(row.line, f"cell {column} {cause}. {remedy}.")
        values.append(value)
    return values
