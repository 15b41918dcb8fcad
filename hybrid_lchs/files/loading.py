"""The public readers. The kind of a file is told from its content."""

import os
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from itertools import chain
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from hybrid_lchs.common.arrays import Array
from hybrid_lchs.common.errors import InputError
from hybrid_lchs.files.binary import read_mat, read_npy, read_npz
from hybrid_lchs.files.matrix_market import BANNER_REMEDY, is_matrix_market, read_matrix_market
from hybrid_lchs.files.octave import is_octave, read_octave
from hybrid_lchs.files.table import read_table
from hybrid_lchs.files.text import LineError, as_utf8, decoded, read_blocks

# Arrays by name, or the text of a file that does not declare its kind.
Content: TypeAlias = dict[str, Any] | str

_BINARY_READERS = {
    b"\x93NUMPY": read_npy,
    b"PK\x03\x04": read_npz,
    b"MATLAB 5": read_mat,
    b"MATLAB 7.3": read_mat,
}
_BANNER_BYTES = 2**14


def load_matrix(path: str | os.PathLike[str], name: str | None = None) -> Any:
    """Read a matrix from a Matrix Market, .npy, .npz, .mat, Octave or text file.

    The format is recognised from the content. A file whose name ends in .gz, .bz2 or .xz is
    decompressed first. See docs/files.md for the details.

    Args:
        path: The file's path.
        name: Which array to read from an .npz, .mat or Octave file that holds several. It is not
            needed if only one of them is a square matrix.

    Returns:
        A SciPy sparse array if the file is sparse, and else a NumPy array, in double precision.

    Raises:
        InputError: If the file cannot be read, is malformed or ambiguous, or does not hold the
            requested matrix of finite numbers.
        LimitError: If the file or the matrix is too large.

    Example:
        >>> from tempfile import TemporaryDirectory
        >>> with TemporaryDirectory() as folder:
        ...     path = Path(folder, "A.csv")
        ...     np.savetxt(path, [[1, 2], [3, 4]], delimiter=",")
        ...     load_matrix(path).tolist()
        [[1.0, 2.0], [3.0, 4.0]]
    """
    file = _path(path)
    return in_double_precision(matrix_in(read_file(file), file, name))


def load_vector(path: str | os.PathLike[str], name: str | None = None) -> Array:
    """Read a vector, stored as a row or a column, from any file that `load_matrix` reads.

    Args:
        path: The file's path.
        name: Which array to read from an .npz, .mat or Octave file that holds several. It is not
            needed if only one of them is a vector.

    Returns:
        A one-dimensional NumPy array, in double precision.

    Raises:
        InputError: If the file cannot be read, is malformed or ambiguous, or does not hold the
            requested vector of finite numbers.
        LimitError: If the file or the vector is too large.

    Example:
        >>> from tempfile import TemporaryDirectory
        >>> with TemporaryDirectory() as folder:
        ...     path = Path(folder, "u0.txt")
        ...     np.savetxt(path, [0.6, 0.8])
        ...     load_vector(path).tolist()
        [0.6, 0.8]
    """
    file = _path(path)
    return in_double_precision(vector_in(read_file(file), file, name))


def read_file(path: Path) -> Content:
    """Return a file's arrays by name, or its text if it does not declare a format.

    The file is read only once, since it may be a pipe.
    """
    with closing(read_blocks(path)) as rest, _naming(path):
        first = next(rest, b"")
        blocks = chain([first], rest)
        if reader := _binary_reader(first, path):
            return reader(b"".join(blocks), path)
        if is_matrix_market(decoded(first[:_BANNER_BYTES], path)):
            return {"matrix": read_matrix_market(as_utf8(blocks, path), path)}
        if ".mtx" in path.suffixes:
            raise LineError(1, f"the banner is missing. {BANNER_REMEDY}")
        text = decoded(b"".join(blocks), path)
        return read_octave(text, path) if is_octave(text) else text


def matrix_in(content: Content, path: Path, name: str | None) -> Any:
    """Return the matrix in a file's content, in the type in which it is stored."""
    matrix = _chosen(content, path, name, vector=False)
    if matrix.ndim != 2:
        raise InputError(f"{path} holds an array of shape {matrix.shape}; give a matrix.")
    return matrix


def vector_in(content: Content, path: Path, name: str | None) -> Array:
    """Return the vector in a file's content, in the type in which it is stored."""
    vector = _chosen(content, path, name, vector=True)
    if not _is_vector(vector.shape):
        raise InputError(
            f"{path} holds a table of shape {vector.shape}; give one row or one column, with "
            "complex numbers written as 1+2i."
        )
    return np.ravel(vector.toarray() if sp.issparse(vector) else vector)


def in_double_precision(array: Any) -> Any:
    """Return an array or a sparse matrix as real or complex numbers in double precision."""
    return array.astype(complex if array.dtype.kind == "c" else float, copy=False)


def _path(given: Any) -> Path:
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"path is {given!r}; give the path of a file.")
    return Path(given)


def _binary_reader(start: bytes, path: Path) -> Callable[[bytes, Path], dict[str, Any]] | None:
    """Return the reader for a binary file that begins with `start`, or None for any other file."""
    # Version 4 of MATLAB's format has no mark.
    is_old_mat = path.suffix.lower() == ".mat" and b"\0\0" in start[:4]
    readers = (read for mark, read in _BINARY_READERS.items() if start.startswith(mark))
    return next(readers, read_mat if is_old_mat else None)


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    """Turn a `LineError` into an `InputError` that names the file and the line."""
    try:
        yield
    except LineError as fault:
        line, cause = fault.args
        raise InputError(f"{path}, line {line}: {cause}") from None


def _chosen(content: Content, path: Path, name: str | None, vector: bool) -> Any:
    """Return the array called `name`, or else the only vector or square matrix in the file.

    An array that is empty or not finite is refused.
    """
    with _naming(path):
        arrays = {"table": read_table(content, vector)} if isinstance(content, str) else content
    if name is None:
        fitting = [key for key, array in arrays.items() if _fits(array.shape, vector)]
        if len(arrays) != 1 and len(fitting) != 1:
            raise InputError(
                f"{path} holds the numeric arrays {list(arrays)}. Pick one with name=, or as "
                f"{path.name}:NAME on the command line."
            )
        name = (fitting or list(arrays))[0]
    if name not in arrays:
        raise InputError(f"{path} has no array named {name!r}; it has {list(arrays)}.")
    array = arrays[name]
    if 0 in array.shape or not np.isfinite(array.data if sp.issparse(array) else array).all():
        raise InputError(f"{path} is empty or holds NaN or infinity; give finite numbers.")
    return array


def _is_vector(shape: tuple[int, ...]) -> bool:
    return len(shape) <= 1 or (len(shape) == 2 and 1 in shape)


def _fits(shape: tuple[int, ...], vector: bool) -> bool:
    """Return whether an array of this shape could be the vector or the square matrix wanted.

    A scalar beside other arrays is taken for a parameter, and never fits.
    """
    return max(shape, default=1) > 1 and (
        _is_vector(shape) if vector else len(shape) == 2 and shape[0] == shape[1]
    )
