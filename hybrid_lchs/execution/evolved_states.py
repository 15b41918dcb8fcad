"""The branches' states from a simulator, and the Hadamard tests that follow from them."""

import cmath
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pennylane as qml

from hybrid_lchs.algebra.paulis import PauliSum
from hybrid_lchs.circuits.gates import Block, Converter
from hybrid_lchs.circuits.hadamard import HadamardTests, Key
from hybrid_lchs.circuits.lcu import select
from hybrid_lchs.circuits.propagators import ProductFormula, Side
from hybrid_lchs.circuits.split_steps import SplitSteps
from hybrid_lchs.circuits.terms import AllPairs, Branch
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.execution.devices import DeviceSource
from hybrid_lchs.execution.providers.provider import Provider
from hybrid_lchs.problem.queuing import unrecorded
from hybrid_lchs.problem.states import State

# Up to this size a gate takes about as long as the call for it, so further wires are nearly free.
_FREE_WIRES = 14
_LEAST_INDEX_WIRES = 3
# The most amplitudes of live modes that are evolved at once, and kept.
_MOST_KEPT = 2**20


class _Turned(NamedTuple):
    """A state in a measurement basis, as [outcome, unmeasured bits], and each outcome's chance."""

    amplitudes: Array
    masses: Array


class EvolvedStates:
    """A cache of the branches' evolved states, from which Hadamard tests are computed.

    It holds them at one step count, and rotated to one measurement basis, at a time.
    """

    def __init__(self, devices: DeviceSource, seed: int, tests: HadamardTests) -> None:
        self._devices, self._seed, self._tests = devices, seed, tests
        self._provider = devices.open(seed)
        self._prefetched: dict[tuple[State, Side, int], Array] = {}
        self._order: tuple[int, ...] = ()
        self._evolved: dict[tuple[State, Side], Array] = {}
        self._turned: dict[tuple[State, Side], _Turned] = {}

    def prefetch(self, wanted: Iterable[tuple[Branch, int]]) -> None:
        """Evolve a small system at many nodes at once: live modes, or with an index register.

        `wanted` has branches with their steps. Any that this does not suit evolve alone later.
        """
        product, spare = self._tests.propagator.plain, _FREE_WIRES - self._tests.ancilla
        is_small = self._devices.needs.by_name and spare >= _LEAST_INDEX_WIRES
        is_product = isinstance(product, ProductFormula) and product.is_gates
        if not (isinstance(product, SplitSteps) or (is_small and is_product)):
            return
        node_sets: dict[tuple[State, Side, int], set[float]] = defaultdict(set)
        for (_, state, side, _), steps in wanted:
            if side.insertion is None:
                node_sets[state, side.at(0.0), steps].add(side.node)
        for (state, side, steps), nodes in node_sets.items():
            sides = list(map(side.at, sorted(nodes)))
            if isinstance(product, SplitSteps):
                if product.modes.is_split and len(sides) << product.modes.qubits <= _MOST_KEPT:
                    evolved = product.simulated(state.unit_vector, sides, steps)
                    self._prefetched |= {
                        (state, s, steps): v for s, v in zip(sides, evolved, strict=True)
                    }
            elif isinstance(product, ProductFormula) and product.splitting.serves_many_nodes(
                start_times=1
            ):
                for chunk in (sides[n : n + 2**spare] for n in range(0, len(sides), 2**spare)):
                    if _is_grid([each.node for each in chunk]):
                        self._evolve_together(product, state, chunk, steps)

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
        """Return a branch's evolved state in the circuit's basis, and drop stale states."""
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
        propagator, vector = self._tests.propagator, branch.state.unit_vector
        known = self._prefetched.get((branch.state, branch.side, steps))
        if isinstance(propagator, SplitSteps):
            live = propagator.simulated(vector, [branch.side], steps)[0] if known is None else known
            # The wires beyond the live modes are still in |0⟩.
            return np.kron(live, np.eye(1, 2**propagator.system_wires // len(live))[0])
        if known is not None:
            return known
        return _apply(self._provider, propagator.block([branch.side], steps), vector)

    def _evolve_with_insertion(self, branch: Branch, steps: tuple[int, int]) -> Array:
        assert branch.side.insertion is not None
        time, x, z = branch.side.insertion
        sides = branch.side.cut(time)
        before, after = (
            self._tests.propagator.block([s], n) for s, n in zip(sides, steps, strict=True)
        )
        word = PauliSum.of(self._tests.ancilla, [(x, z, 1)]).sparse()
        halfway = _apply(self._provider, before, branch.state.unit_vector)
        return _apply(self._provider, after, word @ halfway)

    def _evolve_together(
        self, product: ProductFormula, state: State, sides: list[Side], steps: int
    ) -> None:
        bits = (len(sides) - 1).bit_length()
        copies = np.repeat(state.unit_vector, 2**bits) / 2 ** (bits / 2)
        provider = self._devices.widened(bits).open(self._seed)
        evolved = _apply(provider, select(product, [sides], steps), copies) * 2 ** (bits / 2)
        for side, vector in zip(sides, evolved.reshape(-1, 2**bits).T.copy(), strict=False):
            self._prefetched[state, side, steps] = vector

    def _turn(self, state: Array, index: int) -> _Turned:
        basis = self._tests.measurement.bases[index]
        state = _apply(self._provider, basis.gates, state) if basis.gates.parts else state
        tensor = state.reshape((2,) * self._tests.ancilla)
        tensor = np.moveaxis(tensor, basis.wires, range(len(basis.wires)))
        table = np.ascontiguousarray(tensor, dtype=complex).reshape(2 ** len(basis.wires), -1)
        return _Turned(table, np.vecdot(table, table).real)


def _is_grid(nodes: list[float]) -> bool:
    """Return whether the nodes are several and equally spaced, which makes SELECT cheap."""
    return len(nodes) > 2 and np.allclose(np.diff(nodes), nodes[1] - nodes[0], rtol=1e-12, atol=0)


def _apply(provider: Provider, block: Block, vector: Array) -> Array:
    operations = Converter(provider.wires, native=True).operations(block)
    with unrecorded():
        wires = provider.wires[: len(vector).bit_length() - 1]
        operations = [qml.StatePrep(vector, wires), *operations]
        tape = qml.tape.QuantumScript(operations, [qml.state()], trainable_params=[])
    # Any further wires of the device stay in |0⟩, and come last.
    return np.reshape(provider.device.execute((tape,))[0], (len(vector), -1))[:, 0]
