"""The Lieb–Robinson bound, against commutators and overlaps from dense evolutions."""

import numpy as np
import pennylane as qml
import pytest
from checks import is_right
from hypothesis import given, settings
from hypothesis import strategies as st
from lattices import chain, total
from scipy.linalg import expm

import hybrid_lchs as hl
from hybrid_lchs.algebra.paulis import PauliSum
from hybrid_lchs.bounds.light_cone import LightCone
from hybrid_lchs.planning.sums import mirrored

QUBITS = 6


def bit(wire):
    return 1 << QUBITS - 1 - wire


def felt_and_bound(rng, distance, time, loss, node):
    """Half the norm of the commutator of a far word with the evolved Z₀, and its bound."""
    bonds = [(0, bit(i) | bit(j), rng.uniform(0.8, 1)) for i, j in chain(QUBITS)]
    H = PauliSum.of(QUBITS, bonds + [(bit(i), 0, rng.uniform(0.8, 1)) for i in range(QUBITS)])
    L = PauliSum.of(QUBITS, [(0, bit(rng.integers(QUBITS)), loss)])
    Z0, C = (PauliSum.of(QUBITS, [word]) for word in [(0, bit(0), 1), (bit(distance), 0, 1)])
    minus, plus = (expm(-1j * time * (H.dense() + k * L.dense())) for k in (-node, node))
    evolved = minus.conj().T @ Z0.dense() @ plus
    cone = LightCone(H, L, [Z0], [C.support], np.ones(1))
    # With a head start of the whole time, every step has at least that.
    bound = cone.felt(node, 0.51 * time, time)
    return np.linalg.norm(evolved @ C.dense() - C.dense() @ evolved, 2) / 2, bound


@given(
    seed=st.integers(0, 10**6),
    distance=st.integers(0, QUBITS - 1),
    time=st.floats(0.01, 2),
    loss=st.sampled_from([0, 0.01, 0.3]),
    node=st.floats(-5, 5),
)
def test_the_cone_bounds_the_commutator(seed, distance, time, loss, node):
    felt, bound = felt_and_bound(np.random.default_rng(seed), distance, time, loss, node)
    assert felt <= bound + 1e-13


def test_the_cone_is_tight_where_only_the_loss_reaches_the_word():
    H, L = PauliSum.of(2, [(2, 0, 1e-3)]), PauliSum.of(2, [(0, 1, 0.01)])
    cone = LightCone(H, L, [PauliSum.of(2, [(0, 2, 1)])], [1], np.ones(1))
    # With Õ = Z ⊗ exp(−2ikTL), half the commutator with X₁ is sin(2kT × 0.01), for T from 0 to 1.
    felt = np.sin(0.02 * 3 * np.linspace(0, 1, 1001)).mean()
    assert felt <= cone.felt(3.0, 1.0, 0.0) <= 1.1 * felt


@settings(max_examples=8)
@given(seed=st.integers(0, 10**6), steps=st.integers(2, 6))
def test_an_interval_that_rests_on_the_cone_holds(seed, steps):
    rng, n = np.random.default_rng(seed), 9
    H = total([rng.normal() * qml.Z(i) @ qml.Z(j) + rng.normal() * qml.X(j) for i, j in chain(n)])
    problem = hl.Problem.from_parts(0.02 * qml.Z(int(rng.integers(n))), H + qml.X(0), "0" * n)
    evolution = hl.Trotter(steps, shared=False, order=4)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(mirrored, "FEWEST_QUBITS", 0)
        result = hl.estimate(
            problem, qml.Z(0), 0.3, precision=1e-9, shots=None, evolution=evolution
        )
    assert is_right(result, hl.exact(problem, qml.Z(0), 0.3))


@pytest.mark.slow
def test_the_steps_stop_growing_with_the_chain():
    short, long = (
        hl.plan(hl.models.dissipative_ising(n, damping=3 / n), qml.Z(0), seed=0)
        for n in (250, 1000)
    )
    assert long.certified
    assert long.resources.two_qubit_gates <= 4.1 * short.resources.two_qubit_gates
