"""Evolves each branch's state on a simulator, and forms the Hadamard tests from the states."""

import cmath
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pennylane as qml

from hybrid_lchs.arrays import Array, one_blas_thread
from hybrid_lchs.circuits.gates import Block, Converter
from hybrid_lchs.circuits.hadamard import HadamardTests, Key
from hybrid_lchs.circuits.propagators import Side
from hybrid_lchs.circuits.terms import AllPairs, Branch
from hybrid_lchs.errors import InputError
from hybrid_lchs.execution.devices import DeviceSource
from hybrid_lchs.execution.job import Job, Runs
from hybrid_lchs.execution.providers.provider import Provider
from hybrid_lchs.execution.readout import outcome, sampled
from hybrid_lchs.execution.tally import WHOLE_SUM, Outcome, Source
from hybrid_lchs.problem.states import State

# Beside the states that are kept: the device's, its copy, the initial one and a turned one.
_WORKING_STATES = 4


class StatevectorBackend:
    """One evolution for each branch, with the same distribution of outcomes as the circuits."""

    def __init__(self, devices: DeviceSource) -> None:
        provider = devices.open(0)
        provider.check()
        if not provider.gives_states:
            raise InputError(
                f"method='statevector' needs states with their phases, which {provider.label} "
                "does not promise. Use lightning.qubit or default.qubit, or method='hadamard'."
            )
        self._devices = devices
        self.source = Source(provider.label, "statevector", provider.is_ideal())

    def check(self, jobs: Sequence[Job]) -> None:
        qubits = self._devices.needs.qubits
        for job in jobs:
            kept = 0 if _is_summed(job) else job.tests.terms.shared_branches
            job.limits.require_bytes(
                16.0 * (kept + _WORKING_STATES) * 2**qubits,
                f"method='statevector' holds {kept + _WORKING_STATES:,} states of {qubits} qubits",
                ["use method='hadamard'"] if kept else [],
            )

    def settings(self) -> dict[str, str | None]:
        """What a resumed run must share with this one."""
        return {"method": self.source.method, "noise": None}

    def circuits(self, job: Job) -> int:
        """How many outcomes the job gives."""
        return 1 if _is_summed(job) else len(job.draws())

    def batches(self, job: Job) -> Iterator[Runs]:
        """One batch, since a state may serve circuits throughout the job."""
        if job.tests.terms.table.size:
            yield [(WHOLE_SUM, 0)] if _is_summed(job) else list(job.runs())

    def execute(self, tests: HadamardTests, runs: Runs, seed: int) -> dict[Key, Outcome]:
        states, rng = EvolvedStates(self._devices.open(seed), tests), np.random.default_rng(seed)
        with one_blas_thread():
            if runs[0][0] == WHOLE_SUM:
                return {WHOLE_SUM: Outcome(0, np.tile(states.summed_columns(), (3, 1)))}
            in_order = sorted(runs, key=lambda run: (tests.steps(run[0]), run[0].basis))
            return {
                key: outcome(tests, key, shots, [sampled(states.probabilities(key), shots, rng)])
                for key, shots in in_order
            }


def _is_summed(job: Job) -> bool:
    """Exact values of all pairs need only the sum of the branches."""
    return job.exact and isinstance(job.tests.terms, AllPairs)


class _Turned(NamedTuple):
    """A state in a measurement basis, as [outcome, unmeasured bits], and each outcome's chance."""

    amplitudes: Array
    masses: Array


class EvolvedStates:
    """The branches' states at one step count, turned to one measurement basis at a time."""

    def __init__(self, provider: Provider, tests: HadamardTests) -> None:
        self._provider, self._tests = provider, tests
        self._steps = self._basis = -1
        self._evolved: dict[tuple[State, Side], Array] = {}
        self._turned: dict[tuple[State, Side], _Turned] = {}

    def summed_columns(self) -> Array:
        """Each column in the sum of the branches, over the terms' total weight."""
        terms, measurement = self._tests.terms, self._tests.measurement
        assert isinstance(terms, AllPairs)
        total = terms.state(
            lambda b: self._evolve(b, b.steps) * cmath.exp(1j * self._tests.phase(b.side))
        )
        norm = float(np.linalg.norm(total))
        means = np.zeros(len(measurement.largest_values))
        for basis, share in enumerate(measurement.probabilities if norm else ()):
            masses = self._turn(total / norm, basis).masses
            means += share * measurement.values(basis, np.arange(len(masses))) @ masses
        return means * (norm / terms.length) ** 2

    def probabilities(self, key: Key) -> Array:
        """The distribution of one test's outcomes, with the ancilla as the last bit."""
        branches = self._tests.branches(key)
        left, *others = (self._get(key, branch) for branch in branches)
        if not others:
            return left.masses
        (right,), turn = others, cmath.exp(1j * self._tests.turn(*branches))
        overlaps = (turn * np.vecdot(left.amplitudes, right.amplitudes)).real
        masses = (left.masses + right.masses) / 2
        return np.column_stack([masses + overlaps, masses - overlaps]).ravel() / 2

    def _get(self, key: Key, branch: Branch) -> _Turned:
        steps, name = self._tests.steps(key), (branch.state, branch.side)
        if steps != self._steps:
            self._evolved.clear()
        if (steps, key.basis) != (self._steps, self._basis):
            self._steps, self._basis, self._turned = steps, key.basis, {}
        if name not in self._turned:
            state = self._evolved[name] if name in self._evolved else self._evolve(branch, steps)
            if len(self._tests.measurement.bases) > 1:
                self._evolved[name] = state
            self._turned[name] = self._turn(state, key.basis)
        return self._turned[name]

    def _evolve(self, branch: Branch, steps: int) -> Array:
        return self._apply(
            self._tests.propagator.block([branch.side], steps), branch.state.unit_vector
        )

    def _turn(self, state: Array, index: int) -> _Turned:
        basis = self._tests.measurement.bases[index]
        state = self._apply(basis.gates, state) if basis.gates.parts else state
        tensor = state.reshape((2,) * self._tests.ancilla)
        tensor = np.moveaxis(tensor, basis.wires, range(len(basis.wires)))
        table = np.ascontiguousarray(tensor, dtype=complex).reshape(2 ** len(basis.wires), -1)
        return _Turned(table, np.vecdot(table, table).real)

    def _apply(self, block: Block, vector: Array) -> Array:
        wires = self._provider.wires
        operations = Converter(wires, native=True).operations(block)
        with qml.QueuingManager.stop_recording():
            operations = [qml.StatePrep(vector, wires), *operations]
            tape = qml.tape.QuantumScript(operations, [qml.state()], trainable_params=[])
        # Any further wires of the device stay in |0⟩, and come last.
        return np.reshape(self._provider.device.execute((tape,))[0], (len(vector), -1))[:, 0]
