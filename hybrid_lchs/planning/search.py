"""Makes plans: compares the ways to evolve and to measure, and takes the cheapest."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from hybrid_lchs.algebra.paulis import weight
from hybrid_lchs.arrays import Array, one_blas_thread
from hybrid_lchs.circuits.measurement import Measurement
from hybrid_lchs.errors import LimitError, UnreachableError, nearest_miss
from hybrid_lchs.planning.budget import FIT_SHARE, Observables, Task
from hybrid_lchs.planning.choice import SchemeMaker, expand, trotter_schemes
from hybrid_lchs.planning.design import Experiment, sampler_for, scale_of
from hybrid_lchs.planning.evolutions.evolution import MOST_DENSE_QUBITS, DenseUnitary, Trotter
from hybrid_lchs.planning.evolutions.stepping import Dense
from hybrid_lchs.planning.expansion import Expansion
from hybrid_lchs.planning.options import Options
from hybrid_lchs.problem.equation import System
from hybrid_lchs.problem.fitted import Dynamics
from hybrid_lchs.problem.operators import Operator
from hybrid_lchs.sampling.distributions import Pairs

_FIT_TOLERANCES = (1e-6, 1e-11)
_TYPICAL_STEPS = 100
_FEW_TERMS = 1000
_ROTATION_COST = 1e-3
_LEAN_L1 = 1.25


class _Candidate(NamedTuple):
    """`miss` is 0 if the bias leaves room within the precision, and else the bias."""

    miss: float
    cost: float
    cnots: float
    experiment: Experiment


def design(
    system: System, operators: Sequence[Operator], times: Sequence[float], options: Options
) -> list[Experiment]:
    """The cheapest experiment for each time."""
    with one_blas_thread():
        observables = Observables(operators)
        for tolerance in _FIT_TOLERANCES:
            dynamics = Dynamics(system, times, tolerance)
            tasks = [Task(dynamics, observables, t, options, len(times) > 1) for t in times]
            if dynamics.is_constant or all(t.fit_error <= t.state_error(FIT_SHARE) for t in tasks):
                break
        return [_cheapest(task) for task in tasks]


def _cheapest(task: Task) -> Experiment:
    candidates: list[_Candidate] = []
    refusals: list[LimitError | UnreachableError] = []
    for scheme in _schemes(task, candidates):
        try:
            expansion = expand(task, scheme)
        except (LimitError, UnreachableError) as refusal:
            refusals.append(refusal)
            continue
        for way in range(len(task.observables.ways)):
            try:
                candidates.append(_priced(task, expansion, way))
            except LimitError as refusal:
                refusals.append(refusal)
    if not candidates:
        raise nearest_miss(refusals)
    return min(candidates, key=lambda candidate: candidate[:2]).experiment


def _schemes(task: Task, so_far: Sequence[_Candidate]) -> Iterator[SchemeMaker]:
    """The schemes that could win, given the candidates found `so_far`."""
    evolution, generator = task.options.evolution, task.dynamics.generator
    if isinstance(evolution, DenseUnitary):
        yield Dense
        return
    # One Trotter step needs a CNOT for each word on two wires, the ancilla included.
    wires = weight(generator.words.x | generator.words.z)
    entangling = np.sum(wires > 1) + np.sum(generator.dissipative & (wires > 0))
    least_cnots = int(entangling) if task.t else 0
    unstructured = _TYPICAL_STEPS * least_cnots > 4**generator.qubits
    if evolution is None and (generator.qubits <= MOST_DENSE_QUBITS or unstructured):
        yield Dense
    if not any(not found.miss and found.cnots < least_cnots for found in so_far):
        if least_cnots <= task.options.max_gates or len(wires) <= _FEW_TERMS:
            yield from trotter_schemes(task, evolution or Trotter())
        elif not so_far:
            # Grouping so many terms would take long, only to refuse them.
            task.options.require_gates(least_cnots, f"A has {len(wires):,} Pauli terms")


def _priced(task: Task, expansion: Expansion, way: int) -> _Candidate:
    options, measurement = task.options, task.observables.ways[way]
    sampler = sampler_for(expansion, measurement, options)
    cnots, gates = _typical_counts(task, expansion, measurement, Pairs(expansion.sizes).marginal)
    ranges = scale_of(expansion, options) * measurement.largest_values
    if not np.isfinite(ranges).all():
        raise LimitError("u†Ou may pass the largest float. Scale u0 or the observable down.")
    biases = {**expansion.biases, "rounding": expansion.rounding(gates) * ranges}
    bias = sum(biases.values(), np.zeros(len(ranges)))[:-1]
    # Where fixed steps leave almost no room, more shots would buy nothing.
    fits = bias.max() <= (1 if options.shots is None else 0.9) * task.precision
    room = task.precision - bias if fits else np.full(len(bias), 0.7 * task.precision)

    shots = None
    runs = float(sampler.most_terms(None))
    if options.shots is not None:
        half_width = float((room / np.maximum(ranges[:-1], 1e-100 * task.precision)).min())
        runs = sampler.shots_needed(half_width * (1 - 1e-9), options.confidence)
        if options.shots == "auto":
            _require_shots(task, expansion, runs, ranges[:-1].max())
        shots = options.shots if isinstance(options.shots, int) else math.ceil(runs)
    experiment = Experiment(task, expansion, way, shots, biases, int(gates) + 1)
    cost = runs * (cnots + _ROTATION_COST * (gates + 1))
    return _Candidate(0.0 if fits else float(bias.max()), cost, cnots, experiment)


def _require_shots(task: Task, expansion: Expansion, shots: float, value_range: float) -> None:
    options, rule, remedies = task.options, expansion.rule, task.shots_remedies
    if options.kernel is not None and rule.l1_norm > _LEAN_L1 * math.exp(-rule.window[0]):
        remedies.append("use the default kernel")
    if len(options.folds) > 1:
        remedies.append("leave zne off")
    cause = f"{task.shots_cause(value_range)}, with ‖c‖₁ = {rule.l1_norm:.3g}"
    options.require_shots(shots, cause, remedies)


def _typical_counts(
    task: Task, expansion: Expansion, way: Measurement, probabilities: Array
) -> tuple[float, float]:
    """About how many CNOTs and gates a shot takes."""
    if not expansion.branches:
        return 0.0, 0.0
    steps = np.array([branch.steps for branch in expansion.branches])
    order = np.argsort(steps)
    # A pair takes the larger of its two step counts.
    mean_steps = steps[order] @ np.diff(np.cumsum(probabilities[order]) ** 2, prepend=0)
    sides, same_start = min(len(steps), 2), len(task.origins) == 1
    skeleton = partial(expansion.propagator.skeleton, sides, same_start)
    cnots, gates = skeleton(max(round(mean_steps), 1)).counts
    vectors = [origin.state.amplitudes for origin in task.origins]
    preparation = max(np.count_nonzero(v) - 1 if v is not None else 0 for v in vectors)
    return cnots + way.mean_cnots + preparation, gates + 2 * (way.mean_cnots + preparation)
