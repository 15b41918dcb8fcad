"""A projector on a long bit string is one basis, however many Pauli words it has."""

import shutil
from pathlib import Path

import numpy as np
import pennylane as qml
import pytest
from checks import Truth, is_right, truth_of
from hypothesis import given
from hypothesis import strategies as st
from lattices import asymmetric_chain
from scipy.linalg import expm

import hybrid_lchs as hl
from hybrid_lchs.problem.reading import read_observable
from hybrid_lchs.recipes.origins import design_behind

CHAIN = hl.models.dissipative_ising(4)
ZEROS, OTHER = qml.Projector([0, 0, 0], [0, 1, 2]), qml.Projector([1, 0, 0], [0, 1, 2])
OBSERVABLES = {
    "alone": ZEROS,
    "wires out of order": qml.Projector([0, 1, 0], [3, 0, 2]),
    "a product": qml.prod(*(qml.Projector([0], wire) for wire in range(4))),
    "a difference": 3 * ZEROS - 2 * OTHER + 0.5 * qml.I(0),
    "times a word": 2 * (ZEROS @ qml.Y(3)),
    "times a sum": (qml.X(3) + 0.5 * qml.Z(3)) @ (3 * ZEROS),
    "cancelled": ZEROS - ZEROS + qml.I(0),
    "beside words": ZEROS + qml.Y(0) - qml.Z(1) @ qml.Projector([1], 2),
}


@pytest.fixture
def all_long(monkeypatch):
    """Let three wires count as long, so that SciPy can check the result."""
    monkeypatch.setattr("hybrid_lchs.problem.projectors._MOST_WRITTEN_OUT", 2)


def truth(problem, observable, t, is_ratio=False):
    equation = problem.equation
    u = expm(-t * equation.operator.at(0).sparse.toarray()) @ equation.initial.vector
    return truth_of(u, qml.matrix(observable, range(4)), is_ratio)


@pytest.mark.usefixtures("all_long")
@pytest.mark.parametrize("name", OBSERVABLES)
@pytest.mark.parametrize("is_ratio", [False, True])
def test_every_form_is_right(name, is_ratio):
    observable = OBSERVABLES[name]
    asked = hl.Normalized(observable, 0.5) if is_ratio else observable
    result = hl.estimate(CHAIN, asked, 0.5, precision=2e-3, shots=None, scalable=True)
    assert design_behind(result.experiment).budget.question.operators[0].has_projectors
    assert is_right(result, truth(CHAIN, observable, 0.5, is_ratio))
    assert result.compare().exact == pytest.approx(truth(CHAIN, observable, 0.5, is_ratio).value)


@pytest.mark.usefixtures("all_long")
@pytest.mark.parametrize(
    ("problem", "options"),
    [
        (CHAIN, {}),
        (CHAIN, {"shots": "adaptive", "method": "statevector"}),
        (CHAIN, {"pairs": "all", "shots": None, "method": "statevector"}),
        (CHAIN, {"evolution": hl.Trotter("calibrate"), "mitigate": True}),
        (CHAIN, {"evolution": hl.Trotter(), "mitigate_readout": True, "zne": True}),
        (CHAIN, {"rescale": "diagonal"}),
        (asymmetric_chain(4, "0011", 0.4), {"rescale": "diagonal", "scalable": True}),
    ],
    ids=str,
)
@pytest.mark.one_quick_case
def test_it_serves_the_other_options(problem, options):
    observable = OBSERVABLES["beside words"] + qml.Projector([0, 1, 0], [0, 1, 2])
    call = {"precision": 0.05, "confidence": 0.999, "seed": 0, **options}
    assert is_right(hl.estimate(problem, observable, 0.5, **call), truth(problem, observable, 0.5))


@pytest.mark.usefixtures("all_long")
def test_a_sweep_a_gradient_and_a_rereading():
    found = hl.sweep(CHAIN, [ZEROS, OTHER], [0.5], shots=None)
    for (result,), observable in zip(found.estimates, [ZEROS, OTHER], strict=True):
        assert is_right(result, truth(CHAIN, observable, 0.5))
    assert len(result.experiment.circuits.measurement.bases) == 1

    def chain(field):
        return hl.models.dissipative_ising(4, field=field)

    up, down = (truth(chain(1 + step), ZEROS, 0.3).value for step in (1e-5, -1e-5))
    slope = hl.gradient(chain, 1.0, ZEROS, 0.3, shots=None, precision=0.05, method="statevector")
    assert is_right(slope._estimates[0], Truth((up - down) / 2e-5))

    plan = hl.plan(CHAIN, ZEROS, 0.5, shots=None)
    for other in OTHER, qml.Z(1):
        assert is_right(hl.combine(plan, hl.run(plan), other), truth(CHAIN, other, 0.5))


@pytest.mark.usefixtures("all_long")
def test_a_checkpoint_tells_bit_strings_apart(tmp_path):
    first, again = (hl.estimate(CHAIN, ZEROS, 0.2, checkpoint=tmp_path / "run") for _ in range(2))
    assert first.value == again.value
    with pytest.raises(hl.InputError, match="another plan"):
        hl.estimate(CHAIN, OTHER, 0.2, checkpoint=tmp_path / "run")


@given(st.integers(0, 2**32))
def test_the_spectral_range_holds_every_eigenvalue(seed):
    rng, terms = np.random.default_rng(seed), []
    for _ in range(rng.integers(1, 5)):
        *wires, last = rng.permutation(4).tolist() if rng.random() < 0.5 else range(4)
        word = rng.choice([qml.I, qml.X, qml.Z])(last)
        terms.append(rng.normal() * qml.Projector(rng.integers(0, 2, 3), wires) @ word)
    observable = qml.sum(*terms, rng.normal() * qml.X(0))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("hybrid_lchs.problem.projectors._MOST_WRITTEN_OUT", 2)
        operator = read_observable("O", observable, CHAIN.equation.register)
    matrix, (low, high) = qml.matrix(observable, range(4)), operator.spectral_range()
    np.testing.assert_allclose(operator.sparse.toarray(), matrix, atol=1e-12)
    np.testing.assert_allclose(operator.paulis.dense(), matrix, atol=1e-12)
    least, *_, greatest = np.linalg.eigvalsh(matrix)
    assert low - 1e-12 <= least <= greatest <= high + 1e-12


@pytest.mark.parametrize("sites", [17, 25, 100, pytest.param(1000, marks=pytest.mark.slow)])
def test_a_return_probability_is_planned_at_any_length(sites):
    problem, start = hl.models.dissipative_ising(sites), qml.Projector([0] * sites, range(sites))
    plan = hl.plan(problem, start, 0.2, scalable=True)
    assert (plan.certified, plan.meets_precision, plan.resources.qubits) == (True, True, sites + 1)
    assert len(plan.experiment.circuits.measurement.bases) == 1


@pytest.mark.slow
def test_thirty_separate_spins_return_as_the_closed_form_says():
    pytest.importorskip("quimb")
    sites, A = 30, np.array([[0, 0.3j], [0.3j, 0.02]])
    L, H = (qml.sum(*map(part, range(sites))) for part in (lambda w: qml.I(w) - qml.Z(w), qml.X))
    problem = hl.Problem.from_parts(0.01 * L, 0.3 * H, "0" * sites)
    call = {"shots": None, "precision": 0.02, "device": "default.tensor"}
    result = hl.estimate(problem, qml.Projector([0] * sites, range(sites)), 0.5, **call)
    u = expm(-0.5 * A)[:, 0]
    mean, size = abs(u[0]) ** (2 * sites), np.vdot(u, u).real ** sites
    assert is_right(result, Truth(mean, size, mean / size))


def test_what_needs_its_words_is_refused_by_name():
    with pytest.raises(hl.LimitError, match=r"projector on 30 wires\. mitigate=True"):
        hl.plan(hl.models.xxz(30), qml.Projector([0] * 30, range(30)), 0.1, mitigate=True)
    with pytest.raises(hl.InputError, match="not Hermitian"):
        hl.plan(hl.models.xxz(30), 1j * qml.Projector([0] * 30, range(30)), 0.1)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["projector-v5", "projector-v5-unfinished"])
def test_a_run_that_was_stored_with_its_projector_written_out_opens(name, tmp_path):
    stored = Path(__file__).parents[1] / "execution" / "stored" / f"{name}.jsonl"
    call = {"evolution": hl.Trotter(1), "precision": 0.3, "shots": 400, "seed": 0}
    problem, start = hl.models.dissipative_ising(17), qml.Projector([0] * 17, range(17))
    result = hl.estimate(problem, start, 0.1, checkpoint=shutil.copy(stored, tmp_path), **call)
    assert result.value == pytest.approx(0.8488048963474242, abs=1e-12)
