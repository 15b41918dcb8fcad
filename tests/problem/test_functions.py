"""A problem means one equation, whatever the user's functions do."""

import copy
import pickle
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pennylane as qml
import pytest
from checks import Truth, is_right
from scipy.special import erfc
from systems import X, Z, facts

import hybrid_lchs as hl

LOSSY = np.diag([0.0, 1.0])
FLIP = qml.X(0)
RATE = 1.0


def reads_a_global(t):
    return [[RATE * (t > 0.5)]]


def generator_of_gates():
    yield qml.X(0)


@pytest.mark.parametrize(
    "u0",
    [
        lambda: [0, 1],
        lambda: (0.0, 1.0),
        lambda: "1",
        lambda: 1,
        lambda: object(),
        lambda: FLIP,
        lambda: [FLIP],
        lambda: [qml.Z(0), [FLIP]],
        generator_of_gates,
    ],
)
def test_a_state_that_is_returned_and_not_applied_is_refused(u0):
    with pytest.raises(hl.InputError, match="u0 returns"):
        hl.Problem(LOSSY, u0)


@pytest.mark.parametrize(
    ("u0", "state"),
    [
        (lambda: None, [1, 0]),
        (lambda: [qml.X(wire) for wire in []], [1, 0]),
        (lambda: [qml.X(0)], [0, 1]),
        (lambda: qml.apply(FLIP), [0, 1]),
        (lambda: qml.adjoint(lambda: [qml.X(0), qml.Z(0)])(), [0, 1]),
    ],
)
def test_gates_that_are_applied_may_be_returned(u0, state):
    np.testing.assert_allclose(hl.exact_state(hl.Problem(LOSSY, u0), 0), state, atol=1e-15)


@pytest.mark.parametrize("shape", [lambda t: 1, lambda t: 2 * t, lambda t: 2 * (t > 0.5)])
def test_problems_made_in_a_loop_keep_their_own_parameter(shape):
    problems = [hl.Problem(lambda t: [[g * shape(t)]], [1]) for g in (1, 2)]  # noqa: B023
    with pytest.warns(UserWarning, match="keeps its first meaning"):
        assert hl.exact(problems[0], [[1]], 1) == pytest.approx(np.exp(-2))
    assert hl.exact(problems[1], [[1]], 1) == pytest.approx(np.exp(-4))


@pytest.mark.filterwarnings("ignore:The function for")
def test_compare_solves_the_equation_that_was_estimated():
    rate, inflow = np.ones((1, 1)), [0.0]
    problem = hl.Problem(lambda t: rate, [1], source=lambda t: inflow)
    result = hl.estimate(problem, [[1]], shots=None, precision=1e-6)
    rate *= 2
    inflow[0] = 5.0
    assert (result.value, result.compare().exact) == pytest.approx([np.exp(-2)] * 2, abs=1e-6)


def test_a_change_that_no_copy_could_prevent_is_refused(monkeypatch):
    problem = hl.Problem(reads_a_global, [1])
    result = hl.estimate(problem, [[1]], shots=None)
    monkeypatch.setitem(globals(), "RATE", 2.0)
    for call in (
        result.compare,
        lambda: hl.exact(problem, [[1]], 1),
        lambda: hl.plan(problem, [[1]]),
    ):
        with pytest.raises(hl.InputError, match="not what it was before"):
            call()


def test_a_random_function_is_refused():
    rng = np.random.default_rng(0)
    with pytest.raises(hl.InputError, match="random"):
        hl.plan(hl.Problem(lambda t: [[1 + 1e-3 * rng.random()]], [1]), [[1]])


def test_a_random_template_is_drawn_once():
    layers = qml.RandomLayers
    problem = hl.Problem(qml.Z(0), lambda: layers([[0.5, 1, 1.5, 2]], [0, 1], seed=None))
    observable = qml.Z(0) + qml.Y(1) + qml.X(0)
    for _ in range(4):
        found = hl.estimate(problem, observable, 0, shots=None).value
        assert found == pytest.approx(hl.exact(problem, observable, 0), abs=1e-12)


def test_arrays_in_gates_are_copied():
    vector, matrix = np.array([0, 1.0]), X.copy()
    problem = hl.Problem(LOSSY, lambda: [qml.StatePrep(vector, 0), qml.QubitUnitary(matrix, 0)])
    vector[:], matrix[:] = [0.6, 0.8], Z
    assert hl.estimate(problem, Z, shots=None).compare().exact == pytest.approx(1)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
@pytest.mark.slow
def test_results_with_lambdas_can_be_copied(clone):
    problem = hl.Problem(lambda t: [[t]], [1], source=lambda t: [0])
    kernel = hl.kernels.FromFunction(lambda x: np.exp(-x) * erfc(-4 * (x + 1.5)) / 2)
    plan = hl.plan(problem, [[1]], kernel=kernel, precision=0.3, seed=0)
    result = hl.combine(plan, hl.run(plan, seed=0))
    assert facts(clone(result)) == facts(result)
    assert facts(hl.combine(plan, hl.run(clone(plan), seed=0))) == facts(result)
    assert clone(result).compare().exact == pytest.approx(np.exp(-1))
    assert hl.exact(clone(problem), [[1]], 1) == pytest.approx(np.exp(-1))
    assert clone(hl.sweep(problem, [[1]], [1.0])).exact() == pytest.approx(np.exp(-1))


def test_a_result_pickles_even_if_its_function_cannot():
    lock = threading.Lock()
    result = hl.estimate(hl.Problem(lambda t: [[t + lock.locked()]], [1]), [[1]], seed=0)
    clone = pickle.loads(pickle.dumps(result))
    assert is_right(clone, Truth(np.exp(-1), np.exp(-1), 1.0))
    assert "not certified" in str(clone)
    with pytest.raises(hl.InputError, match="could not be pickled"):
        clone.compare()


def test_threads_that_make_problems_at_once_each_get_their_own_state():
    def work(n):
        def prepare():
            for wire in range(2):
                time.sleep(0.001)
                qml.RY(0.3 * (n + 1), wire)

        time.sleep(0.0007 * (n % 8))
        # These operators are made while another thread records.
        problem = hl.Problem(0.1 * qml.I(0) + 1j * qml.Z(1), prepare)
        result = hl.estimate(problem, qml.Z(0) @ qml.Z(1), shots=None, precision=1e-6)
        return hl.exact_state(problem, 0), result.value

    with ThreadPoolExecutor(8) as pool:
        for n, (state, value) in enumerate(pool.map(work, range(24))):
            one = np.array([np.cos(0.15 * (n + 1)), np.sin(0.15 * (n + 1))])
            assert state == pytest.approx(np.kron(one, one))
            assert value == pytest.approx(np.exp(-0.2) * np.cos(0.3 * (n + 1)) ** 2, abs=1e-6)
