"""The fewest live modes whose bias fits its share of the precision.

The equation is solved classically in the slowest 16, 32, … 512 modes, the *compared* ones, until
what those leave out takes a tenth of the precision. The live modes are the fewest of them, taken by
wavenumber or by amplitude, whose whole bias takes a fifth.
"""

import math
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from itertools import islice, zip_longest

import numpy as np
import scipy.sparse as sp

from hybrid_lchs.algebra.modes import Mesh
from hybrid_lchs.planning.options import Options
from hybrid_lchs.planning.projections.comparison import Comparison
from hybrid_lchs.planning.projections.courses import MOST_STEPS, STEPS
from hybrid_lchs.planning.projections.setting import Setting, known_biases
from hybrid_lchs.problem.equation import Equation
from hybrid_lchs.problem.register import qubits_for
from hybrid_lchs.variables.meshes import graded, meshes_of
from hybrid_lchs.variables.projection import Projection

# The shares of the precision for the fewest modes, with shots and without. Further modes that need
# no further qubit may bring the bias down to the last, which saves shots.
_SHARE, _SHARE_WITHOUT_SHOTS, _SMALL_SHARE = 0.2, 0.08, 0.02
# If no modes reach their share, this much still leaves room to sample.
_MOST_SHARE = 0.6
# The compared modes double from the first number. An exponential of the last takes half a second.
_FEWEST_COMPARED, _MOST_COMPARED = 16, 512
# The modes of one axis are held as a table of at most so many entries.
_MOST_ENTRIES = 2**24
# More live amplitudes would take over 10,000 CNOTs.
_MOST_LIVE = 128
# A wrong shape may look right, so a few are tried.
_MOST_MESHES = 3
_SAMPLED_TIMES = (0.13, 0.5, 0.91)


def candidate_meshes(equation: Equation, t: float) -> tuple[sp.csr_array, list[Mesh]]:
    """Return a typical A of the equation, and the first few grids that it may be on."""
    times, size = [t * share for share in _SAMPLED_TIMES], equation.register.dimension
    samples = [equation.operator.at(time).sparse[:size, :size] for time in times]
    typical = sp.csr_array(samples[0] if equation.operator.is_constant else sum(samples) / 3)
    return typical, list(islice(meshes_of(typical), _MOST_MESHES))


# Modes that do not suit the equation may blow up, and then fit no share.
@np.errstate(all="ignore")
def projections(
    setting: Setting, typical: sp.csr_array, meshes: Sequence[Mesh], options: Options
) -> list[Projection]:
    """Return the projections worth pricing, on the mesh whose modes serve soonest.

    Modes that follow A's own coefficients come last, since they do part of the solving.
    """
    share, nearest = _SHARE_WITHOUT_SHOTS if options.shots is None else _SHARE, []
    own = (graded(typical, each) for each in meshes if not options.scalable)
    for group in meshes, (each for each in own if each.is_graded):
        ladders, spent = [_comparisons(setting, mesh, options) for mesh in group], set()
        for rung in zip_longest(*ladders):
            found = []
            for place, comparison in enumerate(rung):
                if comparison is None or place in spent:
                    continue
                least = setting.effect(comparison.least_bias, comparison) / options.precision
                if least <= share / 2:
                    # If too many modes are live, to compare with more would not change that.
                    spent.add(place)
                    found.append(_fewest(setting, comparison, share, options))
                nearest += [(least, comparison)] * (share / 2 < least < _MOST_SHARE)
            if any(found):
                return min(filter(None, found), key=lambda each: each[0].basis.size)
    if not nearest:
        return []
    least, comparison = min(nearest, key=lambda each: each[0])
    return _fewest(setting, comparison, min(least + share, _MOST_SHARE), options)


def _comparisons(setting: Setting, mesh: Mesh, options: Options) -> Iterator[Comparison | None]:
    """Yield comparisons with ever more modes, or None for one that is of no use."""
    points, most = math.prod(mesh.shape), _MOST_COMPARED // len(mesh.lines)
    if (steps := len(setting.edges) - 1) > MOST_STEPS:
        return
    if not setting.equation.is_constant:
        # Each step then takes an exponential, whose work is the cube of its size.
        most = int(most / 2 / max(steps / (2 * STEPS), 1) ** (1 / 3))
    doubling = (_FEWEST_COMPARED << bits for bits in range(_MOST_COMPARED.bit_length()))
    counts = [
        count
        for count in dict.fromkeys(min(each, points) for each in doubling)
        if count <= most and all(min(count, n) * n <= _MOST_ENTRIES for n in mesh.shape)
    ]
    for comparison in setting.comparisons(mesh, counts, _SMALL_SHARE * options.precision):
        is_whole = len(comparison.basis.numbers) == points
        is_barred = is_whole and options.scalable and not comparison.is_proved
        yield None if comparison.is_hopeless or is_barred else comparison


def _fewest(
    setting: Setting, comparison: Comparison, share: float, options: Options
) -> list[Projection]:
    """Return the fewest modes for this share of the precision, and any better on as many qubits."""
    basis, fields = comparison.basis, len(comparison.basis.mesh.lines)
    most = min((min(_MOST_LIVE, basis.dimension // 2) - basis.extras) // fields, len(basis.numbers))
    orders = comparison.by_importance(), np.arange(len(basis.numbers))

    @cache
    def best(count: int) -> tuple[float, list[int]]:
        choices = {tuple(sorted(order[:count].tolist())) for order in orders}
        biases = (comparison.bias(np.array(each)) for each in choices)
        effects = (setting.effect(each, comparison) / options.precision for each in biases)
        return min(zip(effects, map(list, choices), strict=True))

    def first_within(allowed: float, counts: range) -> int | None:
        if not counts or not best(counts[-1])[0] <= allowed:
            return None
        return counts[bisect_left(counts, True, key=lambda count: best(count)[0] <= allowed)]

    if (fewest := first_within(share, range(1, most + 1))) is None:
        return []
    filling = min((2 ** qubits_for(fewest * fields + basis.extras) - basis.extras) // fields, most)
    better = first_within(max(_SMALL_SHARE, 1.5 * best(filling)[0]), range(fewest, filling + 1))
    found = []
    for count in dict.fromkeys([fewest, better or fewest]):
        live = replace(basis, numbers=basis.numbers[modes := best(count)[1]])
        found.append(Projection(live, len(basis.numbers), comparison.is_proved, setting.t))
        setting.asked.derived(known_biases)[found[-1]] = comparison.bias(np.array(modes))
    return found
