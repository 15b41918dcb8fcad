"""Calibration by windows, and of fixed steps."""

import json

import lattices
import noisy
import numpy as np
import pennylane as qml
import pytest
from checks import is_right, truth_of
from lattices import chain, hop, impurity, ising_energy, number, total
from random_lattices import random_lattice
from replicas import simulated

import hybrid_lchs as hl
from hybrid_lchs.cli import main
from hybrid_lchs.planning.evolutions.calibration import Calibration

BY_WINDOWS = {"scalable": True, "patch": None}
CALIBRATE, IMPURITY = hl.Trotter("calibrate"), 0.45934


def true_errors(plan):
    """The steps' errors in each mean, from solving the whole lattice."""
    design = plan.design
    whole = Calibration(design.propagator.plain, design.budget)
    return whole(design.step_factors, design.terms.most_steps) / 1.02


def is_covered(plan, at_most=30):
    errors, allowances = true_errors(plan), plan.experiment.biases["evolution"]
    assert (errors <= allowances).all()
    assert allowances[0] <= at_most * errors[0]
    return True


def test_both_spellings_are_one_choice():
    assert hl.Trotter(calibrate=True) == CALIBRATE != hl.Trotter(4, calibrate=True)
    assert (CALIBRATE.steps, CALIBRATE.calibrate) == ("calibrate", True)
    assert hl.Trotter(4).identity() != hl.Trotter(4, calibrate=True).identity()
    with pytest.raises(hl.InputError, match="calibrate is 1; give True or False"):
        hl.Trotter(4, calibrate=1)


@pytest.mark.parametrize("shared", [True, False])
def test_fixed_steps_get_their_measured_error_as_the_bias(shared):
    problem, observable, t, _ = impurity(7)
    steps = hl.Trotter(4, shared, calibrate=True)
    result = hl.estimate(problem, observable, t, shots=None, precision=1e-4, evolution=steps)
    assert result.compare().error == pytest.approx(result.bias_bound, rel=0.04)
    assert is_right(result)
    assert not result.certified


def test_a_void_bound_says_so_and_names_the_option():
    notes = hl.plan(*impurity(), evolution=hl.Trotter(4)).to_dict()["notes"]
    assert any("is void" in each and "hl.Trotter(4, calibrate=True)" in each for each in notes)
    for steps in hl.Trotter(12), hl.Trotter(4, calibrate=True):
        assert "is void" not in str(hl.plan(*impurity(), evolution=steps))


def test_a_void_bound_of_a_gradient_names_no_option_that_it_lacks():
    def model(rate):
        return hl.Problem.from_parts(L=rate * number(0), H=ising_energy(4), u0="0000")

    (plan,) = hl.plan_gradient(model, 0.5, qml.Z(0), 2.0, evolution=hl.Trotter(2))
    assert "is void" in str(plan)
    assert "calibrate=" not in str(plan)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.one_quick_case
def test_every_number_is_right_on_random_lattices(seed):
    lattice, t = random_lattice(seed + 500, 12), 1.0
    truth = truth_of(lattice.solution(t), lattice.matrix(lattice.observable))
    options = {"shots": None, "evolution": CALIBRATE, "method": "statevector", **BY_WINDOWS}
    result = hl.estimate(lattice.problem, lattice.observable, t, **options)
    assert is_right(result, truth)
    assert (result.scalable, result.certified, result.meets_precision) == (True, False, True)


@pytest.mark.slow
def test_the_interval_covers():
    problem, observable, t, _ = lattices.xxz(12, t=2.0)
    plan = hl.plan(problem, observable, t, 0.03, evolution=CALIBRATE, **BY_WINDOWS)
    truth = hl.exact(problem, observable, t)
    held = [low <= truth <= high for low, high in (r.interval for r in simulated(plan, 200))]
    assert np.mean(held) >= 0.95


def test_the_allowance_sees_a_wave_that_arrives_from_beyond_the_observables_window():
    H = total(hop(i, j) for i, j in chain(14))
    problem = hl.Problem.from_parts(L=0.3 * number(13), H=H, u0="111" + "0" * 11)
    steps = hl.Trotter(14, calibrate=True)
    assert is_covered(hl.plan(problem, qml.Z(13), 9.0, evolution=steps, **BY_WINDOWS))


@pytest.mark.parametrize(
    "steps",
    [
        hl.Trotter(4, calibrate=True),
        hl.Trotter(3, extrapolate=True, calibrate=True),
        hl.Trotter(1, order=4, calibrate=True),
    ],
)
def test_the_allowance_covers_each_formula(steps):
    problem = lattices.uniform_loss(12)[0]
    assert is_covered(hl.plan(problem, qml.Z(6), evolution=steps, **BY_WINDOWS))


def test_windows_follow_the_strong_bonds():
    faint = total(1e-4 * qml.Z(i) @ qml.Z(j) for i in range(14) for j in range(i))
    H = faint + hop(13, 12) + hop(12, 0)
    problem = hl.Problem.from_parts(L=0.1 * number(0), H=H, u0="1" + "0" * 13)
    with pytest.raises(hl.InputError, match="strongly to over 6 others"):
        hl.plan(problem, qml.Z(0), evolution=CALIBRATE, **BY_WINDOWS)
    problem = hl.Problem.from_parts(
        L=0.1 * number(0), H=H + 0.1 * ising_energy(14), u0="1" + "0" * 13
    )
    assert is_covered(
        hl.plan(problem, qml.Z(0), evolution=hl.Trotter(2, calibrate=True), **BY_WINDOWS)
    )


def test_the_allowance_covers_a_sum_over_all_sites_from_a_vector():
    rng = np.random.default_rng(0)
    u0 = np.kron(rng.normal(size=4), np.eye(1, 1024, 341)[0])
    problem = hl.Problem.from_parts(L=0.3 * number(0), H=ising_energy(12), u0=u0)
    steps, observable = hl.Trotter(5, calibrate=True), total(map(qml.Z, range(12)))
    plan = hl.plan(problem, observable, precision=1.0, evolution=steps, **BY_WINDOWS)
    # The sites' errors have both signs, and their sizes are added.
    assert is_covered(plan, at_most=100)


def test_the_allowance_covers_a_chain_that_is_rescaled():
    problem = lattices.asymmetric_chain(12, "000000111111", 0.2)
    steps = hl.Trotter(4, calibrate=True)
    plan = hl.plan(problem, number(5), 1.5, 0.1, evolution=steps, **BY_WINDOWS)
    assert "rescaled" in str(plan)
    assert is_covered(plan)


@pytest.mark.slow
def test_the_allowance_covers_a_driven_chain():
    steady = (0.3 * number(5) + 1j * total(qml.Z(i) @ qml.Z(j) for i, j in chain(12))).pauli_rep
    drive = total(map(qml.X, range(12))).pauli_rep
    problem = hl.Problem(lambda s: steady + 1j * float(np.cos(2 * s)) * drive, "0" * 12)
    assert is_covered(
        hl.plan(problem, qml.Z(5), evolution=hl.Trotter(3, calibrate=True), **BY_WINDOWS)
    )


@pytest.mark.slow
def test_a_lattice_whose_patch_is_too_large_to_solve_takes_far_fewer_gates():
    case = lattices.far_loss(100, t=6.0)
    proved, measured = hl.plan(*case, scalable=True), hl.plan(*case, evolution=CALIBRATE)
    assert measured.resources.two_qubit_gates <= 0.45 * proved.resources.two_qubit_gates
    assert (measured.scalable, measured.certified, measured.meets_precision) == (True, False, True)


@pytest.mark.parametrize(
    ("problem", "observable", "steps", "cause"),
    [
        (hl.Problem(np.diag([0.1, 0.5j]), "0"), np.eye(2), CALIBRATE, "A is a matrix"),
        (hl.Problem(1j * qml.X(0), "0", [1, 0]), qml.Z(0), CALIBRATE, "there is a source"),
        (impurity(5)[0], hl.Linear("00000"), CALIBRATE, "the question is Re v†u"),
        (impurity(5)[0], qml.Z(0), hl.Trotter("calibrate", shared=False), "shared is False"),
        (impurity(13)[0], qml.prod(*map(qml.Z, range(13))), CALIBRATE, "over 10 wires"),
        (hl.Problem(1j * qml.prod(*map(qml.X, range(5))), "0" * 5), qml.Z(0), CALIBRATE, "over 4"),
    ],
)
def test_what_windows_cannot_do_is_refused_by_name(problem, observable, steps, cause):
    with pytest.raises(hl.InputError, match=f"{cause}.*scalable=True rules out"):
        hl.plan(problem, observable, evolution=steps, scalable=True)


def test_a_large_problem_that_windows_cannot_do_is_refused():
    with pytest.raises(hl.LimitError, match=r"Re v†u.*2\^31 amplitudes"):
        hl.plan(impurity(31)[0], hl.Linear("0" * 31), evolution=CALIBRATE)
    ghz = [qml.H(0), *map(qml.CNOT, chain(31))]
    problem = hl.Problem.from_parts(L=0.5 * number(30), H=ising_energy(31), u0=ghz)
    with pytest.raises(hl.LimitError, match="needs a u0 that is local"):
        hl.plan(problem, qml.Z(30), evolution=CALIBRATE)


def test_the_command_line_calibrates_fixed_steps(capsys):
    arguments = ["--hamiltonian", "Z0 Z1 + X0 + X1", "--u0", "00", "--observable", "Z0"]
    assert main(["plan", *arguments, "--steps", "2", "--calibrate", "--json"]) == 0
    assert "calibrate=True" in json.loads(capsys.readouterr().out)["options"]["evolution"]


@pytest.mark.slow
def test_a_hundred_sites_run_on_a_fake_device():
    device, steps = noisy.fake("FakeJakartaV2"), hl.Trotter(4, calibrate=True)
    result = hl.estimate(*impurity()[:3], device, 0.15, evolution=steps, mitigate=True, seed=0)
    assert result.interval[0] < IMPURITY < result.interval[1] < result.interval[0] + 0.6
