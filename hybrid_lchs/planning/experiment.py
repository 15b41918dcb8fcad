"""All that a plan fixes before its random draws."""

import hashlib
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from hybrid_lchs.arrays import Array
from hybrid_lchs.circuits.hadamard import HadamardTests
from hybrid_lchs.planning.sampler import Draws, Sampler
from hybrid_lchs.planning.schemes import Expansion
from hybrid_lchs.planning.task import Task
from hybrid_lchs.problem.system import System

_BYTES_PER_CIRCUIT = 400


class Experiment:
    """The circuits, their distribution, the total shots, the biases by cause, and typical gates."""

    def __init__(
        self,
        system: System,
        task: Task,
        expansion: Expansion,
        tests: HadamardTests,
        sampler: Sampler,
        shots: int | None,
        biases: dict[str, Array],
        gates: int,
    ) -> None:
        self.system, self.tests, self.sampler = system, tests, sampler
        self.shots, self.biases, self.gates = shots, biases, gates
        self.t, self.options, self.observables = task.t, task.options, task.observables.operators
        self.description, self.rule = expansion.description, expansion.rule
        self.certified, self.origins = expansion.certified, len(task.origins)
        self.bias = np.sum(list(biases.values()), axis=0)
        self.value_ranges = sampler.scale * tests.measurement.largest_values

    def require_memory(self) -> None:
        """Refuse a list of circuits that would not fit."""
        limits = self.sampler.possible, self.shots, self.options.max_circuits
        circuits = min(limit for limit in limits if limit is not None)
        self.options.require_bytes(
            circuits * _BYTES_PER_CIRCUIT * len(self.bias) / 2,
            f"it has up to {circuits:,} circuits (max_circuits= caps them)",
        )

    def draw(self, seed: int) -> Draws:
        self.require_memory()
        return self.sampler.draw(self.shots, seed)

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the circuits and their distribution, which rounding errors do not move."""
        digest = hashlib.sha256()
        for item in self._identity():
            values = np.asarray(item)
            if values.dtype.kind in "fc":
                size = float(np.abs(values).max(initial=0)) or 1.0
                parts = np.round(np.array([values.real, values.imag]) / size * 2**30)
                digest.update(f"{size:.9e}".encode() + parts.astype("<i8").tobytes())
            else:
                digest.update(repr(values.tolist()).encode())
        return digest.hexdigest()

    def _identity(self) -> Iterator[Any]:
        tests, options = self.tests, self.options
        yield repr((self.shots, options.sampling, options.max_circuits, options.folds))
        yield self.description
        yield [branch.weight for branch in tests.branches]
        yield [branch.side for branch in tests.branches]
        yield [branch.steps for branch in tests.branches]
        generator = tests.propagator.generator
        yield from (generator.qubits, generator.words.x, generator.words.z)
        edges = np.unique(generator.hamiltonian.mesh(0.0, self.t, 2))
        yield np.array([generator.angles(1j, edges)], dtype=complex)
        for state in dict.fromkeys(branch.state for branch in tests.branches):
            if state.amplitudes is not None:
                yield state.amplitudes
            else:
                gates = list(tests.preparation(state, state).flat())
                yield from ([repr(gate[:2]) for gate in gates], [gate.angle for gate in gates])
        for operator in self.observables:
            yield from (operator.paulis.x, operator.paulis.z, operator.paulis.coefficients)
        for basis in tests.measurement.bases:
            gates = list(basis.gates.flat())
            yield from (basis.wires, [gate.angle for gate in gates], basis.diagonal.coefficients)
