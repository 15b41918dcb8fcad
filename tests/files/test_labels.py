"""What may be dropped from a table as a label or a comment, and what labels say about order."""

import numpy as np
import pytest

import hybrid_lchs as hl

NUMBERS_IN_WORDS = [
    *["pi", "Pi", "π", "𝜋", "e", "tau", "i", "pi/2", "np.pi", "sqrt2", "Sqrt[2]", "sqtr(2)"],
    *["exp(-rate)", "O.5", "l.5", "lO", "1O", "O", "l", "x", "x1", "e5", "x.5", "½", "one"],
    *["half", "gamma", "omega_0", "hbar", "dt", "rate/2", "Err:502", "#NULL!", "#WERT!", "inf"],
]


@pytest.mark.parametrize("cell", NUMBERS_IN_WORDS)
def test_a_number_in_words_is_never_dropped(saved, cell):
    for layout in "?,1,2", "? 1 2", "?;1;2", "?\n1\n2", "?,\n1,\n2,", "[?, 1, 2]", "Title\n?\n1\n2":
        with pytest.raises(hl.InputError, match=r"line [12]"):
            hl.load_vector(saved(layout.replace("?", cell)))
    for layout in "?,0\n0,1", "?,0,1\n0,2,3\n1,4,5", "?,?\n0,1", "?,0\n?,1", "?,1,2", "? 1 2\n3 4":
        with pytest.raises(hl.InputError, match=r"line [12]"):
            hl.load_matrix(saved(layout.replace("?", cell)))


@pytest.mark.parametrize(
    ("content", "vector"),
    [
        ("amplitude\n1\n2", [1, 2]),
        ("Initial state at t = 0.5\n1\n2", [1, 2]),
        ("amplitude\n1,0", [1, 0]),
        ("psi_0,1,2", [1, 2]),
        ("|psi>,1,2", [1, 2]),
        ("x =\n\n  1\n  2\n", [1, 2]),
        ('"x"\n1\n2', [1, 2]),
        ("# x\n1\n2", [1, 2]),
        ("#\n# 2\n#\n1 # 0\n2 # 1", [1, 2]),
        (",x\n0,1\n1,2", [1, 2]),
        ("n,0\n0,1\n1,2", [1, 2]),
        ("alpha,beta\n1,2", [1, 2]),
        ("g,1\ne,2", [1, 2]),
        ("state,u\nup,1\ndown,2", [1, 2]),
        ("x1,1\nx2,2", [1, 2]),
        ("H\nsite 1,1\nsite 2,2", [1, 2]),
        ("|00>,0.6\n|01>,0\n|10>,0\n|11>,0.8", [0.6, 0, 0, 0.8]),
        ("ket,c\n|11⟩,4\n|00⟩,1\n|10⟩,3\n|01⟩,2", [1, 2, 3, 4]),
        ("|2> 3\n|0> 1\n|1> 2", [1, 2, 3]),
        ("|1>,|0>\n2,1", [1, 2]),
    ],
)
def test_labelled_vectors(saved, content, vector):
    np.testing.assert_array_equal(hl.load_vector(saved(content)), vector)


@pytest.mark.parametrize(
    "content",
    [
        ",g,e\ng,1,2\ne,3,4",
        "x,y\n1,2\n3,4",
        "A\n1 2\n3 4",
        "A 2 2\n1 2\n3 4",
        "# 2 2\n1 2\n3 4",
        ",X0,X1\nX0,1,2\nX1,3,4",
        ",a,b,\na,1,2,\nb,3,4,",
        "|0>,1,2\n|1>,3,4",
        ",|1>,|0>\n<0|,2,1\n<1|,4,3",
        "|1> |0>\n|1> 4 3\n|0> 2 1",
    ],
)
def test_labelled_matrices(saved, content):
    np.testing.assert_array_equal(hl.load_matrix(saved(content)), [[1, 2], [3, 4]])


@pytest.mark.parametrize("content", ["Pauli\n0,1\n1,0", "X =\n0 1\n1 0", "Rates\n0 1\n1 0"])
def test_a_title_does_not_make_an_index(saved, content):
    np.testing.assert_array_equal(hl.load_matrix(saved(content)), [[0, 1], [1, 0]])


def test_a_matrix_in_brackets_has_no_index(saved):
    np.testing.assert_array_equal(hl.load_matrix(saved("[0 5 6; 1 7 8]")), [[0, 5, 6], [1, 7, 8]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("O.5,1,2", "cell 1 'O.5'"),
        ("pi / 2\n1", "title or an entry"),
        ("u = 0.6\n0.8", "title or an entry"),
        ("\x960.6\n0.8".encode("latin-1"), "title or an entry"),
        ("initial state\n1 0 0", "title, or a header"),
        ("pi,e\n1,2", "cell 1 'pi'"),
        ("left,pi\nright,2", "a label and its entry"),
        ("left,\nright,2", "a label and its entry"),
        ("1\n#.5\n2", "line 2: .* comment or entries"),
        ("1\n%\n2", "line 2: .* comment or entries"),
        ("1 2 # 4", "comment or entries"),
        ("50 % \n50 % ", "'%' is not a finite number"),
        ("[,2,3]", "cell 1 is empty"),
        ("[,; 2]", "cell 1 is empty"),
        ('1\n"\n2', "line 2: cell 1"),
        ('1,2,",3', "cell 3"),
        ("1\n%e-05\n2", "comment or entries"),
        ("|0>,1\n|1>,2\n%|2>,3", "comment or entries"),
        ("|00>,0.6\n|11>,0.8", "each basis state once"),
        ("|00>,0.6\n|01>,0.8", "each basis state once"),
        ("|0>,0.6\n|0>,0.8", "each basis state once"),
        ("|1>,0.6\n|2>,0.8", "each basis state once"),
        ("|+>,0.6\n|->,0.8", "each basis state once"),
        ("|11>,0.8", "each basis state once"),
        ("|00>,|11>\n0.6,0.8", "each basis state once"),
        ("s00,0.6\ns11,0.8", "out of order, or some are missing"),
        ("u[1],0.6\nu[0],0.8", "out of order"),
        ("x1,x10,x2\n1,2,3", "out of order"),
    ],
)
def test_unclear_vectors(saved, content, message):
    with pytest.raises(hl.InputError, match=message):
        hl.load_vector(saved(content))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Z0 +1", "cell 1 'Z0'"),
        ("XIZ 0.5\nZZI 0.25", "Pauli sum"),
        ("label,re,im\nXI,0.5,0\nZZ,0.25,0", "Pauli sum"),
        ("A = 1 2\n3 4", "title or entries"),
        ("#,2\n3,4", "comment or entries"),
        ("# 1 2\n3 4", "comment or entries"),
        (",1\n1,0.5", "cell 1 is empty"),
        ("left,right\n1,23,4", "title, or a header"),
        ("left,right\n5,23,4", "2 names, but there are 3 columns"),
        ("1\n0,10\n1,1", "2 cells"),
        ("left,right 1,2\n3,4", "title or entries"),
        (",left,right 0,1,2\n1,3,4", "title or entries"),
        ("0,1\n0,2,", "3 cells"),
        ("[[1,2]3,4]]", "brackets"),
        ("[[[1,2],[3,4]],[[5,6],[7,8]]]", "brackets"),
        ("|1>,1,2\n|0>,3,4", "different orders"),
        (",up,down\ndown,3,4\nup,1,2", "different orders"),
    ],
)
def test_unclear_matrices(saved, content, message):
    with pytest.raises(hl.InputError, match=message):
        hl.load_matrix(saved(content))
