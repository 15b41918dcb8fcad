"""Ordinary problems of many kinds, each as (problem, question, t, precision)."""

import re
import time

import numpy as np
import pennylane as qml
import scipy.sparse as sp

import hybrid_lchs as hl
from hybrid_lchs.recipes.origins import design_behind, planned

LOWER = np.eye(2, k=1)


def spring():
    return hl.Problem([[0, -1], [9, 0.4]], [1, 0]), np.diag([4.5, 0.5]), 10, 1e-3


def skin_effect():
    position = np.diag(np.linspace(0, 1, 8))
    return hl.models.hatano_nelson(8, asymmetry=0.3), hl.Normalized(position), 20, 0.01


def pt_qubit():
    return hl.models.pt_dimer(gain=0.6, drive=0), hl.Normalized(np.diag([1, 0])), 20, 0.01


def cooling():
    H = -qml.sum(*(qml.Z(i) @ qml.Z(i + 1) for i in range(3)), *map(qml.X, range(4)))
    return hl.Problem(H, np.full(16, 0.25)), hl.Normalized(H), 1.5, 0.05


def hydrogen():
    """Coefficients of O'Malley et al., PRX 6, 031007, as reported second-hand."""
    H = 0.2252 * qml.I(0) + 0.3435 * qml.Z(0) - 0.4347 * qml.Z(1) + 0.5716 * qml.Z(0) @ qml.Z(1)
    H += 0.091 * (qml.X(0) @ qml.X(1) + qml.Y(0) @ qml.Y(1))
    return hl.Problem(H, "10"), hl.Normalized(H), 5, 0.01


def _reactions(size, rates):
    """A for first-order reactions, from {(from, to): rate}."""
    A = np.zeros((size, size))
    for (start, end), rate in rates.items():
        A[[start, end], start] += rate, -rate
    return A


def pinene():
    """Rates of Box et al. (1973), as reported second-hand."""
    rates = {(0, 1): 5.93, (0, 2): 2.96, (2, 3): 2.05, (2, 4): 27.5, (4, 2): 4.0}
    problem = hl.Problem(1e-5 * _reactions(5, rates), [100, 0, 0, 0, 0])
    return problem, hl.Linear(np.eye(5)[4]), 36420, 0.5


def _barrier_option(points):
    spacing = 1 / (points + 1)
    log_price = spacing * (np.arange(points) + 1.5) - 0.5
    diffusion, drift = 0.02 / spacing**2, 0.015 / spacing
    stencil = [drift - diffusion, 2 * diffusion + 0.05, -drift - diffusion]
    A = sp.diags_array(stencil, offsets=[-1, 0, 1], shape=(points, points))
    problem = hl.Problem(A, 100 * np.expm1(log_price).clip(0))
    return problem, hl.Linear(np.eye(points)[abs(log_price).argmin()]), 1, 0.1


def option_16():
    return _barrier_option(16)


def option_64():
    return _barrier_option(64)


def rabi():
    return hl.Lindblad(qml.X(0) / 2, [0.3**0.5 * LOWER], "0"), np.diag([0, 1]), 10, 0.01


def cavity():
    field, atom = np.kron(np.diag(np.sqrt([1, 2, 3]), 1), np.eye(2)), np.kron(np.eye(4), LOWER)
    H = 0.1 * np.pi * (field.T @ atom + atom.T @ field)
    return hl.Lindblad(H, [0.005**0.5 * field, 0.05**0.5 * atom], "001"), atom.T @ atom, 12, 0.02


def open_ising():
    H = qml.sum(qml.Z(0) @ qml.Z(1), qml.Z(1) @ qml.Z(2), *map(qml.X, range(3)))
    jumps = [0.05**0.5 * (qml.X(i) + 1j * qml.Y(i)) for i in range(3)]
    return hl.Lindblad(H, jumps, "000"), qml.Z(0), 1, 0.02


def _right_half(points, **settings):
    right = sp.diags_array(1.0 * (np.arange(points) >= points // 2))
    return hl.models.advection_diffusion(points, **settings), right, 0.5, 0.01


def plume():
    return _right_half(1024)


def sharp_plume():
    box = 1.0 * (abs(np.arange(1024) / 1024 - 0.3) < 0.15)
    return _right_half(1024, u0=box / np.linalg.norm(box))


def heat():
    return _right_half(255, velocity=0, diffusivity=0.05, boundary="dirichlet")


def rlc_ladder():
    """Four sections in SI units; the state is each one's voltage and current. The stored energy."""
    inductance, capacitance, resistance = 1e-3, 1e-6, 3.0
    links = np.eye(4) - np.eye(4, k=-1)
    A = np.block(
        [
            [np.zeros((4, 4)), links / capacitance],
            [-links.T / inductance, resistance / inductance * np.eye(4)],
        ]
    )
    energy = np.diag([capacitance] * 4 + [inductance] * 4) / 2
    return hl.Problem(A, np.eye(8)[0]), energy, 3e-4, 5e-9


def markov_chain():
    """The chance that a queue of up to 11 is empty."""
    rates = {(n, n + 1): 0.7 for n in range(11)} | {(n + 1, n): 1.0 for n in range(11)}
    return hl.Problem(_reactions(12, rates), np.eye(12)[3]), hl.Linear(np.eye(12)[0]), 10, 0.005


def damped_wave():
    """The energy of a plucked string of 16 points."""
    stiffness = 17**2 * (2 * np.eye(16) - np.eye(16, k=1) - np.eye(16, k=-1))
    zero, one, x = np.zeros((16, 16)), np.eye(16), np.arange(1, 17) / 17
    A, energy = (
        np.block([[zero, -one], [stiffness, 0.5 * one]]),
        np.block([[stiffness, zero], [zero, one]]),
    )
    u0 = np.append(np.minimum(x / 0.3, (1 - x) / 0.7), 0 * x)
    return hl.Problem(A, u0), energy / (u0 @ energy @ u0), 2, 0.01


def decay_chain():
    """The third of four nuclides, with rates a hundredfold apart."""
    A = _reactions(4, {(0, 1): 0.1, (1, 2): 10.0, (2, 3): 0.5})
    return hl.Problem(A, [1, 0, 0, 0]), hl.Linear([0, 0, 1, 0]), 8, 0.002


def logistic():
    """du/dt = −u + u², for the powers u … u⁸ by Carleman's linearisation."""
    powers = np.arange(1, 9)
    A = np.diag(powers) - np.diag(powers[:-1], 1)
    return hl.Problem(A, 0.5**powers), hl.Linear(np.eye(8)[0]), 2, 0.001


PROBLEMS = [
    *(spring, skin_effect, pt_qubit, cooling, hydrogen, pinene, option_16, option_64),
    *(rabi, cavity, open_ising, plume, sharp_plume, heat),
    *(rlc_ladder, markov_chain, damped_wave, decay_chain, logistic),
]


def _scalable_cnots(problem, question, t, precision, norm):
    if isinstance(question, hl.Normalized):
        question = hl.Normalized(question.O, 0.9 * norm)
    try:
        cost = hl.plan(problem, question, t, precision, seed=0, scalable=True).resources
    except hl.LimitError as refusal:
        return "too many " + ("gates" if "gates" in str(refusal) else "shots")
    return f"{cost.two_qubit_gates:,}"


def problems(only=PROBLEMS):
    """The rows of the table in docs/benchmarks.md."""
    for make in only:
        problem, question, t, precision = make()
        start = time.perf_counter()
        result = hl.estimate(problem, question, t, precision=precision, seed=0)
        elapsed, design = time.perf_counter() - start, design_behind(result.experiment)
        cost = hl.Plan(planned(design, 0)).resources
        choices = [
            {"modes": "projection", "steady": "steady state"}.get(change.kind, f"{change.kind} S")
            for change in design.budget.question.changes
            if change.kind != "field"
        ]
        cells = [
            make.__name__.replace("_", " "),
            f"{result.reading.value}",
            f"{result.compare().exact:.5g}" + " (missed)" * (not result.compare().within_interval),
            *(f"{n:,}" for n in (cost.qubits, result.circuits, result.shots, cost.two_qubit_gates)),
            _scalable_cnots(problem, question, t, precision, result.norm_squared.value),
            f"{elapsed:.1f}",
            ", ".join(
                [*choices, re.sub(r"^[\d,]+ of [\d,]+ ", "", design.description).split(",")[0]]
            ),
        ]
        print("|", " | ".join(cells), "|", flush=True)
