import numpy as np
import pytest
import scipy.sparse as sp

import hybrid_lchs as hl


def variable(kind, body, name="A", **keywords):
    lines = [f"# {key}: {value}" for key, value in {"name": name, "type": kind, **keywords}.items()]
    return "\n".join([*lines, body, "\n"])


SQUARE = {"rows": 2, "columns": 2}
RANGE = "# base, limit, increment\n"
PLAIN = variable("matrix", " 1 2\n 3 4", **SQUARE)


@pytest.mark.parametrize(
    ("content", "matrix"),
    [
        ("# Created by Octave 7.3.0\n" + PLAIN, [[1, 2], [3, 4]]),
        (variable("matrix", " 0 5 6\n 1 7 8", rows=2, columns=3), [[0, 5, 6], [1, 7, 8]]),
        (variable("global matrix", " 1 2", rows=1, columns=2), [[1, 2]]),
        (variable("complex matrix", " (1,2) 0\n 0 (3,-1)", **SQUARE), np.diag([1 + 2j, 3 - 1j])),
        (variable("bool matrix", " 0 1\n 1 1", **SQUARE), [[0, 1], [1, 1]]),
        (variable("int32 matrix", " 2 2\n 1\n -2\n 3\n 4", ndims=2), [[1, 3], [-2, 4]]),
        (variable("sparse matrix", "2 1 2\n1 2 0.5", nnz=2, **SQUARE), [[0, 0.5], [2, 0]]),
        (variable("sparse complex matrix", "2 1 (0,2)", nnz=1, **SQUARE), [[0, 0], [2j, 0]]),
        (variable("sparse bool matrix", "", nnz=0, **SQUARE), np.zeros((2, 2))),
        (variable("diagonal matrix", "0.5\n1.5", **SQUARE), np.diag([0.5, 1.5])),
        (variable("float complex diagonal matrix", "(0,1)\n(2,0)", **SQUARE), np.diag([1j, 2])),
        (variable("permutation matrix", "2\n3\n1", size=3, orient="c"), np.eye(3)[:, [1, 2, 0]]),
        (variable("complex scalar", "(1,-2)"), [[1 - 2j]]),
        (variable("double_range", RANGE + "1 4 1"), [[1, 2, 3, 4]]),
        (variable("range", RANGE + "5 0 -2"), [[5, 3, 1]]),
        (variable("double_range", RANGE + "0 0.3 0.1"), [[0, 0.1, 0.2, 0.3]]),
        ("# name: rates\n# type: matrix\n1,2\n3,4\n", [[1, 2], [3, 4]]),
    ],
)
def test_each_type_is_read_as_itself(saved, content, matrix):
    np.testing.assert_array_equal(sp.csr_array(hl.load_matrix(saved(content))).toarray(), matrix)


def test_several_variables(saved):
    content = [
        variable("scalar", "Inf", "t"),
        variable("string", "7 8", "note", elements=1, length=3),
        variable("cell", "", "c", rows=1, columns=1),
        variable("matrix", " 0 0\n 0 0", "<cell-element>", **SQUARE),
        variable("scalar struct", " 1 1\n# length: 1", "Problem", ndims=2),
        PLAIN,
        variable("matrix", " 5 6", "u", rows=1, columns=2),
    ]
    path = saved("".join(content), "a.mat")
    np.testing.assert_array_equal(hl.load_matrix(path), [[1, 2], [3, 4]])
    np.testing.assert_array_equal(hl.load_matrix(path, "Problem.A"), [[1, 2], [3, 4]])
    np.testing.assert_array_equal(hl.load_vector(path), [5, 6])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PLAIN + PLAIN.replace("A", "B"), r"\['A', 'B'\]. Pick one with name="),
        (PLAIN + PLAIN, "line 8: A is saved twice"),
        (PLAIN + PLAIN.replace("name", "nme"), "line 9: .* no '# name:'"),
        (PLAIN.replace("matrix", "lazy_index"), "'lazy_index' is not known"),
        (PLAIN.replace("type", "tpe"), "not known"),
        (PLAIN.replace(" 3 4", ""), "needs 2 lines of numbers, but has 1"),
        (PLAIN.replace("4", "4 5"), "line 6: this row has 3 cells"),
        (PLAIN.replace("4", "(4,1)"), "line 6: .* not a valid entry"),
        (PLAIN.replace("4", "NA"), "NaN"),
        ("# type: diagonal matrix\n1\n2\n", "no '# rows:'"),
        (variable("sparse matrix", "3 1 2", nnz=1, **SQUARE), "line 6: .* outside"),
        (variable("sparse matrix", "1 1 2\n1 1 3", nnz=2, **SQUARE), "line 7: .* repeated"),
        (variable("matrix", " 1 1 2\n 1\n 2", ndims=3), r"shape \(1, 1, 2\)"),
        (variable("matrix", "", rows=10**6, columns=10**6), "limits are"),
        (variable("double_range", RANGE + "0 1e15 1"), "limits are"),
        (variable("double_range", RANGE + "0 1 0"), "no end"),
        (variable("scalar struct", "", length=1) * 2000, "nested more than"),
    ],
    ids=lambda value: value[:24],
)
def test_faults_are_named(saved, content, message):
    with pytest.raises(hl.InputError, match=message):
        hl.load_matrix(saved(content))
