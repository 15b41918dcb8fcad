"""NumPy and MATLAB files, with their declared sizes checked first. Nothing is unpickled."""

import io
import lzma
import struct
import tokenize
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, TypeVar

import numpy as np
import scipy.io
import scipy.sparse as sp

from hybrid_lchs.common.errors import InputError
from hybrid_lchs.files.text import MAX_ENTRIES, require_size

_T = TypeVar("_T")

_NUMERIC = "biufc"
# NumPy, SciPy and `zipfile` trust a file's own sizes and codes. So a file with a few bytes changed
# or cut off makes them raise any of these.
_SIGNS_OF_DAMAGE = (
    *(ValueError, TypeError, LookupError, ArithmeticError, OSError, EOFError, MemoryError),
    *(RuntimeError, SyntaxError, UnboundLocalError, tokenize.TokenError, struct.error),
    *(zipfile.BadZipFile, zlib.error, lzma.LZMAError, scipy.io.matlab.MatReadError),
)


def read_npy(data: bytes, path: Path) -> dict[str, Any]:
    """Return the one array of a .npy file, under the name "array"."""
    if not _declares_numbers(io.BytesIO(data), path):
        raise InputError(
            f"{path} holds objects or text, which are never loaded. Save an array of numbers, "
            "or use scipy.sparse.save_npz."
        )
    return {"array": _parsed(path, np.load, io.BytesIO(data), allow_pickle=False)}


def read_npz(data: bytes, path: Path) -> dict[str, Any]:
    """Return the numeric arrays of an .npz file by name, or the sparse matrix that it stores."""
    with _parsed(path, zipfile.ZipFile, io.BytesIO(data)) as archive:
        members = [name for name in archive.namelist() if name.endswith(".npy")]
        if not members:
            raise InputError(f"{path} is an archive without arrays. Save a spreadsheet as CSV.")
        require_size(
            path, (len(members),), sum(each.file_size for each in archive.infolist()) // 32
        )
        is_sparse = {"format.npy", "shape.npy", "data.npy"} <= set(members)
        names = [
            name.removesuffix(".npy")
            for name in members
            if _declares_numbers(_parsed(path, archive.open, name), path, is_sparse)
        ]
    with _parsed(path, np.load, io.BytesIO(data), allow_pickle=False) as arrays:
        if not is_sparse:
            return {name: _parsed(path, arrays.get, name) for name in names}
        shape = _parsed(path, arrays.get, "shape")
    if shape.ndim != 1 or shape.dtype.kind not in "iu":
        raise _damaged(path, "its shape is not a list of whole numbers")
    require_size(path, shape.tolist(), 0)
    return {"matrix": _checked_sparse(_parsed(path, sp.load_npz, io.BytesIO(data)), path)}


def read_mat(data: bytes, path: Path) -> dict[str, Any]:
    """Return the numeric arrays of a MATLAB file by name."""
    if data.startswith(b"MATLAB 7.3"):
        raise InputError(f"{path} is in MATLAB's HDF5 format. Save it with save(..., '-v7').")
    files = [io.BytesIO(data)]
    if data.startswith(b"MATLAB 5"):
        # SciPy cannot list a file that holds a string, table or other opaque object, which it
        # names "None". The nameless variable after them is MATLAB's own store of their contents.
        variables = _parsed(path, scipy.io.matlab.varmats_from_mat, files[0])
        files = [file for name, file in variables if name not in ("None", "")]
    arrays: dict[str, Any] = {}
    for file in files:
        for _, shape, kind in _parsed(path, scipy.io.whosmat, file):
            require_size(path, shape, 0 if kind == "sparse" else None)
        for name, value in _parsed(path, scipy.io.loadmat, file, spmatrix=False).items():
            if not name.startswith("__"):
                arrays.update(_arrays(name, value, path))
    return arrays


def _parsed(path: Path, read: Callable[..., _T], /, *arguments: Any, **options: Any) -> _T:
    """Call one of the libraries' readers, and refuse the file at `path` if that fails on it."""
    try:
        return read(*arguments, **options)
    except _SIGNS_OF_DAMAGE as error:
        raise _damaged(path, str(error)) from error


def _damaged(path: Path, cause: str) -> InputError:
    return InputError(f"{path} is damaged or cut short ({cause}). Save it again.")


def _arrays(name: str, value: Any, path: Path) -> Iterator[tuple[str, Any]]:
    """Yield the name and value of each numeric array in a variable.

    A struct's fields get dotted names, such as Problem.A.
    """
    if isinstance(value, scipy.io.matlab.MatlabOpaque | scipy.io.matlab.MatlabFunction):
        return  # Their numbers are MATLAB's references, and would pass for a vector.
    if sp.issparse(value):
        yield name, _checked_sparse(value, path)
    elif isinstance(value, np.ndarray) and value.dtype.kind in _NUMERIC:
        yield name, value
    elif isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _arrays(f"{name}.{field}", value[field].item(), path)


def _declares_numbers(file: IO[bytes], path: Path, flat: bool = False) -> bool:
    """Return whether a .npy header declares numbers, and refuse a shape that is too large."""
    formats = np.lib.format
    first_version = _parsed(path, formats.read_magic, file) == (1, 0)
    read_header = formats.read_array_header_1_0 if first_version else formats.read_array_header_2_0
    shape, _, dtype = _parsed(path, read_header, file)
    # The flat arrays of a sparse matrix may be longer than a side.
    if not (flat and len(shape) == 1 and shape[0] <= MAX_ENTRIES and dtype.itemsize <= 32):
        require_size(path, shape)
    return dtype.kind in _NUMERIC


def _checked_sparse(matrix: Any, path: Path) -> sp.csr_array:
    """Return a sparse matrix as CSR, after checking its stored indices.

    SciPy trusts them, and with wrong ones would read outside its arrays.
    """
    if hasattr(matrix, "check_format"):
        _parsed(path, matrix.check_format, full_check=True)
    return _parsed(path, sp.csr_array, matrix)
