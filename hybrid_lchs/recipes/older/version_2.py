"""The records of versions 1 and 2, which hold a hash where version 3 has sketches.

What this file hashes, and in which order, can never change. Nor can the draws of version 1.
"""

import hashlib
import json
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from hybrid_lchs.circuits.gates import Gate
from hybrid_lchs.circuits.measurement import Measurement
from hybrid_lchs.circuits.preparation import prepare
from hybrid_lchs.circuits.propagators import Propagator
from hybrid_lchs.circuits.selection import either
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.execution.tally import Tally
from hybrid_lchs.experiment.experiment import Record
from hybrid_lchs.kernels.rule import Rule
from hybrid_lchs.planning.budget import Budget
from hybrid_lchs.problem.states import State
from hybrid_lchs.sampling.distributions import heaviest, scatter
from hybrid_lchs.sampling.draws import Clusters, Draws, apportion, clustered_draws
from hybrid_lchs.sampling.sampler import Sampler

# The hash keeps this share of each array's largest entry.
_RESOLUTION = 2.0**-30
# The fewest shots of a circuit, and the fewest draws, in version 1.
_LEAST = 2


class FirstSampler(Sampler):
    """The sampler of version 1, which differs only under `max_circuits`."""

    def draw(self, shots: int | None, seed: int) -> Draws:
        if not self.needs_clusters(shots):
            return super().draw(shots, seed)
        table, cap, stratified = self.table, self.cap, self.stratified
        rng = np.random.default_rng(seed)
        if shots is not None:
            cap = int(min(cap, max(shots / 2, 1)))
        design = Clusters.best(heaviest(table, cap), max(cap, _LEAST), None)
        design = Clusters(design.cells, design.chances, cap - len(design.cells), shots)
        tail, counts = scatter(table, design.draws, stratified, rng, design.cells)
        weights = np.append(design.chances, design.grain * counts)
        spent = (
            apportion(shots, weights, _LEAST) if shots else np.zeros(len(weights), dtype=np.int64)
        )
        term = np.repeat(np.arange(len(tail)), counts)
        return clustered_draws(table, design, tail, term, 0 * term, spent, stratified)


def request_hash(budget: Budget) -> str:
    """The hash of the problem, the question, the time and the options that shape a plan."""
    return _hash(_request(budget))


def fingerprint(
    request: str, choices: Record, propagator: Propagator, measurement: Measurement
) -> str:
    """The hash that guards a record's choices, and what its circuits' keys mean."""
    return _hash([request, json.dumps(choices, sort_keys=True), *_layout(propagator, measurement)])


def uncounted_bias(budget: Budget) -> Array:
    """What these versions dropped from the user's inputs, and left out of their recorded bias."""
    equation = budget.fitted.equation
    times = [0.0] if equation.operator.is_constant else np.linspace(0, budget.t, 9).tolist()
    angle = budget.t * max(equation.operator.at(time).paulis_error for time in times)
    error = (math.expm1(min(angle, 100)) + equation.initial.error) * budget.size
    return np.asarray(budget.bias(error, 0) + budget.question.operator_bias(budget.size))


def unseen_change(budget: Budget) -> float:
    """About how far the answer could move through a change of the inputs that keeps the hash."""
    generator = budget.fitted.generator
    largest = np.abs(generator.angles(-1j, np.array([0.0, budget.t]))).max(initial=0)
    # One of A's coefficients may change by this much, and so may u₀ or O relative to their size.
    return float(2 * _RESOLUTION * (largest + 1) * budget.question.value_range(budget.size))


def progress_without_pilots(tallies: Sequence[Tally], times: list[float]) -> Record | None:
    """Return a ratio's progress as version 3 stores it, if its pilots are damaged.

    These versions do not say what the pilots found. Without a rescaling, a main run that has begun
    does not need that, so any size will do. Pilots that are whole can simply be replayed.
    """
    pilots = tallies[: -len(times)]
    if all(each.record and each.shots >= (each.record["design"]["shots"] or 0) for each in pilots):
        return None
    cost = [sum(each.shots for each in pilots), sum(each.circuits for each in pilots), len(pilots)]
    finished = [[1.0, None, *cost], *[[1.0, None, 0, 0, 0]] * (len(times) - 1)]
    return {"times": times, "finished": finished, "running": None}


def _request(budget: Budget) -> Iterator[Any]:
    options, fitted = budget.options, budget.fitted
    # A pilot's precision was in the user's units, as everything was.
    is_pilot = budget.question.goal.is_pilot
    precision = math.ldexp(options.precision, -budget.question.answers.exponent * is_pilot)
    yield from (budget.t, precision, options.confidence, options.zne or (1,))
    yield repr((options.shots, options.sampling, options.max_circuits))
    if options.mitigate_readout:
        yield "mitigate_readout"
    yield "None" if options.evolution is None else options.evolution.identity()
    if isinstance(options.kernel, Rule):
        yield from (options.kernel.nodes, options.kernel.weights, options.kernel.window)
    else:
        yield repr(options.kernel)
    generator, initial = fitted.generator, fitted.initial
    yield from (generator.qubits, generator.words.x, generator.words.z, initial.norm)
    for curve in generator.dissipation, generator.hamiltonian, fitted.source:
        yield "" if curve is None else curve.step_integrals(curve.mesh(0.0, budget.t, 2))
    yield from _state(initial)
    yield from _question(budget)
    if (bra := budget.question.bra) is not None:
        # Here the states' global phases count, and their gates leave those out.
        yield from _gates(
            either(bra, initial, initial.qubits).flat()
            if bra.operations + initial.operations
            else []
        )


def _question(budget: Budget) -> Iterator[Any]:
    question = budget.question
    for operator in question.operators:
        yield from (operator.paulis.x, operator.paulis.z, operator.paulis.coefficients)
    if question.bra is not None:
        yield from (question.bra.norm, *_state(question.bra))
    if identity := question.identity:
        yield from (question.offsets, identity["rate"], repr(identity["norm_squared"]))
    elif question.goal.is_pilot:
        yield "pilot"
    elif question.slope is not None:
        slope, weight = question.slope.generator, question.slope.weight
        shape = slope.angles(-1j, np.linspace(0.0, budget.t, 33)) / (weight or 1.0)
        yield from (slope.words.x, slope.words.z, np.round(shape, 5), f"{weight:.4e}")


def _state(state: State) -> Sequence[Any]:
    return _gates(prepare(state).flat()) if state.amplitudes is None else [state.amplitudes]


def _layout(propagator: Propagator, measurement: Measurement) -> Iterator[Any]:
    """What a circuit's key means, beyond the recorded choices."""
    yield from getattr(propagator.plain, "groups", ())
    for basis in measurement.bases:
        # An eigenbasis is free within equal eigenvalues, so its own gates are left out.
        yield from _gates(part for part in basis.gates.parts if isinstance(part, Gate))
        yield from (basis.wires, basis.diagonal.z, basis.diagonal.coefficients)


def _gates(gates: Iterable[Gate]) -> tuple[list[str], list[float]]:
    listed = list(gates)
    places = [" ".join(map(str, (gate.name, *gate.wires))) for gate in listed]
    return places, [float(gate.angle) for gate in listed]


def _hash(items: Iterable[Any]) -> str:
    """Floats count to nine digits of their array's largest, so rounding errors do not."""
    digest = hashlib.sha256()
    for item in items:
        values = np.asarray(item)
        if values.dtype.kind in "fc":
            size = float(np.abs(values).max(initial=0))
            parts = np.round(np.array([values.real, values.imag]) / (size or 1.0) / _RESOLUTION)
            digest.update(f"{size:.9e}".encode() + parts.astype("<i8").tobytes())
        else:
            digest.update(repr(values.tolist()).encode())
    return digest.hexdigest()
