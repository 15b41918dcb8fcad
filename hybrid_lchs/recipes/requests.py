"""What a stored run was asked, and whether a later call asks the same.

Options and kinds must be equal, and are hashed. Numbers may differ by rounding, so they are
sketched, and what their difference can do to the answer is added to the bias.

A function of time is compared through its integrals from 0 to each of 4,096 times, each breakpoint
and 64 times between any two breakpoints, mixed by 8 such projections. Suppose that all those
integrals change by at most δ. Integrating by parts shows that u then moves by δ(1 + 2∫‖A‖) times
its bound. Between the times this is an estimate, like every bound for such functions.

A change is accepted if last digits explain it, or the error of the polynomials that stand for a
function. It is also accepted if it is below 10⁻⁹ of its input, and moves the answer by under a
thousandth of the precision. Its effect is then added to the bias.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from hybrid_lchs.algebra.curves import Curve
from hybrid_lchs.circuits.gates import Gate
from hybrid_lchs.circuits.preparation import prepare
from hybrid_lchs.circuits.selection import either
from hybrid_lchs.common.arrays import EPSILON, Array
from hybrid_lchs.experiment.experiment import Record
from hybrid_lchs.kernels.rule import Rule
from hybrid_lchs.planning.budget import Budget
from hybrid_lchs.planning.patches.biases import Surroundings
from hybrid_lchs.planning.projections.setting import probes_as_asked
from hybrid_lchs.problem.fitted import FittedEquation
from hybrid_lchs.problem.generator import Generator
from hybrid_lchs.problem.operators import Operator
from hybrid_lchs.problem.states import State
from hybrid_lchs.questions.initial_slope import InitialSlope
from hybrid_lchs.questions.kick import Kick
from hybrid_lchs.recipes import sketches
from hybrid_lchs.storage.records import hash_of

# Beyond their rounding, numbers may differ in the tenth digit, as another machine's eigensolver
# might leave them, if that moves the answer by less than a thousandth of the precision.
_RELATIVE_DIFFERENCE, _PRECISION_SHARE = 1e-9, 1e-3
# A function is compared by its integral up to so many times: in the whole run, and between any two
# breakpoints. They are spread by the golden ratio, so that no periodic drive vanishes at them all.
_PROBES, _PROBES_A_PIECE = 4096, 64
_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2
# Beside their probes, the user's own functions are compared at so many times.
_GIVEN_TIMES = 5
# The projections of those integrals enlarge a fit's own error by about this much.
_PROJECTED_FIT_ERROR = 800
# Up to this size a circuit's state is compared, since its gates can change with the last digit.
_MOST_SIMULATED_QUBITS = 12


PROJECTED = " with projectors"
"""The ending of the name under which an observable with long projectors is stored."""


class _Numbers(NamedTuple):
    """One input of a request, such as A or u₀, as a list of numbers.

    Attributes:
        places: an integer that identifies each of `values`, whatever their order.
        leverage: the share of their range by which the measured means move, if a value moves by 1.
        noise: the 1-norm of the errors that our own handling may have left in `values`.
    """

    places: Array
    values: Array
    leverage: float
    noise: float = 0.0


class Request:
    """The problem, the question, the time and the options that a budget stands for."""

    def __init__(self, budget: Budget) -> None:
        self._budget, self._gates, question = budget, _state_gates(budget), budget.question
        self._initial_slope = None if question.slope is None else question.slope.initial
        for _, state in self._initial_slope.terms if self._initial_slope else ():
            if not _is_vector(state):
                self._gates += either(budget.fitted.initial, state, state.qubits).flat()
        # A patch's bias depends on the rest of the lattice, so that is part of the request too.
        self._lattice = question.patch and question.as_asked.derived(
            Surroundings, max(budget.times)
        )
        if self._lattice:
            self._gates += prepare(question.as_asked.equation.initial).flat()
        self._numbers = dict(self._inputs())

    @property
    def hash(self) -> str:
        """A hash of everything in the request except its floats, which are sketched."""
        options, question = self._budget.options, self._budget.question
        kernel = "Rule" if isinstance(options.kernel, Rule) else repr(options.kernel)
        return hash_of(
            [
                *(question.label, self._budget.fitted.generator.qubits, sorted(self._numbers)),
                *(
                    options.shots,
                    options.sampling,
                    options.max_circuits,
                    options.zne or (1,),
                    kernel,
                ),
                None if options.evolution is None else options.evolution.identity(),
                *(name for name in ("mitigate", "mitigate_readout") if getattr(options, name)),
                *(gate[:2] for gate in self._gates),
                *([len(self._initial_slope.terms)] if self._initial_slope else ()),
            ]
        )

    @property
    def sketches(self) -> dict[str, Any]:
        """A sketch of each input's numbers."""
        return {name: sketches.sketch(*each[:2]) for name, each in self._numbers.items()}

    def bias_from(self, record: Record) -> Array | None:
        """Return how far each measured mean may be from that of a record's request.

        It is None if the two requests differ by more than rounding.
        """
        budget, question, stored = self._budget, self._budget.question, record["inputs"]
        if record["request"] != self.hash or stored.keys() != self._numbers.keys():
            return None
        mapping = sum(change.rounding for change in question.changes)
        total = unexplained = 0.0
        for name, (places, values, leverage, noise) in self._numbers.items():
            size = float(np.abs(values).sum())
            found = sketches.distance(stored[name], places, values, noise + mapping * size)
            if not found.unexplained <= _RELATIVE_DIFFERENCE * size:
                return None
            total += leverage * found.total if found.total else 0.0
            unexplained += leverage * found.unexplained if found.unexplained else 0.0
        effect = unexplained * question.value_range(budget.size)
        if not effect <= _PRECISION_SHARE * budget.options.precision:
            return None
        return question.norms * (
            math.expm1(min(total, 100)) * question.largest_overlap(budget.size)
        )

    def _inputs(self) -> Iterator[tuple[str, _Numbers]]:
        budget, question = self._budget, self._budget.question
        fitted, t, size = budget.fitted, budget.t, budget.size or 1.0
        # Integrating by parts turns an error in ∫A up to each time into one in u.
        angle = fitted.generator.total_angle(t)
        by_parts = 1 if fitted.is_constant else 1 + 2 * angle
        # Each input may act on both sides of an overlap, hence the factors of 2.
        yield "A", _generator(fitted.generator, t, 2 * by_parts, fitted.equation.breakpoints)
        yield from _jumps("jump", fitted.jumps, t, 2 * by_parts, fitted.equation.breakpoints)
        if (density := fitted.equation.density) is not None:
            yield "rho0", _state(density, 1.0)
        if self._lattice:
            yield from self._beyond_the_patch(self._lattice)
        if question.holds_for_one_time:
            yield from self._as_given()
        if (field := fitted.equation.field) is not None:
            entries = field.matrix.tocoo()
            places = sketches.places_of(entries.row, entries.col)
            yield "field", _Numbers(places, entries.data, 2 * t)
        yield "u0", _state(fitted.initial, 2 * fitted.growth(0, t) / size)
        if (source := fitted.source) is not None:
            growth = max(fitted.growth(start, t) for start in np.linspace(0, t, 9))
            table, noise = _integrals(source, t, fitted.equation.breakpoints)
            places = sketches.places_of(*np.indices(table.shape)).ravel()
            yield "source", _Numbers(places, table.ravel(), 2 * by_parts * growth / size, noise)
        for index, operator in enumerate(question.operators):
            offset = question.offsets[index] * question.norms[-1]
            leverage, stages = 1 / (question.norms[index] or 1.0), int(operator.is_matrix)
            # Its own name keeps a projected sum from passing for the same written out in words.
            name = f"O{index}" + PROJECTED * operator.has_projectors
            yield name, _observable(operator, offset, leverage, stages)
        if question.bra is not None:
            yield "v", _state(question.bra, 1 / (question.bra.norm or 1.0))
        if self._gates:
            yield "gates", _listed([gate.angle for gate in self._gates], 1.0)
        if question.slope is not None:
            leverage = by_parts / (question.slope.weight or 1.0)
            slope = _generator(question.slope.generator, t, leverage, fitted.equation.breakpoints)
            noise = question.slope.error * (1 if fitted.is_constant else _PROJECTED_FIT_ERROR)
            yield "slope", slope._replace(noise=slope.noise + 2 * noise)
        if question.kick is not None:
            yield from _kick(question.kick, fitted)
        if self._initial_slope is not None:
            yield "slope of u0", _initial_slope(self._initial_slope)
        yield from self._settings()

    def _beyond_the_patch(self, lattice: Surroundings) -> Iterator[tuple[str, _Numbers]]:
        """The whole lattice's A and ∂A. Their last digits can move only the patch's small bias."""
        asked, t = self._budget.question.as_asked, self._budget.t
        marks = asked.equation.breakpoints
        yield "whole A", _generator(lattice.cuts.generator, t, 0.0, marks)
        yield from _jumps("whole jump", lattice.cuts.jumps, t, 0.0, marks)
        if asked.slope is not None:
            slope = _generator(asked.slope.generator, t, 0.0, marks)
            noise = 2 * asked.slope.error * _PROJECTED_FIT_ERROR
            yield "whole slope", slope._replace(noise=slope.noise + noise)

    def _as_given(self) -> Iterator[tuple[str, _Numbers]]:
        """The user's own inputs, of which the circuits hold only a part.

        The rest is in a constant that is computed afresh, or in a bias that their last digits
        cannot move.
        """
        asked = self._budget.question.as_asked
        equation = asked.to_rescale()
        times = (self._budget.t * (np.arange(1, _GIVEN_TIMES + 1) * _GOLDEN_RATIO % 1)).tolist()
        matrices = map(equation.operator.at, times[: 1 if equation.operator.is_constant else None])
        yield "given A", _entries([each.sparse for each in matrices])
        for name, curve in asked.derived(probes_as_asked, self._budget.t).items():
            table, noise = _integrals(curve, self._budget.t, equation.breakpoints)
            yield f"probes of {name}", _entries([table])._replace(noise=noise)
        yield "given u0", _state(equation.initial, 0.0)
        if equation.source is not None:
            yield "given source", _entries([np.array(list(map(equation.source.at, times)))])
        if not asked.overlaps.is_profile:
            yield "given readout", _entries([each.sparse for each in asked.operators])
        if asked.bra is not None:
            yield "given v", _state(asked.bra, 0.0)

    def _settings(self) -> Iterator[tuple[str, _Numbers]]:
        """The floats that shape a plan, but cannot move the answer of a recorded plan."""
        options, question = self._budget.options, self._budget.question
        yield "t", _listed([self._budget.t])
        yield "precision", _listed([options.precision])
        yield "confidence", _listed([options.confidence])
        if isinstance(rule := options.kernel, Rule):
            yield "rule", _listed([*rule.nodes, *rule.weights, *rule.window])
        if identity := question.identity:
            # The 1 gives a rate of zero something to be compared with.
            yield "rate", _listed([(identity["rate"] or 0.0) * self._budget.t, 1.0])
            yield "norm_squared", _listed([identity["norm_squared"] or 0.0])


def is_derivative(record: Record) -> bool:
    """Return whether a record is of a derivative."""
    return "slope" in record.get("inputs", ())


def recorded_precision(record: Record) -> float:
    """Return the precision that a record was made for, or 0 if it does not say."""
    match record:
        case {"inputs": {"precision": {"values": [[float(precision), _]]}}}:
            return precision
    return 0.0


def _listed(values: list[Any], leverage: float = 0.0) -> _Numbers:
    return _Numbers(sketches.places_of(np.arange(len(values))), np.array(values), leverage)


def _entries(matrices: Sequence[Any]) -> _Numbers:
    """The entries of some matrices, which move no answer of a recorded plan."""
    table = sp.vstack(list(map(sp.csr_array, matrices)), "coo")
    return _Numbers(sketches.places_of(table.row, table.col), table.data, 0.0)


def _observable(operator: Operator, offset: float, leverage: float, stages: int) -> _Numbers:
    """An observable's Pauli coefficients, followed by the constant `offset` taken out of it."""
    projected = operator.projected
    words, masks = projected.words, projected.masks if operator.has_projectors else ()
    places = np.append(sketches.places_of(words.x, words.z, *masks), np.uint64(0))
    values = np.append(words.coefficients, offset)
    return _Numbers(places, values, leverage, 4 * EPSILON * stages * float(np.abs(values).sum()))


def _kick(kick: Kick, fitted: FittedEquation) -> Iterator[tuple[str, _Numbers]]:
    """A kick's two operators, and its time, of which a shift puts a commutator with A into each."""
    for name, operator in zip(("left factor", "right factor"), kick.operators, strict=True):
        leverage = 1 / float(np.abs(operator.paulis.coefficients).sum())
        yield name, _observable(operator, 0.0, leverage, stages=1)
    sizes = (each.peak_size(max(fitted.times)) for each in fitted.jumps)
    rate = fitted.generator.peak_size(max(fitted.times)) + sum(size * size for size in sizes)
    yield "time of factors", _listed([kick.time], 4 * rate)


def _generator(generator: Generator, t: float, leverage: float, marks: Iterable[float]) -> _Numbers:
    """The time integrals of A's Pauli coefficients, followed by the bound on their error."""
    (of_l, l_noise), (of_h, h_noise) = (
        _integrals(curve, t, marks) for curve in (generator.dissipation, generator.hamiltonian)
    )
    words, rows = generator.words, np.arange(len(of_l))[:, None]
    places = np.append(sketches.places_of(words.x, words.z, rows), np.uint64(0))
    values = np.append(of_l + 1j * of_h, generator.error(t))
    # A matrix's last digits are spread over all its Pauli terms.
    spread = 4 * EPSILON * bool(generator.stages) * float(np.abs(values).sum())
    return _Numbers(places, values, leverage, l_noise + h_noise + spread)


def _jumps(
    name: str, jumps: Sequence[Generator], t: float, leverage: float, marks: Sequence[float]
) -> Iterator[tuple[str, _Numbers]]:
    """All the jump operators as one input, if there are any. An error in J acts on it 2‖J‖-fold."""
    if jumps:
        found = [_generator(each, t, 0.0, marks) for each in jumps]
        places = np.concatenate(
            [sketches.places_of(each.places, np.array(n)) for n, each in enumerate(found)]
        )
        values, size = (
            np.concatenate([each.values for each in found]),
            max(j.peak_size(t) for j in jumps),
        )
        yield name, _Numbers(places, values, 2 * size * leverage, sum(each.noise for each in found))


def _integrals(curve: Curve, t: float, breakpoints: Iterable[float]) -> tuple[Array, float]:
    """A constant's integral as one row, or rows that mix a function's integrals up to many times.

    Also gives the error that a function's fit leaves in them.
    """
    if curve.is_constant:
        return curve.step_integrals(np.array([0.0, t])), 0.0
    shares = np.arange(1, _PROBES + 1) * _GOLDEN_RATIO % 1
    marks = np.array([0.0, *(point for point in breakpoints if point < t), t])
    in_pieces = marks[:-1, None] + np.diff(marks)[:, None] * shares[:_PROBES_A_PIECE]
    times = np.concatenate([marks, t * shares, in_pieces.ravel()])
    places, integrals = sketches.places_of(np.arange(len(times))), curve.weight_integrals(times)
    weights = np.array([sketches.random_weights(places, n) for n in range(sketches.PROJECTIONS)])
    return weights @ integrals @ curve.basis, _PROJECTED_FIT_ERROR * curve.error(t)


def _is_vector(state: State) -> bool:
    return state.amplitudes is not None or state.qubits <= _MOST_SIMULATED_QUBITS


def _state(state: State, leverage: float) -> _Numbers:
    """A state's entries, or only its norm if it is so large that its gates are compared."""
    if not _is_vector(state):
        return _listed([state.norm], leverage)
    return _Numbers(sketches.places_of(np.arange(2**state.qubits)), state.vector, leverage)


def _initial_slope(slope: InitialSlope) -> _Numbers:
    """Each term of ∂u₀ as a vector, or only its weight if its gates are compared instead."""
    terms = (
        w * (state.unit_vector if _is_vector(state) else np.ones(1)) for w, state in slope.terms
    )
    values = np.concatenate([np.zeros(0), *terms])
    # The error is known in the 2-norm.
    noise = 2 * slope.error * math.sqrt(len(values))
    places = sketches.places_of(np.arange(len(values)))
    return _Numbers(places, values, 1 / (slope.weight or 1.0), noise)


def _state_gates(budget: Budget) -> list[Gate]:
    """The gates of u₀ and v, where those are too large to compare as vectors."""
    initial, bra = budget.fitted.initial, budget.question.bra
    if _is_vector(initial) and (bra is None or _is_vector(bra)):
        return []
    # The relative phase of two states counts, and only their joint preparation holds it.
    return list((prepare(initial) if bra is None else either(bra, initial, initial.qubits)).flat())
