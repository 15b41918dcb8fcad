"""The bound on any symmetric formula, against products of SciPy's matrix exponentials."""

from functools import reduce

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from lattices import random_local, xxz
from scipy.linalg import expm

import hybrid_lchs as hl
from hybrid_lchs.algebra import nested
from hybrid_lchs.algebra.nested import NestedStrings
from hybrid_lchs.bounds import defect
from hybrid_lchs.bounds.formulas import BLANES_MOAN, FORMULAS, OMELYAN
from hybrid_lchs.planning.evolutions.products import product_formula, splittings, step_bound
from hybrid_lchs.problem.fitted import FittedEquation


def fit(problem):
    return FittedEquation(problem.equation, [1.0], 1e-6)


def true_error(product, node, t, steps):
    generator = product.generator
    angles = generator.angles(node, np.array([0.0, t / steps]))[0]
    words, shared = (
        generator.words.with_coefficients(angles * s) for s in (1, product.splitting.shares)
    )
    factors = [
        expm(-1j * weight * shared[product.groups[g]].dense()) for g, weight in product.tableau
    ]
    step = reduce(np.matmul, factors, expm(-1j * words[words.is_identity].dense()))
    return np.linalg.norm(
        np.linalg.matrix_power(step, steps) - expm(-1j * steps * words.dense()), 2
    )


@pytest.mark.slow
@given(
    seed=st.integers(0, 10**6),
    formula=st.sampled_from(FORMULAS),
    t=st.floats(0.01, 3),
    steps=st.integers(1, 12),
    node=st.floats(-9, 9),
)
def test_the_bound_holds_on_every_splitting(seed, formula, t, steps, node):
    fitted = fit(random_local(np.random.default_rng(seed), 4, 9, widest=2 + seed % 2))
    for splitting in splittings(fitted):
        product = product_formula(fitted, splitting.name, formula)
        at_node, for_a = (step_bound(fitted, product, only_a) for only_a in (False, True))
        growth = np.exp(-product.spectrum.window(0, t)[0])
        assert true_error(product, node, t, steps) <= at_node(node, 0, t, steps) + 1e-13
        assert true_error(product, -1j, t, steps) <= growth * (for_a(1, 0, t, steps) + 1e-13)


@given(seed=st.integers(0, 10**6), formula=st.sampled_from([OMELYAN, BLANES_MOAN]))
def test_the_bound_is_nearly_tight_for_one_short_step(seed, formula):
    fitted = fit(random_local(np.random.default_rng(seed), 4, 9, loss=0))
    product = product_formula(fitted, splittings(fitted)[-1].name, formula)
    found, bound = (
        true_error(product, 0, 0.02, 1),
        step_bound(fitted, product, False)(0, 0, 0.02, 1),
    )
    assert found - 1e-14 <= bound <= 1.1 * found + 1e-14


@pytest.mark.parametrize("depth", range(7))
def test_the_bound_holds_however_few_commutators_are_formed(depth, monkeypatch):
    monkeypatch.setattr(defect, "_MOST_PAIRS", [10**6] * depth)
    fitted = fit(xxz(5)[0])
    for formula in OMELYAN, BLANES_MOAN:
        product = product_formula(fitted, "bonds", formula)
        few, many = (step_bound(fitted, product, False)(2.0, 0, 1, n) for n in (100, 200))
        assert true_error(product, 2.0, 1, 100) <= few
        assert many <= 1.001 * few / 2**formula.order


@pytest.mark.parametrize("formula", FORMULAS, ids=lambda formula: formula.name)
def test_each_formula_has_its_order_on_three_groups(formula):
    fitted = fit(random_local(np.random.default_rng(1), 3, 8))
    product = product_formula(fitted, formula=formula)
    coarse, fine = (true_error(product, 1.0, 1, steps) for steps in (8, 16))
    assert len(product.groups) >= 3
    assert np.log2(coarse / fine) == pytest.approx(formula.order, abs=0.05)


@pytest.mark.parametrize("packed_words", [0, 64])
@pytest.mark.parametrize("dense_entries", [0, 10**6])
def test_commutators_on_strings_are_those_of_the_matrices(packed_words, dense_entries, monkeypatch):
    monkeypatch.setattr(nested, "_MOST_PACKED_WORDS", packed_words)
    monkeypatch.setattr(nested, "_MOST_DENSE_ENTRIES", dense_entries)
    rng = np.random.default_rng(0)
    words = fit(random_local(rng, 5, 12, widest=3)).generator.words
    strings, G, vector = NestedStrings(words, [10**6] * 3), *rng.normal(size=(2, len(words)))
    matrix, wanted = (words.with_coefficients(each).dense() for each in (G, vector))
    for commutator in strings.commutators(G[None], 3)[0]:
        assert np.abs(commutator @ vector).sum() <= strings.rates(G)[: len(vector)] @ np.abs(vector)
        vector, wanted = commutator @ vector, -1j * (matrix @ wanted - wanted @ matrix)
        np.testing.assert_allclose(strings.operator(vector).dense(), wanted, atol=1e-10)


@pytest.mark.parametrize("qubits", [5, 31])
def test_packed_and_sparse_strings_give_the_same_bound(qubits, monkeypatch):
    problem, bounds = random_local(np.random.default_rng(0), qubits, 14, widest=3), []
    for packed_words in 0, 64:
        monkeypatch.setattr(nested, "_MOST_PACKED_WORDS", packed_words)
        fitted = fit(problem)
        bound = step_bound(fitted, product_formula(fitted, formula=BLANES_MOAN), False)
        bounds.append(bound(np.array([0.0, 3.0]), 0, 1, 3))
    np.testing.assert_allclose(*bounds, rtol=1e-9)


def test_a_long_chain_is_bounded_like_a_short_one():
    """Its masks are too wide for machine integers, and its norms come from clusters."""
    short, long = (fit(hl.models.xxz(n, loss=0)) for n in (8, 80))
    few, many = (
        step_bound(each, product_formula(each, "bonds", BLANES_MOAN), False)(0, 0, 1, 20)
        for each in (short, long)
    )
    assert 10 * few < many < 40 * few
