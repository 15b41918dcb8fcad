import numpy as np
import pennylane as qml
import pytest
from pennylane import I, X, Y, Z

import hybrid_lchs as hl
from hybrid_lchs.files.pauli_text import parse_paulis

WIRES = range(4)
LONG = qml.sum(*((0.1 * n - 0.3) * X(n) @ Y(n + 1) for n in range(3)), 1e-17 * Z(0), -Z(3))


def assert_reads_as(text, operator, order=None):
    found = parse_paulis("O", text, order).to_mat(WIRES)
    np.testing.assert_allclose(found, qml.matrix(operator, wire_order=WIRES), atol=1e-15)


@pytest.mark.parametrize(
    ("text", "operator"),
    [
        ("Z0\nZ1\n", Z(0) + Z(1)),
        ("0.5 Z0 Z1\r\n\r\n2 X0\r\n3", 0.5 * Z(0) @ Z(1) + 2 * X(0) + 3 * I(0)),
        ("2\n0.5 Z0", 2 * I(0) + 0.5 * Z(0)),
        ("Z0 -\nZ1\n- X0 +\n-2 X1", Z(0) - Z(1) - X(0) - 2 * X(1)),
        ("2 *\nZ0 @\nZ1\n@ Z2\nX0", 2 * Z(0) @ Z(1) @ Z(2) + X(0)),
        ("# field\n0.5 Z0  # first\n% second\nX1", 0.5 * Z(0) + X(1)),
        ("Z0 +1", Z(0) + I(0)),
        ("0.5*i*Z0", 0.5j * Z(0)),
        ("2i X0 - 3 j Y0", 2j * X(0) - 3j * Y(0)),
        ("i X0 Y0 + Y1 X1 + Z2 Z2", -Z(0) - 1j * Z(1) + I(0)),
        ("0.25 (I - Z0)(i0 + X1) * 2", 0.5 * (I(0) - Z(0)) @ (I(0) + X(1))),
        ("(-1+2j) [] +\n0.5 [X0 Z1] +\n-1j [Y3]", (-1 + 2j) * I(0) + 0.5 * X(0) @ Z(1) - 1j * Y(3)),
        ("QubitOperator:\n(0.5+0j) [Z0] +\n1e-05 []", 0.5 * Z(0) + 1e-5 * I(0)),
    ],
)
def test_sums(text, operator):
    assert_reads_as(text, operator)


@pytest.mark.parametrize(
    "operator",
    [
        LONG,
        0.5 * Z(0) + 0.25 * (Z(0) @ Z(1)),
        (0.5 + 0j) * Z(0) - 1j * X(0),
        2 * (X(0) + Z(1)) @ (Y(0) - I(0)),
        2 * I() + I([0, 1]) + I(np.arange(2)) @ X(3),
        qml.Hamiltonian(np.arange(-3.0, 5), [X(n % 4) @ Z((n + 1) % 4) for n in range(8)]),
        qml.Hamiltonian([2, 3], [X(0) + Z(1), 2 * Y(0)]) @ X(3),
        (LONG + 2 * I(0) + 0.5j * Y(1) @ Z(2)).pauli_rep,
    ],
    ids=lambda operator: type(operator).__name__,
)
@pytest.mark.parametrize("printed", [str, repr])
def test_what_pennylane_prints_reads_back(operator, printed):
    assert_reads_as(printed(operator), operator)


@pytest.mark.parametrize(
    "text",
    [
        "IXZ 0.5\nZZI -0.25",
        "IXZ,0.5\n,\nZZI,(-0.25+0j)",
        "0.5 IXZ\n-0.25 ZZI",
        "0.5*IXZ - 0.25*ZZI",
        "SparsePauliOp(['IXZ', 'ZZI'],\n              coeffs=[ 0.5 +0.j, -0.25+0.j])",
        "[('IXZ', (0.5+0j)), ('ZZI', (-0.25+0j))]",
    ],
)
def test_dense_labels_need_their_order(text):
    assert_reads_as(text, 0.5 * X(1) @ Z(2) - 0.25 * Z(0) @ Z(1), "wire0-first")
    assert_reads_as(text, 0.5 * X(1) @ Z(0) - 0.25 * Z(2) @ Z(1), "wire0-last")
    with pytest.raises(hl.InputError, match="--pauli-order"):
        parse_paulis("O", text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0.5\nZ0", "line 2, .* added to the one before, or multiply"),
        ("2 (Z0\nZ1)", "added to the one before, or multiply"),
        ("Z0 -\n- Z1", "Keep one"),
        ("Z0 -0.5\nZ1 -0.25", "coefficient or a term"),
        ("ZZ -1 + XX -2", "coefficient or a term"),
        ("ZZ -1XX -2", "coefficient or a term"),
        ("ZZ -1", "coefficient or a term"),
        ("0.5*I*Z0", "identity or the imaginary unit"),
        ("(1 + 2*I)*Z0", "identity or the imaginary unit"),
        ("0.5 [Z0] 0.25 [Z1]", r"Put \+ or \*"),
        ("IZ 0.5\nZ 0.25", "line 2, .* 1 letters, but the first has 2"),
        ("0.5 IZ ZZ", "one label"),
        ("Z0 + X", "Some letters have a wire"),
        ("SparsePauliOp(['X', 'Y', 'Z', 'I'], coeffs=[1.+0.j, ..., 1.+0.j])", "to_list"),
        ("(Z0 + Z1", "never closed"),
        ("1e200 * 1e200 Z0", "finite"),
        ("X(0)**2", "from '\\*2' on"),
        ("X('a')", "Write a sum like"),
        ("0.5 [0^ 1]", "Write a sum like"),
    ],
)
def test_unclear_sums(text, message):
    with pytest.raises(hl.InputError, match=message):
        parse_paulis("O", text, "wire0-first")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("(" * 10**5 + "Z0" + ")" * 10**5, "100 deep"),
        ("".join(f"(X{n} + Z{n})" for n in range(60)), "limit of 1,000,000"),
    ],
    ids=["deep", "exponential"],
)
def test_limits(text, message):
    with pytest.raises(hl.LimitError, match=message):
        parse_paulis("O", text)


def test_a_long_sum_is_read_and_is_quoted_briefly():
    text = "\n".join(f"0.001 Z{n} Z{n + 1}" for n in range(20_000))
    assert len(parse_paulis("O", f"2 * ({text.replace(chr(10), ' + ')})")) == 20_000
    with pytest.raises(hl.InputError, match="line 101") as raised:
        parse_paulis("O", text.replace("Z100 Z101", "Q100 Z101"))
    assert len(str(raised.value)) < 200
