"""The error of a symmetric product formula of any order, for a constant A.

The *defect* D(s) says how far the product for a step of length s fails to obey the equation of
motion, and the step's error is at most ∫‖D‖ds. D is a sum of nested commutators of the groups, and
its Taylor series in s is computed here on Pauli strings. "The defect" in docs/method.md has the
proof.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hybrid_lchs.algebra.nested import Commutator, NestedStrings
from hybrid_lchs.algebra.paulis import PauliSum
from hybrid_lchs.algebra.spectra import cluster_norms, norm_bound, spectral_range
from hybrid_lchs.bounds.light_cone import FEWEST_QUBITS, LightCone
from hybrid_lchs.circuits.propagators import ProductFormula
from hybrid_lchs.circuits.splitting import Splitting
from hybrid_lchs.common.arrays import Array, frozen
from hybrid_lchs.problem.fitted import FittedEquation

# At each depth of commutators, the most overlaps of a string and a word that are examined. Fourth
# order needs four depths. Three more only shrink the remainder, to about 2% of the whole.
_MOST_PAIRS = 4 * [6_000_000] + [3_000_000, 1_000_000, 50_000]
# The most updates of a coefficient in one series. They take about half a second.
_MOST_UPDATES = 10**8
# Finding a string takes about as long as this many updates.
_UPDATES_PER_STRING = 300
# A part of the leading term whose 1-norm is below this share is not worth a spectral norm.
_MINOR_SHARE = 1e-2
# A coefficient below this share of the largest is taken for a rounding error, and bounded apart.
_NOISE = 1e-9
# No step is useful at this angle, and its ninth power is still a float.
_LARGEST_ANGLE = 1e30


class _Series(NamedTuple):
    """The Taylor series in the step length s of X(s), where the defect is X(s) + X(−s).

    H and L are scaled to the 1-norm 1. Entry d of each list is for the power s^d, and has a column
    for each power of the node k, which is the number of factors L in the commutators.

    Attributes:
        terms: the Pauli coefficients of that power.
        remainders: a bound on the norm of that power and all higher ones together.
    """

    terms: list[Array]
    remainders: list[Array]


def nested_strings(fitted: FittedEquation) -> NestedStrings:
    """Return the strings that nested commutators of A's words reach."""
    return NestedStrings(fitted.generator.words, _MOST_PAIRS)


class DefectBound:
    """The error bound of a symmetric `product`, as a polynomial in h and h|k| for a step length h.

    It adds the norms of the series' terms up to some power, and a bound on the remainder from there
    on. With `only_a` it is for A itself, where k = −i, and relative to the bound exp(−a) on the
    growth.
    """

    def __init__(self, fitted: FittedEquation, product: ProductFormula, only_a: bool) -> None:
        self._product, order = product, product.order
        a, b = product.spectrum.window(0.0, 1.0) if only_a else (0.0, 0.0)
        self._growth_rate = (b - a) / 2
        self._sizes, parts = fitted.derived(_unit_parts, product.splitting)
        strings = fitted.derived(nested_strings)
        # A formula that was asked for by its order gets the powers that it needs, however slowly.
        needed = order if strings.reaches(order - 1) else 1
        powers = max(_quick_powers(strings, product, len(_MOST_PAIRS) + 1), needed)
        series = fitted.derived(_whole_series, product, powers)
        # D(s) = X(s) + X(−s), so the odd powers cancel. Integrating over s divides by d + 1.
        terms = {
            d: 2 / (d + 1) * np.abs(series.terms[d]).sum(axis=0)
            for d in range(order, len(series.terms), 2)
        }
        # The part of the leading term that has no L, as `_cleaned` gives it.
        self._from_h: tuple[PauliSum, float] | None = None
        if order in terms:
            leading = 2 / (order + 1) * series.terms[order]
            terms[order], self._from_h = _norms(strings, leading), _cleaned(strings, leading[:, 0])
        remainders = {
            d: 2 / (d + 1) * series.remainders[d] for d in range(order, len(series.remainders))
        } or {order: _crude_remainder(product, parts, order)}
        # The series may be cut before any power from the order on, and the best cut is taken.
        self._polynomials = _Polynomials([*terms.values(), *remainders.values()])
        self._is_before_cut = np.less.outer(list(terms), list(remainders)).astype(float)
        self._leading_of_h = float(terms[order][0]) if order in terms else 0.0

    def light_cone(self, observables: Sequence[PauliSum]) -> LightCone | None:
        """Return what these observables of norm 1 feel of the leading error, if that is known."""
        generator = self._product.generator
        if self._from_h is None or not len(self._from_h[0]):
            return None
        supports, norms = zip(
            *(each for each in cluster_norms(self._from_h[0]) if each[1]), strict=True
        )
        curves, own = (generator.hamiltonian, generator.dissipation), ~generator.words.is_identity
        H, L = (
            generator.words.with_coefficients(c.basis.sum(axis=0) * own).nonzero() for c in curves
        )
        return LightCone(
            H, L, [each[~each.is_identity] for each in observables], supports, np.array(norms)
        )

    @np.errstate(over="ignore", invalid="ignore")
    def __call__(
        self,
        nodes: Array | float,
        start: float,
        stop: float,
        steps: int,
        cone: LightCone | None = None,
    ) -> Array:
        """Return the error bound of `steps` steps from `start` to `stop`, at each node k.

        With a `cone`, it bounds only half the error of the mirrored overlaps of its observables.
        """
        step, order = (stop - start) / steps, self._product.order
        of_h, of_l = _angles(self._sizes, nodes, step)
        if cone is None or self._from_h is None:
            values = self._polynomials(of_h, of_l)
        else:
            # The part of the leading term that has no L is replaced by what the observables feel.
            within = max(sum(abs(w) for _, w in _first_half(self._product)), 0.5)
            felt = cone.felt(nodes, stop - start, within * step) + self._from_h[1]
            values = self._polynomials(of_h, of_l, without_first=True)
            values[..., 0] += np.minimum(self._leading_of_h, felt) * of_h ** (order + 1)
        count = len(self._is_before_cut)
        terms, remainders = values[..., :count], values[..., count:]
        at_cuts = terms @ self._is_before_cut + np.exp(self._growth_rate * step) * remainders
        # An infinite growth times a zero is no bound, and `fmin` passes over it.
        return np.asarray(steps * np.fmin.reduce(at_cuts, axis=-1, initial=np.inf))


class _Polynomials:
    """Homogeneous polynomials in two variables, which are evaluated together.

    Each of `rows` holds the coefficients c_0 … c_n of one polynomial Σ_p c_p of_l^p of_h^(n − p).
    """

    def __init__(self, rows: Sequence[Array]) -> None:
        self._powers_of_l = np.arange(max(map(len, rows)))
        self._coefficients = np.zeros((len(self._powers_of_l), len(rows)))
        for column, row in enumerate(rows):
            self._coefficients[: len(row), column] = row
        degrees = np.array([len(row) - 1 for row in rows])
        self._powers_of_h = np.maximum(degrees - self._powers_of_l[:, None], 0)

    def __call__(self, of_h: float, of_l: Array, without_first: bool = False) -> Array:
        """Return the values along a new last axis. `without_first` leaves out c_0 of the first."""
        weights = self._coefficients * of_h**self._powers_of_h
        if without_first:
            weights[0, 0] = 0
        return np.asarray(of_l[..., None] ** self._powers_of_l @ weights)


def leading_error(
    fitted: FittedEquation, product: ProductFormula, nodes: Array, t: float
) -> Array | None:
    """Estimate C at each node, where r steps up to t err by C/r^order, or None if that is slow.

    It takes the leading term alone, and for its norm the geometric mean of its Pauli 1-norm and
    2-norm, between which the norm lies. That is quick, and enough to rank formulas.
    """
    if (norms := fitted.derived(_leading_norms, product)) is None:
        return None
    sizes, _ = fitted.derived(_unit_parts, product.splitting)
    return 2 / (product.order + 1) * _Polynomials([norms])(*_angles(sizes, nodes, t))[..., 0]


def _leading_norms(fitted: FittedEquation, product: ProductFormula) -> Array | None:
    """Estimate the norm of the leading term at each power of L, or return None if that is slow."""
    if _UPDATES_PER_STRING * len(fitted.generator.words) > _MOST_UPDATES / 4:
        # Even the words, with the few commutators that each has at least, are too many.
        return None
    strings, order = fitted.derived(nested_strings), product.order
    if (powers := _quick_powers(strings, product, order + 1)) < order:
        return None
    if powers == order:
        return fitted.derived(_whole_series, product, order).remainders[order]
    _, parts = fitted.derived(_unit_parts, product.splitting)
    leading = _series(strings, product, parts, order + 1, with_remainder=False).terms[order]
    return np.asarray(np.sqrt(np.abs(leading).sum(axis=0) * np.linalg.norm(leading, axis=0)))


def _quick_powers(strings: NestedStrings, product: ProductFormula, most: int) -> int:
    """Return how many powers of the series, up to `most`, can be found within `_MOST_UPDATES`.

    At the power d, each factor updates (d + 1)(d + 2) coefficients of every string. The number of
    strings at the next depth is forecast from their growth so far, so that a depth that would be
    too slow to use is not even searched.
    """
    factors, counts = len(_first_half(product)), strings.counts
    every_string, work = 4**product.generator.qubits, 0.0
    for d in range(1, most):
        per_string = factors * (d + 1) * (d + 2) + _UPDATES_PER_STRING
        growth = counts[d - 1] / (counts[d - 2] or 1) if d > 1 else 1
        forecast = min(counts[d - 1] * growth, every_string)
        if work + per_string * forecast > _MOST_UPDATES or not strings.reaches(d):
            return d
        if (work := work + per_string * counts[d]) > 2 * _MOST_UPDATES:
            return d
    return most


def _whole_series(fitted: FittedEquation, product: ProductFormula, powers: int) -> _Series:
    """Return the series with its remainders. It is the same for A itself as for the nodes."""
    _, parts = fitted.derived(_unit_parts, product.splitting)
    return _series(fitted.derived(nested_strings), product, parts, powers)


def _unit_parts(fitted: FittedEquation, splitting: Splitting) -> tuple[Array, Array]:
    """Return the 1-norms of H and L, and each group's part of H and L divided by those norms.

    The parts are an array [group, word, H or L]. Scaling them keeps their powers within the range
    of floats in any units.
    """
    generator = splitting.generator
    curves = generator.hamiltonian, generator.dissipation
    columns = np.column_stack([curve.basis.sum(axis=0) for curve in curves])
    columns[generator.words.is_identity] = 0
    sizes = np.abs(columns).sum(axis=0)
    shared = columns / np.where(sizes, sizes, 1) * splitting.shares[:, None]
    parts = np.zeros((len(splitting.groups), *columns.shape))
    for part, group in zip(parts, splitting.groups, strict=True):
        part[group] = shared[group]
    return sizes, parts


def _first_half(product: ProductFormula) -> list[tuple[int, float]]:
    """Return the factors of the first half of a step, which ends with half of the middle one."""
    middle = len(product.tableau) // 2
    return [*product.tableau[:middle], *((g, w / 2) for g, w in product.tableau[middle:][:1])]


def _series(
    strings: NestedStrings,
    product: ProductFormula,
    parts: Array,
    powers: int,
    with_remainder: bool = True,
) -> _Series:
    """Return the first `powers` terms of X(s), and the remainder at each power up to the next.

    X starts as half the generator. Each factor exp(−iswG) of the first half of a step takes it to
    exp(sw ad_G) X − wG, with ad_G = −i[G, ·]. The term of power m then adds (w ad_G)^(d−m)/(d−m)!
    of itself to power d. The norms of these additions sum to the remainder at d.
    """
    # Every table has a column for each power of L, and a spare one for `_commuted`.
    width, depth = powers + 1, powers - 1
    terms = [np.zeros((size, width)) for size in strings.counts[:powers]]
    remainders = np.zeros((powers + 1, width + 1))
    found = strings.commutators(parts.swapaxes(1, 2).reshape(2 * len(parts), parts.shape[1]), depth)
    commutators = list(zip(found[::2], found[1::2], strict=True))
    rates = [strings.rates(part, depth).T for part in parts if with_remainder]
    terms[0][:, :2] = parts.sum(axis=0) / 2
    for group, weight in _first_half(product):
        taylor, summer = _taylor_tables(weight, powers)
        # This holds ad^(d − m) of the term of each earlier power m, side by side.
        added = terms[0]
        for d in range(1, powers):
            added = _commuted(commutators[group], d - 1, added, len(terms[d]))
            summing = summer[-d * width :]
            old, terms[d] = terms[d], terms[d] + added @ summing
            if with_remainder:
                remainders[d, :-1] += np.ones(len(added)) @ np.abs(added) @ np.abs(summing)
            if with_remainder or d < depth:
                added = np.concatenate([added, old], axis=1)
        if with_remainder:
            of_h, of_l = np.abs(taylor) @ (rates[group] @ np.abs(added)).reshape(2, -1, width)
            remainders[powers, :-1] += of_h
            remainders[powers, 1:] += of_l
        terms[0][:, :2] -= weight * parts[group]
    return _Series(*([row[..., : d + 2] for d, row in enumerate(x)] for x in (terms, remainders)))


@lru_cache(maxsize=128)
def _taylor_tables(weight: float, powers: int) -> tuple[Array, Array]:
    """Return the Taylor coefficients wⁿ/n! for n from `powers` down to 1, and a summing matrix.

    If d tables of `powers` + 1 columns lie side by side, the last d blocks of that matrix's rows
    multiply them by the last d coefficients and add them up.
    """
    taylor = np.cumprod(weight / np.arange(1, powers + 1))[::-1]
    return frozen(taylor), frozen(np.kron(taylor[:, None], np.eye(powers + 1)))


def _commuted(
    commutators: Sequence[Commutator | None], depth: int, table: Array, rows: int
) -> Array:
    """Apply the commutator with a group's H + kL to the strings up to `depth`, giving `rows` rows.

    The table's columns run through the powers of k. The highest power's columns are zero, so
    multiplying by k is a shift of the whole flattened table by one entry.
    """
    with_h, with_l = commutators
    result = np.zeros((rows, table.shape[1])) if with_h is None else with_h[depth] @ table
    if with_l is not None:
        result.reshape(-1)[1:] += (with_l[depth] @ table).reshape(-1)[:-1]
    return result


def _norms(strings: NestedStrings, columns: Array) -> Array:
    """Bound the spectral norm of the Pauli sum in each column."""
    norms = np.abs(columns).sum(axis=0)
    for place in np.flatnonzero(norms > _MINOR_SHARE * norms.max()):
        operator, left_out = _cleaned(strings, columns[:, place])
        if operator.support.bit_count() < FEWEST_QUBITS:
            found = np.abs(spectral_range(operator)).max()
        else:
            found = norm_bound(operator)
        norms[place] = min(norms[place], found + left_out)
    return np.asarray(norms)


def _cleaned(strings: NestedStrings, column: Array) -> tuple[PauliSum, float]:
    """Return a column as a Pauli sum without its rounding errors, and the 1-norm of those errors.

    They are the coefficients that have cancelled to below `_NOISE` times the largest.
    """
    is_noise = np.abs(column) <= _NOISE * np.abs(column).max(initial=0)
    return strings.operator(column * ~is_noise), float(np.abs(column[is_noise]).sum())


def _crude_remainder(product: ProductFormula, parts: Array, order: int) -> Array:
    """Return the terms of 2(2Γ)^(p + 1)/(p + 1)!, which bounds a step without any commutator.

    Γ sums |w|‖G‖ over the first half of a step, and p is the order.
    """
    of_h, of_l = np.sum(
        [np.abs(w * parts[group]) for group, w in _first_half(product)], axis=(0, 1)
    )
    terms = np.polynomial.polynomial.polypow([2 * of_h, 2 * of_l], order + 1)
    return np.pad(2 * terms / math.factorial(order + 1), (0, order + 2 - len(terms)))


def _angles(sizes: Array, nodes: Array | float, step: float) -> tuple[float, Array]:
    """Return the variables of the bound for a step length h: h‖H‖₁, and h|k|‖L‖₁ at each node."""
    of_l = np.minimum(step * sizes[1] * np.abs(nodes), _LARGEST_ANGLE)
    return min(step * float(sizes[0]), _LARGEST_ANGLE), of_l
