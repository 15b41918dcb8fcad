"""The truncated Dyson series, from one segment's bound to a whole estimate."""

from collections import Counter

import numpy as np
import pennylane as qml
import pytest
from checks import is_right
from hypothesis import given, settings
from hypothesis import strategies as st
from replicas import reseeded
from scipy.linalg import expm
from systems import X, Y, Z, by_ode, expectation, holds, random_matrix, random_vector, two_qubits

import hybrid_lchs as hl
from hybrid_lchs.bounds.dyson import segment_error
from hybrid_lchs.circuits.dyson import DysonSeries
from hybrid_lchs.circuits.gates import Converter
from hybrid_lchs.circuits.propagators import Side
from hybrid_lchs.problem.problem import equation_of

LOSS, DYSON = np.diag([0, 0.5]), hl.Dyson()
QUBIT = hl.Problem(LOSS + 1j * X, [1, 0])
ising = hl.models.dissipative_ising


def driven(time):
    return LOSS + 1j * (np.cos(3 * time) * X + 0.5 * Z)


@settings(max_examples=25)
@given(seed=st.integers(0, 10**6), order=st.integers(2, 5), bits=st.integers(0, 2))
def test_a_segment_is_within_its_bound_on_all_wires(seed, order, bits):
    rng, points = np.random.default_rng(seed), 2**bits
    (steady, drive), u0 = (random_matrix(rng, 2) for _ in range(2)), random_vector(rng, 2)
    problem = hl.Problem(lambda s: steady + np.sin(9 * s) * drive.real * 1j, u0)
    generator, node = equation_of(problem).generator([1.0], 1e-9), rng.uniform(-2, 2)
    series = DysonSeries(generator, order, bits, selectors=0)
    encoding = series._encoding
    rate = encoding.sizes * encoding.peaks(1.0) @ np.where(encoding.from_l, abs(node), 1)
    side = Side(node, 0.0, min(series.load / rate, 1.0))

    wanted, load = u0, 0.0
    for angles in generator.angles(node, np.linspace(0, side.stop, points + 1)):
        exponent = generator.words.with_coefficients(angles * ~generator.words.is_identity).dense()
        wanted, load = (
            expm(-1j * exponent) @ wanted,
            max(load, points * np.linalg.norm(exponent, 2)),
        )
    wires = 1 + series.work_wires
    operations = Converter(range(wires), native=True).operations(series.block([side], 1))
    tape = qml.tape.QuantumScript([qml.StatePrep(u0, 0), *operations], [qml.state()])
    found = qml.device("lightning.qubit", wires=wires).execute(tape)
    error = np.linalg.norm(found - np.kron(wanted, np.eye(1, 2 ** (wires - 1))[0]))
    assert error <= segment_error(np.array(load), order, points)


@pytest.mark.parametrize("A", [lambda _: LOSS + 1j * X, driven], ids=["constant", "driven"])
def test_one_qubit_agrees_with_scipy(A):
    problem = hl.Problem(A, [1, 0]) if A is driven else QUBIT
    result = hl.estimate(problem, Z, precision=0.03, shots=None, evolution=DYSON)
    assert abs(result.value - expectation(Z, by_ode(A, [1, 0], 1))) <= result.bias_bound <= 0.03
    assert result.certified == (A is not driven)
    assert ("time points" in str(hl.plan(problem, Z, evolution=DYSON))) == (A is driven)


@pytest.mark.parametrize(
    ("problem", "question", "options"),
    [
        (two_qubits()[0], qml.Z(0), {}),
        (hl.Problem(-0.2 * Y - 0.5j * Z, [1, 1j]), X, {"pairs": "all"}),
        (hl.Problem(LOSS - 0.3j * X, [1, 0], [0, 0.1]), Z, {}),
        (QUBIT, hl.Linear([1, 1j]), {}),
        (QUBIT, hl.Normalized(Z, 0.5), {}),
        (hl.Problem(lambda s: LOSS + 1j * (X if s < 0.3 else -Y), "0", breakpoints=[0.3]), Z, {}),
        (hl.Problem([[0.3 + 1j]], [1]), [[1]], {}),
    ],
)
def test_only_the_series_parts_it_from_dense_unitaries(problem, question, options):
    """With the same rule, the two differ by the evolution's bias alone."""
    options = {"kernel": hl.kernels.Optimized().rule((0, 2), 0.05), "rescale": None, **options}
    ours, dense = (
        hl.plan(problem, question, 0.7, precision=0.1, shots=None, evolution=each, **options)
        for each in (DYSON, hl.DenseUnitary())
    )
    found, wanted = (hl.combine(plan, hl.run(plan)) for plan in (ours, dense))
    assert is_right(found)
    assert found.value == pytest.approx(wanted.value, abs=0.03)


@pytest.mark.slow
def test_the_interval_covers():
    wanted = hl.exact(QUBIT, Z, 1)
    first = hl.plan(QUBIT, Z, precision=0.1, evolution=DYSON)
    plans = [reseeded(first, seed) for seed in range(100)]
    runs = [hl.combine(plan, hl.run(plan, seed=seed)) for seed, plan in enumerate(plans)]
    assert sum(holds(run, wanted) for run in runs) >= 93
    assert np.mean([r.stderr for r in runs]) == pytest.approx(np.std([r.value for r in runs]), 0.25)


def test_it_runs_as_plain_gates_and_resumes(tmp_path):
    options = {"precision": 0.2, "evolution": DYSON, "checkpoint": tmp_path / "run", "t": 0.3}
    first = hl.estimate(QUBIT, Z, device="reference.qubit", shots=None, **options)
    assert first.value == pytest.approx(
        hl.estimate(QUBIT, Z, shots=None, **options | {"checkpoint": None}).value
    )
    assert (
        hl.estimate(QUBIT, Z, device="reference.qubit", shots=None, **options).value == first.value
    )
    other = options | {"evolution": hl.DenseUnitary()}
    with pytest.raises(ValueError, match="another"):
        hl.estimate(QUBIT, Z, device="reference.qubit", shots=None, **other)


@pytest.mark.parametrize(
    ("problem", "letters"), [(ising(3), 10), (hl.Problem(driven, "0"), 3)], ids=["chain", "driven"]
)
def test_the_counts_are_those_of_the_built_circuits(problem, letters):
    """Each query reaches the system by one CNOT from a work wire for each letter of each word."""
    plan = hl.plan(problem, qml.Z(0), 0.4, precision=0.1, evolution=DYSON, seed=0)
    cost, system = plan.resources, problem.qubits
    tape = max(plan.tapes(), key=lambda tape: len(tape.operations))
    cnots = Counter(
        op.wires[1] < system < op.wires[0] for op in tape.operations if op.name == "CNOT"
    )
    assert (cnots[True], cnots.total()) == (cost.queries * letters, cost.two_qubit_gates)
    assert len(tape.wires) == cost.qubits
    levels = Counter()
    for op in tape.operations:
        levels.update({w: 1 + max(levels[v] for v in op.wires) - levels[w] for w in op.wires})
    assert max(levels.values()) == cost.depth


def test_a_hundred_qubits_are_counted_and_not_built(tmp_path):
    plan = hl.plan(ising(100, damping=0.03), qml.Z(0), evolution=DYSON, seed=0)
    # H has 199 words of size 1, a segment takes at most ln 2 of that, and three series of order 2.
    assert plan.resources.queries > 6 * 199 / 0.74
    assert "queries" in str(plan)
    for build in hl.run, lambda p: p.tapes(), lambda p: hl.export_qasm(p, tmp_path / "out"):
        with pytest.raises(hl.LimitError, match="max_gates"):
            build(plan)


def test_queries_grow_slowly_with_the_precision():
    loose, tight = (hl.coherent_circuit(ising(4), 1, p, evolution=DYSON) for p in (1e-2, 1e-8))
    assert tight.resources.queries <= 20 * loose.resources.queries
    assert tight.error_bound <= 1e-8
    assert tight.certified


def test_it_is_never_the_default():
    assert hl.plan(ising(4), qml.Z(0), precision=1e-9, shots=None).resources.queries == 0


def test_what_it_does_not_cover_is_refused():
    with pytest.raises(ValueError, match="method='hadamard'"):
        hl.estimate(QUBIT, Z, evolution=DYSON, method="statevector")
    with pytest.raises(ValueError, match="shared steps"):
        hl.gradient(lambda p: hl.Problem(p[0] * Z, "0"), [0.1], Z, evolution=DYSON)
