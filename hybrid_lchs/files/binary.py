"""NumPy and MATLAB files, with their declared sizes checked first. Nothing is unpickled."""

import io
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from hybrid_lchs.common.errors import InputError
from hybrid_lchs.files.limits import MAX_ENTRIES, require_size

_NUMERIC = "biufc"


def read_npy(data: bytes, path: Path) -> dict[str, Any]:
    if not _declares_numbers(io.BytesIO(data), path):
        raise InputError(
            f"{path} holds objects or text, which are never loaded. Save an array of numbers, "
            "or use scipy.sparse.save_npz."
        )
    return {"array": np.load(io.BytesIO(data), allow_pickle=False)}


def read_npz(data: bytes, path: Path) -> dict[str, Any]:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = [name for name in archive.namelist() if name.endswith(".npy")]
        if not members:
            raise InputError(f"{path} is an archive without arrays. Save a spreadsheet as CSV.")
        require_size(
            path, (len(members),), sum(each.file_size for each in archive.infolist()) // 32
        )
        is_sparse = {"format.npy", "shape.npy", "data.npy"} <= set(members)
        names = [
            name[:-4] for name in members if _declares_numbers(archive.open(name), path, is_sparse)
        ]
    with np.load(io.BytesIO(data), allow_pickle=False) as arrays:
        if not is_sparse:
            return {name: arrays[name] for name in names}
        require_size(path, arrays["shape"].tolist(), 0)
    return {"matrix": _checked_sparse(sp.load_npz(io.BytesIO(data)))}


def read_mat(data: bytes, path: Path) -> dict[str, Any]:
    if data.startswith(b"MATLAB 7.3"):
        raise InputError(f"{path} is in MATLAB's HDF5 format. Save it with save(..., '-v7').")
    files = [io.BytesIO(data)]
    if data.startswith(b"MATLAB 5"):
        # SciPy cannot list a file that holds a string, table or other opaque object, which it
        # names "None". The nameless variable after them is MATLAB's own store of their contents.
        variables = scipy.io.matlab.varmats_from_mat(files[0])
        files = [file for name, file in variables if name not in ("None", "")]
    arrays: dict[str, Any] = {}
    for file in files:
        for _, shape, kind in scipy.io.whosmat(file):
            require_size(path, shape, 0 if kind == "sparse" else None)
        for name, value in scipy.io.loadmat(file, spmatrix=False).items():
            if not name.startswith("__"):
                arrays.update(_arrays(name, value))
    return arrays


def _arrays(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Yield the name and value of each numeric array in a variable.

    A struct's fields get dotted names, such as Problem.A.
    """
    if isinstance(value, scipy.io.matlab.MatlabOpaque | scipy.io.matlab.MatlabFunction):
        return  # Their numbers are MATLAB's references, and would pass for a vector.
    if sp.issparse(value):
        yield name, _checked_sparse(value)
    elif isinstance(value, np.ndarray) and value.dtype.kind in _NUMERIC:
        yield name, value
    elif isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _arrays(f"{name}.{field}", value[field].item())


def _declares_numbers(file: IO[bytes], path: Path, flat: bool = False) -> bool:
    """Return whether a .npy header declares numbers, and refuse a shape that is too large."""
    formats = np.lib.format
    first_version = formats.read_magic(file) == (1, 0)
    read_header = formats.read_array_header_1_0 if first_version else formats.read_array_header_2_0
    shape, _, dtype = read_header(file)
    # The flat arrays of a sparse matrix may be longer than a side.
    if not (flat and len(shape) == 1 and shape[0] <= MAX_ENTRIES and dtype.itemsize <= 32):
        require_size(path, shape)
    return dtype.kind in _NUMERIC


def _checked_sparse(matrix: Any) -> sp.csr_array:
    """Return a sparse matrix as CSR, after checking its stored indices.

    SciPy trusts them, and with wrong ones would read outside its arrays.
    """
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return sp.csr_array(matrix)
