"""A binary file with a byte changed or its end cut off is read, or refused with a clear error."""

import io
from contextlib import suppress

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import hybrid_lchs as hl

A = np.array([[1.0, 2.0], [0.0, 4.0]])
WRITERS = {
    "A.npy": lambda file: np.save(file, A),
    "A.npz": lambda file: np.savez(file, A=A),
    "packed.npz": lambda file: np.savez_compressed(file, A=A),
    "sparse.npz": lambda file: sp.save_npz(file, sp.csr_array(A)),
    "packed.mat": lambda file: scipy.io.savemat(file, {"A": A}, do_compression=True),
    "old.mat": lambda file: scipy.io.savemat(file, {"A": A}, format="4"),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", WRITERS)
def test_damage_never_shows_a_librarys_own_error(tmp_path, name):
    WRITERS[name](file := io.BytesIO())
    whole, path, rng = file.getvalue(), tmp_path / name, np.random.default_rng(0)
    for place in rng.permutation(len(whole))[:150]:
        changed = whole[:place] + rng.bytes(1) + whole[place + 1 :]
        for damaged in changed, whole[:place]:
            path.write_bytes(damaged)
            with suppress(hl.InputError):
                hl.load_matrix(path)


def test_a_sparse_archive_with_a_senseless_shape_is_refused(tmp_path):
    np.savez(tmp_path / "A.npz", format="csr", data=[1.0], shape=["a", "b"])
    with pytest.raises(hl.InputError, match="damaged or cut short"):
        hl.load_matrix(tmp_path / "A.npz")
