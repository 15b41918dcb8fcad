"""Patches as users meet them: their cost, their answers, and what they say of themselves."""

import json

import lattices
import numpy as np
import pennylane as qml
import pytest
from checks import Truth, is_right, truth_of
from lattices import chain, impurity, ising_energy, number, total
from random_lattices import random_lattice
from replicas import simulated
from scipy.integrate import solve_ivp

import hybrid_lchs as hl
from hybrid_lchs.cli import main

SURE = {"confidence": 0.9999, "seed": 0}
# From SciPy, on 13 to 16 sites, where the answers have stopped changing in these digits.
IMPURITY, UNIFORM_LOSS = 0.45934, 0.54118
HOPS = total(lattices.hop(i, j) for i, j in chain(10))


def solved(case, observable=None):
    """The truth for a lattice that is small enough to solve."""
    problem, own, t, _ = case
    matrix = qml.matrix(own if observable is None else observable, range(problem.qubits))
    return truth_of(hl.exact_state(problem, t), matrix)


@pytest.mark.parametrize(
    ("name", "qubits", "cnots"),
    [
        ("impurity", 14, 650),
        ("leaky end", 15, 1000),
        ("far loss", 45, 4500),
        ("square impurity", 26, 2500),
    ],
)
@pytest.mark.parametrize("tenfold", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_cost_follows_the_question(name, qubits, cnots, tenfold):
    make, *sizes = lattices.LARGE[name]
    plan = hl.plan(*make(sizes[tenfold]), scalable=True)
    assert (plan.certified, plan.scalable, plan.meets_precision) == (True, True, True)
    assert plan.resources.qubits == len(plan.wires) + 1 <= qubits
    assert plan.resources.two_qubit_gates <= cnots


def test_a_thousand_sites_run_on_the_default_device_and_compare_with_a_larger_patch():
    result = hl.estimate(*impurity(1001)[:3], **SURE)
    assert is_right(result, solved(impurity(11)))
    assert result.certified
    assert result.compare().exact == pytest.approx(IMPURITY, abs=2e-5)
    assert "a larger patch, of 13 of its 1,001 wires" in str(result.compare())
    assert "a patch of 9 of the 1,001 wires" in result.notes[0]


def test_a_lattice_that_can_be_solved_is_compared_whole():
    result = hl.estimate(*impurity(13)[:3], **SURE)
    assert result.to_dict()["qubits"] < 14
    assert result.compare().exact == pytest.approx(hl.exact(*impurity(13)[:3]), abs=1e-14)
    assert "patch" not in str(result.compare())


def test_the_plan_names_the_users_wires_and_its_tapes_fit_them():
    names = [f"s{n}" for n in range(21)]
    H = total([qml.Z(names[i]) @ qml.Z(names[j]) for i, j in chain(21)] + list(map(qml.X, names)))
    problem = hl.Problem.from_parts(L=0.5 * number("s10"), H=H, u0="0" * 21, wires=names)
    plan = hl.plan(problem, qml.Z("s10"), 0.3)
    assert plan.wires == ("s8", "s9", "s10", "s11", "s12") == tuple(plan.to_dict()["wires"])
    assert "s8, s9, s10, s11, s12" in str(plan)
    assert "patch bias" in str(plan)
    assert set().union(*(tape.wires for tape in plan.tapes())) == set(range(plan.resources.qubits))
    assert hl.plan(problem, qml.Z("s10"), 0.3, patch=None).wires == problem.wires
    assert "46 to 54" in str(hl.plan(*impurity()))


def test_the_device_and_the_memory_go_by_the_patch():
    device = qml.device("default.qubit", wires=10)
    assert hl.plan(*impurity()).on(device).shots
    with pytest.raises(hl.LimitError, match="102 qubits"):
        hl.estimate(*impurity()[:3], patch=None)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.one_quick_case
def test_every_number_is_right_on_random_lattices_at_loose_precisions(seed):
    lattice, t = random_lattice(seed, 12, loss=["one site", "gain", "a bond"][seed % 3]), 0.25
    u, matrix = lattice.solution(t), lattice.matrix(lattice.observable)
    for is_ratio in False, True:
        asked = hl.Normalized(lattice.observable, 0.5) if is_ratio else lattice.observable
        result = hl.estimate(lattice.problem, asked, t, precision=0.2, scalable=True, **SURE)
        assert is_right(result, truth_of(u, matrix, is_ratio))
        assert result.certified


def test_the_interval_covers():
    case = impurity(11, t=0.7)
    plan, truth = hl.plan(*case[:3], precision=0.05), solved(case).value
    assert plan.experiment.biases["patch"][0] > 5e-4
    held = [low <= truth <= high for low, high in (r.interval for r in simulated(plan, 200))]
    assert np.mean(held) >= 0.95


def test_loss_far_from_the_observable_still_counts():
    problem = hl.Problem.from_parts(L=0.5 * number(39), H=ising_energy(40), u0="0" * 39 + "1")
    result = hl.estimate(problem, qml.Z(3), 0.4, **SURE)
    short = hl.Problem.from_parts(L=0.5 * number(11), H=ising_energy(12), u0="0" * 11 + "1")
    truth = solved((short, qml.Z(3), 0.4, None))
    assert truth.norm_squared < 0.75
    assert is_right(result, truth)
    assert result.compare().exact == pytest.approx(truth.value, abs=1e-4)


def test_a_ratio_leaves_out_far_loss_and_says_that_its_norm_is_not_measured(tmp_path):
    problem, observable, t, _ = lattices.far_loss()
    assert hl.plan(problem, hl.Normalized(observable, 0.3), t, scalable=True).resources.qubits <= 22
    path = tmp_path / "run.jsonl"
    result = hl.estimate(problem, hl.Normalized(observable), 0.4, checkpoint=path, **SURE)
    wanted = solved(lattices.far_loss(12, 0.4)).normalized
    for each in result, hl.load(path):
        assert is_right(each, Truth(wanted, None, wanted))
        assert each.certified
        assert "not measured" in str(each.norm_squared)
    assert result.compare().exact == pytest.approx(wanted, abs=1e-4)


def test_a_ratio_keeps_far_loss_that_u0_entangles_with_the_observable():
    ghz = [qml.H(0), *(qml.CNOT(bond) for bond in chain(9))]
    for evolution in None, hl.Trotter("calibrate"):
        problem = hl.Problem(number(8) + 0.01j * ising_energy(9), ghz)
        result = hl.estimate(problem, hl.Normalized(qml.Z(0)), shots=None, evolution=evolution)
        assert is_right(result)
        assert result.value > 0.7


def test_a_local_circuit_is_cut_down_to_its_past():
    def case(n):
        cluster = [*map(qml.H, range(n)), *map(qml.CZ, chain(n)), qml.RY(0.4, n // 2)]
        problem = hl.Problem.from_parts(L=0.5 * number(n // 2), H=ising_energy(n), u0=cluster)
        return problem, qml.Z(n // 2 - 1) @ qml.X(n // 2) @ qml.Z(n // 2 + 1), 0.3, None

    result = hl.estimate(*case(201)[:3], **SURE)
    assert is_right(result, solved(case(11)))
    assert result.to_dict()["qubits"] <= 10


@pytest.mark.parametrize("work_wire", [0, 4])
def test_the_work_wires_of_a_gate_are_in_its_past(work_wire):
    gate = qml.MultiControlledX([6, 7, 8, 9], work_wires=[work_wire], work_wire_type="zeroed")
    H = total(lattices.hop(i, j) for i, j in chain(10))
    for last in gate, qml.adjoint(gate):
        problem = hl.Problem.from_parts(L=0.3 * number(9), H=H, u0=[*map(qml.X, range(5, 9)), last])
        assert is_right(hl.estimate(problem, qml.Z(9), 0.5, precision=0.02, shots=None))


def test_a_weak_bond_is_cut_first():
    H = ising_energy(12) - (1 - 1e-5) * qml.Z(2) @ qml.Z(3)
    problem = hl.Problem.from_parts(L=0.5 * number(0), H=H, u0="0" * 12)
    assert hl.plan(problem, qml.Z(1), 1.0).wires == (0, 1, 2)


def test_terms_that_join_every_wire_leave_no_patch():
    H = total(qml.Z(i) @ qml.Z(j) for i in range(8) for j in range(i)) + ising_energy(8)
    assert len(hl.plan(hl.Problem(1j * H, "0" * 8), qml.Z(0)).wires) == 8


def test_a_sweep_and_a_profile_are_right():
    problem, times = impurity(61)[0], [0.0, 0.3, 0.6]
    found = hl.sweep(problem, [qml.Z(30), qml.X(31)], times, precision=0.02, **SURE)
    for row, observable in zip(found.estimates, [qml.Z(5), qml.X(6)], strict=True):
        for estimate, t in zip(row, times, strict=True):
            assert is_right(estimate, solved(impurity(11, t), observable))
    assert (np.abs(found.exact() - found.values) < 0.02).all()
    points = hl.profile(problem, 0.6, wires=[31, 30], precision=0.02, **SURE)
    chances = np.abs(hl.exact_state(impurity(11)[0], 0.6)).reshape(32, 2, 2, 16) ** 2
    wanted = chances.sum(axis=(0, 3)).T.ravel()
    np.testing.assert_allclose(points.exact(), wanted, atol=1e-4)
    assert ((points.intervals[:, 0] < wanted) & (wanted < points.intervals[:, 1])).all()


@pytest.mark.parametrize("is_ratio", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_gradients_by_a_rate_and_by_a_field_on_every_site_are_right(is_ratio):
    def model(n):
        fields, energy = total(map(qml.X, range(n))), ising_energy(n)
        return lambda x: hl.Problem(x[0] * number(n // 2) + 1j * (energy + x[1] * fields), "0" * n)

    def asked(n):
        return hl.Normalized(qml.Z(n // 2)) if is_ratio else qml.Z(n // 2)

    at, step = np.array([0.5, 0.1]), 1e-4
    found = hl.gradient(model(41), at, asked(41), 0.3, precision=0.01, shots=None)
    ends = [
        [hl.exact(model(9)(at + s * e), asked(9), 0.3) for s in (step, -step)] for e in np.eye(2)
    ]
    wanted = np.array(ends) @ [1, -1] / (2 * step)
    assert ((found.intervals[:, 0] < wanted) & (wanted < found.intervals[:, 1])).all()
    assert found.meets_precision
    assert found.to_dict()["qubits"] <= 10
    np.testing.assert_allclose(found.exact(), wanted, atol=1e-4)


def test_a_driven_lattice_gets_a_patch():
    def parts(n):
        bonds = total(qml.Z(i) @ qml.Z(j) for i, j in chain(n))
        return [
            each.pauli_rep
            for each in (0.5 * number(n // 2) + 1j * bonds, total(map(qml.X, range(n))))
        ]

    steady, drive = parts(31)
    problem = hl.Problem(lambda s: steady + 1j * float(np.cos(3 * s)) * drive, "0" * 31)
    result = hl.estimate(problem, qml.Z(15), 0.5, precision=0.02, **SURE)
    A, B = (each.to_mat(range(9), format="csr") for each in parts(9))
    start = np.eye(1, 512, dtype=complex)[0]
    u = solve_ivp(lambda s, u: -(A + 1j * np.cos(3 * s) * B) @ u, (0, 0.5), start, rtol=1e-9).y[
        :, -1
    ]
    assert is_right(result, truth_of(u, qml.matrix(qml.Z(4), range(9))))
    assert result.to_dict()["qubits"] <= 8
    assert not result.certified


def test_a_long_projector_keeps_its_own_wires():
    problem = hl.Problem.from_parts(L=0.5 * number(30), H=ising_energy(60), u0="0" * 60)
    plan = hl.plan(problem, qml.Projector([0] * 20, range(20, 40)), 0.1)
    assert set(range(20, 40)) < set(plan.wires) < set(range(15, 45))


def test_another_observable_is_read_with_a_patch_bias_of_its_own():
    plan = hl.plan(impurity()[0], qml.Z(50) @ qml.Z(51), 0.6, **SURE)
    tally = hl.run(plan, seed=0)
    other = hl.combine(plan, tally, qml.Z(51))
    assert is_right(other, solved(impurity(11, 0.6), qml.Z(6)))
    assert other.reading.biases["patch"] < hl.combine(plan, tally).reading.biases["patch"]
    with pytest.raises(hl.InputError, match="patch leaves out"):
        hl.combine(plan, tally, qml.Z(3))
    with pytest.raises(hl.InputError, match=r"It needs X\(50\)"):
        hl.combine(plan, tally, qml.X(50))


def test_a_run_that_leaves_out_loss_gives_only_ratios():
    problem, observable, _, _ = lattices.far_loss(40)
    plan = hl.plan(problem, hl.Normalized(observable, 0.5), 0.2, 0.1)
    with pytest.raises(hl.InputError, match="only ratios"):
        hl.combine(plan, hl.run(plan), observable)


@pytest.mark.parametrize(
    "change",
    [
        {"L": 0.5 * number(10) + number(0)},
        {"H": ising_energy(21) + 5 * qml.Z(7) @ qml.Z(8)},
        {"u0": "1" + "0" * 20},
        {"patch": None},
    ],
)
def test_a_checkpoint_is_refused_if_anything_outside_its_patch_differs(change, tmp_path):
    def call(L=0.5 * number(10), H=ising_energy(21), u0="0" * 21, patch="auto"):  # noqa: B008
        problem, path = hl.Problem.from_parts(L=L, H=H, u0=u0), tmp_path / "run.jsonl"
        return hl.estimate(problem, qml.Z(10), 0.3, precision=0.1, patch=patch, checkpoint=path)

    assert call().interval == call().interval
    with pytest.raises(hl.InputError, match="another plan"):
        call(**change)


def test_a_wrong_option_is_refused():
    with pytest.raises(hl.InputError, match="patch is False; give 'auto', or None"):
        hl.plan(*impurity(5), patch=False)


@pytest.mark.parametrize(("flags", "wires"), [([], 4), (["--patch", "none"], 9)])
def test_the_command_line_takes_the_option(flags, wires, capsys):
    H = " + ".join([*(f"Z{i} Z{j}" for i, j in chain(9)), *(f"X{i}" for i in range(9))])
    arguments = ["--hamiltonian", H, "--u0", "0" * 9, "--observable", "Z0", "--time", "0.7"]
    assert main(["plan", *arguments, "--json", *flags]) == 0
    assert json.loads(capsys.readouterr().out)["wires"] == list(range(wires))


def test_the_command_line_compares_with_a_larger_patch(capsys):
    H = " + ".join([*(f"Z{i} Z{j}" for i, j in chain(40)), *(f"X{i}" for i in range(40))])
    arguments = [
        "estimate",
        "--hamiltonian",
        H,
        "--u0",
        "0" * 40,
        "--observable",
        "Z0",
        "--compare",
    ]
    assert main(arguments) == 0
    assert "a larger patch" in capsys.readouterr().out
    assert main([*arguments, "--patch", "none"]) == 2
    assert "--compare needs vectors" in capsys.readouterr().err


@pytest.mark.parametrize("n", [101, pytest.param(1001, marks=pytest.mark.slow)])
def test_calibration_gives_a_patch_to_a_ratio_with_loss_on_every_site(n):
    options = {"evolution": hl.Trotter("calibrate"), "scalable": True, "seed": 0}
    result = hl.estimate(*lattices.uniform_loss(n)[:3], **options)
    assert is_right(result, Truth(UNIFORM_LOSS, None, UNIFORM_LOSS))
    assert result.shots <= 1e6
    assert (result.scalable, result.certified, result.meets_precision) == (True, False, True)


@pytest.mark.parametrize(
    ("L", "H", "u0", "t"),
    [
        (number(9), HOPS, [qml.H(1), qml.CNOT([1, 9])], 0.6),
        (-HOPS, 0.1 * qml.Z(0), "0011111000", 0.8),
        (-total(qml.Z(i) @ qml.Z(j) for i, j in chain(10)), 0, list(map(qml.H, range(9))), 0.6),
    ],
    ids=["entangled with a neighbour", "a wave through L", "cooling towards a pinned spin"],
)
def test_a_calibrated_patch_keeps_far_loss_that_acts_at_once(L, H, u0, t):
    problem = hl.Problem.from_parts(L=L, H=H, u0=u0, wires=10)
    steps = hl.Trotter(8, shared=True, calibrate=True)
    options = {"shots": None, "method": "statevector", "evolution": steps}
    asked = hl.Normalized(qml.Z(0), np.linalg.norm(hl.exact_state(problem, t)) ** 2 / 2)
    assert is_right(hl.estimate(problem, asked, t, precision=0.1, **options))


def test_a_larger_patch_takes_in_loss_that_it_becomes_entangled_with():
    def problem(n):
        H = total(lattices.hop(i, j) for i, j in chain(n))
        return hl.Problem.from_parts(L=number(n - 1), H=H, u0=[qml.H(1), qml.CNOT([1, n - 1])])

    asked = hl.Normalized(qml.Z(0))
    result = hl.estimate(problem(40), asked, 0.6, shots=None, evolution=hl.Trotter("calibrate"))
    assert result.compare().exact == pytest.approx(hl.exact(problem(12), asked, 0.6), abs=1e-4)
    assert result.compare().within_interval


def test_a_calibrated_patch_waits_for_a_wave_from_afar():
    """Near O nothing moves on any small patch, so the ratios seem settled."""
    H = total(lattices.hop(i, j) for i, j in chain(40))
    L = total(0.01 * number(i) for i in range(40))
    problem = hl.Problem.from_parts(L=L, H=H, u0="1" * 10 + "0" * 30)
    plan = hl.plan(
        problem, hl.Normalized(qml.Z(20), 0.05), 8.0, 0.05, evolution=hl.Trotter(20, calibrate=True)
    )
    assert 9 in plan.wires
