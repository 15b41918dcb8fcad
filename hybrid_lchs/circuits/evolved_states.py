"""The branches' evolved states, and the outcomes of Hadamard tests that follow from them.

A Hadamard test between the states l and r gives the outcome (x, ancilla ±) with the probability
‖l_x ± exp(iφ) r_x‖²/4, where l_x is the part of l in which the measured wires read x.
"""

import cmath
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hybrid_lchs.algebra.paulis import PauliSum
from hybrid_lchs.circuits.gates import Block
from hybrid_lchs.circuits.hadamard import HadamardTests
from hybrid_lchs.circuits.keyed import Key, StateSimulator
from hybrid_lchs.circuits.propagators import ProductFormula, Side
from hybrid_lchs.circuits.split_steps import SplitSteps
from hybrid_lchs.circuits.terms import AllPairs, Branch
from hybrid_lchs.circuits.vectors import evolved_without_phase
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.common.errors import InputError
from hybrid_lchs.problem.states import State

# Up to this size, NumPy evolves all nodes together sooner than a simulator evolves each alone.
_MOST_BATCHED_QUBITS = 11
# A table of this many amplitudes stays in the processor's cache.
_AMPLITUDES_PER_TABLE = 2**15
# The most amplitudes of live modes that are evolved at once, and kept.
_MOST_KEPT = 2**20


class SimulableTests(HadamardTests):
    """Hadamard tests that a simulator can also form from the states of their branches."""

    @property
    def summed_states(self) -> int:
        return len(self.terms.summands) if isinstance(self.terms, AllPairs) else 0

    def kept_states(self) -> int:
        if self.propagator.plain.work_wires:
            raise InputError(
                "method='statevector' evolves the system alone, and hl.Dyson() needs work wires. "
                "Use method='hadamard'."
            )
        return self.terms.shared_branches

    def summed_means(self, simulator: StateSimulator) -> Array:
        return _EvolvedStates(self, simulator).summed_means()

    def distributions(
        self, keys: Sequence[Key], simulator: StateSimulator
    ) -> Iterator[tuple[Key, Array]]:
        states = _EvolvedStates(self, simulator)
        states.prefetch((branch, self.steps(key)) for key in keys for branch in self.branches(key))
        return ((key, states.probabilities(key)) for key in sorted(keys, key=states.order))


class _Turned(NamedTuple):
    """A state in a measurement basis, as [outcome, unmeasured bits], and each outcome's chance."""

    amplitudes: Array
    masses: Array


class _EvolvedStates:
    """A cache of the branches' evolved states, from which Hadamard tests are computed.

    To save memory it holds the states of one step count, rotated to one measurement basis, at a
    time. So tests should be asked for in the sequence that `order` gives.
    """

    def __init__(self, tests: HadamardTests, simulator: StateSimulator) -> None:
        self._tests, self._simulator = tests, simulator
        self._prefetched: dict[tuple[State, Side, int], Array] = {}
        self._order: tuple[int, ...] = ()
        self._evolved: dict[tuple[State, Side], Array] = {}
        self._turned: dict[tuple[State, Side], _Turned] = {}

    def prefetch(self, wanted: Iterable[tuple[Branch, int]]) -> None:
        """Evolve a small system at many nodes at once, with NumPy in place of the simulator.

        `wanted` has branches with their steps. Any that this does not suit evolve alone later.
        """
        node_sets: dict[tuple[State, Side, int], set[float]] = defaultdict(set)
        for (_, state, side, _), steps in wanted:
            if side.insertion is None:
                node_sets[state, side.at(0.0), steps].add(side.node)
        for (state, side, steps), nodes in node_sets.items():
            sides = list(map(side.at, sorted(nodes)))
            for each, vector in self._evolve_together(state, sides, steps):
                self._prefetched[state, each, steps] = vector

    def summed_means(self) -> Array:
        """Return each measured operator's mean in the summed branches, over the total weight."""
        terms, measurement = self._tests.terms, self._tests.measurement
        assert isinstance(terms, AllPairs)
        self.prefetch((branch, branch.steps) for branch in terms.summands)
        total = terms.state(
            lambda b: self._evolve(b, b.steps) * cmath.exp(1j * self._tests.phase(b.side))
        )
        norm = float(np.linalg.norm(total))
        means = np.zeros(len(measurement.largest_values))
        for basis, share in enumerate(measurement.probabilities if norm else ()):
            masses = self._turn(total / norm, basis).masses
            means += share * measurement.values(basis, np.arange(len(masses))) @ masses
        return means * (norm / terms.length) ** 2

    def order(self, key: Key) -> tuple[int, ...]:
        """Return a sort key for circuits, such that in that order each state is evolved once."""
        steps, term = self._tests.steps(key), key[:2]
        return (
            (steps, key.basis) if self._tests.terms.shared_branches else (steps, *term, key.basis)
        )

    def probabilities(self, key: Key) -> Array:
        """Return the distribution of one test's outcomes, with the ancilla as the last bit."""
        branches = self._tests.branches(key)
        left, *others = (self._get(key, branch) for branch in branches)
        if not others:
            return left.masses
        (right,), turn = others, cmath.exp(1j * self._tests.turn(*branches))
        overlaps = (turn * np.vecdot(left.amplitudes, right.amplitudes)).real
        masses = (left.masses + right.masses) / 2
        return np.column_stack([masses + overlaps, masses - overlaps]).ravel() / 2

    def _get(self, key: Key, branch: Branch) -> _Turned:
        """Return a branch's state in the circuit's basis, and forget those no longer needed."""
        steps, name = self._tests.steps(key), (branch.state, branch.side)
        if (order := self.order(key)) != self._order:
            if order[:-1] != self._order[:-1]:
                self._evolved.clear()
            self._order, self._turned = order, {}
        if name not in self._turned:
            if name in self._evolved:
                state = self._evolved[name]
            elif branch.side.insertion is None:
                state = self._evolve(branch, steps)
            else:
                state = self._evolve_with_insertion(branch, self._tests.split_steps(key))
            if len(self._tests.measurement.bases) > 1:
                self._evolved[name] = state
            self._turned[name] = self._turn(state, key.basis)
        return self._turned[name]

    def _evolve(self, branch: Branch, steps: int) -> Array:
        """Return a branch's unit vector after `steps` steps, without the identity term's phase."""
        propagator, vector = self._tests.propagator, branch.state.unit_vector
        known = self._prefetched.get((branch.state, branch.side, steps))
        if isinstance(propagator, SplitSteps):
            live = propagator.simulated(vector, [branch.side], steps)[0] if known is None else known
            # The wires beyond the live modes are still in |0⟩.
            return np.kron(live, np.eye(1, 2**propagator.system_wires // len(live))[0])
        if known is not None:
            return known
        return self._simulator.apply(propagator.block([branch.side], steps), vector)

    def _evolve_with_insertion(self, branch: Branch, steps: tuple[int, int]) -> Array:
        """Evolve up to a branch's insertion, apply its Pauli word, and evolve to the end."""
        assert branch.side.insertion is not None
        time, x, z = branch.side.insertion
        state, word = branch.state.unit_vector, PauliSum.of(self._tests.ancilla, [(x, z, 1)])
        before, after = (
            self._tests.propagator.block([side], count) if count else Block([])
            for side, count in zip(branch.side.cut(time), steps, strict=True)
        )
        return self._simulator.apply(after, word.sparse() @ self._simulator.apply(before, state))

    def _evolve_together(
        self, state: State, sides: list[Side], steps: int
    ) -> Iterator[tuple[Side, Array]]:
        """Yield each side with its evolved state, or nothing if they are better evolved alone.

        The sides differ only in their nodes.
        """
        propagator = self._tests.propagator.plain
        if isinstance(propagator, SplitSteps):
            if propagator.modes.is_split and len(sides) << propagator.modes.qubits <= _MOST_KEPT:
                vectors = propagator.simulated(state.unit_vector, sides, steps)
                yield from zip(sides, vectors, strict=True)
            return
        # The user's own device is given every evolution, since it may be tracking them.
        is_small = self._simulator.is_ours and propagator.system_wires <= _MOST_BATCHED_QUBITS
        if not (is_small and isinstance(propagator, ProductFormula) and propagator.is_gates):
            return
        generator = propagator.generator
        if len(propagator.groups) <= 1:
            # The circuit merges the steps of a lone group, however many there are.
            if not generator.is_constant:
                return
            steps = 1
        if generator.is_constant:
            edges = np.arange(steps + 1) * (sides[0].stop - sides[0].start) / steps
        else:
            edges = generator.step_edges(sides[0].start, sides[0].stop, steps)
        size = _AMPLITUDES_PER_TABLE >> generator.qubits
        for chunk in (sides[first : first + size] for first in range(0, len(sides), size)):
            nodes = np.array([side.node for side in chunk])
            table = evolved_without_phase(propagator, edges, state.unit_vector, nodes)
            yield from zip(chunk, table.T.copy(), strict=True)

    def _turn(self, state: Array, index: int) -> _Turned:
        """Rotate a state to the measurement basis that has this index."""
        basis = self._tests.measurement.bases[index]
        state = self._simulator.apply(basis.gates, state) if basis.gates.parts else state
        unmeasured = (wire for wire in range(self._tests.ancilla) if wire not in basis.wires)
        tensor = state.reshape((2,) * self._tests.ancilla).transpose(*basis.wires, *unmeasured)
        table = np.ascontiguousarray(tensor, dtype=complex).reshape(2 ** len(basis.wires), -1)
        return _Turned(table, np.vecdot(table, table).real)
