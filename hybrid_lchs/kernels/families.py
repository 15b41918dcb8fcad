"""The published kernels. docs/kernels.md compares them and names their sources."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import brentq

from hybrid_lchs.common.arrays import Array
from hybrid_lchs.common.errors import InputError, real_number
from hybrid_lchs.kernels.sampled import NodesAndWeights, SampledKernel, fourier_sum
from hybrid_lchs.kernels.search import grid


@dataclass(frozen=True)
class Glue(SampledKernel):
    """Huang and An's kernel: the inverse Fourier transform of ψ((x + δ)/δ) exp(−x).

    The glue function ψ(p) rises from 0 at p = 0 to 1 at p = 1, with a slope proportional to
    exp(−1/(p(1 − p))^m). It switches exp(−x) on smoothly over [−δ, 0].

    Args:
        m: The exponent in the slope of ψ, at least 0.5 and below 9.
        delta: The width δ of the rise, between 0 and 60. A larger one gives a smaller cutoff, and a
            ‖c‖₁ that grows about as exp(δ/2).

    Raises:
        InputError: If `m` or `delta` is not a real number in its range.

    Example:
        >>> round(float(abs(Glue(m=1, delta=2)(0.0))), 4)
        0.4494
    """

    m: float = 2
    delta: float = 4

    def __post_init__(self) -> None:
        object.__setattr__(self, "m", real_number("m", self.m, at_least=0.5, below=9))
        object.__setattr__(self, "delta", real_number("delta", self.delta, above=0, below=60))

    def _reach(self) -> float:
        return self.delta

    def _g(self, k: Array) -> Array:
        # With F = ψ exp(−x), F + F' is zero outside [−δ, 0], and its transform is (1 − ik) g.
        count = math.ceil(max(4096, 64 * 2**self.m * math.sqrt(self.m)))
        p = (np.arange(count) + 0.5) / count
        bump = np.exp(4**self.m - (p * (1 - p)) ** -self.m)
        x, step = self.delta * (p - 1), self.delta / count
        return fourier_sum(bump / (bump.sum() * step) * np.exp(-x), x[0], step, k) / (1 - 1j * k)


@dataclass(frozen=True)
class Beta(SampledKernel):
    """An, Childs and Lin's kernel, g(k) = exp(2^β − (1 + ik)^β) / (2π(1 − ik)).

    Args:
        beta: The exponent β, with 0 < β < 1.

    Raises:
        InputError: If `beta` is not a real number in that range.

    Example:
        >>> round(Beta(0.8).rule(window=(0, 1), tolerance=1e-3).l1_norm, 1)
        1.5
    """

    beta: float = 0.8

    def __post_init__(self) -> None:
        object.__setattr__(self, "beta", real_number("beta", self.beta, above=0, below=1))

    def _g(self, k: Array) -> Array:
        return np.exp(2**self.beta - (1 + 1j * k) ** self.beta) / (2 * np.pi * (1 - 1j * k))


@dataclass(frozen=True)
class Cauchy(SampledKernel):
    """An, Liu and Lin's original kernel, g(k) = 1/(π(1 + k²)).

    Its ‖c‖₁ is 1, but its cutoff grows as 1/tolerance. It has no parameters.

    Example:
        >>> round(float(Cauchy()(0.0).real), 4)
        0.3183
    """

    def _g(self, k: Array) -> Array:
        return (1 + 0j) / (np.pi * (1 + k * k))


@dataclass(frozen=True)
class LowSomma(SampledKernel):
    """Low and Somma's kernel, g(k) = exp(shift·(1 − ik) − (k² + 1)/(4γ²)) / (π(1 + k²)).

    Args:
        shift: At least 1e-6 and below 30. A larger one gives a smaller cutoff and a larger ‖c‖₁,
            which stays below exp(shift).
        gamma: The width γ of the Gaussian factor, at least 0.05. By default each rule chooses it to
            suit its tolerance. Give it if you want to evaluate g(k).

    Raises:
        InputError: If `shift` or `gamma` is not a real number in its range.

    Example:
        >>> round(float(abs(LowSomma(shift=1, gamma=2)(0.0))), 4)
        0.8128
    """

    shift: float = 1.0
    gamma: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "shift", real_number("shift", self.shift, at_least=1e-6, below=30))
        if self.gamma is not None:
            object.__setattr__(self, "gamma", real_number("gamma", self.gamma, at_least=0.05))

    def _reach(self) -> float:
        return 2 * self.shift

    def _variants(self, tolerance: float) -> Iterator[SampledKernel]:
        if self.gamma is not None:
            yield self
            return
        # The error at x = 0 is a small multiple of exp(shift − (shift·γ)²).
        for extra in (-5, -4, -3, -2, 0):
            exponent = self.shift + math.log(1 / tolerance) + extra
            error = math.exp(self.shift) * math.erfc(math.sqrt(max(exponent, 0))) * self.shift
            if exponent > 0.5 and (extra == 0 or error < 4 * tolerance * exponent):
                yield replace(self, gamma=math.sqrt(exponent) / self.shift)

    def _g(self, k: Array) -> Array:
        if self.gamma is None:
            raise InputError("LowSomma's g(k) depends on gamma; give LowSomma(shift, gamma).")
        exponent = self.shift * (1 - 1j * k) - (k * k + 1) / (2 * self.gamma) ** 2
        return np.exp(exponent) / (np.pi * (1 + k * k))


@dataclass(frozen=True)
class ApelBerntson(SampledKernel):
    """Apel and Berntson's kernel, which is zero outside (−R, R) and errs by `epsilon`.

    At k = R tanh(s), it is

        g(k) = exp((1 − μ)Δ − 2iΔs/π) / (π(1 + k²)),

    where μ solves ln((1 − μ)/ε) = πμ²/sin(πμ), Δ = ln((1 − μ)/ε)/μ and R = tan(πμ/2).

    Args:
        epsilon: The error ε before quadrature, at least 1e-17 and below 0.25. By default each rule
            chooses it to suit its tolerance. Give it if you want to evaluate g(k).

    Raises:
        InputError: If `epsilon` is not a real number in that range.

    Example:
        >>> kernel = ApelBerntson(epsilon=1e-3)
        >>> bool(kernel(1.0) == 0), bool(kernel(10.0) == 0)
        (False, True)
    """

    epsilon: float | None = None

    def __post_init__(self) -> None:
        if self.epsilon is not None:
            epsilon = real_number("epsilon", self.epsilon, at_least=1e-17, below=0.25)
            object.__setattr__(self, "epsilon", epsilon)

    @cached_property
    def _shape(self) -> tuple[float, float, float]:
        """The parameters R, μ and Δ of the formula for g."""
        if (epsilon := self.epsilon) is None:
            raise InputError("ApelBerntson's g(k) depends on epsilon; give ApelBerntson(epsilon).")

        def mismatch(mu: float) -> float:
            return math.log((1 - mu) / epsilon) - np.pi * mu**2 / math.sin(np.pi * mu)

        mu = brentq(mismatch, 1e-9, 1 - 1e-9, xtol=1e-15)
        return math.tan(np.pi * mu / 2), mu, math.log((1 - mu) / epsilon) / mu

    def _reach(self) -> float:
        return 4.0

    def _variants(self, tolerance: float) -> Iterator[SampledKernel]:
        if self.epsilon is not None:
            yield self
        else:
            yield from (replace(self, epsilon=share * tolerance) for share in (0.8, 0.4, 0.1))

    def _g(self, k: Array) -> Array:
        inside = np.abs(k) < self._shape[0]
        return inside * self._g_of_s(np.arctanh(inside * k / self._shape[0]))

    def _g_of_s(self, s: Array) -> Array:
        """Return g at k = R tanh(s). Its endless oscillation near ±R is a plain wave in s."""
        cutoff, mu, delta = self._shape
        k = cutoff * np.tanh(s)
        return np.exp((1 - mu) * delta - 2j * delta / np.pi * s) / (np.pi * (1 + k * k))

    def _sample(self, pairs: int, period: float) -> NodesAndWeights:
        """Apply the trapezoid rule in s, with the spacing 2π/period in k at k = 0."""
        cutoff = self._shape[0]
        step = 2 * np.pi / (period * cutoff)
        # Past |s| = 20 the weights are below rounding.
        s = grid(2 * min(pairs, math.ceil(20 / step)) + 1, step)
        return cutoff * np.tanh(s), self._g_of_s(s) * cutoff * step / np.cosh(s) ** 2
