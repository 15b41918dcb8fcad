import math

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.linalg import expm
from scipy.special import erfc
from systems import X, Z, by_expm, random_hermitian

import hybrid_lchs as hl
from hybrid_lchs import figures
from hybrid_lchs.kernels import (
    ApelBerntson,
    Beta,
    Cauchy,
    FromFunction,
    Glue,
    LowSomma,
    Optimized,
    Rule,
)


def smooth_step(x):
    return np.exp(-x) * erfc(-4 * (x + 1.5)) / 2


KERNELS = [
    Glue(1, 2),
    Glue(2, 4),
    Beta(0.8),
    Cauchy(),
    LowSomma(0.5),
    ApelBerntson(),
    FromFunction(smooth_step),
    Optimized(),
    Optimized(3, "cutoff"),
    Optimized(3, "queries"),
]


def error_of(rule, L, H):
    total = sum(c * expm(-1j * (k * L + H)) for k, c in zip(rule.nodes, rule.weights, strict=True))
    return np.linalg.norm(total - expm(-L - 1j * H), 2)


@pytest.mark.parametrize(
    ("kernel", "l1_norm"),
    [
        (Beta(0.7), 1.3050),
        (Beta(0.8), 1.5428),
        (Glue(1, 2), 1.8466),
        (Glue(2, 4), 5.3551),
        (Glue(2, 8), 30.8096),
    ],
    ids=str,
)
def test_published_one_norms(kernel, l1_norm):
    assert 0.05 * np.abs(kernel(np.arange(-300, 300, 0.05))).sum() == pytest.approx(
        l1_norm, rel=1e-4
    )
    assert kernel.rule((0, 1), 1e-8).l1_norm == pytest.approx(l1_norm, rel=1e-3)


def test_apel_berntson_as_published():
    k = np.linspace(-12, 12, 240_001)
    sizes = np.abs(ApelBerntson(1e-8)(k))
    assert k[sizes > 0].max() == pytest.approx(11.06, rel=1e-3)
    assert np.trapezoid(sizes, k) == pytest.approx(2.432, rel=1e-3)


def test_from_function_reproduces_glue():
    def bump(p):
        return math.exp(4 - 1 / (p * (1 - p)))

    def glued(x):
        rise = quad(bump, 0, min(x / 2 + 1, 1), epsabs=1e-14)[0] if -2 < x < 0 else area * (x >= 0)
        return rise / area * math.exp(-x)

    area = quad(bump, 0, 1, epsabs=1e-14)[0]
    k = np.array([-30, -1.5, 0, 0.2, 9])
    np.testing.assert_allclose(FromFunction(glued)(k), Glue(1, 2)(k), atol=1e-9)


@pytest.mark.parametrize("kernel", KERNELS, ids=str)
@pytest.mark.one_quick_case
def test_rules_hold_for_non_commuting_parts_and_serve_estimate(kernel):
    rng = np.random.default_rng(0)
    rule = kernel.rule((-0.3, 1.2), 1e-2 if kernel == Cauchy() else 1e-5)
    for strength in 0.3, 3:
        L, H = random_hermitian(rng, 3, rule.window), strength * random_hermitian(rng, 3)
        assert error_of(rule, L, H) <= rule.error_bound
    A = 0.2 * Z + 0.1 * X + 1j * X
    result = hl.estimate(
        hl.Problem(A, [1, 0]), Z, kernel=kernel, precision=0.1, shots=None, method="statevector"
    )
    assert abs(result.value - by_expm(A, [1, 0], Z, 1)) <= result.bias_bound <= 0.1


@pytest.mark.parametrize("kernel", KERNELS, ids=str)
def test_unstable_extension_holds_until_a_over_lambda(kernel):
    a, growth, tolerance = 1.0, 0.5, 2e-2
    rule, L, H = kernel.rule((-a, a), tolerance), -growth * Z, 0.1 * X
    for t in np.linspace(0, a / growth, 5):
        assert error_of(rule, t * L, t * H) <= tolerance
    assert error_of(rule, 4 * a / growth * L, 4 * a / growth * H) > 1


def test_a_function_that_is_already_extended_is_taken_as_it_is():
    extended = FromFunction(lambda x: math.e * smooth_step(x + 1)).rule((-1, 0), 1e-6)
    shifted = FromFunction(smooth_step).rule((-1, 0), 1e-6)
    assert extended.l1_norm == pytest.approx(shifted.l1_norm, rel=1e-3)


def test_optimized_beats_the_published_kernels():
    shallow, cheap = (Optimized(5, goal).rule((0, 1), 1e-8) for goal in ("cutoff", "queries"))
    assert shallow.cutoff <= 5.5
    assert cheap.cutoff * cheap.l1_norm <= 23
    assert max(shallow.error_bound, cheap.error_bound) <= 1e-8
    assert max(shallow.l1_norm, cheap.l1_norm) <= 5


@pytest.mark.parametrize(("width", "max_l1"), [(1000, 1.2), (200, 5)])
@pytest.mark.slow
def test_wide_windows(width, max_l1):
    rule = Optimized(max_l1).rule((0, width), 1e-3)
    x = np.append(np.linspace(0, 5, 101), np.linspace(5, width, 400))
    assert (
        np.abs(np.exp(-1j * np.outer(x, rule.nodes)) @ rule.weights - np.exp(-x)).max()
        <= rule.error_bound
        <= 1e-3
    )
    assert rule.l1_norm <= max_l1
    assert Optimized(max_l1).rule((0, width), 1e-3) is rule


@pytest.mark.slow
def test_the_papers_depth_ratios():
    assert figures.ratios()["depth"] == pytest.approx([9.71, 8.27], rel=0.15)


@pytest.mark.slow
def test_gates_grow_with_the_cutoff_only_under_per_node_steps():
    def costs(shared):
        plans = [
            hl.plan(
                hl.models.dissipative_ising(3),
                np.diag([1, -1] * 4),
                kernel=Optimized(l1),
                evolution=hl.Trotter(shared=shared),
            )
            for l1 in (1.3, 1.1, 1.04)
        ]
        return [(plan.rule.cutoff, plan.resources.two_qubit_gates) for plan in plans]

    (low, shallow), (_, middle), (high, deep) = costs(shared=False)
    assert high > 3 * low
    assert shallow < middle < deep > 1.5 * shallow
    assert len({gates for _, gates in costs(shared=True)}) == 1


@pytest.mark.parametrize(("spacing", "meets"), [(0.4, True), (3.0, False)])
def test_an_own_rule_is_certified_on_the_problems_window(spacing, meets):
    nodes = np.arange(-100, 101) * spacing
    rule = Rule(nodes, spacing * Beta(0.8)(nodes), window=(0, 1))
    A = 0.4 * Z + 1j * X
    result = hl.estimate(hl.Problem(A, [1, 0]), Z, kernel=rule, shots=None, method="statevector")
    assert abs(result.value - by_expm(A, [1, 0], Z, 1)) <= result.bias_bound
    assert result.meets_precision == meets


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Beta(1), "beta is 1"),
        (lambda: Glue(0, 2), "m is 0"),
        (lambda: Glue(1, -2), "delta is -2"),
        (lambda: LowSomma(0), "shift is 0"),
        (lambda: LowSomma(1)(0.0), "depends on gamma"),
        (lambda: ApelBerntson()(0.0), "depends on epsilon"),
        (lambda: Optimized(0.9), "max_l1 is 0.9"),
        (lambda: Optimized(minimize="shots"), "minimize is 'shots'"),
        (lambda: Cauchy().rule((0, 1), 1e-8), "cannot reach"),
        (lambda: ApelBerntson(1e-2).rule((0, 1), 1e-4), "cannot reach"),
        (lambda: Cauchy().rule((1, 0), 1e-2), "window's end"),
        (lambda: Cauchy()(1j), "k is 1j"),
        (lambda: Rule([0, 1], [1], (0, 1)), "one length"),
        (lambda: FromFunction(lambda x: np.exp(-x)), "not integrable"),
        (lambda: FromFunction(lambda x: 1 / (1 + x * x) ** 0.5), "not integrable"),
        (lambda: FromFunction(lambda x: math.exp(-x) * (x >= 0)), "F jumps near x = -?0.00"),
        (lambda: FromFunction(lambda x: np.exp(-abs(x))), "kink"),
        (
            lambda: FromFunction(lambda x: math.exp(-x if x > 0 else -x - x * x)),
            "second derivative",
        ),
        (
            lambda: FromFunction(lambda x: np.exp(-x * x)).rule((0, 1), 1e-3),
            r"not exp\(−x\) on the window",
        ),
        (lambda: FromFunction(lambda x: math.sqrt(x)), "F raised"),
    ],
)
def test_clear_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()
