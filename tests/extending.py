"""How to add to the package: five complete examples, which need no change to it.

Run this file in an empty folder. `test_docs.py` does so.
"""

from dataclasses import dataclass, replace

import numpy as np
import pennylane as qml

import hybrid_lchs as hl
from hybrid_lchs.bounds.formulas import Formula
from hybrid_lchs.circuits.gates import Block, Gate, cnot
from hybrid_lchs.circuits.keyed import Circuits, Decoder, calibration_key
from hybrid_lchs.circuits.measurement import measurements
from hybrid_lchs.execution.settings import Settings
from hybrid_lchs.experiment.estimator import Estimator, Moments
from hybrid_lchs.experiment.experiment import Described, Description, Experiment, Purpose
from hybrid_lchs.experiment.weights import Weights
from hybrid_lchs.kernels.sampled import SampledKernel
from hybrid_lchs.mitigation.mitigation import KnownCircuit, with_calibrations
from hybrid_lchs.mitigation.zne import ZeroNoise
from hybrid_lchs.problem.reading import read_any_operator
from hybrid_lchs.questions.posing import pose_one
from hybrid_lchs.questions.question import Query, quadratic
from hybrid_lchs.results.recombination import recombined
from hybrid_lchs.results.run import pooled
from hybrid_lchs.running.driver import run_as_planned
from hybrid_lchs.sampling.distributions import Pairs

problem = hl.Problem.from_parts(L=0.2 * qml.Z(0), H=qml.X(0) + qml.Z(0) @ qml.Z(1), u0="00")

# A scheme.
#
# A scheme subclasses `Circuits`. This one has no rule and no nodes. It solves du/dt = −γ|1⟩⟨1|u by
# turning a second qubit where the first is 1, and counts only the shots in which that second qubit
# stays 0. Its experiment runs on any device, takes any mitigation, and is stored and loaded like
# any other.
#
# To offer a scheme to users, subclass `Blueprint`, as `planning/dilation/` does. Then give it a
# line in `planning/planner.py`, and its record in `recipes/blueprints.py`.


rate, t = 0.7, 1.0
decay = hl.Problem(np.diag([0, rate]), np.sqrt([0.5, 0.5]))
both_wires = hl.Problem(np.zeros((4, 4)), "00").equation
kept = [
    pose_one(np.kron(M, np.diag([1, 0])), both_wires, t) for M in (qml.X(0).matrix(), np.eye(2))
]


class OneRotation(Circuits):
    system_wires = 2
    measurement = measurements([each.operators[0].paulis for each in kept], importance=1.0)[0]

    def block(self, key):
        half = np.arccos(np.exp(-rate * t))
        turn = [Gate("RY", (1,), half), cnot(0, 1), Gate("RY", (1,), -half), cnot(0, 1)]
        return Block([Gate("RY", (0,), np.pi / 2), *turn, self.measurement.bases[key.basis].gates])

    def decoder(self, key):
        return Decoder(self.measurement.bases[key.basis].wires)


experiment = Experiment(
    OneRotation(),
    Weights(terms=Pairs(np.ones(1)), total=1.0),
    biases={"rounding": np.full(2, 1e-12)},
    answers=pose_one(qml.X(0), decay.equation, t).answers,
    purpose=Purpose(precision=0.05, confidence=0.999),
    planned_shots=50_000,
    origin=Described(Description(t, "one controlled rotation"), fingerprint="rotation"),
)
for name, each in {"plain": experiment, "zne": ZeroNoise((1, 3))(experiment)}.items():
    run_as_planned(each, Settings(seed=0, checkpoint=f"{name}.jsonl"))
    result = hl.load(f"{name}.jsonl")
    assert result.interval[0] < hl.exact(decay, qml.X(0), t) < result.interval[1]
print(result)

# A question.
#
# A `Query` is what the user writes, and it poses a `Question`. This one has two answers: the real
# and the imaginary part of u†Mu, for an M that is not Hermitian. `hl.sweep` gives a row for each of
# its `parts`. A question that is neither quadratic nor linear in u also needs a `Summation`.


@dataclass(frozen=True)
class ComplexMean(Query):
    M: object
    parts = ("real", "imaginary")

    @classmethod
    def posed(cls, queries, equation, last_time):
        ((name, query),) = queries.items()
        operator = read_any_operator(name, query.M, equation.register)
        return quadratic(equation, operator.hermitian_parts())


lower = (qml.X(0) + 1j * qml.Y(0)) / 2
found = hl.sweep(problem, {"coherence": ComplexMean(lower)}, [1.0], shots=None)
u = hl.exact_state(problem, 1.0)
wanted = np.vdot(u[:2], u[2:])
assert found.labels == ["coherence real", "coherence imaginary"]
assert np.allclose(found.values[:, 0], [wanted.real, wanted.imag], atol=0.01)

# A product formula.
#
# A `Formula` is a table of weights and a bound. The circuit, the window and the calibration follow
# from the weights, which may be negative. This is the first-order formula, with its simplest bound
# for a constant A: r steps err by at most (t‖kL + H‖₁)²/2r.


def first_order_bound(fitted, product, only_a):
    def error(nodes, start, stop, steps):
        curves = fitted.generator.dissipation, fitted.generator.hamiltonian
        L, H = (np.abs(curve.step_integrals(np.array([start, stop]))).sum() for curve in curves)
        return (np.abs(nodes) * L + H) ** 2 / (2 * steps)

    return error


class Lie(hl.Trotter):
    formulas = (Formula("Lie", order=1, sweeps=(1.0,), bound=first_order_bound),)


coarse, fine = (
    hl.estimate(problem, qml.Z(0), shots=None, evolution=Lie(n), precision=1e-6) for n in (40, 80)
)
assert coarse.compare().within_interval
assert 1.9 < coarse.compare().error / fine.compare().error < 2.1

# A mitigation.
#
# A mitigation maps an experiment to another. This one adds a calibration that measures how much of
# the ancilla's sign survives its readout, and an estimator that divides by that. To offer one to
# users, subclass `Mitigation`, give it a field in `Options`, and list its estimator in
# `storage/descriptions.py`.


IDLE = calibration_key(2)


class ContrastDivision(Estimator):
    def correct(self, circuits, keys, outcomes, moments):
        (counts,), shots = outcomes[IDLE].histograms, outcomes[IDLE].shots
        contrast = counts.amounts @ (1 - 2 * counts.outcomes) / shots
        stderr = np.sqrt((1 - contrast**2) / shots)
        uses_ancilla = np.array([circuits.decoder(key).has_ancilla for key in keys])
        gains = np.where(uses_ancilla, 1 / contrast, 1.0)
        # The table holds each circuit's means, and then two moments of second order.
        table = moments.table * gains[:, None, None] ** np.array([1, 2, 2])[:, None]
        shift = table[:, 0] * uses_ancilla[:, None] * stderr / contrast
        return Moments(table, np.array([*moments.shifts, shift]), moments.largest / contrast)


def with_contrast(experiment):
    ancilla = (experiment.circuits.system_wires,)
    idle = KnownCircuit(Block([Gate("RZ", ancilla, 0.0)]), ancilla)
    calibrated = with_calibrations(experiment, {IDLE: idle}, share=0.2, least_shots=100)
    return replace(calibrated, estimator=ContrastDivision())


def misread(measurement, **_):
    if 2 in measurement.wires:
        qml.BitFlip(0.2, 2)


noise = qml.NoiseModel({}, meas_map={qml.noise.meas_eq(qml.counts): misread})
plain = hl.plan(problem, qml.Z(0), confidence=0.999, seed=0).experiment
for each in plain, with_contrast(plain):
    result = recombined(pooled(each, run_as_planned(each, Settings(noise=noise, seed=0))), 0)
    assert result.compare().within_interval == (each is not plain)
print(result)

# A kernel.
#
# A kernel subclasses `SampledKernel` as a frozen dataclass, checks its parameters, and gives g(k).
# The base class finds a small grid, moves it to any window, certifies it and caches it.
#
# A kernel that is no sampled function subclasses `Kernel` and gives `design`. Then export it in
# `kernels/__init__.py`, and list it in `cli/inputs.py` and in `KERNELS` in
# `tests/kernels/test_families.py`. Outside this package, use `FromFunction` or `Rule`.


@dataclass(frozen=True)
class DoublePole(SampledKernel):
    """f(k)/(1 − ik), with f analytic below the real axis and f(−i) = 1/(2π)."""

    def _g(self, k):
        return 4 / (2 * np.pi * (1 + 1j * k) ** 2 * (1 - 1j * k))


assert DoublePole().rule(window=(0, 1), tolerance=1e-3).error_bound <= 1e-3
