"""The readers' speed and memory on large inputs."""

import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse as sp

import hybrid_lchs as hl
from hybrid_lchs.files.pauli_text import parse_paulis

ENTRIES = 10**6


def readers():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "A.mtx"
        for kind, matrix, settings in _matrices():
            scipy.io.mmwrite(path, matrix, **settings)
            ours, theirs = _best(hl.load_matrix, path), _best(scipy.io.mmread, path)
            print(
                f"Matrix Market, {ENTRIES:,} entries, {kind}: {ours:.3f} s, {ours / theirs:.1f} "
                f"times mmread; {_peak(hl.load_matrix, path) / ENTRIES:.0f} bytes an entry"
            )
    for terms in 2_000, 20_000, 100_000:
        elapsed = _best(parse_paulis, "H", _pauli_text(terms), repeats=3)
        print(f"Pauli sum, {terms:,} terms: {elapsed:.3f} s, {1e6 * elapsed / terms:.0f} µs a term")


def _matrices():
    """Each is stored as a million entries, in no order."""
    rng, size = np.random.default_rng(0), 10**5
    real, imaginary = rng.normal(size=(2, ENTRIES))
    row, column = rng.integers(size, size=(2, ENTRIES))
    lower = np.maximum(row, column) + 1, np.minimum(row, column)
    for kind, values, positions, settings in (
        ("real", real, (row, column), {"symmetry": "general"}),
        ("complex", real + 1j * imaginary, (row, column), {"symmetry": "general"}),
        ("integer", (10 * real).astype(int), (row, column), {"symmetry": "general"}),
        ("pattern", real, (row, column), {"symmetry": "general", "field": "pattern"}),
        ("symmetric", real, lower, {"symmetry": "symmetric"}),
        ("hermitian", real + 1j * imaginary, lower, {"symmetry": "hermitian"}),
    ):
        yield kind, sp.coo_array((values, positions), shape=(size + 1, size + 1)), settings
    yield "array", real.reshape(1000, -1), {"symmetry": "general"}


def _pauli_text(terms):
    """Words of three letters on 100 wires."""
    rng = np.random.default_rng(0)
    wires = rng.permuted(np.tile(np.arange(100, dtype=np.int8), (terms, 1)), axis=1)[:, :3]
    return " +\n".join(f"0.001 Z{a} Z{b} Z{c}" for a, b, c in wires)


def _best(function, *arguments, repeats=7):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function(*arguments)
        times.append(time.perf_counter() - start)
    return min(times)


def _peak(function, *arguments):
    """The most bytes that Python and NumPy hold at once."""
    tracemalloc.start()
    function(*arguments)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


if __name__ == "__main__":
    readers()
