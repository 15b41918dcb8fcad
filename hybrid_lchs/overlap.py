"""Measures a single overlap ⟨u₀|U(k)† O U(k')|u₀⟩ by Hadamard tests."""

import math
from typing import Any

import numpy as np

from hybrid_lchs.circuits.hadamard import HadamardTests
from hybrid_lchs.circuits.keyed import Key
from hybrid_lchs.circuits.measurement import measurements
from hybrid_lchs.circuits.propagators import Side
from hybrid_lchs.circuits.terms import AllPairs, Branch
from hybrid_lchs.common.errors import (
    LimitError,
    checked_time,
    real_number,
    whole_number,
)
from hybrid_lchs.common.limits import Limits
from hybrid_lchs.execution.settings import Settings
from hybrid_lchs.planning.evolutions.one_node import evolution_up_to
from hybrid_lchs.problem.lindblad import warn_if_open
from hybrid_lchs.problem.problem import Problem, equation_of
from hybrid_lchs.problem.reading import read_observable
from hybrid_lchs.running.session import Session
from hybrid_lchs.sampling.draws import apportion


def hadamard_test(
    problem: Problem,
    observable: Any,
    t: float,
    k: float,
    k_prime: float,
    device: Any = None,
    shots: int | None = None,
    *,
    tolerance: float | None = None,
    seed: int | None = None,
    max_gates: float = Limits.max_gates,
) -> complex:
    """Measure the overlap `⟨u₀|U(k)† O U(k')|u₀⟩` by Hadamard tests.

    Here U(k) = T exp(−i∫(kL + H)) is the time-ordered evolution from 0 to t. This is one term of
    the hybrid LCHS sum, without its weights. The problem's source plays no part.

    For a `Lindblad`, u is the vector of ρ's rows, laid end to end on the wires 0..2n−1, and O acts
    on that vector. The overlap is then no term of Tr(Oρ), and a warning says so.

    Args:
        problem: The `Problem` that gives L, H and u₀.
        observable: The Hermitian matrix or operator O.
        t: The time, at least 0.
        k: The real node of the bra.
        k_prime: The real node k' of the ket.
        device: A PennyLane device, its name, or a function that makes one. The default is
            `"lightning.qubit"`.
        shots: The total shots, or None for exact expectation values. The real and the imaginary
            part each get half.
        tolerance: The largest error of each U, in operator norm. The default is 1e-7 without shots,
            and else 0.1/√shots. The rounding of very large angles comes on top of it.
        seed: The seed for a simulator's shots.
        max_gates: The most gates that one circuit may have.

    Returns:
        The complex overlap, which includes the factor ‖u₀‖². It has no error bar.

    Raises:
        InputError: If an argument is invalid, or if rounding alone could change U by more than both
            `tolerance` and 1e-3.
        LimitError: If a circuit would exceed `max_gates`, the shots or the memory would exceed
            their limits, or the overlap would leave the range of floats.

    Example:
        With L = 1 and H = 0, the overlap is exp(i(k − k')t):

        >>> problem = Problem.from_parts(L=[[1.0]], u0=[1.0])
        >>> value = hadamard_test(problem, [[1.0]], t=1.0, k=np.pi / 2, k_prime=0.0)
        >>> round(value.imag, 8)
        1.0
    """
    equation = equation_of(problem)
    warn_if_open(equation, "hadamard_test", "The observable acts on that vector too.")
    operator = read_observable("observable", observable, equation.register)
    t = checked_time(t)
    k, k_prime = real_number("k", k), real_number("k_prime", k_prime)
    measurement = min(
        measurements([operator.paulis]), key=lambda candidate: candidate.largest_values[0]
    )
    norm, largest = equation.initial.norm, float(measurement.largest_values[0])
    if norm and largest and not (largest < 1e150 and 1e-300 < norm * largest * norm < 1e300):
        raise LimitError(
            f"u0 has the norm {norm:.3g} and observable {largest:.3g}, so the overlap or its "
            "variance would leave the range of floats. Scale them towards 1."
        )
    least = 2 * len(measurement.bases)
    shots = (
        None if shots is None else whole_number("shots", shots, at_least=least, or_else=", or None")
    )
    if tolerance is None:
        tolerance = 0.1 / math.sqrt(shots) if shots else 1e-7
    tolerance = real_number("tolerance", tolerance, above=0)
    limits = Limits(max_gates=max_gates)
    limits.require_shots(shots or 0, "shots= asks for them", ["ask for fewer"])

    propagator, steps = evolution_up_to(equation, max(abs(k), abs(k_prime)), t, tolerance, limits)
    # The weight −i turns the real part that a circuit measures into the imaginary one.
    branches = [
        Branch(weight, equation.initial, Side(node, 0.0, t), steps)
        for weight, node in ((1, k), (1, k_prime), (-1j, k_prime))
    ]
    tests = HadamardTests(AllPairs(branches), propagator, measurement)
    shares = np.tile(measurement.probabilities, 2)
    spent = apportion(shots, shares, least=1) if shots else np.zeros(least, dtype=int)
    keys = [Key(0, right, basis, 1) for right in (1, 2) for basis in range(len(measurement.bases))]
    runs = list(zip(keys, spent.tolist(), strict=True))
    outcomes = Session(Settings(device, seed)).run_circuits(tests, runs, limits)
    parts = shares * [outcomes[key].moments[0, 0] for key in keys]
    return norm * complex(*parts.reshape(2, -1).sum(axis=1)) * norm
