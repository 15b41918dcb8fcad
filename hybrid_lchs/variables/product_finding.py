"""The search for a product S that lowers the shots, in a time polynomial in the number of words.

Where A conserves a number of particles, a constant added to the logarithms g of their wires'
factors leaves A as it is. The range is least if as many g_i are negative as u₀ has particles.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr

from hybrid_lchs.algebra.ladders import (
    MOST_FLIPPED_WIRES,
    Ladder,
    conserving_sets,
    has_ladders,
    ladders,
)
from hybrid_lchs.algebra.paulis import PauliSum, wires_of
from hybrid_lchs.algebra.spectra import loss_range
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.problem.equation import Equation
from hybrid_lchs.problem.operators import Operator
from hybrid_lchs.problem.states import State
from hybrid_lchs.variables.product import MOST_JOINED_WIRES, ProductScaling, factors, is_factored

_SAMPLES = 4
_SHARES = (0.25, 0.5, 0.75, 1.0)
# Converting more words than this to ladders would slow every plan down.
_MOST_WORDS = 20_000
# Past this logarithm of the range, no number of shots would do.
_WIDEST_LOG = 50.0
# A scaling must lower the range by the first factor. Exact balance may raise it by the second,
# since it can save the ancilla and most gates.
_LEAST_GAIN, _MOST_LOSS = 1.1, 2.0


def product_scalings(equation: Equation, bra: State | None, t: float) -> Iterator[ProductScaling]:
    """Yield the product scalings that are worth pricing, for a quadratic question or this `bra`.

    They are the power of the balancing S with the least range, and the balancing S itself.
    """
    times = [0.0] if equation.operator.is_constant else t * (np.arange(_SAMPLES) + 0.5) / _SAMPLES
    samples = [equation.operator.at(float(time)) for time in times]
    if not all(map(_has_lossy_hops, samples)) or product_obstacle(equation, bra, samples):
        return
    found = [ladder for each in samples for ladder in ladders(each.paulis)]
    if not (logs := _balancing(equation.register.qubits, found)).any():
        return
    logs = _centred(logs, conserving_sets(len(logs), found), _occupations(equation.initial))

    def log_range(scaling: ProductScaling) -> float:
        sides, changed = 1 + (bra is None), scaling.equation(equation)
        growth = (
            math.log(changed.initial.norm / equation.initial.norm) if equation.initial.norm else 0
        )
        if growth > _WIDEST_LOG:
            return math.inf
        least = np.mean([loss_range(changed.operator.at(float(s)).paulis)[0] for s in times])
        of_bra = math.log(scaling.state(bra, power=-1).norm or 1e-300) if bra else 0.0
        return sides * (growth - t * float(least)) + of_bra

    plain, *ranges = (log_range(ProductScaling(share * logs)) for share in (0, *_SHARES))
    best = int(np.argmin(ranges))
    if best < len(ranges) - 1 and ranges[best] < plain - math.log(_LEAST_GAIN):
        yield ProductScaling(_SHARES[best] * logs)
    if ranges[-1] < min(plain, ranges[best]) + math.log(_MOST_LOSS):
        yield ProductScaling(logs)


def product_obstacle(
    equation: Equation, bra: State | None, samples: Sequence[Operator]
) -> str | None:
    """Return what keeps a problem with these `samples` of A from being rescaled by a product."""
    for A in (each.paulis for each in samples):
        if len(A) > _MOST_WORDS:
            return f"A has over {_MOST_WORDS:,} terms"
        if not has_ladders(A):
            return f"a term of A flips over {MOST_FLIPPED_WIRES} wires"
    for name, state in ("u0", equation.initial), ("v", bra):
        if state and not is_factored(state):
            return f"the circuit of {name} joins over {MOST_JOINED_WIRES} wires"
    return None


def _has_lossy_hops(operator: Operator) -> bool:
    """Return whether A is a Pauli sum whose L flips wires, which a rescaling could remove."""
    A = operator.form
    return isinstance(A, PauliSum) and bool(A.coefficients.real[A.x != 0].any())


def _balancing(qubits: int, found: Sequence[Ladder]) -> Array:
    """Return the logarithms g that make each hop most nearly as strong as its reverse.

    A hop of size a that changes the bits by m, and whose reverse has the size b, asks for
    m·g = ½ log(b/a). These equations are solved by least squares, and refined to rounding.
    """
    squares: dict[tuple[int, ...], Array] = defaultdict(lambda: np.zeros(()))
    scale = max(np.abs(ladder.entries).max() for ladder in found)
    for ladder in found:
        squares[tuple(ladder.wires)] = (
            squares[tuple(ladder.wires)] + np.abs(ladder.entries / scale) ** 2
        )
    wanted: list[float] = []
    entries: list[tuple[int, int, int]] = []
    for wires, sizes in squares.items():
        # Entry j's reverse is the j-th from the end.
        moves = Ladder(list(wires), 0, sizes).moves
        for j in np.flatnonzero((sizes * sizes[::-1])[: len(sizes) // 2]).tolist():
            entries += [(len(wanted), *each) for each in zip(wires, moves[j], strict=True)]
            wanted.append(math.log(sizes[-1 - j] / sizes[j]) / 4)
    logs = np.zeros(qubits)
    if any(wanted):
        rows, columns, values = np.array(entries).T
        table = sp.csr_array((values.astype(float), (rows, columns)), shape=(len(wanted), qubits))
        for _ in range(3):
            logs += lsqr(table, wanted - table @ logs, atol=1e-12, btol=1e-12, iter_lim=4 * qubits)[
                0
            ]
    return logs


def _centred(logs: Array, conserving: Sequence[Array], occupations: Array) -> Array:
    """Add to each set's logarithms the constant that makes ‖Su₀‖ least, which leaves A as it is.

    With N particles in the set, that makes N of them negative.
    """
    centred = logs.copy()
    for wires in conserving:
        ones = round(float(occupations[wires].sum()))
        centred[wires] -= np.sort(logs[wires])[max(ones - 1, 0) : ones + 1].mean()
    return centred


def _occupations(state: State) -> Array:
    """Return the chance of a 1 on each wire."""
    chances = np.zeros(state.qubits)
    if state.bits is not None:
        chances[wires_of(state.bits, state.qubits)] = 1
        return chances
    for wires, factor in factors(state):
        table = np.abs(factor.unit_vector.reshape([2] * len(wires))) ** 2
        chances[wires] = [table.take(1, axis).sum() for axis in range(len(wires))]
    return chances
