"""Gradients by parameters of u₀, against differences of SciPy's and PennyLane's own solutions."""

import numpy as np
import pennylane as qml
import pytest
import qutip
from benchmarks.exhaustive import repeats
from hypothesis import given, settings
from hypothesis import strategies as st
from replicas import simulated
from scipy.linalg import expm, expm_frechet
from systems import X, Y, Z, by_ode, expectation, holds, random_matrix, random_vector

import hybrid_lchs as hl

A = np.array([[0.3, 0.8j], [0.8j, 0.1 + 0.4j]])


def slope_of(value, x):
    return (value(x + 1e-5) - value(x - 1e-5)) / 2e-5


def assert_holds(found, wanted, precision):
    ((low, high),) = found.intervals
    assert low - 1e-7 <= wanted <= high + 1e-7
    assert high - low <= 2 * precision
    assert found.exact() == pytest.approx([wanted], abs=1e-5)


@given(seed=st.integers(0, 10**6), t=st.floats(0, 2), linear=st.booleans(), size=st.floats(0, 1))
@pytest.mark.slow
@settings(max_examples=repeats(15, 40))
@pytest.mark.exhaustive
def test_the_bias_bound_against_the_frechet_derivative(seed, t, linear, size):
    rng = np.random.default_rng(seed)
    matrix, (u0, du0, v) = random_matrix(rng, 2), (random_vector(rng, 2) for _ in range(3))
    u0, slope = round(size, 2) * u0, rng.normal() * [X, Y, 1j * Z, 0 * Z][seed % 4]
    U, dU = expm_frechet(-t * matrix, -t * slope)
    u, du = U @ u0, dU @ u0 + U @ du0
    wanted = np.vdot(v, du).real if linear else 2 * np.vdot(u, Z @ du).real

    def make(x):
        return hl.Problem(matrix + x * slope, u0 + x * du0)

    found = hl.gradient(make, 0.0, hl.Linear(v) if linear else Z, t, 0.1, shots=None)
    assert_holds(found, wanted, 0.1)


@pytest.mark.parametrize("linear", [False, True])
@pytest.mark.parametrize("source", [None, [0.2, 0.3j]])
@pytest.mark.parametrize("x", [0.0, 0.7])
@pytest.mark.one_quick_case
@pytest.mark.exhaustive
def test_an_amplitude_that_may_be_zero(x, source, linear):
    def value(x):
        u = by_ode(lambda t: A, [x, 0.5j * x], 1, lambda t: np.array(source or 0))
        return u[1].imag if linear else expectation(Z, u)

    asked = hl.Linear([0, 1j]) if linear else Z
    found = hl.gradient(lambda x: hl.Problem(A, [x, 0.5j * x], source), x, asked, 1, 0.02, seed=0)
    assert_holds(found, (value(x + 0.01) - value(x - 0.01)) / 0.02, 0.02)


@given(
    seed=st.integers(0, 10**6),
    size=st.sampled_from([0, 1e-3, 1]),
    steps=st.sampled_from([None, 1, 3, 20]),
    has_source=st.booleans(),
    linear=st.booleans(),
)
@pytest.mark.slow
@settings(max_examples=repeats(12, 40))
@pytest.mark.exhaustive
def test_the_steps_of_the_evolved_slope_count_whatever_the_size_of_u0(
    seed, size, steps, has_source, linear
):
    """A late source takes nearly all of u's weight, and has next to no error from the steps."""
    rng = np.random.default_rng(seed)
    operator = 0.3 * qml.Z(0) + 1j * qml.dot(rng.normal(size=2), [qml.X(0), qml.Y(0)])
    matrix, (u0, du0, v) = qml.matrix(operator), (random_vector(rng, 2) for _ in range(3))
    inflow = 50 * has_source * v
    late = np.linalg.solve(matrix, inflow - expm(-0.02 * matrix) @ inflow)
    u, du = expm(-matrix) @ (size * u0) + late, expm(-matrix) @ du0
    wanted = np.vdot(v, du).real if linear else 2 * np.vdot(u, Z @ du).real

    def make(x):
        source = (lambda t: inflow * (t >= 0.98)) if has_source else None
        return hl.Problem(operator, size * u0 + x * du0, source, breakpoints=[0.98])

    settings = {"shots": None, "evolution": hl.Trotter(steps), "rescale": None}
    found = hl.gradient(make, 0.0, hl.Linear(v) if linear else Z, 1, 0.03, **settings)
    assert_holds(found, wanted, np.inf if steps else 0.03)


def test_a_drive_evolves_the_slope_of_a_u0_of_zero():
    def drive(t):
        return 0.3 * Z + 2j * np.cos(3 * t) * X + 1.2j * Y

    found = hl.gradient(lambda x: hl.Problem(drive, [x, 0]), 0.0, hl.Linear([1, 0.3]), shots=None)
    assert_holds(found, (by_ode(drive, [1, 0], 1) @ [1, 0.3]).real, 0.01)


CHAIN = 0.2 * qml.Z(0) + 1j * qml.spin.transverse_ising("chain", [5], coupling=0.5, h=0.4)
CIRCUITS = {
    "rotations": lambda x: [qml.RY(x, 0), qml.CNOT([0, 1]), qml.RX(x * x, 1), qml.H(4)],
    "three angles": lambda x: [qml.H(1), qml.Rot(x, 4 * x, 0.3, 1), qml.CNOT([1, 0])],
    "excitation": lambda x: [
        qml.BasisState([1, 1], [3, 0]),
        qml.DoubleExcitation(x, [3, 0, 1, 2]),
    ],
    "wide gate": lambda x: [qml.QFT(range(5)), qml.PauliRot(x, "YXXXX", range(5))],
    "phases": lambda x: [qml.H(0), qml.PhaseShift(x, 0), qml.GlobalPhase(0.5 * x)],
    "work wires": lambda x: [
        qml.H(0),
        *map(qml.X, range(1, 5)),
        qml.ctrl(qml.PhaseShift(x, 0), [1, 2, 3, 4]),
        *map(qml.X, range(1, 5)),
    ],
    "StatePrep": lambda x: [
        qml.StatePrep(np.array([np.cos(x), 0, 1j * np.sin(x), 1]) / np.sqrt(2), [2, 0]),
        qml.CRY(x, [0, 1]),
    ],
    "template": lambda x: [qml.BasicEntanglerLayers([[x, 0.1, 0.2, -x, 0.4]], range(5))],
}


def prepared(operations):
    tape = qml.tape.QuantumScript(operations, [qml.state()])
    return qml.execute([tape], qml.device("default.qubit", wires=5))[0]


@pytest.mark.parametrize("method", ["hadamard", "statevector"])
@pytest.mark.parametrize("linear", [False, True])
@pytest.mark.parametrize("circuit", CIRCUITS.values(), ids=CIRCUITS)
@pytest.mark.one_quick_case
@pytest.mark.exhaustive
def test_a_circuit_is_differentiated_gate_by_gate(circuit, linear, method):
    U, v = expm(-0.5 * qml.matrix(CHAIN, range(5))), [qml.H(0), qml.S(0), qml.H(1), qml.H(3)]
    observable = qml.Z(0) + qml.X(0) + qml.Y(1)

    def value(x):
        u = U @ prepared(circuit(x))
        return np.vdot(prepared(v) if linear else qml.matrix(observable, range(5)) @ u, u).real

    asked, wanted = hl.Linear(v) if linear else observable, slope_of(value, 0.6)
    settings = {"shots": None, "scalable": True, "method": method}
    found = hl.gradient(lambda x: hl.Problem(CHAIN, circuit(x)), 0.6, asked, 0.5, 1e-3, **settings)
    assert abs(wanted) > 0.01
    assert_holds(found, wanted, 1e-3)


def test_a_circuit_on_forty_qubits_costs_one_more_cnot():
    H = qml.spin.transverse_ising("chain", [40], coupling=1.0, h=0.5)

    def make(x):
        u0 = [qml.RY(x, 0), *(qml.CNOT([n, n + 1]) for n in range(39))]
        return hl.Problem.from_parts(L=0.1 * qml.Z(0), H=H, u0=u0)

    settings = {"evolution": hl.Trotter(4), "rescale": None, "pairs": "mirrored", "patch": None}
    (plan,) = hl.plan_gradient(make, 0.3, qml.Z(0), 0.2, **settings)
    plain = hl.plan(make(0.3), qml.Z(0), 0.2, **settings)
    assert plan.scalable
    assert plan.resources.two_qubit_gates == plain.resources.two_qubit_gates + 1


@pytest.mark.slow
@pytest.mark.parametrize("rescale", ["auto", "diagonal", None])
@pytest.mark.parametrize("scalable", [False, True])
@pytest.mark.exhaustive
def test_a_parameter_of_both_in_other_variables(rescale, scalable):
    def hop(first, second):
        return (qml.X(first) + 1j * qml.Y(first)) @ (qml.X(second) - 1j * qml.Y(second)) / 4

    def make(x):
        H = qml.sum(*(1.5 * hop(n, n + 1) + 0.5 * hop(n + 1, n) for n in range(4)))
        return hl.Problem(1j * (H + x * qml.Z(2)), [qml.RY(x, 1), qml.X(2), qml.RX(2 * x, 4)])

    settings = {"shots": None, "rescale": rescale, "scalable": scalable}
    found = hl.gradient(make, 0.5, qml.Z(1), 0.5, 0.02, **settings)
    assert_holds(found, slope_of(lambda x: hl.exact(make(x), qml.Z(1), 0.5), 0.5), 0.02)


@pytest.mark.parametrize("kind", ["vector", "circuit", "matrix"])
@pytest.mark.one_quick_case
def test_the_initial_state_of_an_open_system(kind):
    H, jump = np.kron(X, X) + np.kron(Z, np.eye(2)), 0.5 * np.kron(np.eye(2, k=1), np.eye(2))
    observable = np.kron(Y, X)

    def ket(x):
        return np.array([np.cos(x / 2), 0, 0, -1j * np.sin(x / 2)])

    def value(x):
        rho0, tight = qutip.Qobj(ket(x)), {"atol": 1e-13, "rtol": 1e-13}
        rho = qutip.mesolve(qutip.Qobj(H), rho0, [0, 1], [qutip.Qobj(jump)], options=tight)
        return np.trace(observable @ rho.states[1].full()).real

    def make(x):
        forms = ket(x), [qml.RX(x, 0), qml.CNOT([0, 1])], np.outer(ket(x), ket(x).conj())
        return hl.Lindblad(H, [jump], forms[["vector", "circuit", "matrix"].index(kind)])

    assert_holds(hl.gradient(make, 0.0, observable, shots=None), slope_of(value, 0.0), 0.01)


def tilted(x):
    return hl.Problem(A + 0.3 * x * Z, qml.RY(x, 0))


WANTED = slope_of(
    lambda x: expectation(Z, expm(-A - 0.3 * x * Z) @ [np.cos(x / 2), np.sin(x / 2)]), 0.8
)


def test_coverage():
    (plan,) = hl.plan_gradient(tilted, 0.8, Z, precision=0.1, seed=0)
    results = simulated(plan, 150)
    assert np.mean([holds(result, WANTED) for result in results]) >= 0.93
    spread = np.std([result.value for result in results])
    assert np.mean([result.stderr for result in results]) == pytest.approx(spread, rel=0.25)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["rotations", "StatePrep"])
def test_a_checkpoint_is_for_one_slope(name, tmp_path):
    def run(sign, **settings):
        def make(x):
            return hl.Problem(CHAIN, CIRCUITS[name](0.6 + sign * x))

        return hl.gradient(make, 0.0, qml.Z(0), 0.3, checkpoint=tmp_path / "run", **settings)

    first = run(1, precision=0.1, seed=0)
    assert run(1, precision=0.1).values == first.values
    finer = run(1, precision=0.08)
    assert_holds(finer, first.exact()[0], 0.08)
    with pytest.raises(hl.InputError, match="another plan"):
        run(-1, precision=0.08)


@pytest.mark.parametrize("wires", [4, pytest.param(13, marks=pytest.mark.slow)])
def test_a_checkpoint_tells_circuits_apart_that_agree_at_the_point(wires, tmp_path):
    def run(target):
        def make(x):
            return hl.Problem(0.3 * qml.Z(0), [qml.RY(x, 0), qml.CNOT([0, target])], wires=wires)

        return hl.gradient(make, 0.0, qml.X(0) @ qml.X(1), 1, 0.2, checkpoint=tmp_path / "run")

    assert run(1).values == run(1).values
    with pytest.raises(hl.InputError, match="another plan"):
        run(2)


@pytest.mark.slow
def test_mitigation_corrects_it():
    noise = qml.NoiseModel(
        {qml.noise.op_eq("CNOT"): lambda op, **_: qml.DepolarizingChannel(0.02, op.wires[1])}
    )
    settings = {"precision": 0.02, "seed": 0, "noise": noise}
    raw, mitigated = (hl.gradient(tilted, 0.8, Z, mitigate=m, **settings) for m in (False, True))
    assert mitigated.intervals[0, 0] <= WANTED <= mitigated.intervals[0, 1]
    assert abs(mitigated.values[0] - WANTED) < abs(raw.values[0] - WANTED) / 2


@pytest.mark.parametrize(
    ("circuit", "message"),
    [
        (lambda x: [qml.RY(x, 0), *[qml.X(1)] * int(x > 0.6)], "changes which gates"),
        (lambda x: [qml.H(0), qml.StatePrep([np.cos(x), np.sin(x)], 0)], "comes first"),
        (lambda x: [qml.RY(abs(x - 0.6), 0)], "has no derivative"),
    ],
)
def test_refusals(circuit, message):
    with pytest.raises(hl.InputError, match=message):
        hl.plan_gradient(lambda x: hl.Problem(CHAIN, circuit(x)), 0.6, qml.Z(0))
