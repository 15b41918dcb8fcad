"""Circuits by key, each with its decoder: all that execution and results know of a scheme."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pennylane as qml

from hybrid_lchs.circuits.gates import Block, Converter, Gate
from hybrid_lchs.circuits.measurement import SIGNS, Measurement, bits_of
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.common.errors import InputError
from hybrid_lchs.common.limits import Limits
from hybrid_lchs.problem.queuing import unrecorded


class Key(NamedTuple):
    """The name of one circuit.

    Attributes:
        left, right: the two numbers by which its scheme knows a term of the sum.
        basis: which basis of the measurement it reads.
        fold: how often each CNOT acts.
        step_factor: the factor on its steps, where those are extrapolated.
        variant: which of several circuits it is, where a mitigation puts those in a term's place.
    """

    left: int
    right: int
    basis: int
    fold: int
    step_factor: int = 1
    variant: int = 0

    @property
    def stored(self) -> tuple[int, ...]:
        """The numbers in files and seeds, which end with the last one that is needed."""
        return tuple(self[: 6 if self.variant else 4 if self.step_factor == 1 else 5])

    @property
    def term(self) -> "Key":
        """The key of the term's own circuit, of which this may be a variant."""
        return self._replace(variant=0)

    def __str__(self) -> str:
        return "-".join(map(str, self.stored))


def calibration_key(number: int) -> Key:
    """Return the key of a circuit that belongs to no term, and whose ideal outcome is known."""
    return Key(-1, number, 0, 1)


CALIBRATIONS = calibration_key(0), calibration_key(1)
"""The circuits that read all zeros and all ones, to show how often a bit is misread."""


class Decoder(NamedTuple):
    """How the bits that a circuit returns become one shot's value of each measured operator.

    The value is `sign` times the eigenvalue that the bits have in the key's basis.

    Attributes:
        wires: the wires that are read, most significant first.
        has_ancilla: whether the last of them is an ancilla, whose 1 reverses the sign.
        flips: the mask of the bits that were flipped just before they were read.
        postselected: how many of the last `wires` are readings in the middle of the circuit, in
            the order of time. Unless all of those are 0, the value is 0.
    """

    wires: tuple[int, ...]
    has_ancilla: bool = False
    sign: float = 1.0
    flips: int = 0
    postselected: int = 0

    @property
    def final_wires(self) -> tuple[int, ...]:
        """The wires that are read at the end."""
        return self.wires[: len(self.wires) - self.postselected]


class StateSimulator(NamedTuple):
    """A device that returns states, as `method="statevector"` needs.

    Attributes:
        apply: returns the state that a block of gates makes of a vector.
        is_ours: whether we opened it ourselves, so that no user is watching what it is given.
    """

    apply: Callable[[Block, Array], Array]
    is_ours: bool


class Circuits(ABC):
    """A scheme's circuits, each of which is built from its key when it is needed.

    A scheme gives `system_wires`, `block` and `decoder`. The rest has defaults, which it overrides
    where it has an ancilla, or can do the same faster.

    Attributes:
        measurement: the bases, with the value of each measured operator for each bit string.
        keeps_counts: whether a correction needs every circuit's counts, however many they are.
        measures_strings: whether the sign comes from a string on many wires, and not an ancilla.
        longest: the longest circuit has so many times the gates of its term.
        must_end_alike: whether a router must leave each wire on the same qubit in every circuit,
            since one circuit measures the readout errors of another.
    """

    measurement: Measurement
    keeps_counts: ClassVar[bool] = False
    measures_strings: ClassVar[bool] = False
    longest, must_end_alike = 1, False

    @property
    @abstractmethod
    def system_wires(self) -> int:
        """The number n of the system's wires, which come first. Any ancilla is wire n."""

    @property
    def uses_ancilla(self) -> bool:
        """Whether any circuit reads the ancilla."""
        return False

    @property
    def qubits(self) -> int:
        """All the wires."""
        return self.system_wires + self.uses_ancilla

    @property
    def midway(self) -> Counter[str]:
        """How often each term's circuit has a RESET, or a MEASURE before its end."""
        return Counter()

    @property
    def can_broadcast(self) -> bool:
        """Whether circuits of one shape can run as one tape, with arrays of angles."""
        return False

    @property
    def repeats_a_step(self) -> bool:
        """Whether a long circuit repeats one block, and so is quick to build."""
        return False

    @abstractmethod
    def block(self, key: Key) -> Block:
        """Return the gates of a circuit, from the preparation to the measurement basis."""

    @abstractmethod
    def decoder(self, key: Key) -> Decoder:
        """Return what a circuit's bits mean."""

    def skeleton(self, key: Key) -> Block:
        """Return the gates of `block` with any angles, which is enough to count them."""
        return self.block(key)

    def bare(self, key: Key) -> list[Gate]:
        """Return the gates that a router is to see. `dressed` then makes the circuit of them."""
        return list(self.block(key).flat())

    def dressed(self, key: Key, gates: list[Gate], places: Sequence[int]) -> list[Gate]:
        """Return the circuit of `key`, from its `bare` gates, which may have been routed.

        `places` says on which wire each of the circuit's wires ends.
        """
        return gates

    def shapes(self, keys: Array) -> Array:
        """Return a row of numbers for each key, such that equal rows mean equal skeletons."""
        return keys

    def cnots(self, key: Key) -> int:
        """Return a circuit's CNOTs, before any are repeated."""
        return self.skeleton(key).counts[0]

    def fewest_uses(self, key: Key) -> int:
        """Return the CNOTs on the pair of wires that has the fewest, or 1 if there are none."""
        pairs = (frozenset(gate.wires) for gate in self.skeleton(key).flat() if gate.name == "CNOT")
        return min(Counter(pairs).values(), default=1)

    def queries(self, key: Key) -> int:
        """Return how often a circuit uses a block encoding."""
        return 0

    def opposite(self, key: Key) -> Block:
        """Return the circuit in which the parity of the `signed_wires` has the opposite mean."""
        return self.block(key)

    def signed_wires(self, key: Key) -> tuple[int, ...]:
        """Return the wires whose parity changes its sign in the `opposite` circuit, if any."""
        return ()

    def require_buildable(self, examples: Callable[[], Iterable[Key]], limits: Limits) -> None:  # noqa: B027
        """Refuse circuits that could be planned and counted, but have too many gates to build."""

    def measured_wires(self, key: Key) -> tuple[int, ...]:
        return self.decoder(key).wires

    def tape(
        self, key: Key, shots: int, converter: Converter, measure: Callable[..., Any] = qml.counts
    ) -> qml.tape.QuantumScript:
        """Return the circuit as a PennyLane tape. With no shots it measures exact probabilities.

        Any resets and readings are channels, as a density matrix takes them.
        """
        wires = [converter.labels[wire] for wire in self.decoder(key).final_wires]
        with unrecorded():
            measurement = (measure if shots else qml.probs)(wires=wires)
        operations = converter.operations(self.block(key), key.fold)
        return qml.tape.QuantumScript(operations, [measurement], shots or None, trainable_params=[])

    def moments(
        self, key: Key, outcomes: Array, frequencies: Array, signs: Array | None = None
    ) -> Array:
        """Return the means of x, x² and xy over the outcomes, as an array [3, measured operator].

        Here x is one shot's value of a measured operator, and y its value of the last one. A
        calibration and a variant have no moments, since their mitigation works on the counts.

        `signs` has a row for each measured wire: what its 0 and its 1 count as, if not +1 and −1.
        """
        if key.left < 0 or key.variant:
            return np.zeros(0)
        decoder = self.decoder(key)
        factors: Array | float = decoder.sign
        if count := decoder.postselected:
            factors = factors * _survival(
                outcomes, count, None if signs is None else signs[-count:]
            )
            outcomes, signs = outcomes >> count, None if signs is None else signs[:-count]
        if decoder.has_ancilla:
            factors = factors * (SIGNS if signs is None else signs[-1])[(outcomes & 1).astype(int)]
            outcomes, signs = outcomes >> 1, None if signs is None else signs[:-1]
        if len(self.measurement.bases[key.basis].wires) < 63:
            outcomes = outcomes.astype(np.int64)
        values = self.measurement.values(key.basis, outcomes, signs) * factors
        return np.array([values, values**2, values * values[-1]]) @ frequencies

    # A scheme that can be simulated by states of the system alone also overrides these.

    @property
    def summed_states(self) -> int:
        """How many states a simulator can add up in place of running the circuits, or 0."""
        return 0

    def kept_states(self) -> int:
        """Return how many states `distributions` holds at once, or refuse that method."""
        raise InputError("method='statevector' cannot run these circuits. Use method='hadamard'.")

    def summed_means(self, simulator: StateSimulator) -> Array:
        """Return the weighted mean of all the circuits, from one sum of states."""
        raise NotImplementedError

    def distributions(
        self, keys: Sequence[Key], simulator: StateSimulator
    ) -> Iterator[tuple[Key, Array]]:
        """Yield each key, in any order, with the exact distribution of its circuit's outcomes."""
        raise NotImplementedError


def _survival(outcomes: Array, readings: int, signs: Array | None) -> Array:
    """Return 1 where an outcome's last `readings` bits are all 0, and else 0.

    That is Π (1 + Z)/2, in which `signs` may take the place of Z's eigenvalues.
    """
    if signs is None:
        return np.asarray(outcomes >> readings << readings == outcomes, dtype=float)
    factors = np.take_along_axis((1 + signs) / 2, bits_of(outcomes, readings), axis=1)
    return np.asarray(factors.prod(axis=0))


@dataclass(frozen=True, eq=False)
class Extended(Circuits):
    """Another scheme's circuits, which a mitigation changes or adds to."""

    inner: Circuits
    keeps_counts = True

    @property
    def measurement(self) -> Measurement:  # type: ignore[override]
        return self.inner.measurement

    @property
    def system_wires(self) -> int:
        return self.inner.system_wires

    @property
    def qubits(self) -> int:
        return self.inner.qubits

    @property
    def uses_ancilla(self) -> bool:
        return self.inner.uses_ancilla

    @property
    def midway(self) -> Counter[str]:
        return self.inner.midway

    def skeleton(self, key: Key) -> Block:
        return self.inner.skeleton(key)

    def shapes(self, keys: Array) -> Array:
        return self.inner.shapes(keys)

    def queries(self, key: Key) -> int:
        return self.inner.queries(key)

    def require_buildable(self, examples: Callable[[], Iterable[Key]], limits: Limits) -> None:
        self.inner.require_buildable(examples, limits)
