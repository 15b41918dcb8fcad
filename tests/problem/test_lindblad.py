import numpy as np
import pennylane as qml
import pytest
import qutip
import scipy.sparse as sp
from checks import is_right
from systems import X, Z, random_hermitian, random_matrix, random_vector

import hybrid_lchs as hl

LOWER = np.eye(2, k=1)


def by_qutip(H, jumps, rho0, t=1.0):
    """ρ(t), for matrices or functions of time that give them."""

    def wrapped(value):
        return (
            qutip.QobjEvo(lambda t: qutip.Qobj(value(t))) if callable(value) else qutip.Qobj(value)
        )

    options = {"atol": 1e-11, "rtol": 1e-10}
    solved = qutip.mesolve(
        wrapped(H), qutip.Qobj(rho0), [0, t], list(map(wrapped, jumps)), options=options
    )
    return solved.states[-1].full()


def assert_agrees(problem, observable, matrix, rho, **settings):
    result = hl.estimate(problem, observable, shots=None, precision=2e-3, **settings)
    wanted = np.trace(matrix @ rho).real
    assert abs(result.value - wanted) <= result.bias_bound + 1e-8 <= 2e-3
    assert result.compare().exact == pytest.approx(wanted, abs=1e-7)
    return result


@pytest.mark.parametrize("form", [np.array, qutip.Qobj])
@pytest.mark.parametrize("mixed", [False, True])
@pytest.mark.parametrize("size", [2, 3])
def test_complex_jumps_and_an_observable_that_is_not_symmetric(size, mixed, form):
    rng = np.random.default_rng(size)
    H, observable = random_hermitian(rng, size), random_hermitian(rng, size)
    jumps, rho0 = [0.6 * random_matrix(rng, size) for _ in range(2)], random_vector(rng, size)
    if mixed:
        rho0 = 0.7 * np.outer(rho0, rho0.conj()) + 0.3 * np.eye(size) / size
    problem, rho = (
        hl.Lindblad(form(H), list(map(form, jumps)), form(rho0)),
        by_qutip(H, jumps, rho0),
    )
    np.testing.assert_allclose(hl.exact_state(problem, 1), rho, atol=1e-7)
    assert assert_agrees(problem, form(observable), observable, rho).certified


@pytest.mark.parametrize("observable", [qml.Y("a") @ qml.Z("b"), qml.Y("b") + 0.5 * qml.X("a")])
def test_pennylane_operators_and_a_quantum_function(observable):
    def prepare():
        qml.RX(0.7, "a")
        qml.CRY(0.9, ["a", "b"])
        qml.S("b")

    order = ["b", "a"]
    H, jump = (
        qml.Y("a") @ qml.X("b") + qml.Z("a"),
        0.3 * (qml.X("b") + 1j * qml.Y("b")) + 0.2j * qml.Y("a"),
    )
    dense = [qml.matrix(op, order) for op in (H, jump, observable)]
    rho = by_qutip(dense[0], dense[1:2], qml.matrix(prepare, order)()[:, 0])
    assert_agrees(hl.Lindblad(H, [jump], prepare, wires=order), observable, dense[2], rho)


@pytest.mark.parametrize("as_list", [True, False])
@pytest.mark.slow
def test_time_dependence(as_list):
    def H(t):
        return np.cos(2 * t) * X + 0.3 * Z

    def jump(t):
        return (0.3 + 0.4j * t) * LOWER + 0.1 * Z

    problem = hl.Lindblad(H, [jump] if as_list else lambda t: [jump(t)], "1")
    assert_agrees(problem, qml.Y(0), qml.matrix(qml.Y(0)), by_qutip(H, [jump], np.array([0, 1])))


def test_a_sum_of_words_on_many_qubits():
    jumps = [0.25 * (qml.X(0) + 1j * qml.Y(0))]
    rho = by_qutip(X, [0.5 * LOWER], np.array([0, 1]))
    problem = hl.Lindblad(qml.X(0), jumps, "10000")
    result = hl.estimate(problem, qml.Y(0) + qml.Z(0) @ qml.Z(4), shots=None, precision=0.05)
    assert is_right(result, np.trace((qml.matrix(qml.Y(0)) + Z) @ rho).real)


def test_pauli_structure_is_kept():
    sites = range(20)
    H = qml.sum(*(qml.X(i) + qml.Z(i) @ qml.Z((i + 1) % 20) for i in sites))
    jumps = [0.05 * (qml.X(i) + 1j * qml.Y(i)) for i in sites]
    plan = hl.plan(hl.Lindblad(H, jumps, "0" * 20), qml.Z(0), t=0.1, precision=0.1)
    assert (plan.resources.qubits, plan.certified) == (41, True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((X, [LOWER], np.eye(2)), "trace 2"),
        ((X, [LOWER], np.diag([1.5, -0.5])), "eigenvalue -0.5"),
        ((X, [LOWER], [[0.5, 0.1], [0, 0.5]]), "rho0 is not Hermitian"),
        ((X, [LOWER], [1, 1]), "norm 1.41"),
        ((X, [LOWER], np.eye(3) / 3), "rho0 has dimension 3"),
        ((X, [np.eye(3)], "0"), r"jumps\[0\] has dimension 3"),
        ((X, LOWER, "0"), "give a list"),
        ((LOWER, [], "0"), "H is not Hermitian"),
    ],
)
def test_bad_systems(arguments, message):
    with pytest.raises(hl.InputError, match=message):
        hl.Lindblad(*arguments)


@pytest.mark.parametrize("question", [hl.Linear("00"), hl.Normalized(Z)])
def test_other_questions_are_refused(question):
    with pytest.raises(hl.InputError, match=f"hl.{type(question).__name__}, which has no meaning"):
        hl.estimate(hl.Lindblad(None, [LOWER], "1"), question)


def random_density(size, rank=3):
    factor = random_matrix(np.random.default_rng(size), size)[:, :rank]
    return factor @ factor.conj().T / np.linalg.norm(factor) ** 2


def test_every_form_of_a_density_matrix_gives_the_same_entries():
    rho, H = random_density(8), qml.X(0) + qml.Z(2)
    turned = qml.matrix(qml.Hermitian(rho, [0, 1, 2]), wire_order=[1, 2, 0])
    forms = [rho.tolist(), sp.coo_array(rho), qutip.Qobj(rho), qutip.Qobj(rho).to("dia")]
    forms += [kind(turned, [1, 2, 0]) for kind in (qml.Hermitian, qml.QubitDensityMatrix)]
    for form in *forms, qml.pauli_decompose(rho):
        assert hl.exact_state(hl.Lindblad(H, [], form), 0) == pytest.approx(rho, abs=1e-14)


@pytest.mark.parametrize("real", [False, True])
def test_a_large_density_matrix_is_checked_without_its_eigenvalues(real, monkeypatch):
    monkeypatch.setattr(np.linalg, "eigvalsh", None)
    rho = random_density(600).real if real else random_density(600)
    empty = np.linalg.svd(rho)[0][:, -1]

    def with_eigenvalue(least):
        matrix = (1 - least) * rho + least * np.outer(empty, empty.conj())
        return hl.Lindblad(sp.eye_array(600), [], matrix)

    with_eigenvalue(-0.99e-5)
    with pytest.raises(hl.InputError, match="an eigenvalue below"):
        with_eigenvalue(-3e-5)


def test_what_is_removed_from_a_large_density_matrix_is_counted():
    rho, removed = random_density(300), 1e-9j * random_hermitian(np.random.default_rng(0), 300)
    initial = hl.Lindblad(sp.eye_array(300), [], rho + removed).equation.initial
    assert np.abs(initial.vector.reshape(512, 512)[:300, :300] - rho).max() < 1e-16
    assert initial.error * initial.norm == pytest.approx(300**0.5 * np.linalg.norm(removed, 1))


def test_a_density_matrix_that_is_too_large_is_refused_by_its_shape():
    # Reading these entries would find that they are no numbers.
    with pytest.raises(hl.LimitError, match=r"2\^26 amplitudes"):
        hl.Lindblad(qml.X(0), [], np.broadcast_to(np.nan, (2**13, 2**13)))


@pytest.mark.parametrize("left", [LOWER, Z, np.diag([3, -1])])
def test_the_advice_for_a_correlation_keeps_all_of_it(left):
    H, jumps, rho = X + 0.3 * Z, [0.5 * LOWER], np.eye(2) / 2
    M = left @ rho
    with pytest.raises(hl.InputError, match=r"B and C to hl\.correlation"):
        hl.Lindblad(H, jumps, M)
    (found,) = hl.correlation(hl.Lindblad(H, jumps, rho), X, left, [1.0], shots=None).exact()
    evolution = qutip.liouvillian(qutip.Qobj(H), list(map(qutip.Qobj, jumps))).expm()
    assert found == pytest.approx(np.trace(X @ evolution(qutip.Qobj(M)).full()))


def test_an_open_system_has_no_parts():
    with pytest.raises(hl.InputError, match=r"no from_parts.*hl\.Lindblad\(H, jumps, rho0\)"):
        hl.Lindblad.from_parts(L=Z, H=X, u0="0")


def test_functions_of_vectors_say_that_they_take_rho_as_one():
    rho = np.array([[0.6, 0.2j], [-0.2j, 0.4]])
    problem = hl.Lindblad(X, [0.5 * LOWER], rho)
    with pytest.warns(UserWarning, match="hadamard_test takes.*vector of ρ's rows"):
        assert hl.hadamard_test(problem, qml.Z(0), 0, 1, 1) == pytest.approx(0.6**2 - 0.4**2)
    with pytest.warns(UserWarning, match="coherent_circuit takes.*vector of ρ's rows"):
        circuit = hl.coherent_circuit(problem, 0.1)
    device = qml.device("lightning.qubit", wires=circuit.wires)
    state = qml.QNode(lambda: circuit() or qml.state(), device)()
    entries = circuit.normalization * circuit.post_select(state).reshape(2, 2)
    assert entries == pytest.approx(by_qutip(X, [0.5 * LOWER], rho, 0.1), abs=0.01)


def test_a_density_matrix_of_paulis_need_not_name_every_wire():
    rho = (qml.I(0) + qml.X(0) @ qml.X(2)) / 8
    found = hl.exact_state(hl.Lindblad(qml.Z(1), [], rho), 0)
    assert found == pytest.approx(qml.matrix(rho, wire_order=range(3)))
    with pytest.raises(hl.InputError, match="Give rho0 as a matrix"):
        hl.Lindblad(np.eye(7), [], rho)


def test_no_refusal_advises_what_would_be_refused_too():
    calls = {
        "any norm": lambda: hl.Lindblad(X, [], qml.StatePrep([1, 1], 0)),
        "divide": lambda: hl.Lindblad(X, [], [0, 0]),
        "Divide": lambda: hl.Lindblad(X, [], Z),
        "qml.Hermitian": lambda: hl.exact(hl.Lindblad(np.eye(3), [], [1, 0, 0]), Z, 1),
        "M†": lambda: hl.Lindblad(X - 0.1j * LOWER.T @ LOWER, [], "0"),
    }
    for advice, call in calls.items():
        with pytest.raises(hl.InputError) as refusal:
            call()
        assert advice not in str(refusal.value)
