"""The reader of Matrix Market files.

SciPy converts the numbers. Every line is checked first, so that SciPy skips none silently.
"""

import io
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.io
import scipy.sparse as sp

from hybrid_lchs.common.arrays import EPSILON, Array
from hybrid_lchs.files.text import UNSIGNED, LineError, plain, require_size

BANNER_REMEDY = "Start the file with a line like '%%MatrixMarket matrix coordinate real general'."

_DECLARATION = (
    r"(matrix|vector)[ \t]+(coordinate|array)"
    r"[ \t]+(real|double|integer|unsigned-integer|complex|pattern)"
    r"[ \t]+(general|symmetric|skew-symmetric|hermitian)"
)
_BANNER = re.compile(rf"%+ ?matrixmarket[ \t]+{_DECLARATION}")
# Either half identifies a banner, so that a mistyped one is not taken for a table's comment.
_ANY_BANNER = re.compile(rf"^[ \t]*%+ ?matrixmarket|{_DECLARATION}", re.IGNORECASE | re.MULTILINE)
# A mark that touches a number may be a slip, and a % with nothing after it may be a percentage.
_COMMENT = re.compile(rb"^[%#].*|(?<=[ \t])(?:#|%(?=.*\S)).*|^[ \t]+%.*", re.MULTILINE)
_REAL = rf"[+-]?{UNSIGNED}"
_VALUES = {
    "real": [_REAL],
    "integer": [r"[+-]?\d+"],
    "unsigned-integer": [r"\+?\d+"],
    "complex": [_REAL, _REAL],
    "pattern": [],
}
_DIGITS_TO_ZERO = bytes.maketrans(b"123456789", b"000000000")
_D_TO_E = bytes.maketrans(b"dD", b"ee")


class _Header(NamedTuple):
    """What the banner and the line of sizes declare. `field` is the type of the entries."""

    line: int  # Where the sizes are.
    is_vector: bool
    is_sparse: bool
    field: str
    symmetry: str
    shape: tuple[int, int]
    entries: int


def is_matrix_market(start: str) -> bool:
    """Return whether the start of a text has a Matrix Market banner, even a mistyped one."""
    return bool(_ANY_BANNER.search(plain(start)))


def read_matrix_market(blocks: Iterator[bytes], path: Path) -> Any:
    """Read the matrix from UTF-8 blocks of whole lines, holding one block of text at a time."""
    first = io.BytesIO(next(blocks))
    header = _read_header(first, path)
    parts, lines, found, line = [], [], 0, header.line + 1
    block: bytes | None = first.read()
    del first
    while block is not None:
        block, entry_lines, line = _checked(block, line, header)
        found += len(entry_lines)
        if len(entry_lines) and found <= header.entries:
            parts.append(_converted(block, entry_lines, header))
            lines.append(entry_lines)
        block = next(blocks, None)
    if found != header.entries:
        cause = f"the sizes promise {header.entries:,} entries, but {found:,} follow."
        raise LineError(header.line, f"{cause} Correct the sizes, or save the whole file again.")
    if not found:
        zeros = sp.csr_array(header.shape, dtype=complex if header.field == "complex" else float)
        return zeros if header.is_sparse else zeros.toarray()
    return (_sparse if header.is_sparse else _dense)(parts, lines, header)


def _read_header(file: io.BytesIO, path: Path) -> _Header:
    """Read and check the banner and the line of sizes, and leave `file` at the first entry."""
    lines = (
        (n, plain(line.decode(errors="replace")).strip().lower()) for n, line in enumerate(file, 1)
    )
    # A title may come before the banner, but numbers may not.
    line, banner = next(
        (each for each in lines if is_matrix_market(each[1]) or re.match(_REAL, each[1])), (1, "")
    )
    if not (match := _BANNER.fullmatch(banner)):
        raise LineError(line, f"the banner is not valid. {BANNER_REMEDY}")
    kind, layout, field, symmetry = (word.replace("double", "real") for word in match.groups())
    if field == "pattern" and layout == "array":
        raise LineError(line, "an 'array' file cannot be a 'pattern'. Declare 'coordinate'.")
    if field in ("pattern", "unsigned-integer") and symmetry == "skew-symmetric":
        cause = f"a skew-symmetric matrix has negative entries, so it cannot be {field!r}."
        raise LineError(line, f"{cause} Declare 'real', and give the values.")

    line, text = next((each for each in lines if each[1][:1] not in "%#"), (line, ""))
    sizes = re.split(r"\s[%#]", text)[0].split()
    expected = (2 if kind == "matrix" else 1) + (1 if layout == "coordinate" else 0)
    if len(sizes) != expected or not all(re.fullmatch("[0-9]{1,30}", size) for size in sizes):
        raise LineError(line, f"{text[:60]!r} does not give sizes. Write {expected} whole numbers.")
    if kind == "vector":
        sizes.insert(1, "1")
    rows, columns, *stored = map(int, sizes)
    require_size(path, (rows, columns), *stored)
    if not rows * columns or (symmetry != "general" and rows != columns):
        raise LineError(
            line, f"a {symmetry} matrix cannot be {rows} × {columns}. Correct the sizes."
        )
    triangle = rows * (rows + (-1 if symmetry == "skew-symmetric" else 1)) // 2
    dense_entries = rows * columns if symmetry == "general" else triangle
    entries = stored[0] if stored else dense_entries
    return _Header(line, kind == "vector", bool(stored), field, symmetry, (rows, columns), entries)


def _checked(block: bytes, line: int, header: _Header) -> tuple[bytes, Sequence[int], int]:
    """Check that each line of a block is an entry or blank, and rewrite the block for SciPy.

    `line` is the number of its first line. Return the new block, the line number of each entry, and
    the number of the line after the block.
    """
    if not block.isascii():
        block = plain(block.decode(errors="replace")).encode()
    if b"%" in block or b"#" in block:
        block = _COMMENT.sub(b"", block)
    indices = 0
    if header.is_sparse:
        indices = 1 if header.is_vector else 2
    fields = [r"\d{1,9}"] * indices + _VALUES[header.field]
    end = line + int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n")))
    if _is_plain_integers(block, len(fields), end - line, header):
        return block, range(line, end), end

    # With every digit made 0, a million lines fall into a few hundred forms to check.
    zeroed = block.translate(_DIGITS_TO_ZERO)
    forms = set(io.BytesIO(zeroed))
    blank = {form for form in forms if not form.strip(b" \t\n")}
    entry = re.compile(rb"[ \t]*%b[ \t]*\n" % r"[ \t]+".join(fields).encode())
    if wrong := {form for form in forms - blank if not entry.fullmatch(form)}:
        offset = next(n for n, form in enumerate(io.BytesIO(zeroed)) if form in wrong)
        text = block.split(b"\n")[offset].decode().strip()
        raise LineError(
            line + offset,
            f"{text[:60]!r} does not give an entry of type {header.field}. Write {len(fields)} "
            "finite numbers, with spaces between them and points for decimals.",
        )

    entry_lines: Any = range(line, end)
    if blank:
        is_blank = np.fromiter(map(blank.__contains__, io.BytesIO(zeroed)), bool)
        entry_lines = line + np.flatnonzero(~is_blank)
    if re.search(rb"[dD]|(?<![eE])\+", b"".join(forms)):
        block = block.translate(_D_TO_E, delete=b"+")
    if header.is_vector and header.is_sparse:
        block = re.sub(rb"(?m)^[ \t]*\d+", rb"\g<0> 1", block)
    return block, entry_lines, end


def _is_plain_integers(block: bytes, fields: int, lines: int, header: _Header) -> bool:
    """Return whether each line is `fields` integers with single spaces between them.

    SciPy reads such files fastest, so they get this quick check in place of the general one.
    """
    if header.is_vector or re.search(rb"[^-\d \n]", block[:1000]):
        return False
    if header.field != "unsigned-integer" and b"-" in block:
        block = block.replace(b" -", b" ")  # SciPy itself refuses a negative index.
    is_gap = np.frombuffer(b" " + block, np.uint8) < ord("0")
    has_empty_field = (is_gap[1:] & is_gap[:-1]).any()
    gaps = (b" " * (fields - 1) + b"\n") * lines
    return not has_empty_field and block.translate(None, b"0123456789") == gaps


def _converted(block: bytes, lines: Sequence[int], header: _Header) -> Any:
    """Convert a block's entries to numbers with SciPy, without applying any symmetry."""
    field = "real" if header.field.endswith("integer") else header.field
    rows, columns = header.shape
    layout, sizes = "array", f"{len(lines)} 1"
    if header.is_sparse:
        layout, sizes = "coordinate", f"{rows} {columns} {len(lines)}"
    start = f"%%MatrixMarket matrix {layout} {field} general\n{sizes}\n"
    try:
        return scipy.io.mmread(io.BytesIO(start.encode() + block), spmatrix=False)
    except (ValueError, OverflowError) as error:
        entries = (text.split() for text in io.BytesIO(block) if text.strip())
        for line, entry in zip(lines, entries if header.is_sparse else (), strict=False):
            if not (1 <= float(entry[0]) <= rows and 1 <= float(entry[1]) <= columns):
                cause = f"the entry lies outside the {rows} × {columns} matrix."
                raise LineError(line, f"{cause} Count rows and columns from 1.") from None
        cause = f"the entries from here on cannot be read ({error})."
        raise LineError(lines[0], f"{cause} Save the file again.") from None


def _dense(parts: list[Array], lines: list[Sequence[int]], header: _Header) -> Array:
    """Assemble the blocks of an "array" file, whose entries come column by column."""
    values = np.concatenate(parts).ravel()
    if header.symmetry == "general":
        return np.ascontiguousarray(values.reshape(header.shape, order="F"))
    # The lower triangle by columns is the transpose's upper triangle by rows.
    stored = np.triu(np.ones(header.shape, bool), k=int(header.symmetry == "skew-symmetric"))
    _require_diagonal(values, np.eye(len(stored), dtype=bool)[stored], lines, header)
    matrix = np.zeros(header.shape, values.dtype)
    matrix[stored] = _mirrored(values, header)
    matrix.T[stored] = values
    return matrix


def _sparse(parts: list[sp.coo_array], lines: list[Sequence[int]], header: _Header) -> sp.csr_array:
    """Assemble the blocks of a "coordinate" file. `parts` is emptied, to free its memory."""
    row = np.concatenate([part.row for part in parts])
    column = np.concatenate([part.col for part in parts])
    values = np.concatenate([part.data for part in parts])
    parts.clear()
    if header.symmetry != "general":
        _require_diagonal(values, row == column, lines, header)
        _require_one_triangle(row, column, lines, header)
        off = row != column
        values = np.append(values, _mirrored(values[off], header))
        row, column = np.append(row, column[off]), np.append(column, row[off])
    return sp.csr_array((values, (row, column)), shape=header.shape)


def _mirrored(values: Array, header: _Header) -> Array:
    """Return the entries that the declared symmetry puts opposite to these."""
    if header.symmetry == "skew-symmetric":
        return -values
    return values.conj() if header.symmetry == "hermitian" else values


def _require_diagonal(
    values: Array, on_diagonal: Array, lines: list[Sequence[int]], header: _Header
) -> None:
    """Refuse a diagonal that is not real in a Hermitian matrix, or not zero in a skew one.

    The rounding errors of the program that wrote the file are allowed for.
    """
    if header.symmetry == "symmetric":
        return
    is_skew = header.symmetry == "skew-symmetric"
    excess = np.abs(values if is_skew else values.imag)
    if (wrong := on_diagonal & (excess > 16 * EPSILON * np.abs(values).max())).any():
        cause = f"the diagonal of a {header.symmetry} matrix is {'zero' if is_skew else 'real'}"
        remedy = "Correct it, or declare 'general' and list every entry."
        raise LineError(_first(wrong, lines), f"{cause}, but this entry is not. {remedy}")


def _require_one_triangle(
    row: Array, column: Array, lines: list[Sequence[int]], header: _Header
) -> None:
    """Refuse a symmetric file that lists both an entry and its mirror image."""
    above = row < column
    if not above.any() or not (row > column).any():
        return
    size = np.int64(header.shape[0])
    if (doubled := above & np.isin(row * size + column, column * size + row)).any():
        cause = f"a {header.symmetry} file holds one triangle, but this entry's mirror is there too"
        raise LineError(_first(doubled, lines), f"{cause}. Remove one, or declare 'general'.")


def _first(marked: Array, lines: list[Sequence[int]]) -> int:
    """Return the line number of the first marked entry."""
    return int(np.concatenate(lines)[np.argmax(marked)])
