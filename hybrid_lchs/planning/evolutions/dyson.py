"""The truncated Dyson series: its segments, its order and its time points."""

import math
from collections.abc import Sequence

import numpy as np

from hybrid_lchs.bounds.dyson import segment_error
from hybrid_lchs.circuits.dyson import BlockEncoding, DysonSeries, segment_load
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.common.errors import LimitError
from hybrid_lchs.planning.budget import Budget, Shares, StepCost
from hybrid_lchs.planning.design import Design
from hybrid_lchs.planning.evolutions.dense import dense_errors
from hybrid_lchs.planning.evolutions.stepping import Stepping
from hybrid_lchs.planning.evolutions.steps import error_in_state, exposed_error
from hybrid_lchs.planning.sums.summation import NodeSet, Summation

# At the highest order the terms are far below rounding.
_ORDERS = range(2, 25)
# The time register's rotations are tabulated, at 2^bits gates each.
_MOST_TIME_BITS = 20
_MOST_SEGMENTS = 1e15


class DysonSegments(Stepping):
    """Evolution by the Dyson series, with as many segments at each node as its norm needs.

    Each U(k) is accurate by itself, so the window is the true one. The `series` follows from the
    rule, so the stepping that is asked for a design has none, and makes one that does.
    """

    def __init__(self, summation: Summation, series: DysonSeries | None = None) -> None:
        super().__init__(summation)
        self._series = series

    @property
    def propagator(self) -> DysonSeries:
        assert self._series is not None
        return self._series

    @property
    def _cost(self) -> StepCost:
        # The order grows more slowly than the logarithm of the share.
        return StepCost(0.0, 0.05 if self._budget.options.shots else 0.025, grows_with_cutoff=True)

    def _describe(self, steps: int) -> str:
        series = self.propagator
        points = f" of {2**series.time_bits:,} time points" * bool(series.time_bits)
        segments = f"up to {steps:,} segment{'s' * (steps > 1)}"
        return f"Dyson series of order {series.order}, {segments}{points}"

    def _require_gates(self, steps: int, sides: int) -> None:
        """Accept any size, so that it can be counted. `max_gates` applies when it is built."""

    def _design(self, shares: Shares) -> Design:
        budget = self._budget
        discrete = self._on_true_windows(shares)
        errors, norms = _SeriesErrors(budget, discrete.node_sets), budget.question.norms
        allowed = shares.evolution * budget.precision / budget.question.gain
        order, bits = errors.least_series(allowed)
        chosen = DysonSegments(self._summation, DysonSeries(self._fitted.generator, order, bits))
        terms = discrete.terms(errors.segments(order, bits))
        error = errors.of_series(order, bits) + errors.of_means(order, bits)
        step_error = error_in_state(error, terms.total)
        steps = max(terms.most_steps, 1)
        return chosen._assemble(discrete, terms, steps, error * norms, step_error, unit_bias=error)


class _SeriesErrors:
    """The errors of a Dyson series, summed over the nodes with their exposures as weights.

    Each depends on the series' `order`, and on its 2^`bits` time points a segment.
    """

    def __init__(self, budget: Budget, node_sets: Sequence[NodeSet]) -> None:
        self._budget, self._node_sets = budget, node_sets
        generator, t = budget.fitted.generator, budget.t
        encoding = BlockEncoding(generator, generator.qubits)
        rates = encoding.sizes * encoding.peaks(t)
        of_l, of_h = rates[encoding.from_l].sum(), rates[~encoding.from_l].sum()
        # Both sides of a circuit share one PREPARE, so each is sized for the earlier start.
        duration = t - min((node_set.start for node_set in node_sets), default=t)
        self._loads = [duration * (np.abs(node_set.nodes) * of_l + of_h) for node_set in node_sets]
        # Steps that end at breakpoints are uneven, and a spare segment for each piece covers that.
        breaks = sum(0 < point < t for point in generator.breakpoints)
        self._spare = breaks + 1 if breaks else 0
        if not (most := max((each.max() for each in self._loads), default=0)) < _MOST_SEGMENTS:
            raise LimitError(f"The Dyson series needs about {most:.3g} segments. Shorten t.")

    def least_series(self, allowed: float) -> tuple[int, int]:
        """Return the order and bits with the fewest queries whose error is within `allowed`.

        The bits are chosen first, and may use half of that error. A constant A needs none.
        """
        if self._budget.fitted.generator.is_constant:
            return self._least_order(0, allowed), 0
        bits = 0
        while bits <= _MOST_TIME_BITS:
            # The highest order has the most segments, so this is the least that these bits leave.
            floor = self.of_series(_ORDERS[-1], bits) + self.of_means(_ORDERS[-1], bits)
            if floor <= allowed / 2:
                return self._least_order(bits, allowed), bits
            # Each bit divides the error by about four.
            bits += max(int(math.log(2 * floor / allowed, 4)), 1)
        raise LimitError(
            f"The Dyson series needs more than 2^{_MOST_TIME_BITS} time points a segment. Loosen "
            "precision, or list A's jumps in breakpoints=."
        )

    def segments(self, order: int, bits: int) -> list[Array]:
        """Return the number of segments at each node of each node set."""
        counts = (np.ceil(loads / segment_load(order, bool(bits))) for loads in self._loads)
        return [np.maximum(each, 1).astype(np.int64) + self._spare for each in counts]

    def of_series(self, order: int, bits: int) -> float:
        """Return the error from truncating the series, and from leakage to the work wires."""
        total = 0.0
        for node_set, loads, counts in zip(
            self._node_sets, self._loads, self.segments(order, bits), strict=True
        ):
            each = segment_error(loads / (counts - self._spare), order, 2**bits)
            total += node_set.exposure @ (counts * each)
        return total

    def of_means(self, order: int, bits: int) -> float:
        """Return the error from replacing A by its mean around each time point."""
        fitted = self._budget.fitted
        if fitted.generator.is_constant:
            return 0.0

        def bound(nodes: Array, start: float, segments: int) -> Array:
            return fitted.derived(dense_errors)(nodes, start, self._budget.t, segments << bits)

        return exposed_error(self._node_sets, self.segments(order, bits), bound, falls=False)

    def _least_order(self, bits: int, allowed: float) -> int:
        """Return the lowest order whose error is within `allowed`, or else the highest."""
        for order in _ORDERS:
            error = self.of_series(order, bits)
            if error <= allowed and error + self.of_means(order, bits) <= allowed:
                return order
        return _ORDERS[-1]
