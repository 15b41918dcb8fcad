"""The main job, end to end."""

import math
import pickle

import numpy as np
import pennylane as qml
import pytest
import scipy.sparse as sp
from checks import is_right
from scipy.linalg import expm
from systems import (
    ISING_6,
    X,
    Z,
    by_expm,
    half_width,
    holds,
    random_hermitian,
    random_matrix,
    random_vector,
    two_qubits,
)

import hybrid_lchs as hl

EVOLUTIONS = [
    None,
    hl.Trotter(shared=True),
    hl.Trotter(shared=False),
    hl.DenseUnitary(),
    hl.Trotter("calibrate"),
    hl.Trotter("calibrate", shared=False),
]


@pytest.mark.parametrize("pairs", ["all", "mirrored"])
def test_ising_6_meets_its_cost_and_its_precision(pairs):
    plan = hl.plan(hl.models.dissipative_ising(6), qml.Z(0), seed=1, pairs=pairs)
    cost = plan.resources
    assert cost.qubits == 7
    assert cost.circuits <= 300
    assert cost.shots <= 250_000
    assert cost.two_qubit_gates <= 2_000
    result = hl.combine(plan, hl.run(plan, seed=1))
    assert result.certified
    assert half_width(result) <= 1e-2
    assert is_right(result, ISING_6)
    assert holds(result.norm_squared, 0.452096440074)
    assert holds(result.normalized, ISING_6 / 0.452096440074)
    assert result.compare().exact == pytest.approx(ISING_6, abs=1e-11)


@pytest.mark.parametrize(
    ("steps", "cnots", "certified", "meets"),
    [(8, 180, True, False), ("calibrate", 300, False, True)],
)
def test_ising_6_with_chosen_steps(steps, cnots, certified, meets):
    plan = hl.plan(hl.models.dissipative_ising(6), qml.Z(0), evolution=hl.Trotter(steps), seed=2)
    result = hl.combine(plan, hl.run(plan, seed=2))
    assert plan.resources.two_qubit_gates <= cnots
    assert (result.certified, result.meets_precision, plan.meets_precision) == (
        certified,
        meets,
        meets,
    )
    assert ("misses precision" in str(plan)) == ("misses precision" in str(result)) == (not meets)
    assert is_right(result, ISING_6)


def test_published_one_qubit_value():
    problem = hl.Problem(0.3 * qml.I(0) + 0.25 * qml.X(0) + 0.2j * qml.Z(0), [0.6, 0.8j])
    result = hl.estimate(problem, 0.7 * qml.X(0) - 0.45 * qml.Z(0), 0.7, shots=None, precision=1e-9)
    assert result.value == pytest.approx(-0.203914975609, abs=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_random_4_by_4_to_1e_8(seed):
    rng = np.random.default_rng(seed)
    A, u0, observable = random_matrix(rng, 4), 2 * random_vector(rng, 4), random_hermitian(rng, 4)
    result = hl.estimate(hl.Problem(A, u0), observable, shots=None, precision=1e-8)
    assert abs(result.value - by_expm(A, u0, observable, 1)) <= result.bias_bound <= 1e-8


@pytest.mark.parametrize("evolution", EVOLUTIONS, ids=str)
@pytest.mark.parametrize("pairs", ["all", "mirrored"])
def test_every_evolution_stays_within_its_bias_bound(evolution, pairs):
    problem, observable, exact = two_qubits()
    result = hl.estimate(
        problem, observable, shots=None, precision=1e-3, evolution=evolution, pairs=pairs
    )
    assert abs(result.value - exact) <= result.bias_bound <= 1e-3
    assert (result.shots, result.stderr) == (None, 0)


@pytest.mark.parametrize("device", ["lightning.qubit", "default.qubit", "default.mixed"])
@pytest.mark.parametrize("evolution", [hl.Trotter(2), hl.DenseUnitary()], ids=str)
def test_devices_agree(device, evolution):
    problem, observable, _ = two_qubits()
    settings = {"evolution": evolution, "precision": 0.1}
    reference = hl.estimate(problem, observable, shots=None, method="statevector", **settings)
    labelled = qml.device(device, wires=["c", 7, "a", 0])
    found = hl.estimate(problem, observable, device=labelled, shots=None, **settings)
    assert found.value == pytest.approx(reference.value, abs=1e-12)
    first, again = (
        hl.estimate(problem, observable, device=device, shots=20_000, seed=5, **settings)
        for _ in range(2)
    )
    assert first.value == again.value
    assert first.certified
    assert abs(first.value - reference.value) < 4 * first.stderr + 0.02


def test_runs_without_a_seed_differ():
    problem, observable, _ = two_qubits()
    plan = hl.plan(problem, observable, precision=0.05)
    assert len({hl.combine(plan, hl.run(plan)).value for _ in range(3)}) > 1


@pytest.mark.parametrize("evolution", [None, hl.Trotter()], ids=str)
@pytest.mark.parametrize(
    ("A", "u0", "observable", "t"),
    [
        ([[0.4, 0.2], [0.1, 0.3]], [1, 2j], Z, 0),
        (0.7j * X, [1, 0], Z, 1),
        (np.diag([0.2, 0.9]), [1, 1], X, 1),
        (np.zeros((2, 2)), [1, 0.5], Z, 3),
        ([[0.5 + 2j]], [1.5], [[2.0]], 1),
        ([[0.4, 0.2], [0.1, 0.3]], [1, 1j], np.eye(2), 1),
        ([[-0.5, 0.3], [0, 0.2]], [0.5, 0.5], Z, 1),
        ([[1, 0.2, 0], [0.1, 0.5, 1j], [0, 0.3, 2]], [1, 0, 1], np.diag([1.0, 2, 3]), 0.5),
        ([[3.0, 0.1], [0, 3.2]], [20, 5], Z, 1),
    ],
    ids=["t=0", "L=0", "H=0", "A=0", "1x1", "O=I", "growth", "3x3", "decay"],
)
@pytest.mark.parametrize("pairs", ["auto", pytest.param("all", marks=pytest.mark.slow)])
def test_edge_cases(A, u0, observable, t, evolution, pairs):
    exact, problem = by_expm(A, u0, observable, t), hl.Problem(A, u0)
    sharp = hl.estimate(
        problem, observable, t, shots=None, precision=1e-3, evolution=evolution, pairs=pairs
    )
    assert abs(sharp.value - exact) <= sharp.bias_bound <= 1e-3
    sampled = hl.estimate(
        problem,
        observable,
        t,
        precision=0.1,
        confidence=0.9999,
        evolution=evolution,
        pairs=pairs,
        seed=0,
    )
    assert is_right(sampled, exact)
    assert half_width(sampled) <= 0.1


@pytest.mark.parametrize("shots", ["auto", None, 50])
def test_zero_state_and_zero_observable(shots):
    plan = hl.plan(hl.Problem(X, [0, 0]), Z, shots=shots)
    result = hl.combine(plan, hl.run(plan))
    assert (result.value, result.circuits, result.interval) == (0, 0, (0, 0))
    assert math.isnan(result.normalized.value)
    assert "circuits    0" in str(plan)
    assert hl.estimate(hl.Problem(0.1 * X, [1, 0]), 0 * Z, shots=shots).interval == (0, 0)


def test_unresolved_norm_gives_no_false_interval():
    result = hl.estimate(hl.Problem(np.diag([0.0, 8.0]), [0, 1]), Z, precision=0.1, seed=0)
    assert result.normalized.interval == (-math.inf, math.inf)
    assert "not distinguishable from 0. Use a smaller precision" in str(result)


@pytest.mark.parametrize(
    ("u0", "settings", "remedy"),
    [
        ([0, 0], {}, "u is zero"),
        ([0, 1], {"shots": 50}, "more shots"),
        ([0, 1], {"shots": None, "max_circuits": 4}, "larger max_circuits"),
        ([0, 1], {"shots": None, "evolution": hl.Trotter(1)}, "more steps"),
    ],
)
def test_an_undetermined_ratio_says_what_to_change(u0, settings, remedy):
    result = hl.estimate(hl.Problem(np.diag([0, 4]) + 1j * X, u0), Z, seed=0, **settings)
    assert remedy in repr(result.normalized)
    assert remedy in str(result)


@pytest.mark.parametrize("evolution", [None, hl.Trotter()], ids=str)
@pytest.mark.parametrize(
    ("rate", "length", "size"),
    [(1e-9, 1, 1), (1e9, 1, 1), (1, 1e6, 1), (1, 1e-6, 1), (1, 1, 1e6), (1, 1, 1e-6)],
)
def test_rescaling_changes_only_the_units(rate, length, size, evolution):
    def scaled(rate, length, size):
        A = rate * (0.3 * qml.I(0) + 0.2 * qml.Z(0) + 0.9j * qml.X(0) @ qml.Y(1))
        problem = hl.Problem(A, length * np.array([0.6, 0, 0.48j, 0.64]))
        unit = length**2 * size
        result = hl.estimate(
            problem, size * qml.Z(0), 1 / rate, precision=0.05 * unit, evolution=evolution, seed=3
        )
        return result.value / unit, result.bias_bound / unit, result.shots, result.circuits

    assert scaled(rate, length, size) == pytest.approx(scaled(1, 1, 1), rel=1e-6)


def test_input_forms_agree():
    def prepare():
        qml.Hadamard("b")
        qml.CRY(0.4, ["b", "a"])
        qml.S("b")

    A = 0.3 * qml.Z("a") + 0.5j * qml.X("a") @ qml.Y("b") + 0.2 * qml.Hadamard("b")
    observable = qml.Z("b") + qml.Y("a") @ qml.X("b") + qml.Projector([1], "a")
    order = ["b", "a"]
    matrix, dense = qml.matrix(A, wire_order=order), qml.matrix(observable, wire_order=order)
    u0 = qml.matrix(prepare, wire_order=order)()[:, 0]
    for problem, measured in [
        (hl.Problem(A, prepare, wires=order), observable),
        (hl.Problem(matrix.tolist(), u0), sp.coo_array(dense)),
        (hl.Problem(sp.csr_matrix(matrix), prepare, wires=order), dense),
    ]:
        result = hl.estimate(problem, measured, shots=None, precision=1e-4)
        assert result.value == pytest.approx(by_expm(matrix, u0, dense, 1), abs=1e-4)


@pytest.mark.parametrize("k_prime", [-2.5, 1.3])
def test_hadamard_test_matches_expm(k_prime):
    rng = np.random.default_rng(0)
    L, H, observable = (random_hermitian(rng, 3, (-0.2, 1)) for _ in range(3))
    u0 = 2 * random_vector(rng, 3)
    left, right = (expm(-0.8j * (k * L + H)) @ u0 for k in (1.3, k_prime))
    arguments = hl.Problem.from_parts(L=L, H=H, u0=u0), observable, 0.8, 1.3, k_prime
    wanted = np.vdot(left, observable @ right)
    assert hl.hadamard_test(*arguments) == pytest.approx(wanted, abs=1e-12)
    assert hl.hadamard_test(*arguments, shots=400_000, seed=1) == pytest.approx(wanted, abs=0.04)


def test_hadamard_test_by_product_formula():
    n, k = 9, 1.5
    L = qml.sum(*(0.1 * (qml.I(i) - qml.Z(i)) for i in range(n)))
    H = qml.sum(*(qml.X(i) for i in range(n)))
    one = [expm(-0.5j * (node * 0.1 * (np.eye(2) - Z) + X))[:, 0] for node in (k, -k)]
    wanted = np.vdot(one[0], Z @ one[1]) * np.vdot(*one) ** (n - 1)
    found = hl.hadamard_test(
        hl.Problem.from_parts(L=L, H=H, u0="0" * n), qml.Z(0), 0.5, k, -k, tolerance=1e-5
    )
    assert found == pytest.approx(wanted, abs=2e-5)


def test_estimates_never_consult_the_exact_solution(monkeypatch):
    monkeypatch.setattr("hybrid_lchs.reference._exponential", None)
    problem, observable, exact = two_qubits()
    result = hl.estimate(problem, observable, precision=0.05, seed=0)
    assert holds(result, exact)
    with pytest.raises(TypeError):
        result.compare()


@pytest.mark.parametrize(
    "prepare",
    [
        lambda: qml.RY(np.float32(0.25), 0),
        lambda: qml.AngleEmbedding(np.float32([0.25, 0.5]), [0, 1]),
        lambda: qml.evolve(qml.X(0) + qml.Y(1) @ qml.Z(0), 0.7),
        lambda: qml.StatePrep(sp.csr_matrix([[0.6, 0.8]]), [0]),
    ],
)
def test_unusual_preparations(prepare):
    problem = hl.Problem.from_parts(L=0, H=qml.X(0) + qml.Z(1), u0=prepare)
    u0 = qml.QNode(lambda: (prepare(), qml.state())[1], qml.device("default.qubit", wires=2))()
    wanted = by_expm(
        1j * (np.kron(X, np.eye(2)) + np.kron(np.eye(2), Z)), u0, np.kron(Z, np.eye(2)), 1
    )
    assert hl.estimate(problem, qml.Z(0), shots=None).value == pytest.approx(wanted, abs=1e-6)


@pytest.mark.parametrize(
    "problem", [hl.Problem(0.3 * Z + 1j * X, "0", [0, 0.1]), hl.models.pt_dimer()]
)
def test_results_can_cross_processes(problem):
    plan = hl.plan(problem, Z, precision=0.3)
    tally = hl.run(plan)
    result = hl.combine(plan, tally)
    assert pickle.loads(pickle.dumps(result)).compare() == result.compare()
    assert hl.combine(*pickle.loads(pickle.dumps((plan, tally)))).value == result.value


def test_progress_goes_to_standard_error(capsys):
    hl.estimate(hl.Problem(X, [1, 0]), Z, shots=100, progress=True)
    printed = capsys.readouterr()
    assert not printed.out
    assert "circuits" in printed.err
