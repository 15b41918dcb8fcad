"""Kernels that are given as a function g(k), whose rules sample it by the trapezoid rule."""

import math
from abc import abstractmethod
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from hybrid_lchs.common.arrays import Array
from hybrid_lchs.common.errors import InputError, LimitError
from hybrid_lchs.kernels.certificate import certify
from hybrid_lchs.kernels.rule import Kernel
from hybrid_lchs.kernels.search import MOST_NODES, fewest, grid

# The *pad* is how far the nodes' period exceeds the window. Coarsening multiplies it by this.
_PAD_RATIO = 0.85
# Coarsening stops once it changes ‖c‖₁ by this share, or by ten tolerances if that is more.
_L1_DRIFT = 5e-4

NodesAndWeights = tuple[Array, Array]


class SampledKernel(Kernel):
    """A kernel g with exp(−x) = ∫ g(k) exp(−ikx) dk for x ≥ 0. Subclasses define `_g`."""

    def __call__(self, k: ArrayLike) -> Array:
        """Evaluate the kernel g(k).

        Args:
            k: A real number, or an array of them.

        Returns:
            The complex values g(k), in the shape of `k`.

        Raises:
            InputError: If `k` is not real and finite, or g depends on a parameter that was left
                open, such as `gamma` of `LowSomma`.

        Example:
            >>> from hybrid_lchs.kernels import Cauchy
            >>> Cauchy()([0, 1]).real.round(3).tolist()
            [0.318, 0.159]
        """
        nodes = np.asarray(k)
        if nodes.dtype.kind not in "iuf" or not np.isfinite(nodes).all():
            raise InputError(f"k is {k!r}; give finite real numbers.")
        return self._g(nodes.astype(float).ravel()).reshape(nodes.shape)[()]

    @abstractmethod
    def _g(self, k: Array) -> Array: ...

    def _variants(self, tolerance: float) -> Iterator["SampledKernel"]:
        """Yield the members of the family to try, where the user left a parameter open."""
        yield self

    def _reach(self) -> float:
        """Return how far below x = 0 g's Fourier transform extends before it falls as exp(x).

        The nodes' period must exceed the window by this much, or that part folds back into the
        window.
        """
        return 0.0

    def _sample(self, pairs: int, period: float) -> NodesAndWeights:
        """Apply the trapezoid rule to g, on 2·pairs + 1 nodes that are 2π/period apart."""
        nodes = grid(2 * pairs + 1, 2 * np.pi / period)
        # The grid adds copies of exp(−x) a period apart, whose geometric sum this factor undoes.
        return nodes, self._g(nodes) * (2 * np.pi / period) * -math.expm1(-period)

    def design(self, width: float, tolerance: float) -> NodesAndWeights:
        """Return the rule with the fewest nodes among those of the family's `_variants`."""
        found = [
            rule for each in self._variants(tolerance) if (rule := each.search(width, tolerance))
        ]
        if not found:
            cause = f"No rule of at most {MOST_NODES:,} nodes is that accurate."
            raise self._unreachable(width, tolerance, cause)
        return min(found, key=lambda rule: len(rule[0]))

    def search(self, width: float, tolerance: float) -> NodesAndWeights | None:
        """Return the fewest samples of g that meet the tolerance, or None if none do.

        The search starts on a grid that is surely fine enough, and finds the least cutoff there. It
        then coarsens the grid for as long as that needs no more nodes and leaves ‖c‖₁ about the
        same.
        """
        # The transform falls as exp(x) beyond its reach, so this pad folds back only 2% of the
        # tolerance.
        pad = self._reach() + math.log(1 / tolerance) + 4

        def attempt(pairs: int) -> NodesAndWeights | None:
            rule = self._sample(pairs, width + pad)
            # The residual at a few points is at most the certificate, and far cheaper.
            x = np.minimum(np.append(0, np.geomspace(1e-3, 4, 12)), width)
            if np.abs(np.exp(-1j * np.outer(x, rule[0])) @ rule[1] - np.exp(-x)).max() > tolerance:
                return None
            try:
                return rule if certify(*rule, width) <= tolerance else None
            except LimitError:
                return None

        most = MOST_NODES // 2 - 1
        best = None
        # Triple the nodes until some number works, and then look below that number.
        for pairs in (min(4 * 3**power, most) for power in range(9)):
            if attempt(pairs):
                best = fewest(attempt, pairs // 2, pairs)
                break
            # Once the outer weights are negligible, more nodes cannot help.
            if np.abs(self._sample(pairs, width + pad)[1][: pairs // 2]).sum() < 1e-3 * tolerance:
                break
        if best is None:
            return None
        l1_norm, density = np.abs(best[1]).sum(), len(best[0]) / 2 / (width + pad)
        drift = max(_L1_DRIFT, 10 * tolerance)
        while pad > max(0.3, 0.1 * width):
            pad *= _PAD_RATIO
            found = fewest(attempt, round(density * (width + pad)), max(len(best[0]) // 2, 1))
            # A very coarse grid would change ‖c‖₁, which is what a family is chosen for.
            if not found or abs(np.abs(found[1]).sum() / l1_norm - 1) > drift:
                break
            best = found
        return best


def fourier_sum(values: Array, start: float, step: float, k: Array) -> Array:
    """Return (step/2π) Σ_n values[n] exp(ik(start + n·step)), or 0 where |k| ≥ π/step."""
    side = math.isqrt(len(values)) + 1
    table = np.pad(values, (0, side * side - len(values))).reshape(side, side)
    offsets = np.arange(side) * step
    sums = []
    for part in np.array_split(k, len(k) // 2048 + 1):
        # A coarse and a fine offset make the sum a matrix product, with few exponentials.
        coarse, fine = (np.exp(1j * np.outer(part, x)) for x in (start + side * offsets, offsets))
        sums.append(np.sum(coarse @ table * fine, axis=1))
    return np.concatenate(sums) * (np.abs(k) < np.pi / step) * step / (2 * np.pi)
