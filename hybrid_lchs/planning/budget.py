"""One time's estimation task: its origins, its rules, and the split of its error budget."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hybrid_lchs.algebra.spectra import spectral_range
from hybrid_lchs.arrays import Array, Window
from hybrid_lchs.circuits.measurement import Measurement, measurements
from hybrid_lchs.circuits.propagators import ProductFormula
from hybrid_lchs.errors import LimitError
from hybrid_lchs.kernels.optimized import Optimized
from hybrid_lchs.kernels.rule import Rule, moved, require_possible
from hybrid_lchs.planning.options import Options
from hybrid_lchs.planning.origins import origins
from hybrid_lchs.problem.fitted import Dynamics, growth
from hybrid_lchs.problem.operators import Operator
from hybrid_lchs.sampling.confidence import quantile, shots_for


class Shares(NamedTuple):
    """Fractions of the precision. Sampling gets whatever these leave unused."""

    rule: float
    evolution: float


# Gates grow as share^(−1/2) and shots as (1 − share)^(−2), so steps take a fifth of what is left.
# Nodes grow only as a logarithm. The later entries serve a kernel that cannot reach the first.
_WITH_SHOTS = (Shares(0.1, 0.18), Shares(0.5, 0.1), Shares(0.8, 0.04))
_WITHOUT_SHOTS = (Shares(0.3, 0.55), Shares(0.75, 0.1))
_SOURCE_SHARE = 0.04
FIT_SHARE = 0.02


class Observables:
    """The operators to estimate. In arrays over them, one more entry stands for the identity."""

    def __init__(self, operators: Sequence[Operator]) -> None:
        self.operators = operators
        norms = [np.abs(spectral_range(operator.paulis)).max() for operator in operators]
        if extreme := [norm for norm in norms if norm and not 1e-100 < norm < 1e100]:
            raise LimitError(
                f"observable has a norm of {extreme[0]:.3g}, whose variance would leave the range "
                "of floats. Scale it to between 1e-100 and 1e100."
            )
        self.norms = np.array([*norms, 1.0])
        self.largest_norm = float(max(norms)) or 1.0

    @cached_property
    def ways(self) -> list[Measurement]:
        """The candidate ways to measure them together."""
        return measurements([operator.paulis for operator in self.operators])


class Task:
    """Estimate `observables` at time `t`. With `coarse`, rules are rounded so that they recur."""

    def __init__(
        self, dynamics: Dynamics, observables: Observables, t: float, options: Options, coarse: bool
    ) -> None:
        self.dynamics, self.observables, self.t, self.options = dynamics, observables, t, options
        self.shares = _WITHOUT_SHOTS if options.shots is None else _WITH_SHOTS
        self.size, self.fit_error = dynamics.size_and_fit_error(t)
        self.precision = self._working_precision()
        self.require_shots(self.size)
        self.origins, self.source_error = origins(dynamics, t, self.state_error(_SOURCE_SHARE))
        self._coarse = coarse or len(self.origins) > 1
        self.size = self.reach(self.true_windows) + self.source_error + self.fit_error

    @cached_property
    def true_windows(self) -> list[Window]:
        return [self.dynamics.spectrum.window(origin.start, self.t) for origin in self.origins]

    @cached_property
    def product(self) -> ProductFormula:
        """The product formula, which at t = 0 has no gates."""
        return self.dynamics.product if self.t else ProductFormula(self.dynamics.generator, [])

    def reach(self, windows: Sequence[Window]) -> float:
        """Σ |weight| exp(−a) over the origins, which no sum of branches can be much below."""
        pairs = zip(self.origins, windows, strict=True)
        return sum(abs(origin.weight) * growth(a) for origin, (a, _) in pairs)

    def state_error(self, share: float) -> float:
        """The error η in u at which ‖O‖η(2‖u‖ + η) is this share of the precision."""
        root = math.sqrt(share * self.precision / self.observables.largest_norm)
        return root * (root / (math.hypot(self.size, root) + self.size))

    def bias(self, error: float, others: float) -> Array:
        """How far an `error` in u moves each observable, on top of `others` errors in u."""
        return self.observables.norms * (error * (2 * (self.size + others) + error))

    def rules(self, windows: Sequence[Window], share: float) -> list[Rule]:
        """A rule for each origin, all with the same relative tolerance."""
        kernel = self.options.kernel
        if isinstance(kernel, Rule):
            return [_best_certified(kernel, window) for window in windows]
        relative = self._relative_tolerance(windows, share)
        # Without shots ‖c‖₁ costs nothing, and a larger one needs far fewer nodes.
        kernel = kernel or Optimized(3.0 if self.options.shots is None and relative < 1e-6 else 1.2)
        if self._coarse and relative:
            relative = 2 ** (math.floor(2 * math.log2(relative)) / 2)
            windows = [(a, a + _rounded_width(b - a)) for a, b in windows]
        return [
            kernel.rule(window, max(relative * growth(window[0]), 1e-300)) for window in windows
        ]

    def require_rules(self, windows: Sequence[Window], share: float) -> None:
        """Refuse at once where no kernel could make the rules."""
        if windows and not isinstance(self.options.kernel, Rule):
            widest = max(b - a for a, b in windows)
            require_possible(widest, self._relative_tolerance(windows, share))

    def _relative_tolerance(self, windows: Sequence[Window], share: float) -> float:
        return min(self.state_error(share) / (self.reach(windows) or 1.0), 1.0)

    def require_shots(self, reach: float) -> None:
        """Refuse at once where even a perfect rule would need too many shots."""
        if self.options.shots == "auto" and reach:
            value_range = self.observables.largest_norm * reach * reach
            shots = shots_for(self.precision / (value_range or 1e-300), self.options.confidence)
            self.options.require_shots(shots, self.shots_cause(value_range), self.shots_remedies)

    def shots_cause(self, value_range: float) -> str:
        cause = f"precision is {self.options.precision:.3g} and one shot's value"
        cause += f" spans ±{value_range:.3g}"
        factor = self.dynamics.growth(0, self.t)
        return cause + (f", as u may grow {factor:.3g}-fold" if factor > 1.5 else "")

    @property
    def shots_remedies(self) -> list[str]:
        """A shorter time saves shots only where u may grow."""
        grows = self.size > 1.5 * self.dynamics.initial.norm
        return ["loosen precision", "shorten t"] if grows else ["loosen precision"]

    def _working_precision(self) -> float:
        options = self.options
        if not isinstance(options.shots, int):
            return options.precision
        # Bias far below what the user's shots can resolve would cost gates and gain nothing.
        value_range = self.observables.largest_norm * self.size * self.size
        resolved = quantile(options.confidence) * value_range / math.sqrt(options.shots)
        return max(options.precision, 0.01 * resolved)


def _rounded_width(width: float) -> float:
    return 2 ** (math.ceil(3 * math.log2(width) - 1e-9) / 3) if width > 0 else 0.0


def _best_certified(rule: Rule, window: Window) -> Rule:
    """A user's rule may be far better on this window than on the one it was given with."""
    shifted = moved(rule, window)
    return min(shifted, Rule(shifted.nodes, shifted.weights, window), key=lambda r: r.error_bound)
