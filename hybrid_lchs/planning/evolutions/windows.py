"""The error of a product formula on a lattice of any size, estimated on small parts of it.

The error of a step is a sum of local terms. So its size shows on a few neighbouring sites that are
solved by themselves, even where these are too few to show the answer. Here a *window* means such a
set, of 8 sites. It takes the lattice's own groups of words, and the reduced state of u₀. The result
is an estimate, and no bound.

Number the sites along the lattice. Adding site j multiplies N = ‖u‖² by about N(W_j)/N(W_j without
j), where W_j is j with its 7 nearest earlier sites. On a chain those are sliding windows over their
overlaps. A weak bond counts as a long one, and a lattice is refused if a window cannot hold a
site's strong bonds. The sum of the logarithms estimates log N, and the sum of their errors after r
steps estimates δ log N.

The error δ⟨O⟩ of the normalised mean is the largest on windows of 7, 8 and 9 sites around O. An O
on more than four wires is read word by word, and the sizes of the errors are added. The windows
around O and L may be at rest, while in the lattice a wave arrives from afar. So let η be the
largest error of one spin in any window, weighed by the bound f/2 on how far O or L has spread
there. With X for the spread of ∫L,

    e(r) = N [max(2 δ⟨O⟩, η‖O‖/4) + (|⟨O⟩| + ‖O‖/4) max(2 δ log N, ηX/8)].

For a formula of order p, the allowance is max(e(r), 2^p e(2r)). The second entry guards against an
error that passes through zero. Equal windows are solved once, so a uniform chain takes a few solves
at any length.
"""

import heapq
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from hybrid_lchs.algebra.paulis import PauliSum, stack, weight, wires_of
from hybrid_lchs.bounds.spreading import Spreading
from hybrid_lchs.circuits.propagators import ProductFormula
from hybrid_lchs.common.arrays import TINY, Array
from hybrid_lchs.common.errors import InputError, LimitError
from hybrid_lchs.planning.budget import Budget
from hybrid_lchs.planning.design import step_weights
from hybrid_lchs.planning.evolutions.calibration import reference_steps
from hybrid_lchs.planning.patches.parts import Part, start_of
from hybrid_lchs.problem.fitted import FittedEquation
from hybrid_lchs.problem.open_system import jump_sizes
from hybrid_lchs.problem.pasts import Pasts
from hybrid_lchs.variables.overlaps import Overlaps, diagonal_of

# The sites of a window. Around the observables there are also windows of one more and one fewer.
# An open system's density matrix is as large as a vector on twice the sites.
_SITES, _OPEN_SITES = 8, 6
# With up to so many more sites, one solve of the whole lattice is quicker, and needs no margin.
_MORE_IN_ONE = 3
# The allowance is this many times the error that the windows show.
_SAFETY = 2.0
# It is at least these shares of the largest error of any spin: times ‖O‖ for a mean, and times the
# spread of L's eigenvalues for log ‖u‖². These were chosen to cover 99% of some random lattices,
# and docs/benchmarks.md counts on others.
_SPIN_IN_MEAN, _SPIN_IN_NORM = 1 / 4, 1 / 8
# A word of A may have half a window's sites, and one of the observable two more than all of them.
_MORE_OBSERVED = 2
# The words of an observable on at most so many wires are read on the same windows.
_MOST_READ_TOGETHER = 4
# It holds a site's strongest neighbours. The others may have at most this share of its couplings.
_MOST_LEFT_OUT = 0.25
# The sites are numbered along the bonds that have at least this share of the strongest.
_WEAK_BOND = 0.05
# An entangled window keeps so many Schmidt vectors, from a past on at most so many wires.
_MOST_COLUMNS, _WIDEST_PAST = 8, 20
# A site whose influence on O and L is bounded by less than this is not looked at.
_LEAST_INFLUENCE = 0.01
# A window's own mean of O may be near 0 where the lattice's is not, so this share of ‖O‖ is added.
_LEAST_MEAN = 0.25

_Window = tuple[int, ...]
_NO_WORDS = np.zeros(0, dtype=int)


class _Readings(NamedTuple):
    """What a window of so many `sites` shows, or the errors in that, as one row of `numbers`."""

    numbers: Array
    sites: int

    @property
    def log_norm(self) -> float:
        """The logarithm of its ‖u‖²."""
        return float(self.numbers[0])

    @property
    def spins(self) -> Array:
        """The normalised means of X, Y and Z, as [site, letter]."""
        return self.numbers[1 : 1 + 3 * self.sites].reshape(-1, 3)

    @property
    def words(self) -> Array:
        """The normalised mean of each observed word that is read on it."""
        return self.numbers[1 + 3 * self.sites :]


_Comparison = Callable[[_Window, Array], tuple[_Readings, _Readings]]
"""Reads some words on a window, and returns the true readings and the steps' errors in them."""


class Windows:
    """The windows that cover a lattice and its observables.

    Number the sites along the lattice. Adding site j multiplies ‖u‖² by about the ratio of two
    windows' norms: that of j with its nearest earlier sites, over that of those sites alone.

    Attributes:
        factors: each window of those ratios, with its power in ‖u‖².
        words: the observables' words, with a row of coefficients for each measured operator.
        around: for each set of those words that is read together, the windows around it.
    """

    def __init__(self, fitted: FittedEquation, overlaps: Overlaps) -> None:
        self._fitted, self._overlaps = fitted, overlaps
        self._graph, self._pasts = fitted.derived(_graph), Pasts(fitted.initial)
        self._sites = _sites(fitted)
        self._couplings = fitted.derived(_couplings)
        self.part, self.influence = cache(self._part), cache(self._influence)
        self.factors, self._of_site = self._chain()
        self.words = stack(overlaps.paulis)
        self.around = [(terms, self._around(terms)) for terms in _read_together(self.words)]
        self._known: dict[Hashable, Array] = {}

    def reaching(self, t: float) -> list[_Window]:
        """Return the windows of the sites that can influence O or L by time t."""
        sites = np.flatnonzero(self.influence(t) > _LEAST_INFLUENCE).tolist()
        return list(dict.fromkeys(self._of_site[site] for site in sites))

    def remembered(self, key: Hashable, evolve: Callable[[], Array]) -> Array:
        """Return a window's table, which is evolved only once for all that have this key."""
        if key not in self._known:
            with np.errstate(over="ignore", invalid="ignore"):
                self._known[key] = evolve()
        return self._known[key]

    def readings(self, sites: _Window, terms: Array, table: Array) -> Array:
        """Return the numbers of `_Readings` for a window's table."""
        if (weights := self._overlaps.wire_weights) is not None:
            table = table * diagonal_of(weights[list(sites)])[:, None]
        norm = max(float(np.vdot(table, table).real), TINY)
        words = self.words[terms].on_wires(sites).word_means(table)
        return np.append(math.log(norm), np.append(_spins(table), words) / norm)

    def _chain(self) -> tuple[dict[_Window, int], dict[int, _Window]]:
        """Return the power of each window in ‖u‖², and a full window for each site."""
        graph, size = self._graph, self._sites
        is_strong = self._couplings > _WEAK_BOND * self._couplings.max()
        order = reverse_cuthill_mckee(is_strong, symmetric_mode=True).tolist()
        is_lossy = graph.wires_of(_sizes(self._fitted, max(self._fitted.times))[0] > 0)
        is_lossy |= self._overlaps.wire_weights is not None
        is_earlier, powers, of_site = np.zeros(len(order), dtype=bool), Counter[_Window](), {}
        for site in order:
            window = self._nearest([site], size, is_earlier)
            is_earlier[site] = True
            powers[window] += 1
            powers[tuple(each for each in window if each != site)] -= 1
            is_full = len(window) == size
            of_site[site] = window if is_full else self._nearest([site], size)
        # Without loss a window keeps its norm, whatever the steps.
        return {each: n for each, n in powers.items() if n and is_lossy[list(each)].any()}, of_site

    def _around(self, terms: Array) -> list[_Window]:
        """Return windows of three sizes around some words, as any one may err little by chance."""
        centre = wires_of(self.words[terms].support, self.words.qubits)
        largest = max(self._sites, len(centre) + 2) + 1
        return list(dict.fromkeys(self._nearest(centre, largest - less) for less in range(3)))

    def _nearest(self, centre: Sequence[int], count: int, allowed: Array | None = None) -> _Window:
        """Return `centre` and the sites nearest to it, `count` in all, by way of those allowed.

        A bond of strength c has the length 1 + log(strongest/c), so weak ones count as long.
        """
        table, strongest = self._couplings, self._couplings.data.max(initial=TINY)
        found, waiting = set[int](), [(0.0, site) for site in sorted(centre)]
        while waiting and len(found) < count:
            distance, site = heapq.heappop(waiting)
            if site in found:
                continue
            found.add(site)
            row = slice(*table.indptr[site : site + 2])
            lengths = 1 + np.log(strongest) - np.log(table.data[row])
            for other, length in zip(table.indices[row].tolist(), lengths.tolist(), strict=True):
                if allowed is None or allowed[other]:
                    heapq.heappush(waiting, (distance + length, other))
        return tuple(sorted(found))

    def _influence(self, t: float) -> Array:
        """Bound for each site how much of an error there O and L can feel by time t."""
        graph, overlaps = self._graph, self._overlaps
        of_l, of_h = t * _sizes(self._fitted, t)
        start = graph.at_start(overlaps.operators, overlaps.norms[:-1])
        start = np.maximum(start, 2.0 * (graph.links @ of_l > 0))
        of_words = np.minimum(graph.solved(of_l + of_h, start) / 2, 1)
        return np.asarray((graph.table * of_words[:, None]).max(axis=0).toarray().ravel())

    def _part(self, sites: _Window) -> Part:
        initial = self._fitted.initial
        if initial.amplitudes is None and len(past := self._pasts.wires(sites)) > _WIDEST_PAST:
            raise LimitError(
                f"Calibration by windows needs a u0 that is local, but {len(sites)} of its wires "
                f"depend on {len(past):,}, and the limit is {_WIDEST_PAST}. Leave calibrate out."
            )
        start = start_of(initial, self._pasts, sites, _MOST_COLUMNS)
        return Part(self._fitted.generator, sites, start)


class WindowCalibration:
    """An estimate of how far a product formula's shared steps move the measured means."""

    def __init__(self, product: ProductFormula, budget: Budget) -> None:
        self._product, self._budget = product, budget
        self._windows = budget.fitted.derived(Windows, budget.question.overlaps)
        self._error = cache(self._shown_error)

    def __call__(self, step_factors: Sequence[int], steps: int) -> Array:
        """Return the allowance for each mean, after extrapolating from these multiples of `steps`.

        An error may pass through zero by chance, so that of twice the steps is scaled up beside it.
        """
        order = self._order + 2 * (len(step_factors) - 1)
        own, finer = (self._error(tuple(step_factors), n * steps) for n in (1, 2))
        return np.asarray(np.maximum(own, 2**order * finer))

    @property
    def _order(self) -> int:
        return self._product.order

    def _stepped(self, part: Part, steps: int) -> Array:
        """Return a window's table after so many steps."""
        product, t = self._product, self._budget.t
        key = part.signature, t, steps, part.layout(product)
        return self._windows.remembered(key, partial(part.stepped, product, t, steps))

    def _wanted(self, part: Part, steps: int, step_factor: int) -> Array:
        """Return the table with which to compare that of `step_factor` times `steps`."""
        t, fine = self._budget.t, reference_steps(self._product.generator, steps, step_factor)
        return self._windows.remembered((part.signature, t, fine), partial(part.solved, t, fine))

    def _shown_error(self, step_factors: Sequence[int], steps: int) -> Array:
        """Return N (δ⟨O⟩ + |⟨O⟩| δ log N) for each measured operator O, where N is ‖u‖²."""
        budget, windows = self._budget, self._windows
        compared = partial(self._compared, step_factors, steps)
        log_norm, log_error = self._log_norm_and_error(compared)
        errors, means = self._of_observables(compared)
        # The windows around O and L may be at rest, while in the lattice a wave reaches them.
        of_spins, norms = self._of_any_spin(step_factors, steps), budget.question.norms
        radii = np.minimum(np.abs(windows.words.coefficients) @ ~windows.words.is_identity, norms)
        (low, high), *_ = budget.true_windows or [(0.0, 0.0)]
        errors = np.maximum(_SAFETY * errors, _SPIN_IN_MEAN * of_spins * radii)
        log_error = max(_SAFETY * log_error, _SPIN_IN_NORM * of_spins * (high - low))

        means = np.minimum(means + _LEAST_MEAN * norms, norms)
        norm = math.exp(min(log_norm, 2 * math.log(budget.size or TINY)))
        found = norm * (errors + means * math.expm1(min(log_error, 100.0)))
        return np.nan_to_num(found, nan=math.inf)

    def _of_any_spin(self, step_factors: Sequence[int], steps: int) -> float:
        """Return the largest error of one spin in any window, weighed by its site's influence."""
        windows, t = self._windows, self._budget.t
        weighed = (
            windows.influence(t)[list(sites)] * np.linalg.norm(errors.spins, axis=1)
            for sites in windows.reaching(t)
            for _, errors in [self._compared(step_factors, steps, sites, _NO_WORDS)]
        )
        return float(np.max([0.0, *map(np.max, weighed)]))

    def _log_norm_and_error(self, compared: _Comparison) -> list[float]:
        """Return log ‖u‖², and the size of its error, as the sums over the windows' powers."""
        fitted, total = self._budget.fitted, np.zeros(2)
        for sites, power in self._windows.factors.items():
            total += [power * each.log_norm for each in compared(sites, _NO_WORDS)]
        of_l = fitted.generator.dissipation.step_integrals(np.array([0.0, self._budget.t]))[0]
        constant = math.log(fitted.initial.norm or TINY) - of_l @ fitted.generator.words.is_identity
        return [total[0] + 2 * constant, abs(total[1])]

    def _of_observables(self, compared: _Comparison) -> Array:
        """Return the sizes of each operator's error and of its mean, at their worst windows."""
        words = self._windows.words
        found = np.array([0, 1])[:, None] * (np.abs(words.coefficients) @ words.is_identity)
        for terms, around in self._windows.around:
            readings = np.array([[each.words for each in compared(s, terms)[::-1]] for s in around])
            found += np.abs(readings @ words.coefficients[:, terms].real.T).max(axis=0)
        return np.asarray(found)

    def _compared(
        self, step_factors: Sequence[int], steps: int, sites: _Window, terms: Array
    ) -> tuple[_Readings, _Readings]:
        """Return a window's readings without splitting, and how far the steps move them."""
        read, part = partial(self._windows.readings, sites, terms), self._windows.part(sites)
        weights = step_weights(step_factors, self._order)
        found = [read(self._stepped(part, factor * steps)) for factor in step_factors]
        wanted = [read(self._wanted(part, steps, factor)) for factor in step_factors]
        errors = weights @ (np.array(found) - wanted)
        return _Readings(wanted[0], len(sites)), _Readings(errors, len(sites))


def require_windows(budget: Budget) -> None:
    """Refuse a question that windows cannot calibrate, and say why they are needed."""
    question, words = budget.question, budget.fitted.generator.words
    overlaps, choice = question.overlaps, budget.options.evolution
    equation, fitted = question.as_asked.equation, budget.fitted
    is_matrix = any(each.at(0.0).is_matrix for each in (equation.operator, *equation.jumps))
    widest_word, widest_observed = _sites(fitted) // 2, _sites(fitted) + _MORE_OBSERVED
    obstacles = {
        "A is a matrix": is_matrix,
        "rho0 is a matrix": equation.density is not None,
        "there is a source": budget.fitted.source is not None,
        f"the question is {question.symbol}": not question.gives_norm,
        "shared is False": getattr(choice, "shared", None) is False,
        f"a term of A acts on over {widest_word} wires": _widest(fitted) > widest_word,
        f"a term of the observable acts on over {widest_observed} wires": any(
            each.has_projectors
            or weight(each.paulis.x | each.paulis.z).max(initial=0) > widest_observed
            for each in overlaps.operators
        ),
    }
    obstacle = next((text for text, holds in obstacles.items() if holds), None)
    if obstacle is None and not fits_one_window(budget.fitted) and _is_crowded(budget.fitted):
        obstacle = f"A couples a wire strongly to over {_sites(fitted) - 2} others"
    if obstacle is None:
        return
    if budget.options.scalable:
        raise InputError(
            f"Windows cannot calibrate the steps, as {obstacle}. So calibrate must solve the "
            "problem classically, which scalable=True rules out. Leave one of them out."
        )
    raise LimitError(
        f"Windows cannot calibrate the steps, as {obstacle}. So calibrate needs vectors of "
        f"2^{words.qubits * (1 + equation.is_open)} amplitudes, which is too many. Leave it out, "
        "or use a smaller system."
    )


def fits_one_window(fitted: FittedEquation) -> bool:
    """Return whether a lattice is so small that it is best solved whole."""
    return fitted.generator.qubits <= _sites(fitted) + _MORE_IN_ONE


def _sites(fitted: FittedEquation) -> int:
    return _OPEN_SITES if fitted.equation.is_open else _SITES


def _graph(fitted: FittedEquation) -> Spreading:
    return Spreading(fitted.generator.words, [each.words for each in fitted.jumps])


def _sizes(fitted: FittedEquation, t: float) -> Array:
    """Return the sizes up to time t of the graph's words in L and in H, with the jumps as H's."""
    of_words = np.array([each.coefficients.real for each in fitted.generator.peaks(t)])
    return np.hstack([of_words, np.outer([0, 1], jump_sizes(fitted.jumps, t))])


def _couplings(fitted: FittedEquation) -> sp.csr_array:
    """Return for each pair of wires the sum of the sizes of the words that act on both."""
    sizes, table = _sizes(fitted, max(fitted.times)).sum(axis=0), fitted.derived(_graph).table
    found = sp.csr_array(table.T @ sp.diags_array(sizes) @ table)
    return sp.csr_array(sp.triu(found, 1) + sp.tril(found, -1))


def _is_crowded(fitted: FittedEquation) -> bool:
    """Return whether some wire has more strong neighbours than a window holds."""
    table = fitted.derived(_couplings)
    rows = (np.sort(row) for row in np.split(table.data, table.indptr[1:-1]))
    held = _sites(fitted) - 2
    return any(row[:-held].sum() > _MOST_LEFT_OUT * row.sum() for row in rows)


def _widest(fitted: FittedEquation) -> int:
    """Return the most wires of any word or jump."""
    return int(fitted.derived(_graph).table.sum(axis=1).max(initial=0))


def _read_together(words: PauliSum) -> list[Array]:
    """Return the positions of the words that share a window: all, or those on the same wires."""
    supports = (words.x | words.z).tolist()
    is_small = words.support.bit_count() <= _MOST_READ_TOGETHER
    sets = defaultdict(list)
    for term, support in enumerate(supports):
        if support:
            sets[is_small or support].append(term)
    return list(map(np.array, sets.values()))


def _spins(table: Array) -> Array:
    """Return the means of X, Y and Z on each site of a window, as [site, letter]."""
    rows = []
    for site in range(len(table).bit_length() - 1):
        up, down = table.reshape(2**site, 2, -1).swapaxes(0, 1)
        coherence = 2 * complex(np.vdot(up, down))
        rows.append([coherence.real, coherence.imag, np.sum(abs(up) ** 2 - abs(down) ** 2)])
    return np.array(rows)
