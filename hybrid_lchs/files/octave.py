"""Octave's text format, in which `save` gives each variable a name, a type and sizes."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from hybrid_lchs.common.arrays import EPSILON, Array
from hybrid_lchs.files.text import UNSIGNED, LineError, plain, require_size

_REMEDY = "Save the file again, or use save -v7."
_MAX_DEPTH = 50

_KEYWORD = re.compile(r"[#%] *(name|type|rows|columns|nnz|ndims|length|size|orient) *:(.*)")
_NUMERIC = re.compile(
    r"(?P<sparse>sparse )?(?:float |bool |u?int(?:8|16|32|64) )?(?:complex )?"
    r"(?P<layout>scalar|matrix|diagonal matrix|permutation matrix|bool|(?:double_)?range)"
)
_NOT_NUMERIC = re.compile(
    r"(null_)?(sq_)?string|null_matrix|cell|(scalar )?struct|class|object|function handle"
    r"|inline function"
)
_REAL = rf"[+-]?(?:{UNSIGNED}|Inf|NaN|NA)"
_VALUE = re.compile(rf"({_REAL})|\(({_REAL}),({_REAL})\)", re.ASCII)


@dataclass
class _Variable:
    """One variable as it is being parsed: its keywords and other lines, from one `# name:` on."""

    line: int
    keywords: dict[str, str] = field(default_factory=dict)
    rows: list[tuple[int, list[str]]] = field(default_factory=list)

    @property
    def kind(self) -> str:
        """Octave's name for the variable's type, such as "complex matrix"."""
        return self.keywords.get("type", "").removeprefix("global ")

    def size(self, keyword: str) -> int:
        """Return the whole number that a keyword such as "rows" gives."""
        if keyword not in self.keywords:
            raise LineError(self.line, f"this variable has no '# {keyword}:' line. {_REMEDY}")
        return _whole(self.line, self.keywords[keyword])

    def take_shape(self) -> tuple[int, ...]:
        """Return the shape. With `# ndims:` it is in the first row, which is then removed."""
        if "ndims" not in self.keywords:
            return self.size("rows"), self.size("columns")
        line, sizes = self.rows.pop(0) if self.rows else (self.line, [])
        if not 2 <= len(sizes) == self.size("ndims") <= 32:
            raise LineError(line, f"the sizes do not agree with '# ndims:'. {_REMEDY}")
        return tuple(_whole(line, size) for size in sizes)

    def values(self, height: int, width: int, indices: int = 0) -> Array:
        """Return the rows as an array, and refuse them unless they have this height and width.

        The first `indices` columns are whole numbers, and the others have the declared type.
        """
        if len(self.rows) != height * bool(width):
            cause = (
                f"this {self.kind} needs {height:,} lines of numbers, but has {len(self.rows):,}"
            )
            raise LineError(self.line, f"{cause}. {_REMEDY}")
        values = []
        for line, cells in self.rows:
            if len(cells) != width:
                raise LineError(line, f"this row has {len(cells)} cells, not {width}. {_REMEDY}")
            values += [complex(_whole(line, cell)) for cell in cells[:indices]]
            values += [_value(line, cell, self.kind) for cell in cells[indices:]]
        table = np.array(values, dtype=complex).reshape(height, width)
        return table if "complex" in self.kind else table.real


def is_octave(text: str) -> bool:
    """Return whether a text is in Octave's format, rather than a plain table with comments.

    Its comments must declare a numeric type other than "matrix", or else a name or a type together
    with a size. So a file with one mistyped keyword is still recognised.
    """
    is_named, has_sizes = False, "base, limit, increment" in text
    for match in re.finditer(rf"^[ \t]*{_KEYWORD.pattern}", plain(text), re.MULTILINE):
        keyword, value = match[1], match[2].strip().removeprefix("global ")
        if keyword == "type" and value != "matrix" and _NUMERIC.fullmatch(value):
            return True
        if keyword in ("name", "type"):
            is_named = True
        elif value.isdigit():
            has_sizes = True
    return is_named and has_sizes


def read_octave(text: str, path: Path) -> dict[str, Any]:
    """Return the numeric variables by name. A struct's fields get names such as Problem.A."""
    variables, arrays = iter(_variables(text)), {}
    for variable in variables:
        for name, array in _arrays(variable, variables, path, depth=0):
            if name in arrays:
                raise LineError(variable.line, f"{name} is saved twice. Keep one, or rename it.")
            arrays[name] = array
    return arrays


def _variables(text: str) -> list[_Variable]:
    """Split a file's text into its variables."""
    variables: list[_Variable] = []
    for line, content in enumerate(map(str.strip, plain(text).split("\n")), start=1):
        keyword = _KEYWORD.fullmatch(content)
        if keyword and (keyword[1] == "name" or not variables):
            variables.append(_Variable(line))
        if keyword:
            # A string states a length for each of its rows.
            if keyword[1] in variables[-1].keywords and keyword[1] != "length":
                raise LineError(line, f"this variable has no '# name:' line. {_REMEDY}")
            variables[-1].keywords[keyword[1]] = keyword[2].strip()
        elif content and not content.startswith(("#", "%", "```")) and variables:
            variables[-1].rows.append((line, content.split()))
        elif _VALUE.match(content):
            raise LineError(line, f"these numbers belong to no variable. {_REMEDY}")
    return variables


def _arrays(
    variable: _Variable, later: Iterator[_Variable], path: Path, depth: int
) -> Iterator[tuple[str, Any]]:
    """Yield the name and value of each numeric array in a variable.

    The members of a struct or a cell follow it in the file, and are consumed from `later`.
    """
    name, kind = variable.keywords.get("name", "array"), variable.kind
    if numeric := _NUMERIC.fullmatch(kind):
        yield name, _array(variable, "sparse" if numeric["sparse"] else numeric["layout"], path)
        return
    if not _NOT_NUMERIC.fullmatch(kind):
        raise LineError(variable.line, f"Octave's type {kind[:40]!r} is not known. {_REMEDY}")
    count = 0
    if kind == "cell":
        count = math.prod(variable.take_shape())
    elif "length" in variable.keywords and not kind.endswith("string"):
        count = variable.size("length")
    for _ in range(count):
        if depth == _MAX_DEPTH or (part := next(later, None)) is None:
            cause = f"{name} is cut short, or nested more than {_MAX_DEPTH} deep."
            raise LineError(variable.line, f"{cause} Save the array by itself.")
        for part_name, array in _arrays(part, later, path, depth + 1):
            if kind.endswith("struct"):
                yield f"{name}.{part_name}", array


def _array(variable: _Variable, layout: str, path: Path) -> Any:
    """Return the value of a numeric variable, which is stored in this `layout`."""
    if layout in ("scalar", "bool"):
        return variable.values(1, 1)
    if layout.endswith("range"):
        return _range(variable, path)
    if layout == "permutation matrix":
        return _permutation(variable, path)
    shape = variable.take_shape()
    if layout == "matrix":
        require_size(path, shape)
        if "ndims" in variable.keywords:
            return variable.values(math.prod(shape), 1).reshape(shape, order="F")
        return variable.values(*shape)
    if len(shape) != 2:
        raise LineError(variable.line, f"a {variable.kind} must have two dimensions. {_REMEDY}")
    if layout == "sparse":
        return _sparse(variable, shape, path)
    require_size(path, shape, min(shape))
    diagonal = np.arange(min(shape))
    return sp.csr_array((variable.values(min(shape), 1)[:, 0], (diagonal, diagonal)), shape=shape)


def _sparse(variable: _Variable, shape: tuple[int, ...], path: Path) -> sp.csr_array:
    """Return a sparse matrix, whose lines each give a row, a column and an entry."""
    require_size(path, shape, variable.size("nnz"))
    table = variable.values(variable.size("nnz"), 3, indices=2)
    positions = table[:, :2].real.astype(np.int64) - 1
    wrong = ((positions < 0) | (positions >= shape)).any(axis=1)
    repeated = np.ones(len(table), bool)
    repeated[np.unique(positions, axis=0, return_index=True)[1]] = False
    if (wrong := wrong | repeated).any():
        cause = f"the entry is repeated, or lies outside the {shape[0]} × {shape[1]} matrix."
        raise LineError(variable.rows[int(np.argmax(wrong))][0], f"{cause} {_REMEDY}")
    return sp.csr_array((table[:, 2], tuple(positions.T)), shape=shape)


def _permutation(variable: _Variable, path: Path) -> sp.csr_array:
    """Return a permutation matrix, whose lines give the position of each 1."""
    size, orient = variable.size("size"), variable.keywords.get("orient")
    require_size(path, (size, size), size)
    row, column = variable.values(size, 1)[:, 0].real - 1, np.arange(size)
    if orient not in ("c", "r") or not np.array_equal(np.sort(row), column):
        raise LineError(variable.line, f"this is not a permutation of 1 to {size}. {_REMEDY}")
    matrix = sp.csr_array((np.ones(size), (row.astype(int), column)), shape=(size, size))
    return matrix if orient == "c" else sp.csr_array(matrix.T)


def _range(variable: _Variable, path: Path) -> Array:
    """Return the row of numbers that Octave writes as base:increment:limit."""
    base, limit, increment = variable.values(1, 3)[0].real.tolist()
    steps = (limit - base) / increment if 0 < abs(increment) < math.inf else math.inf
    if not math.isfinite(steps):
        raise LineError(variable.line, "this range has no end. Save it as a matrix, by [range].")
    # 0:0.1:0.3 ends at 0.3, though three steps pass it by a rounding error.
    last = round(steps)
    if abs(base + last * increment - limit) > 3 * EPSILON * max(abs(base), abs(limit)):
        last = math.floor(steps)
    require_size(path, (1, max(last + 1, 0)))
    values = base + increment * np.arange(max(last + 1, 0))
    return values.clip(min(base, limit), max(base, limit))[None]


def _whole(line: int, text: str) -> int:
    """Parse a size or an index."""
    if not re.fullmatch("[0-9]{1,18}", text):
        raise LineError(line, f"{text[:40]!r} is not a size or an index. {_REMEDY}")
    return int(text)


def _value(line: int, cell: str, kind: str) -> complex:
    """Parse a real number or a pair (real,imaginary), and check it against the declared type.

    Inf and NaN pass here, since only the variable that the user picks has to be finite.
    """
    match = _VALUE.fullmatch(cell)
    if (
        not match
        or (match[2] and "complex" not in kind)
        or ("bool" in kind and cell not in ("0", "1"))
        or ("int" in kind and not cell.removeprefix("" if "uint" in kind else "-").isdigit())
    ):
        raise LineError(line, f"{cell[:40]!r} is not a valid entry of a {kind}. {_REMEDY}")
    parts = (part.replace("NA", "NaN").lower().replace("d", "e") for part in match.groups() if part)
    return complex(*map(float, parts))
