"""Matrix Market files. Each line is checked first, since SciPy skips what it cannot parse."""

import io
import re
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from hybrid_lchs.errors import InputError
from hybrid_lchs.files.limits import require_size
from hybrid_lchs.files.numbers import UNSIGNED, plain

_BANNER = re.compile(
    r"%+ ?matrixmarket\s+(matrix|vector)\s+(coordinate|array)"
    r"\s+(real|double|integer|complex|pattern)"
    r"\s+(general|symmetric|skew-symmetric|hermitian)"
)
_REAL = rf"[+-]?{UNSIGNED}"
_VALUES = {"real": [_REAL], "integer": [r"[+-]?\d+"], "complex": [_REAL, _REAL], "pattern": []}


def is_matrix_market(text: str) -> bool:
    return bool(re.search(r"^\s*%+ ?matrixmarket", text[:4096], re.IGNORECASE | re.MULTILINE))


def read_matrix_market(text: str, path: Path) -> Any:
    numbered = [
        (n, line.strip()) for n, line in enumerate(plain(text).lower().split("\n"), start=1)
    ]
    first, banner = next((n, line) for n, line in numbered if "matrixmarket" in line)
    if not (match := _BANNER.fullmatch(banner)):
        raise InputError(
            f"{path}, line {first}: the banner is not valid. Write it like "
            "'%%MatrixMarket matrix coordinate real general'."
        )
    kind, layout, field, symmetry = (word.replace("double", "real") for word in match.groups())
    lines = [
        (n, data) for n, line in numbered[first:] if (data := re.split("[%#]", line)[0].split())
    ]
    if not lines:
        raise InputError(f"{path} ends before its size line. Save the whole file again.")
    indices = 0 if layout == "array" else 2
    if kind == "vector":
        lines = [
            (n, [data[0], "1", *data[1:]] if indices or n == lines[0][0] else data)
            for n, data in lines
        ]

    _require_fields(path, lines[:1], [r"\d{1,30}"] * (2 + bool(indices)), "sizes")
    rows, columns, *stored = map(int, lines[0][1])
    require_size(path, (rows, columns), *stored)
    if not rows * columns or (symmetry != "general" and rows != columns):
        raise InputError(f"{path}, line {lines[0][0]}: no {symmetry} matrix is {rows} × {columns}.")
    triangle = rows * (rows + (-1 if symmetry == "skew-symmetric" else 1)) // 2
    promised = stored[0] if stored else rows * columns if symmetry == "general" else triangle
    _require_fields(path, lines[1:], [r"\d{1,9}"] * indices + _VALUES[field], f"a {field} entry")
    if len(lines) - 1 != promised:
        raise InputError(
            f"{path}, line {lines[0][0]}: the sizes promise {promised:,} entries, but "
            f"{len(lines) - 1:,} follow. Correct the sizes, or save the whole file again."
        )
    if indices:
        _require_positions(path, lines[1:], (rows, columns), symmetry)

    body = "\n".join(" ".join(data) for _, data in lines).replace("d", "e").replace("+", "")
    clean = (
        f"%%MatrixMarket matrix {layout} {field.replace('integer', 'real')} {symmetry}\n{body}\n"
    )
    try:
        matrix = scipy.io.mmread(io.BytesIO(clean.encode()), spmatrix=False)
    except (ValueError, OverflowError) as error:
        raise InputError(f"{path} is not valid Matrix Market: {error} Save it again.") from None
    return sp.csr_array(matrix) if indices else matrix


def _require_fields(
    path: Path, lines: list[tuple[int, list[str]]], fields: list[str], what: str
) -> None:
    pattern = re.compile(" ".join(fields), re.ASCII)
    for number, data in lines:
        if not pattern.fullmatch(line := " ".join(data)):
            raise InputError(
                f"{path}, line {number}: {line[:60]!r} does not give {what}. Write {len(fields)} "
                "finite numbers, with spaces between them and points for decimals."
            )


def _require_positions(
    path: Path, lines: list[tuple[int, list[str]]], shape: tuple[int, int], symmetry: str
) -> None:
    positions = np.array([data[:2] for _, data in lines], dtype=np.int64).reshape(-1, 2)
    outside = ((positions < 1) | (positions > shape)).any(axis=1)
    if np.any(outside):
        raise InputError(
            f"{path}, line {lines[int(np.argmax(outside))][0]}: the entry lies outside the "
            f"{shape[0]} × {shape[1]} matrix. Count rows and columns from 1."
        )
    if symmetry != "general":
        row, column = positions.T
        doubled = (row < column) & np.isin(row * 2**32 + column, column * 2**32 + row)
        if np.any(doubled):
            raise InputError(
                f"{path}, line {lines[int(np.argmax(doubled))][0]}: a {symmetry} file holds one "
                "triangle, but this entry's mirror is there too. Remove one, or declare 'general'."
            )
