"""Limits on the planner's work keep its bounds true, and its groups as they were."""

import warnings

import hard
import numpy as np
import pytest
import qutip
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from lattices import random_local
from scipy.linalg import expm

import hybrid_lchs as hl
from hybrid_lchs.algebra.decomposition import decompose, sampled_terms
from hybrid_lchs.algebra.paulis import PauliSum
from hybrid_lchs.algebra.spectra import matrix_norm, norm_bound, spectral_range
from hybrid_lchs.bounds import commutators, defect
from hybrid_lchs.bounds.formulas import FORMULAS
from hybrid_lchs.circuits import splitting
from hybrid_lchs.circuits.live_modes import BONDS, LiveModes, Resolution
from hybrid_lchs.planning.evolutions.products import product_formula, step_bound
from hybrid_lchs.problem.fitted import FittedEquation
from hybrid_lchs.variables.grids import find_grid


def fit(problem):
    return FittedEquation(problem.equation, [1.0], 1e-6)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("formula", FORMULAS, ids=lambda formula: formula.name)
def test_the_cheapest_bounds_hold(seed, formula, monkeypatch):
    monkeypatch.setattr(defect, "_MOST_UPDATES", 10 ** (2 * seed))
    monkeypatch.setattr(commutators, "_DENSE_QUBITS", 0)
    monkeypatch.setattr(commutators, "_MOST_PRODUCTS", 10 * seed)
    fitted = fit(random_local(np.random.default_rng(seed), 4, 12, widest=3))
    product, generator = product_formula(fitted, formula=formula), fitted.generator
    step = generator.words.with_coefficients(generator.angles(2.0, np.array([0, 0.05]))[0])
    step = step.with_coefficients(step.coefficients * ~step.is_identity)
    factors = [expm(-1j * w * step[product.groups[g]].dense()) for g, w in product.tableau]
    error = np.linalg.norm(np.linalg.multi_dot(factors) - expm(-1j * step.dense()), 2)
    assert error <= step_bound(fitted, product, False)(2.0, 0, 0.05, 1)


@pytest.mark.parametrize("matrices", [0, 1, 3, 300])
def test_a_norm_is_bounded_however_few_clusters_get_a_matrix(matrices):
    words = fit(hard.random_words(40, 9)[0]).generator.words
    exact = np.linalg.norm(words.dense(), 2)
    assert exact <= norm_bound(words, matrices) <= 1.000001 * np.abs(words.coefficients).sum()
    assert matrix_norm(1e-200 * words.dense()) == pytest.approx(1e-200 * exact, rel=1e-12, abs=0)


@pytest.mark.parametrize("qubits", [6, 12, 70])
def test_the_quick_tests_of_commuting_leave_the_groups_alone(qubits, monkeypatch):
    generator = fit(random_local(np.random.default_rng(0), qubits, 80, widest=3)).generator
    quick = splitting.word_splitting(generator).groups
    monkeypatch.setattr(splitting, "_FEW_PAIRS", 0)
    monkeypatch.setattr(splitting, "_FAR_FROM_ROUNDING", np.inf)
    assert list(map(list, quick)) == list(map(list, splitting.word_splitting(generator).groups))


def test_a_sample_shows_the_terms_of_a_matrix():
    for matrix in hard.gaussian(64), np.ones((64, 64)):
        assert sampled_terms(sp.csr_array(matrix)) == len(decompose(matrix + 0j).paulis)


def test_a_power_of_one_step_is_the_steps_in_turn():
    equation = hard.varying_rod(32)[0].equation
    field = find_grid(equation, 0.1).equation(equation).field
    modes = LiveModes(field, Resolution((5,), (0,), BONDS, 1e300, 0.0, 100), 0.001, False)
    live = np.random.default_rng(0).normal(size=32)
    in_turn = modes.evolved(live, np.array([-1j]), 0.001, 100)[:, 0]
    np.testing.assert_allclose(modes.evolved(live, -1j, 0.001, 100), in_turn, atol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("points", [4096, 65536])
def test_a_grid_that_is_refused_gives_no_warning(points):
    with warnings.catch_warnings(action="error"), pytest.raises(hl.InputError, match="split steps"):
        hl.plan(*hard.varying_rod(points), rescale=None)


@pytest.mark.slow
def test_a_dense_jump_is_refused_before_it_is_decomposed(monkeypatch):
    arguments = hard.dense_jump(40)
    monkeypatch.setattr("hybrid_lchs.planning.variables.in_own_units", None)
    with pytest.raises(hl.LimitError, match="without structure"):
        hl.plan(*arguments)


@pytest.mark.slow
def test_words_on_random_wires_get_a_proved_plan_of_second_order():
    plan = hl.plan(*hard.random_words(100, 20), scalable=True)
    assert plan.certified
    assert plan.design.propagator.plain.order == 2


@pytest.mark.slow
def test_the_slow_bound_is_found_where_only_fourth_order_fits():
    plan = hl.plan(*hard.random_words(100, 20, t=3.0), scalable=True)
    assert (plan.certified, plan.design.propagator.plain.order) == (True, 4)


@pytest.mark.slow
def test_a_nearly_full_generator_is_the_master_equations():
    levels, jumps = 7, [hard.gaussian(7, seed) for seed in (1, 2)]
    H, rho = jumps[0] + jumps[0].conj().T, np.eye(levels) / levels
    wanted = qutip.mesolve(qutip.Qobj(H), qutip.Qobj(rho), [0, 1], list(map(qutip.Qobj, jumps)))
    found = hl.exact_state(hl.Lindblad(H, jumps, rho), 1.0)
    np.testing.assert_allclose(found, wanted.states[-1].full(), atol=1e-6)


@given(st.integers(0, 2**32))
@pytest.mark.slow
def test_words_on_single_wires_have_their_exact_range(seed):
    rng = np.random.default_rng(seed)
    fields = rng.normal(size=(12, 3)) * (rng.random((12, 3)) < 0.7)
    letters = [(1, 0), (1, 1), (0, 1)]
    terms = [(x << w, z << w, fields[w, n]) for w in range(12) for n, (x, z) in enumerate(letters)]
    least, greatest = spectral_range(PauliSum.of(12, terms))
    assert [-least, greatest] == pytest.approx([np.linalg.norm(fields, axis=1).sum()] * 2)


def test_the_gates_that_prepare_a_density_matrix_count_against_the_limit():
    with pytest.raises(hl.LimitError, match="initial state is a vector on 14 qubits"):
        hl.plan(*hard.mixed_state(7), max_gates=6e4)
    assert hl.plan(*hard.mixed_state(7)).resources.two_qubit_gates > 3e4
