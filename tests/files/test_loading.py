import gzip
import io
import zipfile

import numpy as np
import pennylane as qml
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import hybrid_lchs as hl
from hybrid_lchs.files.pauli_text import parse_paulis

MATRIX = np.array([[0.5, -0.001], [2, 3]])
BANNER = "%%MatrixMarket matrix coordinate real general\n"


def dense(matrix):
    return matrix.toarray() if sp.issparse(matrix) else matrix


@pytest.mark.parametrize(
    "content",
    [
        "0.5,-0.001\n2,3",
        "\ufeff0.5,-0.001\r\n\r\n2,3\r\n,\r\n",
        "0.5\t-0.001\r2\t3\r".encode("utf-16"),
        "0.5 -0.001\n2 3\n".encode("utf-16-le"),
        "# Übergänge\n0.5, -1e-3  # first\n% second\n 2 , 3\n".encode("cp1252"),
        "Rates, version 2 of 2026\n\na,b\n0.5,-0.001\n2,3\n",
        "Matrix A 2026\n0.5 -0.001\n2 3\n",
        ",0,1\n0,0.5,-0.001\n1,2.0,3.0\n",
        "0,1\n0.5,-0.001\n2.0,3.0\n",
        "0,0.5,-0.001\n1,2.0,3.0\n",
        "state,0,1\n0,0.5,-0.001\n1,2,3\n",
        '"","V1","V2"\n"1",0.5,-0.001\n"2",2,3\n',
        ",up,down\nup,0.5,-0.001\ndown,2,3\n",
        "     0      1\n0  0.5 -0.001\n1  2.0  3.000\n",
        "sep=;\n0,5;-0,001;\n2;3;\n",
        "0,5\t-0,001\n2\t3\n",
        "0,5 -0,001\n2,0 3,0\n",
        '"0,5","-0,001"\n2,3\n',
        "5D-1 \u22121D\u22123\n+2. 3\n",
        "(0.5+0j) (-1e-3+0j)\n(2+0j) (3-0j)\n",
        "0.5 + 0i  -0.001 - 0i\n2 + 0i  3 + 0i\n",
        "A = [0.5 -0.001; 2 3];",
        "[0.5 -0.001\n 2 3]",
        "array([[ 5.e-01,\n  -1.e-03],\n [ 2.e+00,  3.e+00]])",
        "[\n [\n  0.5,\n  -0.001\n ],\n [\n  2,\n  3\n ]\n]",
        "[[0.5, -0.001],\n [2, 3]]",
        "[[ 0.5  +0.j -0.001+0.j]\n [ 2.   -0.j  3.   +0.j]]",
        "\ufeff%%MatrixMarket MATRIX Coordinate Real General\r\n%\r\n\r\n"
        "2 2 4\r\n1 1 5D-1\r\n% x\r\n1 2 \u22121e-3\r\n2 1 +2\r\n2 2 3",
    ],
)
def test_files_as_people_save_them(saved, content):
    np.testing.assert_array_equal(dense(hl.load_matrix(saved(content))), MATRIX)


@pytest.mark.parametrize(
    ("content", "vector"),
    [
        ("1+2i, -3j, (4-1e-1J), 5*i", [1 + 2j, -3j, 4 - 0.1j, 5j]),
        ("u0\n0.6\n\n0.8\n", [0.6, 0.8]),
        ("0,6\n0,8\n", [0.6, 0.8]),
        ("1,0", [1, 0]),
        ("[1 0 0 -1j]", [1, 0, 0, -1j]),
        ("[0.6 -0.8j]", [0.6, -0.8j]),
        ("+0.5 +0.5i -0.5 -0.5i", [0.5, 0.5j, -0.5, -0.5j]),
        (" (   1.00+   2.00j)\n (+3.0+-4.0j)\n", [1 + 2j, 3 - 4j]),
        ("0,0.5\n1,0.25\n2,7\n", [0.5, 0.25, 7]),
        ("1,5\n-0,25\n", [1.5, -0.25]),
        ("[\n  0.6,\n  0.8\n]\n", [0.6, 0.8]),
        ("0\n1\n2\n", [0, 1, 2]),
        (",0\n0,1\n1,0\n", [1, 0]),
        ("site,u\n0,0.6\n1,0.8\n", [0.6, 0.8]),
        ("site,u\n0,6\n1,8\n", [6, 8]),
        (",0,1\n0,0.6,0.8\n", [0.6, 0.8]),
        ("0,1\n0.6,0.8\n", [0.6, 0.8]),
        ("a,b\n0,1\n", [0, 1]),
        ("%%MatrixMarket vector coordinate real general\n3 1\n2 7\n", [0, 7, 0]),
        ("%%MatrixMarket vector array complex general\n2\n1 2\n3 4\n", [1 + 2j, 3 + 4j]),
    ],
)
def test_vectors(saved, content, vector):
    np.testing.assert_array_equal(hl.load_vector(saved(content)), vector)


@pytest.mark.parametrize("form", [np.array, sp.coo_array])
@pytest.mark.parametrize(
    ("matrix", "symmetry"),
    [
        ([[1, 2], [3, 4]], "general"),
        ([[1.5, 2], [2, 0]], "symmetric"),
        ([[0, 2.0], [-2, 0]], "skew-symmetric"),
        ([[1, 2j], [-2j, 3]], "hermitian"),
    ],
)
def test_every_kind_of_matrix_market(tmp_path, saved, matrix, symmetry, form):
    scipy.io.mmwrite(tmp_path / "a.mtx", form(np.array(matrix)), symmetry=symmetry)
    packed = saved(gzip.compress((tmp_path / "a.mtx").read_bytes()), "a.mtx.gz")
    for path in tmp_path / "a.mtx", packed:
        np.testing.assert_array_equal(dense(hl.load_matrix(path)), matrix)


def test_a_pattern_is_ones(saved):
    found = hl.load_matrix(
        saved("%%MatrixMarket matrix coordinate pattern symmetric\n2 2 1\n2 1\n")
    )
    np.testing.assert_array_equal(found.toarray(), [[0, 1], [1, 0]])


def test_binary_files(tmp_path):
    vector = np.array([1, 2j])
    np.save(tmp_path / "a.npy", np.asfortranarray(MATRIX))
    sp.save_npz(tmp_path / "sparse.npz", sp.csc_array(MATRIX))
    np.savez_compressed(tmp_path / "both.npz", A=MATRIX, u=vector, t=1.0, note="text")
    scipy.io.savemat(
        tmp_path / "both.mat",
        {"Problem": {"A": sp.csc_array(MATRIX), "name": "x"}, "u": vector, "t": 1},
    )
    scipy.io.savemat(tmp_path / "old.mat", {"A": MATRIX}, format="4")
    for path in tmp_path.iterdir():
        np.testing.assert_array_equal(dense(hl.load_matrix(path)), MATRIX)
        if path.stem == "both":
            np.testing.assert_array_equal(hl.load_vector(path), vector)
    np.savez(tmp_path / "two.npz", L=MATRIX, H=-MATRIX)
    np.testing.assert_array_equal(hl.load_matrix(tmp_path / "two.npz", "H"), -MATRIX)
    with pytest.raises(ValueError, match=r"\['L', 'H'\]. Pick one"):
        hl.load_matrix(tmp_path / "two.npz")


def npy_header(shape):
    file = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        file, {"descr": "<f8", "fortran_order": False, "shape": shape}
    )
    return file.getvalue()


def zipped(content):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("a.npy", content)
    return file.getvalue()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1,2\n\n3\n", "line 3: this row has 1 cells"),
        ("1,2\n3,\n", "line 2: cell 2 is empty"),
        (",2\n3,4\n", "line 1: cell 1 is empty"),
        (",1,2\n3,4,5\n6,7,8\n", "line 1: cell 1 is empty"),
        ("1\t\t3\n4\t5\t6\n", "line 1: cell 2 is empty"),
        ("1,2\n3,4x\n", "line 2: cell 2 '4x'"),
        ("x,2\n3,4\n", "line 1: cell 1 'x'"),
        ("nan,nan\n3,4\n", "line 1: cell 1 'nan'"),
        ("1,2\n3,1e999\n", "line 2: .* not a finite number"),
        ("1,5;2.5\n3;4\n", "line 1: .* also has decimal points"),
        ("1,234\t2\n3\t4\n", "line 1: .* decimals or thousands"),
        ("(1.5),2\n3,4\n", "line 1: cell 1"),
        ('""\n2\n3\n', "line 1: cell 1 is empty"),
        ("1,2,\n3,4,\n5,6,\n", "line 1: cell 3 is empty"),
        ("about 0.5\n2\n", "line 1: this could be a title"),
        ("sqrt(2)\n1\n", "line 1: this could be a title"),
        ("[[1, 2],\n\n [3]]", "line 3: this row has 1"),
        ("", "no numbers"),
        ("just words\n", "no numbers"),
        (BANNER + "2 2 1\n1 1 0,5\n", "line 3"),
        (BANNER + "2 2 1\n1 1 0.5 0.25\n", "line 3"),
        (BANNER + "2 2 2\n1 1 0.5\n", "line 2: the sizes promise 2"),
        (BANNER + "2 2 1\n0 1 0.5\n", "line 3: .* outside"),
        (BANNER.replace("general", "symmetric") + "2 2 2\n2 1 5\n1 2 5\n", "line 4: .* mirror"),
        (BANNER + f"{10**12} {10**12} 1\n1 1 1\n", "limits are"),
        (BANNER + f"9 9 {10**12}\n1 1 1\n", "limits are"),
        ("%%MatrixMarket matrix array real general\n100000 100000\n", "limits are"),
        (npy_header((10**6, 10**6)), "limits are"),
        (zipped(npy_header((10**6, 10**6))), "limits are"),
        (npy_header((4, 4)), "cut short"),
        (b"MATLAB 7.3 MAT-file", "-v7"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "binary file"),
    ],
    ids=lambda value: repr(value)[-24:] if isinstance(value, str) else "bytes",
)
def test_faults_are_named(saved, content, message):
    with pytest.raises(ValueError, match=message):
        hl.load_matrix(saved(content))


@pytest.mark.parametrize(
    "content",
    [
        "0,5\n1,5\n",
        "re,im\n3,4\n0,2\n",
        "2,1\n1,3\n",
        "1,0\n0,1\n",
        "0.6,0\n0,0.8\n",
        "0,0.6\n1,0.8\n",
        "re,im\n0,0.6\n1,0.8\n",
    ],
)
def test_ambiguous_vectors_are_refused(saved, content):
    with pytest.raises(ValueError, match="one column"):
        hl.load_vector(saved(content))


def test_nothing_is_unpickled(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{"a": 1}], dtype=object))
    with pytest.raises(ValueError, match="never loaded"):
        hl.load_matrix(tmp_path / "a.npy")


@given(text=st.text('01.,;\t \n"-+ej[]()#a', max_size=20), vector=st.booleans())
def test_any_text_is_read_or_refused_clearly(tmp_path_factory, text, vector):
    path = tmp_path_factory.getbasetemp() / "any.txt"
    path.write_text(text)
    try:
        found = (hl.load_vector if vector else hl.load_matrix)(path)
    except hl.InputError as error:
        found = str(error)
    assert str(path) in found if isinstance(found, str) else np.isfinite(found).all()


@pytest.mark.parametrize(
    ("text", "operator"),
    [
        ("Z0 Z1 + 0.5 X0", qml.Z(0) @ qml.Z(1) + 0.5 * qml.X(0)),
        ("-z0*y(1) \u2212 1e-1*X_1 + 2", -qml.Z(0) @ qml.Y(1) - 0.1 * qml.X(1) + 2 * qml.I(0)),
        ("X0X1 + -2 I + X0 @ X1", 2 * qml.X(0) @ qml.X(1) - 2 * qml.I(0)),
    ],
)
def test_pauli_sums(text, operator):
    np.testing.assert_allclose(
        parse_paulis("O", text).to_mat([0, 1]), qml.matrix(operator, wire_order=[0, 1])
    )


@pytest.mark.parametrize(
    "text",
    ["", "ZZ", "Z0 +", "Z0 0.5 X1", "Z0.5", "2I X0", "0,5 Z0", "obs.mtx", "__import__('os')"],
)
def test_bad_pauli_sums(text):
    with pytest.raises(ValueError, match="not a valid Pauli sum"):
        parse_paulis("O", text)


@pytest.mark.parametrize(
    "text",
    [
        'Initial state\n""\n0.6\n0.8\n',
        '"Initial state"\r\n""\r\n""\r\n0.6\r\n0.8\r\n',
        '""\nInitial state\n""\namplitude\n0.6\n0.8\n',
        'Initial state\n""\n0.6,0.8\n""\n',
    ],
)
def test_a_spreadsheets_empty_row_is_no_entry(saved, text):
    assert hl.load_vector(saved(text)).tolist() == [0.6, 0.8]


def test_a_spreadsheets_empty_row_in_a_matrix(saved):
    assert hl.load_matrix(saved('A\n""\n1.5,2\n""\n3,4.5\n')).tolist() == [[1.5, 2], [3, 4.5]]


@pytest.mark.parametrize(
    "text", ['amplitude\n""\n0.6\n0.8\n', 'Initial state\n0.6\n""\n0.8\n', '0,25\n""\n0,75\n']
)
def test_an_empty_cell_that_could_be_a_missing_entry_is_refused(saved, text):
    with pytest.raises(hl.InputError, match=r"line [23]"):
        hl.load_vector(saved(text))
