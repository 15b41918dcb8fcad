"""Mirrored evolutions without controls. See "Reversal" in docs/method.md.

If a Pauli string Q commutes with H and anticommutes with L, then U(−k) = Q U(k) Q up to a phase.
"""

from collections.abc import Iterable, Sequence

from hybrid_lchs.circuits.gates import Block
from hybrid_lchs.circuits.propagators import Propagator, Side
from hybrid_lchs.circuits.rotations import Word, controlled_word
from hybrid_lchs.problem.generator import Generator


class Reversed(Propagator):
    """A propagator that applies U(k) or U(−k) as one uncontrolled U(k) between two controlled Qs.

    `inner` builds U(k), and `word` is Q.
    """

    def __init__(self, inner: Propagator, word: Word) -> None:
        super().__init__(inner.generator)
        self.inner, self.word = inner, word
        self._control = controlled_word(*word, inner.generator.qubits, inner.generator.qubits)

    @property
    def is_gates(self) -> bool:
        return self.inner.is_gates

    @property
    def plain(self) -> Propagator:
        return self.inner

    def block(self, sides: Sequence[Side], steps: int) -> Block:
        if len(sides) == 1 or sides[0].start != sides[1].start:
            return self.inner.block(sides, steps)
        assert sides[0].node == -sides[1].node
        return Block([self._control, self.inner.block(sides[:1], steps), self._control])

    def skeleton(self, sides: int, same_start: bool, steps: int) -> Block:
        if sides == 1 or not same_start:
            return self.inner.skeleton(sides, same_start, steps)
        return Block([self._control, self.inner.skeleton(1, True, steps), self._control])


def reversing_word(generator: Generator) -> Word | None:
    """Find a Pauli string Q that commutes with H and anticommutes with L, or return None.

    Q anticommutes with the word (x, z) if x·Q_z + z·Q_x is odd: one linear equation over GF(2).
    """
    words, qubits = generator.words, generator.qubits
    in_l, in_h = generator.dissipative, generator.hamiltonian.basis.any(axis=0)
    equations = [
        (int(words.z[m]) << qubits | int(words.x[m]), parity)
        for present, parity in ((in_l, 1), (in_h, 0))
        for m in (present & ~words.is_identity).nonzero()[0]
    ]
    solution = _solve(equations)
    return None if solution is None else (solution >> qubits, solution & (1 << qubits) - 1)


def _solve(equations: Iterable[tuple[int, int]]) -> int | None:
    """Solve linear equations over GF(2) by Gaussian elimination, or return None if none fits.

    Each (mask, parity) asks that mask & solution has that parity. Free bits are 0.
    """
    pivots: dict[int, tuple[int, int]] = {}
    for mask, parity in equations:
        while mask and mask.bit_length() in pivots:
            other, other_parity = pivots[mask.bit_length()]
            mask, parity = mask ^ other, parity ^ other_parity
        if mask:
            pivots[mask.bit_length()] = mask, parity
        elif parity:
            return None
    solution = 0
    for position, (mask, parity) in sorted(pivots.items()):
        solution |= (parity ^ (mask & solution).bit_count() % 2) << (position - 1)
    return solution
