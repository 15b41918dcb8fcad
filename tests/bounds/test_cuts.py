"""The bound on a patch's bias, against SciPy's solutions of the lattice and of the patch."""

from dataclasses import replace
from itertools import islice

import numpy as np
import pennylane as qml
import pytest
from checks import truth_of
from hypothesis import given, settings
from hypothesis import strategies as st
from lattices import chain, ising_energy, number
from open_systems import lift, lower, random_open
from random_lattices import Lattice, random_lattice
from scipy.linalg import expm

import hybrid_lchs as hl
from hybrid_lchs.algebra.paulis import PauliSum
from hybrid_lchs.bounds.spreading import Spreading
from hybrid_lchs.planning.patches.biases import Surroundings
from hybrid_lchs.problem.pasts import Pasts
from hybrid_lchs.questions.correlation import correlation_parts
from hybrid_lchs.questions.differences import Parameter
from hybrid_lchs.questions.posing import pose_one
from hybrid_lchs.questions.question import derivative
from hybrid_lchs.reference import answers as exact_answers
from hybrid_lchs.variables.patch import Patch

QUBITS = 8
SEEDS, TIMES = st.integers(0, 10**6), st.floats(0.02, 0.8)
GRAPHS = st.sampled_from(["chain", "ladder", "ring"])


def within(operator, sites):
    """The words of an operator that act on the sites alone."""
    words = operator.pauli_rep.items()
    kept = {word: c for word, c in words if all(sites[wire] for wire in word.wires)}
    return qml.pauli.PauliSentence(kept)


def cut_down(lattice, sites):
    """The lattice with only the words on these sites, and with the whole of its u₀."""
    return replace(lattice, L=within(lattice.L, sites), H=within(lattice.H, sites))


def answers(lattice, t):
    return np.array(truth_of(lattice.solution(t), lattice.matrix(lattice.observable)))


def patches_and_bounds(question, t, with_loss):
    """Yield a few patches, with the bounds on their errors in u†Ou and in ‖u‖²."""
    around = Surroundings(question, t)
    for sites in islice(around.patches(with_loss), 5):
        unit = np.exp(around.log_largest_norm(np.flatnonzero(sites), t, with_constant=True))
        yield sites, unit * question.norms * np.array(around.cuts.errors(sites, t))


@settings(max_examples=25)
@given(SEEDS, GRAPHS, TIMES)
def test_the_bound_holds_for_the_mean_and_the_norm(seed, graph, t):
    lattice = random_lattice(seed, QUBITS, graph=graph)
    question, wanted = (
        pose_one(lattice.observable, lattice.problem.equation, t),
        answers(lattice, t),
    )
    for sites, bounds in patches_and_bounds(question, t, with_loss=True):
        assert (np.abs(answers(cut_down(lattice, sites), t) - wanted)[:2] <= bounds + 1e-12).all()


@settings(max_examples=25)
@given(SEEDS, GRAPHS, TIMES, st.sampled_from(["one site", "a bond", "gain"]))
def test_the_bound_holds_for_a_ratio_that_leaves_out_loss(seed, graph, t, loss):
    lattice = random_lattice(seed, QUBITS + 2, graph=graph, loss=loss)
    question = pose_one(hl.Normalized(lattice.observable), lattice.problem.equation, t)
    wanted = answers(lattice, t)[2]
    for sites, (of_mean, of_norm) in patches_and_bounds(question, t, with_loss=False):
        _, norm, ratio = answers(cut_down(lattice, sites), t)
        assert abs(ratio - wanted) <= (of_mean + question.norms[0] * of_norm) / norm + 1e-12


@settings(max_examples=12)
@given(SEEDS, GRAPHS, st.floats(0.02, 0.5), st.sampled_from(["H", "L", "u0"]))
def test_the_bound_holds_for_a_derivative(seed, graph, t, moved):
    base = random_lattice(seed, QUBITS, graph=graph, loss="one site")
    other = random_lattice(seed + 1, QUBITS, graph=graph, loss="gain", model="XXZ")

    def at(x):
        turned = [*(qml.RY(x + 0.3, wire) for wire in range(QUBITS)), *base.u0]
        moves = {"H": base.H + x * other.H, "L": base.L + x * other.L, "u0": turned}
        return replace(base, **{moved: moves[moved]})

    def slope(make, step=1e-4):
        return (answers(make(step), t) - answers(make(-step), t))[:2] / (2 * step)

    mean = pose_one(base.observable, at(0.0).problem.equation, t)
    question = derivative(mean, Parameter("x", 0.0, lambda x: at(x).problem.equation), t)
    for sites, bounds in patches_and_bounds(question, t, with_loss=True):
        found = slope(lambda x, sites=sites: cut_down(at(x), sites))
        assert (np.abs(found - slope(at)) <= bounds + 1e-8).all()


@pytest.mark.parametrize(("hops", "t"), [(0, 0.05), (1, 0.1), (2, 0.1)])
def test_the_bound_is_nearly_reached_where_one_path_carries_everything(hops, t):
    """Each word anticommutes only with its neighbours, and u₀ has a mean of 1 for their product."""
    words = [qml.X(i) @ qml.Z(i + 1) for i in range(hops + 1)]
    start = [*(qml.RX(np.pi / 2, i) for i in range(hops + 1)), qml.I(4)]
    lattice = Lattice(5, 0 * qml.I(0), qml.sum(*words, 0 * qml.I(0)), start, qml.Z(0), {})
    question = pose_one(qml.Z(0), lattice.problem.equation, t)
    sites, (bound, _) = list(patches_and_bounds(question, t, with_loss=True))[hops]
    error = abs(answers(cut_down(lattice, sites), t) - answers(lattice, t))[0]
    assert 0.95 * bound < error <= bound


def test_loss_beyond_a_patch_needs_a_state_that_is_a_product_across_it():
    """In a GHZ state, loss at the far end changes the ratio at once, with no H at all."""
    ghz = [qml.H(0), *(qml.CNOT(bond) for bond in chain(8))]
    problem = hl.Problem(number(7), ghz)
    around = Surroundings(pose_one(hl.Normalized(qml.Z(0)), problem.equation, 1.0), 1.0)
    assert around.cuts.errors(np.arange(8) < 3, 1.0)[0] == np.inf


@pytest.mark.parametrize("integrals", [0, 1, 2])
def test_the_series_is_the_solution_of_its_equation(integrals):
    words = hl.Problem(ising_energy(4), "0000").equation.operator.at(0.0).paulis
    graph, rng = Spreading(words), np.random.default_rng(0)
    angles, start = rng.uniform(0, 2, (2, len(words)))
    size = len(words) * (integrals + 1)
    chained = np.eye(size, k=-len(words))
    chained[: len(words), : len(words)] = words.anticommutes(words) * 2 * angles
    wanted = (expm(chained)[:, : len(words)] @ start)[-len(words) :]
    np.testing.assert_allclose(graph.solved(angles, start, integrals), wanted, rtol=1e-12)


def test_an_angle_too_large_for_the_series_bounds_only_what_is_never_reached():
    words = PauliSum.of(2, [(2, 0, 1.0), (0, 2, 1.0), (1, 0, 1.0)])
    reached = (words.x | words.z) == 2
    found = Spreading(words).solved(np.full(3, 1e9), 1.0 * (words.z == 2))
    assert (found[reached] > 1e50).all()
    assert not found[~reached].any()


@settings(max_examples=20)
@given(SEEDS)
def test_the_past_of_some_wires_prepares_their_reduced_state(seed):
    rng = np.random.default_rng(seed)
    kinds = [
        lambda a, b: qml.RY(rng.uniform(0, 3), a),
        lambda a, b: qml.RZ(rng.uniform(0, 3), a),
        lambda a, b: qml.CZ([a, b]),
        lambda a, b: qml.IsingZZ(rng.uniform(0, 3), [a, b]),
        lambda a, b: qml.CNOT([a, b]),
        lambda a, b: qml.H(a) @ qml.T(a) @ qml.SX(b),
    ]
    gates = [qml.H(wire) for wire in range(7)]
    gates += [kinds[rng.integers(6)](*rng.choice(7, 2, replace=False).tolist()) for _ in range(12)]
    state, sites = hl.Problem(qml.Z(0), gates).equation.initial, [2, 5]
    pasts = Pasts(state)
    wires = pasts.wires(sites)
    own = qml.math.reduce_statevector(
        pasts.state(sites, wires).unit_vector, [wires.index(site) for site in sites]
    )
    np.testing.assert_allclose(own, qml.math.reduce_statevector(state.vector, sites), atol=1e-12)
    if apart := np.flatnonzero(pasts.independent_of(sites)).tolist():
        both, other = (qml.math.reduce_statevector(state.vector, w) for w in (sites + apart, apart))
        np.testing.assert_allclose(both, np.kron(own, other), atol=1e-12)


@settings(max_examples=25)
@given(SEEDS, TIMES, st.floats(0, 1), st.booleans())
def test_a_patch_moves_a_correlation_by_no_more_than_its_bound(seed, last, share, is_open):
    rng, t, n = np.random.default_rng(seed), share * last, 5 if is_open else QUBITS
    first = rng.integers(n - 1)
    A, B, C = (
        complex(*rng.normal(size=2)) * rng.choice([lower, lift, qml.Z])(int(wire))
        for wire in first + rng.integers(2, size=3)
    )
    if is_open:
        problem, t, last = random_open(seed, n).call[0], t / 3, last / 3
    else:
        problem = random_lattice(seed, n, graph="chain", loss="one site").problem
    given = {"A": A, "B": B, "C": C}
    question = correlation_parts(problem.equation, given, t, last, dilates=is_open)[-1]
    (wanted,), around = exact_answers(question, [last])[0], Surroundings(question, last)
    for sites in islice(around.patches(with_loss=True), 3):
        listed = tuple(np.flatnonzero(sites).tolist())
        patch = Patch(len(sites), listed, around.cuts.pasts.wires(listed))
        alone = replace(question.changed([patch]), origin=None, changes=())
        unit = np.exp(around.log_largest_norm(listed, last, with_constant=True))
        bound = unit * question.norms[0] * around.cuts.errors(sites, last)[0]
        assert abs(exact_answers(alone, [last])[0, 0] - wanted) <= bound + 1e-9
