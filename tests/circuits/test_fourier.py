"""The transforms and the split steps as gates, against closed forms and matrix exponentials."""

import numpy as np
import pennylane as qml
import pytest
import scipy.sparse as sp
from fields import along_axes, derivative, stiffness
from scipy.linalg import expm
from systems import random_vector

import hybrid_lchs as hl
from hybrid_lchs.algebra.axes import KINDS, NODES, Axis, to_modes, to_points
from hybrid_lchs.circuits.fourier import modes_to_points, needs_spare
from hybrid_lchs.circuits.gates import Converter
from hybrid_lchs.circuits.live_modes import BONDS, NO_CLAMP, LiveModes, Resolution
from hybrid_lchs.circuits.propagators import Side
from hybrid_lchs.circuits.split_steps import SplitSteps, wires_needed
from hybrid_lchs.variables.grids import find_grid

WAVES = {
    "periodic": lambda m, j: np.exp(2j * np.pi * m * j / 8),
    "neumann": lambda m, j: np.cos(np.pi * m * (j + 0.5) / 8),
    "dirichlet": lambda m, j: np.sin(np.pi * m * (j + 0.5) / 8),
    NODES: lambda m, j: np.sin(np.pi * m * j / 8),
    "neumann, dirichlet": lambda m, j: np.cos(np.pi * (m + 0.5) * (j + 0.5) / 8),
    "dirichlet, neumann": lambda m, j: np.sin(np.pi * (m + 0.5) * (j + 0.5) / 8),
}


def through_gates(block, vector, wires):
    """The state after CNOTs and rotations alone, with the vector on the first wires."""
    start = np.kron(vector, np.eye(2**wires // len(vector))[0])
    gates = Converter(range(wires), native=False).operations(block)
    tape = qml.tape.QuantumScript([qml.StatePrep(start, range(wires)), *gates], [qml.state()])
    return qml.device("lightning.qubit", wires=wires).execute(tape)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("bits", [1, 2, 3])
def test_the_transform_makes_each_wave_and_clears_its_spare_wire(kind, bits):
    axis, centre = Axis.on(3, kind), 2 * (kind == "periodic")
    amplitudes, numbers = random_vector(np.random.default_rng(0), 2**bits), np.arange(2**bits)
    if kind == "periodic":
        numbers = centre + np.fft.fftfreq(2**bits, 2.0**-bits)
    elif kind == "dirichlet" and bits == 3:
        numbers[0] = 8
    elif kind in ("dirichlet", NODES):
        amplitudes[0], numbers[0] = 0, 1
    amplitudes /= np.linalg.norm(amplitudes)
    waves = WAVES[kind](numbers[:, None], np.arange(8))
    wanted = amplitudes @ (waves / np.linalg.norm(waves, axis=1, keepdims=True))

    gates, (wires,) = modes_to_points([axis], [bits], [centre])
    state = through_gates(gates, amplitudes, 3 + needs_spare(axis, bits))
    found = np.moveaxis(state.reshape((2,) * (3 + needs_spare(axis, bits))), wires, range(3))
    assert abs(np.vdot(found.reshape(8, -1)[:, 0], wanted)) == pytest.approx(1, abs=1e-12)
    if bits == 3 and not centre:
        assert to_points([axis], amplitudes) == pytest.approx(wanted, abs=1e-12)
        assert to_modes([axis], wanted) == pytest.approx(amplitudes, abs=1e-12)


def varying(kinds, seed):
    """Diffusion on 8 × 4 slots, with a random potential and random bonds, all complex."""
    rng, shape = (
        np.random.default_rng(seed),
        [n - (k == "nodes") for n, k in zip((8, 4), kinds, strict=True)],
    )
    A = along_axes(*(stiffness(n, kind) / n**2 for n, kind in zip(shape, kinds, strict=True)))
    near = abs(along_axes(*map(derivative, shape, kinds))).toarray() + np.eye(A.shape[0]) > 0
    return A + sp.csr_array(0.05 * near * (rng.normal(size=(*near.shape, 2)) @ [1, 1j]))


@pytest.mark.parametrize(
    "kinds",
    [
        ("ring", "neumann"),
        ("nodes", "dirichlet"),
        ("neumann-dirichlet", "ring"),
        ("dirichlet", "nodes"),
    ],
)
def test_split_steps_as_gates_and_as_transforms_converge_to_the_exponential(kinds, monkeypatch):
    monkeypatch.setattr("hybrid_lchs.variables.grids._LEAST_VARYING_DIMENSION", 0)
    A = varying(kinds, seed=1)
    u0 = random_vector(np.random.default_rng(2), A.shape[0])
    asked = hl.Problem(A, u0).equation
    grid = find_grid(asked, 1.0)
    equation = grid.equation(asked)
    start = to_modes(grid.axes, equation.initial.vector).ravel()
    modes = LiveModes(
        equation.field, Resolution((3, 2), (0, 0), BONDS, NO_CLAMP, 0.0, 2), 1.0, False
    )

    wanted = to_modes(grid.axes, grid.bra(expm(-A.toarray()) @ u0))
    coarse, fine = (np.linalg.norm(modes.evolved(start, -1j, 1.0, n) - wanted) for n in (20, 40))
    assert (equation.misfit < 1e-12, 3.9 < coarse / fine < 4.1) == (True, True)

    wires = wires_needed(modes, reads_points=False)
    steps = SplitSteps(equation.generator([1.0], 0), modes, wires, is_mirrored=False)
    sides = Side(0.7, 0.0, 1.0), Side(-1.9, 0.4, 1.0)
    # The ancilla is the last wire, and holds both sides at once.
    both = (
        np.kron(np.kron(start, np.eye(2 ** (wires - 5))[0]), [1, 1])
        / np.linalg.norm(start)
        / 2**0.5
    )
    found = through_gates(steps.block(sides, 2), both, wires + 1).reshape(-1, 2)
    evolved = [steps.simulated(start / np.linalg.norm(start), [side], 2)[0] for side in sides]
    simulated = np.kron(evolved, np.eye(2 ** (wires - 5))[0]).T
    assert abs(np.vdot(found, simulated)) / 2**0.5 == pytest.approx(1, abs=1e-11)
    assert steps.block(sides, 2).counts == steps.skeleton(2, False, 2).counts
