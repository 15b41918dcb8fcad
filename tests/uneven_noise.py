"""Noise that differs between links and qubits, and mitigated intervals counted under it."""

from collections import Counter
from itertools import count

import numpy as np
import pennylane as qml
from random_questions import KINDS

import hybrid_lchs as hl

PAULIS = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
CNOT = np.eye(4)[[0, 1, 3, 2]]
NOISES = "one bad link", "qubits differ tenfold", "damping"
# The constants of the allowance were fitted on the questions of stream 1.
STREAM = 2


def depolarising(chance):
    return np.sqrt([1 - chance, *[chance / 3] * 3])[:, None, None] * PAULIS


def damping(chance):
    return np.array([[[1, 0], [0, np.sqrt(1 - 2 * chance)]], [[0, np.sqrt(2 * chance)], [0, 0]]])


class Mixed(qml.devices.Device):
    """Gives `default.mixed`'s results, far faster, with `kraus(link, wire)` after each CNOT."""

    def __init__(self, wires, kraus, misread=0.0, seed=0):
        super().__init__(wires)
        self.kraus, self.misread, self._rng = kraus, misread, np.random.default_rng(seed)

    def execute(self, circuits, execution_config=None):
        return tuple(map(self._measured, circuits))

    def _measured(self, tape):
        n, read = len(self.wires), list(tape.measurements[0].wires)
        chances = self._state(tape).reshape(2**n, -1).diagonal().real.reshape((2,) * n)
        chances = np.einsum(chances, range(n), read)
        misreading = np.array([[1 - self.misread, 2 * self.misread], [0, 0]])
        misreading[1] = 1 - misreading[0]
        for _ in read:
            chances = np.tensordot(chances, misreading, (0, 1))
        chances = np.maximum(chances.ravel(), 0) / np.maximum(chances, 0).sum()
        if not tape.shots:
            return chances
        counts = self._rng.multinomial(tape.shots.total_shots, chances)
        return {f"{bits:0{len(read)}b}": each for bits, each in enumerate(counts) if each}

    def _state(self, tape):
        n, waiting = len(self.wires), {}
        rho = np.zeros((2,) * 2 * n, dtype=complex)
        rho.flat[0] = 1

        def apply(kraus, wires):
            axes, size = [*wires, *(n + wire for wire in wires)], len(kraus[0])
            matrix = np.einsum("kac,kbd->abcd", kraus, kraus.conj()).reshape(size**2, -1)
            moved = np.moveaxis(rho, axes, range(len(axes)))
            moved = (matrix @ moved.reshape(size**2, -1)).reshape(moved.shape)
            return np.moveaxis(moved, range(len(axes)), axes)

        for op in tape.operations:
            wires = op.wires.tolist()
            if op.name != "CNOT":
                half, axis = op.data[0] / 2, PAULIS["IXYZ".index(op.name[1])]
                turn = np.cos(half) * PAULIS[0] - 1j * np.sin(half) * axis
                waiting[wires[0]] = turn @ waiting.get(wires[0], PAULIS[0])
                continue
            errors = np.einsum("iac,jbd->ijabcd", *(self.kraus({*wires}, wire) for wire in wires))
            before = np.kron(*(waiting.pop(wire, PAULIS[0]) for wire in wires))
            rho = apply(errors.reshape(-1, 4, 4) @ CNOT @ before, wires)
        for wire, turn in waiting.items():
            rho = apply(turn[None], [wire])
        return rho


def device_for(plan, noise, rng):
    """A device on which the deepest test has 0.08 to 1.5 errors on average."""
    circuits, wires = plan.experiment.circuits, plan.resources.qubits
    gates = circuits.bare(plan.experiment.deepest)
    uses = Counter(frozenset(gate.wires) for gate in gates if gate.name == "CNOT")
    bad, factor = sorted(uses, key=sorted)[rng.integers(len(uses))], rng.uniform(10, 40)
    of_qubits = 10 ** rng.permutation(np.linspace(0, 1, wires))
    channel, relative = {
        "one bad link": (depolarising, lambda link, wire: factor if link == bad else 1),
        "qubits differ tenfold": (depolarising, lambda link, wire: of_qubits[wire]),
        "damping": (damping, lambda link, wire: 1),
    }[noise]
    rates = np.array([(n, relative(link, wire)) for link, n in uses.items() for wire in link])
    errors = np.exp(rng.uniform(np.log(0.08), np.log(1.5)))
    unit = min(errors / (rates[:, 0] @ rates[:, 1]), 0.08 / rates[:, 1].max())
    return Mixed(wires, lambda *where: channel(unit * relative(*where)), rng.uniform(0, 0.015))


def counted(kind, number):
    """The error against the same circuits without noise, the half-width and the correction.

    There are no shots and the circuits' own biases are left out, since either would hide a miss.
    """
    for attempt in count():
        rng = np.random.default_rng([STREAM, number, attempt])
        plan = hl.plan(**KINDS[kind](rng), precision=0.02, shots=None, mitigate=True, seed=number)
        if 0 < plan.resources.two_qubit_gates <= 200 and plan.resources.qubits <= 5:
            break
    wanted = hl.combine(plan, hl.run(plan)).value
    result = hl.combine(plan, hl.run(plan, device_for(plan, NOISES[number % len(NOISES)], rng)))
    half_width = result.noise.allowance + result.reading.sampling_error + 1e-9
    return np.array([result.value - wanted, half_width, result.value - result.noise.raw])
