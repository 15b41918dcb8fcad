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

_PAD_RATIO = 0.85
_L1_DRIFT = 5e-4

NodesAndWeights = tuple[Array, Array]


class SampledKernel(Kernel):
    """A g with exp(−x) = ∫ g(k) exp(−ikx) dk for x ≥ 0. Subclasses give `_g`."""

    def __call__(self, k: ArrayLike) -> Array:
        """g(k), for a real number or an array of them."""
        nodes = np.asarray(k)
        if nodes.dtype.kind not in "iuf" or not np.isfinite(nodes).all():
            raise InputError(f"k is {k!r}; give finite real numbers.")
        return self._g(nodes.astype(float).ravel()).reshape(nodes.shape)[()]

    @abstractmethod
    def _g(self, k: Array) -> Array: ...

    def _variants(self, tolerance: float) -> Iterator["SampledKernel"]:
        """Members of the family to try, where the user left a parameter open."""
        yield self

    def _reach(self) -> float:
        """How far left of zero g's transform lasts before it falls as exp(x) or faster."""
        return 0.0

    def _sample(self, pairs: int, period: float) -> NodesAndWeights:
        nodes = grid(2 * pairs + 1, 2 * np.pi / period)
        # The grid adds copies of exp(−x) a period apart, whose geometric sum this factor undoes.
        return nodes, self._g(nodes) * (2 * np.pi / period) * -math.expm1(-period)

    def design(self, width: float, tolerance: float) -> NodesAndWeights:
        found = [
            rule for each in self._variants(tolerance) if (rule := each.search(width, tolerance))
        ]
        if not found:
            cause = f"No rule of at most {MOST_NODES:,} nodes is that accurate."
            raise self._unreachable(width, tolerance, cause)
        return min(found, key=lambda rule: len(rule[0]))

    def search(self, width: float, tolerance: float) -> NodesAndWeights | None:
        """Start on a grid that is surely fine enough, and coarsen it while that saves nodes."""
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
    """(step/2π) Σ_n values[n] exp(ik(start + n·step)), and 0 where the grid cannot resolve k."""
    side = math.isqrt(len(values)) + 1
    table = np.pad(values, (0, side * side - len(values))).reshape(side, side)
    offsets = np.arange(side) * step
    sums = []
    for part in np.array_split(k, len(k) // 2048 + 1):
        # A coarse and a fine offset make the sum a matrix product, with few exponentials.
        coarse, fine = (np.exp(1j * np.outer(part, x)) for x in (start + side * offsets, offsets))
        sums.append(np.sum(coarse @ table * fine, axis=1))
    return np.concatenate(sums) * (np.abs(k) < np.pi / step) * step / (2 * np.pi)
