"""Circuits without classical help: what they cost, what they say, and that they are right."""

import lattices
import numpy as np
import pennylane as qml
import pytest
from checks import is_right
from systems import X, Z, holds

import hybrid_lchs as hl

SPRING = hl.Problem([[0, -1], [9, 0.4]], [1, 0])
CHAIN = hl.models.xxz(4)
# The most CNOTs a circuit, and the most shots.
COSTS = {
    lattices.ising: (400, 86_000),
    lattices.lossy_ising: (2000, 83_000),
    lattices.xxz: (2000, 88_000),
    lattices.hubbard: (3000, 25_000),
    lattices.cooling: (8000, 410_000),
    lattices.hatano_nelson: (8000, 1_700_000),
    lattices.open_ising: (2000, 280_000),
    lattices.ring: (2000, 85_000),
    lattices.ladder: (3000, 85_000),
    lattices.disordered: (2000, 85_000),
}


@pytest.mark.one_quick_case
@pytest.mark.parametrize("make", COSTS, ids=lambda make: make.__name__)
def test_lattices_are_shallow_certified_and_scalable(make):
    plan = hl.plan(*make(), scalable=True, seed=0)
    assert plan.certified
    assert plan.scalable
    assert plan.meets_precision
    assert plan.resources.two_qubit_gates <= COSTS[make][0]
    assert plan.resources.shots <= COSTS[make][1]


@pytest.mark.slow
@pytest.mark.parametrize("make", COSTS, ids=lambda make: make.__name__)
@pytest.mark.parametrize("steps", [None, "calibrate"])
@pytest.mark.exhaustive
def test_the_bias_of_a_lattice_plan_is_within_its_bound(make, steps):
    problem, question, t, precision = make()
    settings = {"precision": precision, "shots": None, "evolution": hl.Trotter(steps)}
    result = hl.estimate(problem, question, t, **settings)
    assert is_right(result, hl.exact(problem, question, t))
    assert result.meets_precision


def test_calibration_gives_the_xxz_chain_a_few_steps():
    plan = hl.plan(*lattices.xxz(), evolution=hl.Trotter("calibrate"), seed=0)
    assert plan.resources.two_qubit_gates <= 200
    assert (plan.certified, plan.scalable) == (False, False)


@pytest.mark.one_quick_case
@pytest.mark.parametrize("evolution", [hl.Trotter(order=4), hl.Trotter(order=2)])
def test_the_interval_covers(evolution):
    plan = hl.plan(CHAIN, qml.Z(1), 1.5, 0.05, evolution=evolution, scalable=True)
    wanted = hl.exact(CHAIN, qml.Z(1), 1.5)
    tallies = (hl.run(plan, method="statevector", seed=seed) for seed in range(60))
    assert np.mean([holds(hl.combine(plan, tally), wanted) for tally in tallies]) >= 0.93


@pytest.mark.parametrize(("order", "fitted"), [(None, 2), (2, 2), (4, 4)])
def test_a_number_of_steps_has_the_order_that_was_asked(order, fitted):
    problem = hl.models.dissipative_ising(2)
    coarse, fine = (
        hl.estimate(
            problem, qml.Z(0), precision=1e-10, shots=None, evolution=hl.Trotter(n, order=order)
        )
        for n in (4, 8)
    )
    assert np.log2(coarse.compare().error / fine.compare().error) == pytest.approx(fitted, abs=0.2)
    assert is_right(coarse)


def test_extrapolation_at_fourth_order_cancels_the_fourth_power():
    plain, extrapolated = (
        hl.estimate(
            CHAIN, qml.Z(1), 1, None, 1e-10, shots=None, evolution=hl.Trotter(3, True, x, 4)
        )
        for x in (False, True)
    )
    assert extrapolated.compare().error < plain.compare().error / 200


@pytest.mark.one_quick_case
@pytest.mark.parametrize(
    ("problem", "question", "settings"),
    [
        (CHAIN, hl.Linear("0011"), {}),
        (CHAIN, qml.X(1) @ qml.X(2), {"pairs": "all", "precision": 1e-2}),
        (hl.Problem(lattices.ising_energy(3) * (0.2 + 1j), "000", np.arange(8) / 20), qml.Z(0), {}),
        (lattices.open_ising(2)[0], qml.Z(0), {}),
        (CHAIN, qml.Z(1), {"precision": 1e-10}),
    ],
)
def test_every_question_is_right_at_fourth_order(problem, question, settings):
    settings = {"precision": 1e-3, "shots": None, "evolution": hl.Trotter(order=4), **settings}
    result = hl.estimate(problem, question, 0.7, **settings)
    assert is_right(result, hl.exact(problem, question, 0.7))
    assert result.meets_precision


@pytest.mark.slow
def test_a_gradient_takes_fourth_order_steps():
    def make(parameters):
        return hl.models.xxz(4, loss=parameters[0])

    arguments = make, [0.5], qml.Z(1), 1.0, 1e-3
    (plan,) = hl.plan_gradient(*arguments, scalable=True, shots=None)
    found = hl.gradient(*arguments, scalable=True, shots=None, method="statevector")
    assert "fourth order" in str(plan)
    assert found.scalable
    assert found.intervals[0, 0] <= found.exact()[0] <= found.intervals[0, 1]


def test_the_coherent_circuit_and_a_single_overlap_use_blocks():
    circuit = hl.coherent_circuit(CHAIN, 1.0, 1e-4)
    state = qml.QNode(
        lambda: circuit() or qml.state(), qml.device("lightning.qubit", circuit.wires)
    )
    error = circuit.normalization * circuit.post_select(state()) - hl.exact_state(CHAIN, 1.0)
    assert np.linalg.norm(error) <= circuit.error_bound <= 1e-4
    assert "exact blocks" in str(circuit)
    closed = hl.models.xxz(9, loss=0)
    overlap = hl.hadamard_test(closed, qml.Z(4), 1.0, 0.3, 0.5, max_gates=40_000)
    assert overlap == pytest.approx(hl.exact(closed, qml.Z(4), 1.0), abs=2e-7)


WIDE = qml.X(0) @ qml.X(1) @ qml.X(2) + qml.Z(0) @ qml.Y(1) + qml.Z(2) + qml.Y(0) + qml.X(1)


@pytest.mark.parametrize(
    ("problem", "observable", "settings", "cause"),
    [
        (CHAIN, qml.Z(0), {"evolution": hl.DenseUnitary()}, "dense unitaries"),
        (CHAIN, qml.Z(0), {"evolution": hl.Trotter("calibrate")}, "a calibration"),
        (SPRING, Z, {"evolution": hl.Trotter(), "rescale": "dense"}, "a dense change"),
        (CHAIN, qml.Z(0), {"evolution": hl.Trotter(), "rescale": "diagonal"}, "matrix of a Pauli"),
        (CHAIN, WIDE, {"evolution": hl.Trotter()}, "eigenvectors"),
    ],
)
def test_classical_help_is_named(problem, observable, settings, cause):
    plan = hl.plan(problem, observable, precision=0.1, **settings)
    result = hl.combine(plan, hl.run(plan, method="statevector"))
    for each in plan, result:
        assert each.scalable is False
        assert cause in str(each)


def test_scalable_keeps_a_grid_and_avoids_eigenvectors():
    grid = hl.models.advection_diffusion(256), np.diag(np.arange(256) > 127), 0.5
    default, scalable = (hl.plan(*grid, scalable=each, seed=0) for each in (False, True))
    assert default.scalable
    assert scalable.resources.two_qubit_gates == default.resources.two_qubit_gates < 1000
    sweep = hl.sweep(CHAIN, [WIDE], [0, 0.5], precision=0.3, scalable=True, seed=0)
    assert sweep.scalable


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"scalable": "yes"}, "give True or False"),
        ({"scalable": True, "evolution": hl.DenseUnitary()}, "scalable=True rules out"),
        ({"scalable": True, "evolution": hl.Trotter("calibrate")}, "scalable=True rules out"),
        ({"scalable": True, "rescale": "dense"}, "scalable=True rules out"),
        ({"evolution": hl.Trotter(order=4)}, "needs a constant A"),
    ],
)
def test_options_that_cannot_hold_are_refused(settings, message):
    with pytest.raises(hl.InputError, match=message):
        hl.plan(hl.Problem(lambda t: t * X, "0"), Z, **settings)


@pytest.mark.parametrize("order", [1, 3, 6, "4", True, 2.5])
def test_other_orders_are_refused(order):
    with pytest.raises(hl.InputError, match="give 2, 4 or None"):
        hl.Trotter(order=order)


@pytest.mark.parametrize(
    ("arguments", "settings", "remedy"),
    [
        (
            (hl.Problem(1j * X - 0.6 * Z, "0"), Z, 20),
            {"scalable": True},
            "scalable=False.*dense change",
        ),
        ((SPRING, Z, 10), {"rescale": None}, "rescale='auto'"),
        (
            (hl.models.advection_diffusion(256), np.eye(256), 9),
            {"evolution": hl.Trotter(), "rescale": None},
            "evolution=None",
        ),
        (
            (hl.Problem(1j * qml.X(0) - 0.6 * qml.Z(0), "0" * 5), qml.Z(0), 20),
            {"patch": None},
            "rescale='dense'",
        ),
    ],
)
def test_a_refusal_names_the_option_that_lifts_it(arguments, settings, remedy):
    with pytest.raises(hl.LimitError, match=f"There is a plan with {remedy}"):
        hl.plan(*arguments, **settings)


def test_a_checkpoint_with_classical_help_does_not_pass_for_scalable(tmp_path):
    call = {"precision": 0.3, "checkpoint": tmp_path / "run.jsonl"}
    assert not hl.estimate(SPRING, Z, 3, **call).scalable
    with pytest.raises(hl.InputError, match="scalable=True rules out"):
        hl.estimate(SPRING, Z, 3, scalable=True, **call)
