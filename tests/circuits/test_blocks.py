"""Exact blocks and their layers, against SciPy's exponentials."""

from functools import reduce

import numpy as np
import pennylane as qml
import pytest
from checks import is_right
from hypothesis import given
from hypothesis import strategies as st
from lattices import chain, leaky_xxz, random_local
from scipy.linalg import block_diag, expm
from systems import assert_equal_up_to_phase, matrix_of

import hybrid_lchs as hl
from hybrid_lchs.algebra.paulis import PauliSum
from hybrid_lchs.bounds.formulas import FORMULAS
from hybrid_lchs.circuits import propagators, vectors
from hybrid_lchs.circuits.blocks import GroupLayer
from hybrid_lchs.circuits.bonds import bond_splitting
from hybrid_lchs.circuits.gates import Converter
from hybrid_lchs.circuits.propagators import Side
from hybrid_lchs.planning.evolutions.products import product_formula, splittings, step_bound
from hybrid_lchs.problem.fitted import FittedEquation

XX, YY, ZZ, XY, YX = (3, 0), (3, 3), (0, 3), (3, 1), (3, 2)
XI, IX, ZI, IZ = (2, 0), (1, 0), (0, 2), (0, 1)


def unitary_of(block, qubits, native):
    return matrix_of(Converter(range(qubits), native).operations(block), qubits)


@pytest.mark.parametrize(
    ("words", "cnots"),
    [
        ([ZZ, ZI], 2),
        ([XX, YY], 2),
        ([XX, YY, XY, YX, ZI, IZ], 2),
        ([ZZ, XI, IX], 2),
        ([XX, YY, ZZ], 3),
        ([ZZ, XI, IX, ZI, IZ], 3),
        ([XI, ZI], 0),
    ],
)
@pytest.mark.parametrize("size", [0, 1e-12, 1e-5, np.pi / 4, np.pi / 2, 30])
def test_a_block_is_exact_with_the_fewest_cnots(words, cnots, size):
    paulis = PauliSum.of(2, [(*word, 1) for word in words])
    layer = GroupLayer(paulis, [np.arange(len(words))], system=2)
    for angles in (
        size * np.ones(len(words)),
        size * np.random.default_rng(0).normal(size=len(words)),
    ):
        (block,), wanted = (
            layer.blocks(angles[None]),
            expm(-1j * paulis.with_coefficients(angles).dense()),
        )
        assert_equal_up_to_phase(unitary_of(block, 2, native=False), wanted, atol=2e-13)
        assert sum(gate.name == "CNOT" for gate in block.flat()) == block.counts[0] == cnots


@pytest.mark.one_quick_case
@pytest.mark.parametrize("seed", range(6))
def test_the_circuit_and_the_calibration_apply_the_product_of_the_groups(seed, monkeypatch):
    monkeypatch.setattr(vectors, "_DENSE_ENTRIES", 0)
    fitted = FittedEquation(
        random_local(np.random.default_rng(seed), 3, 8, widest=3).equation, [1], 0
    )
    words, nodes, formula = fitted.generator.words, [-0.7, 1.9], FORMULAS[seed % 3]
    for splitting in splittings(fitted):
        product, wanted = product_formula(fitted, splitting.name, formula), []
        for node in nodes:
            row = fitted.generator.angles(node, np.array([0, 0.5]))[0] * splitting.shares
            parts = [words.with_coefficients(row)[group].dense() for group in splitting.groups]
            step = reduce(np.matmul, [expm(-1j * w * parts[g]) for g, w in product.tableau])
            wanted.append(step @ step)
        block = product.block([Side(node, 0, 1) for node in nodes], 2)
        # The ancilla is the last wire.
        selected = block_diag(*wanted).reshape(2, 8, 2, 8).transpose(1, 0, 3, 2).reshape(16, 16)
        for native in True, False:
            assert_equal_up_to_phase(unitary_of(block, 4, native), selected)
        assert block.counts == product.skeleton(2, True, 2).counts
        found = vectors.evolved(product, np.linspace(0, 1, 3), np.eye(8)[3], np.array(nodes))
        np.testing.assert_allclose(found.T, np.array(wanted)[:, :, 3], atol=1e-12)


@given(seed=st.integers(0, 10**6), rows=st.integers(1, 4), columns=st.integers(3, 4))
def test_a_square_lattice_gets_the_fewest_layers_under_any_numbering(seed, rows, columns):
    labels = np.random.default_rng(seed).permutation(rows * columns).reshape(rows, columns)
    lines = [*labels.tolist(), *labels.T.tolist()]
    bonds = [(line[i], line[j]) for line in lines for i, j in chain(len(line))]
    splitting = bond_splitting(leaky_xxz(bonds)[0].equation.generator([1], 0), "bonds")
    assert len(splitting.groups) == 2 + min(rows - 1, 2)
    assert sum(splitting.cnots(1, True)) == 3 * len(bonds)


def test_an_odd_ring_takes_three_layers():
    generator = leaky_xxz([*chain(5), (0, 4)])[0].equation.generator([1], 0)
    assert len(bond_splitting(generator, "bonds").groups) == 3


def test_a_simulator_gets_a_block_as_one_gate():
    plan = hl.plan(hl.models.xxz(4, loss=0), qml.Z(0), evolution=hl.Trotter(1))
    ((key, _),), tests = plan.experiment.runs, plan.experiment.circuits
    operations = tests.tape(key, 0, Converter(range(4), native=True)).operations
    assert [op.name for op in operations if len(op.wires) > 1] == ["QubitUnitary"] * 4
    assert plan.resources.two_qubit_gates == 12


@pytest.mark.parametrize("device", ["default.qubit", "lightning.qubit", "default.mixed"])
def test_every_kind_of_simulator_gives_one_value(device):
    settings = {"shots": None, "precision": 0.05, "scalable": True, "t": 0.5}
    found = hl.estimate(hl.models.xxz(3), qml.Z(1), device=device, **settings)
    by_states = hl.estimate(hl.models.xxz(3), qml.Z(1), method="statevector", **settings)
    assert found.value == pytest.approx(by_states.value, abs=1e-12)
    assert is_right(found)


def test_the_nodes_share_the_blocks_that_hold_no_loss():
    fitted = FittedEquation(hl.models.dissipative_ising(4).equation, [1], 0)
    for name, is_shared in ("H bonds", True), ("bonds", False):
        layers = product_formula(fitted, name).splitting.layers([0], 0, 1)
        layer, terms = max(layers, key=lambda each: (each[0].has_blocks, len(each[1])))
        rows = (fitted.generator.angles(node, np.array([0, 0.1]))[:, terms] for node in (1, 2))
        first, second = (layer.blocks(row)[0].parts[-1] for row in rows)
        assert (first is second) == is_shared == np.array_equal(first.matrix, second.matrix)


def rotating_field(turns, breakpoints=()):
    """One spin in a strong field that turns, weakly coupled to two others."""
    rest = 0.02 * qml.Z(0) @ qml.Z(1) @ qml.Z(2) + 0.01 * qml.X(1) + 0.01 * qml.X(2)

    def H(t):
        return 3 * np.cos(turns(t)) * qml.X(0) + 3 * np.sin(turns(t)) * qml.Y(0) + rest

    return hl.Problem.from_parts(L=0.01 * qml.Z(1), H=H, u0="010", breakpoints=breakpoints)


@pytest.mark.parametrize("dense_entries", [0, 2**14])
@pytest.mark.parametrize(
    "problem",
    [rotating_field(lambda t: 8 * t), rotating_field(lambda t: 1.5 * (t > 0.5), [0.5])],
    ids=["smooth", "jump"],
)
def test_the_shortcuts_and_the_bound_follow_the_joints_of_a_driven_block(
    problem, dense_entries, monkeypatch
):
    monkeypatch.setattr(vectors, "_DENSE_ENTRIES", dense_entries)
    monkeypatch.setattr(propagators, "_ENTRIES_PER_CHUNK", 7 * 4**3)
    fitted, side = FittedEquation(problem.equation, [1], 1e-9), Side(2.0, 0, 1)
    product = product_formula(fitted, "bonds")
    assert product.has_inexact_joints
    block, edges = product.block([side], 20), fitted.generator.step_edges(0, 1, 20)
    fused = unitary_of(block, 3, native=True)
    assert_equal_up_to_phase(unitary_of(block, 3, native=False), fused)
    found = vectors.evolved(product, edges, np.eye(8)[2], np.array([side.node]))
    np.testing.assert_allclose(found[:, 0], fused[:, 2], atol=1e-12)
    exact = propagators.multiply_steps(propagators.unsplit(fitted.generator), side, 4000)
    error = np.linalg.norm(fused - exact, 2)
    assert error <= step_bound(fitted, product, False)(side.node, 0, 1, 20) <= 5 * error


@pytest.mark.slow
def test_a_calibration_of_a_driven_block_holds_on_a_device_that_takes_gates():
    settings = {"shots": None, "evolution": hl.Trotter("calibrate"), "device": "default.mixed"}
    assert (
        hl.estimate(rotating_field(lambda t: 8 * t), qml.Z(0), **settings).compare().within_interval
    )


def test_the_steps_of_a_driven_block_do_not_merge():
    problem = hl.Problem.from_parts(
        0.1 * qml.Z(0), lambda t: np.cos(3 * t) * qml.X(0) + qml.Z(0), "0"
    )
    result = hl.estimate(problem, qml.Z(0), shots=None, scalable=True, device="default.mixed")
    assert result.compare().error < 0.01
