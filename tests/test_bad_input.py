import numpy as np
import pennylane as qml
import pytest
import scipy.sparse as sp
from systems import X, Z

import hybrid_lchs as hl
from hybrid_lchs.algebra.decomposition import decompose

PROBLEM = hl.Problem([[0.4, 0.15], [0.05, 0.25]], [1, 0])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[1, 2, 3], [4, 5, 6]], [1, 0]), "A has shape .* square"),
        (([[1, 2], [3]], [1, 0]), "A is a list that is not a rectangular"),
        (([[np.nan, 0], [0, 1]], [1, 0]), "A holds NaN"),
        ((np.inf * qml.Z(0), "0"), "A holds NaN"),
        ((X, [np.inf, 0]), "u0 holds NaN"),
        ((X, [1, 0, 0]), "sizes differ"),
        ((X, "012"), "bit string"),
        ((X, "01"), "Give 1 bits"),
        ((X, None), "u0 is a NoneType"),
        ((qml.X(2), "01"), r"A acts on wires \[2\]"),
        ((qml.X("a"), "0"), "wires="),
        ((X, lambda angle: qml.RX(angle, 0)), "needs arguments"),
        ((X, lambda: qml.StatePrep([1, 1], 0)), "norm"),
        ((X, [1, 0], [1, 2, 3]), "source has 3 entries"),
    ],
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_bad_problems(arguments, message):
    with pytest.raises(ValueError, match=message):
        hl.Problem(*arguments)


@pytest.mark.parametrize("part", ["L", "H"])
@pytest.mark.parametrize("value", [[[0, 1e-9], [0, 0]], 1j * qml.X(0)])
def test_parts_must_be_hermitian(part, value):
    with pytest.raises(ValueError, match=f"{part} is not Hermitian"):
        hl.Problem.from_parts(**{part: value}, u0=[1, 0])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"observable": [[0, 1], [0, 0]]}, "observable is not Hermitian"),
        ({"observable": np.eye(3)}, "observable has dimension 3"),
        ({"observable": qml.Z(1)}, "observable acts on wires"),
        ({"problem": X}, "problem is a ndarray"),
        ({"t": -1}, "t is -1"),
        ({"t": np.nan}, "t is nan"),
        ({"precision": 0}, "precision is 0"),
        ({"confidence": 95}, "confidence is 95"),
        ({"shots": 0}, "shots is 0"),
        ({"shots": "many"}, "shots is 'many'"),
        ({"sampling": "sobol"}, "sampling is 'sobol'"),
        ({"kernel": "beta"}, "kernel is 'beta'"),
        ({"evolution": hl.Trotter}, "evolution is"),
        ({"seed": -1}, "seed is -1"),
        ({"zne": (1, 2)}, "odd noise factors"),
        ({"max_circuits": 1}, "max_circuits is 1"),
        ({"method": "exact"}, "method is 'exact'"),
        ({"precison": 0.1}, "'precison'; give one of .*'precision'"),
        ({"device": "no.such"}, "could not be opened"),
        ({"device": 3}, "device is 3"),
        ({"device": qml.device("default.qubit", wires=1)}, "has 1 wires, but the circuits need 2"),
        (
            {
                "device": qml.device(
                    "lightning.qubit", wires=2, mcmc=True, kernel_name="Local", num_burnin=5
                )
            },
            "Markov chain",
        ),
        ({"precision": 1e-7}, r"e\+14 shots, since precision is 1e-07.*max_shots"),
        ({"problem": hl.Problem(-20 * Z, [1, 0])}, "may grow.*max_shots"),
        ({"problem": hl.Problem(-1e4 * Z, [1, 0])}, r"may grow by exp\(1e\+04\)"),
        ({"problem": hl.Problem(1e7 * (np.eye(2) + Z), [1, 0])}, "window of width"),
        ({"precision": 1e-18, "shots": None}, "Rounding errors"),
        ({"evolution": hl.Trotter(10**9)}, "gates in one circuit.*max_gates"),
        (
            {"problem": hl.models.dissipative_ising(14), "evolution": hl.DenseUnitary()},
            "4ⁿ.*max_gates",
        ),
        ({"problem": hl.models.dissipative_ising(40)}, "simulates 41 qubits.*max_bytes"),
    ],
)
def test_bad_estimates_are_refused_before_any_shot(settings, message):
    device = qml.device("lightning.qubit")
    with qml.Tracker(device) as tracker, pytest.raises(ValueError, match=message):
        hl.estimate(**{"problem": PROBLEM, "observable": qml.Z(0), "device": device, **settings})
    assert not tracker.totals


def test_a_limit_can_be_lifted():
    assert hl.plan(PROBLEM, Z, precision=1e-5, max_shots=1e12).resources.shots > 1e10


@pytest.mark.parametrize("steps", [0, 2.5, "many", True])
def test_bad_steps(steps):
    with pytest.raises(ValueError, match="steps is"):
        hl.Trotter(steps)


def ring(points):
    shift = sp.eye_array(points, k=1) + sp.eye_array(points, k=1 - points)
    A = 0.01 * points**2 * (2 * sp.eye_array(points) - shift - shift.T) + points * (shift - shift.T)
    return hl.Problem(A, np.ones(points) / points**0.5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hl.estimate(PROBLEM, [qml.Z(0), qml.X(0)]), r"hl\.sweep"),
        (lambda: hl.plan(PROBLEM, (Z, X)), r"hl\.sweep"),
        (lambda: hl.exact(PROBLEM, np.eye(2, k=1), 1), r"S = \(M − M†\)/2i.*⟨R⟩ \+ i⟨S⟩"),
        (lambda: hl.Lindblad(None, [np.ones((128, 128))], "0" * 7), "268,435,456 entries"),
        (lambda: hl.Lindblad(qml.X(2999), [qml.Z(0)], "0" * 3000), "limit is 4,096"),
        (lambda: hl.plan(hl.Lindblad(qml.X(0), [], "0" * 2000), qml.Z(0)), "grow as 2ⁿ"),
        (lambda: decompose(sp.eye_array(2**22, k=1, format="csr")), "33,554,432. Use a smaller"),
        (lambda: hl.plan(hl.Problem(-1e3 * Z, "0"), Z), "L has negative eigenvalues"),
        pytest.param(
            lambda: hl.plan(ring(2**18), qml.Z(0), evolution=hl.Trotter(), rescale=None),
            "may have no negative",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_message_names_the_cause_and_claims_no_more(call, message):
    with pytest.raises(hl.InputError, match=message):
        call()
