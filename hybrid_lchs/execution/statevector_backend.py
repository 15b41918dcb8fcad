"""Evolves each branch's state on a simulator, and forms the Hadamard tests from the states."""

from collections.abc import Iterator, Sequence

import numpy as np
import pennylane as qml

from hybrid_lchs.arrays import Array, one_blas_thread
from hybrid_lchs.circuits.gates import Block, Converter
from hybrid_lchs.circuits.hadamard import HadamardTests, Key
from hybrid_lchs.errors import InputError
from hybrid_lchs.execution import vetting
from hybrid_lchs.execution.devices import (
    STATE_SIMULATORS,
    Device,
    DeviceSource,
    is_transformed,
    label,
    labels,
)
from hybrid_lchs.execution.hadamard_backend import Runs
from hybrid_lchs.execution.readout import outcome, sampled
from hybrid_lchs.execution.tally import WHOLE_SUM, Outcome, Source
from hybrid_lchs.planning.plan import Plan


class StatevectorBackend:
    """M evolutions in place of M²/2 circuits, with the same distribution of outcomes."""

    def __init__(self, devices: DeviceSource) -> None:
        self._devices = devices
        device = devices.open(0)
        vetting.check(device, devices)
        if not isinstance(device, STATE_SIMULATORS) or is_transformed(device):
            raise InputError(
                f"method='statevector' needs states with their phases, which {label(device)} "
                "does not promise. Use lightning.qubit or default.qubit, or method='hadamard'."
            )
        self.source = Source(label(device), "statevector", vetting.is_ideal(device, devices.exact))

    def check(self, plans: Sequence[Plan]) -> None:
        for experiment in (plan._experiment for plan in plans):
            states = 4 if experiment.shots is None else len(experiment.tests.branches) + 4
            experiment.options.require_bytes(
                16.0 * states * 2**self._devices.qubits,
                f"method='statevector' holds {states:,} states of {self._devices.qubits} qubits",
                ["use method='hadamard'"] if states > 4 else [],
            )

    def settings(self) -> dict[str, str | None]:
        """What a resumed run must share with this one."""
        return {"method": self.source.method, "noise": None}

    def batches(self, plan: Plan) -> Iterator[Runs]:
        """One batch, since every state serves circuits throughout the plan."""
        if plan._experiment.tests.branches:
            yield [(WHOLE_SUM, 0)] if plan._experiment.shots is None else list(plan._runs)

    def execute(self, tests: HadamardTests, runs: Runs, seed: int) -> dict[Key, Outcome]:
        states, rng = _States(self._devices.open(seed), tests), np.random.default_rng(seed)
        with one_blas_thread():
            if runs[0][0] == WHOLE_SUM:
                return {WHOLE_SUM: Outcome(0, np.tile(states.expectations(), (3, 1)))}
            in_order = sorted(runs, key=lambda run: (tests.steps(run[0]), run[0].basis))
            return {
                key: outcome(tests, key, shots, [sampled(states.probabilities(key), shots, rng)])
                for key, shots in in_order
            }


class _States:
    """The branches' states at one step count, turned to one measurement basis at a time."""

    def __init__(self, device: Device, tests: HadamardTests) -> None:
        self._device, self._tests = device, tests
        self._qubits = tests.ancilla
        self._labels = labels(device, self._qubits)
        self._setting: tuple[int, int] | None = None
        self._evolved: dict[int, Array] = {}
        self._turned: dict[int, tuple[Array, Array]] = {}

    def expectations(self) -> Array:
        """Each observable in the sum of the branches, over the square of their total weight."""
        branches, measurement = self._tests.branches, self._tests.measurement
        total = np.zeros(2**self._qubits, dtype=complex)
        for index, branch in enumerate(branches):
            total += abs(branch.weight) * self._evolve(index, branch.steps)
        norm = float(np.linalg.norm(total))
        means = np.zeros(len(measurement.largest_values))
        for basis, share in enumerate(measurement.probabilities if norm else ()):
            masses = self._turn(total / norm, basis)[1]
            means += share * measurement.values(basis, np.arange(len(masses))) @ masses
        return means * (norm / sum(abs(branch.weight) for branch in branches)) ** 2

    def probabilities(self, key: Key) -> Array:
        """The distribution of one test's outcomes, with the ancilla as the last bit."""
        (left, left_masses), (right, right_masses) = (self._get(key, b) for b in key[:2])
        if key.left == key.right:
            return left_masses
        overlaps = np.einsum("or,or->o", left.view(float), right.view(float))
        masses = (left_masses + right_masses) / 2
        return np.column_stack([masses + overlaps, masses - overlaps]).ravel() / 2

    def _get(self, key: Key, branch: int) -> tuple[Array, Array]:
        steps = self._tests.steps(key)
        if self._setting != (steps, key.basis):
            if self._setting is not None and self._setting[0] != steps:
                self._evolved.clear()
            self._setting, self._turned = (steps, key.basis), {}
        if branch not in self._turned:
            state = (
                self._evolved[branch] if branch in self._evolved else self._evolve(branch, steps)
            )
            if len(self._tests.measurement.bases) > 1:
                self._evolved[branch] = state
            self._turned[branch] = self._turn(state, key.basis)
        return self._turned[branch]

    def _evolve(self, index: int, steps: int) -> Array:
        branch = self._tests.branches[index]
        block = self._tests.propagator.block([branch.side], steps)
        return np.exp(1j * self._tests.phases[index]) * self._apply(block, branch.state.unit_vector)

    def _turn(self, state: Array, index: int) -> tuple[Array, Array]:
        """The amplitudes as [outcome, unmeasured bits], and each outcome's probability."""
        basis = self._tests.measurement.bases[index]
        state = self._apply(basis.gates, state) if basis.gates.parts else state
        tensor = np.moveaxis(
            state.reshape((2,) * self._qubits), basis.wires, range(len(basis.wires))
        )
        table = np.ascontiguousarray(tensor, dtype=complex).reshape(2 ** len(basis.wires), -1)
        return table, np.einsum("or,or->o", table.view(float), table.view(float))

    def _apply(self, block: Block, vector: Array) -> Array:
        operations = Converter(self._labels, native=True).operations(block)
        with qml.QueuingManager.stop_recording():
            operations = [qml.StatePrep(vector, self._labels), *operations]
            tape = qml.tape.QuantumScript(operations, [qml.state()], trainable_params=[])
        # Any further wires of the device stay in |0⟩, and come last.
        return np.reshape(self._device.execute((tape,))[0], (len(vector), -1))[:, 0]
