"""`hl.differentiable` under each autodiff library, against a closed form."""

import subprocess
import sys
from functools import partial

import numpy as np
import pennylane as qml
import pytest
from pennylane import numpy as pnp
from scipy.linalg import expm
from systems import X, Z

import hybrid_lchs as hl

POINT = [0.4, 0.3]


def model(rate, angle):
    return hl.Problem(rate * np.eye(2) + 1j * angle * X, "0")


def closed_form(rate, angle):
    return np.exp(-2 * rate) * np.cos(2 * angle)


VALUE = closed_form(*POINT)
SLOPES = -2 * VALUE * np.array([1, np.tan(0.6)])
# Of the cost (f − 1)² + the first parameter².
OF_COST = 2 * (VALUE - 1) * SLOPES + [0.8, 0]


def precise():
    return hl.differentiable(model, Z, 1.0, precision=1e-4, shots=None)


def near(wanted):
    return pytest.approx(wanted, abs=5e-4)


class Autograd:
    array, grad = staticmethod(pnp.array), staticmethod(qml.grad)

    @staticmethod
    def second(cost, x):
        return qml.grad(qml.grad(cost))(pnp.array(x))


class Jax:
    def __init__(self):
        self.jax = pytest.importorskip("jax")
        self.array, self.grad = self.jax.numpy.array, self.jax.grad

    def second(self, cost, x):
        return self.grad(self.grad(cost))(x)


class Torch:
    def __init__(self):
        self.torch = pytest.importorskip("torch")

    def array(self, values):
        return self.torch.tensor(np.array(values), requires_grad=True)

    def grad(self, cost):
        return lambda x: self.torch.autograd.grad(cost(x), x)[0]

    def second(self, cost, x):
        return self.torch.autograd.functional.hessian(cost, self.array(x))


@pytest.fixture(params=[Autograd, *(pytest.param(k, marks=pytest.mark.slow) for k in (Jax, Torch))])
def library(request):
    return request.param()


@pytest.mark.parametrize(
    "call",
    [
        lambda f, p: f(p),
        lambda f, p: f(p[0], p[1]),
        lambda f, p: f([p[0], p[1]]),
    ],
    ids=["array", "numbers", "list"],
)
def test_inside_a_larger_cost(library, call):
    f = precise()
    found = library.grad(lambda p: (call(f, p) - 1) ** 2 + p[0] ** 2)(library.array(POINT))
    assert np.asarray(found) == near(OF_COST)
    assert f.last_estimate.value == near(VALUE)
    assert f.last_gradient.values == near(SLOPES)


def test_only_what_is_differentiated_is_paid_for(library):
    f = precise()
    assert float(library.grad(lambda x: f(0.4, x))(library.array(0.3))) == near(SLOPES[1])
    assert len(f.last_gradient.values) == 1
    mixed = library.grad(lambda x: f([0.4, x]))(library.array(0.3))
    assert float(mixed) == near(SLOPES[1])


def test_the_weights_of_a_template_keep_their_shape(library):
    def make(rate, weights):
        return hl.Problem([[rate, 0], [0, rate]], qml.StronglyEntanglingLayers(weights, [0]))

    f = hl.differentiable(make, qml.expval(qml.Z(0)), 1.0, precision=1e-4, shots=None)
    found = library.grad(lambda w: f(0.4, w))(library.array([[[0.1, 0.6, 0.3]]]))
    assert np.asarray(found) == near(np.array([[[0, -np.exp(-0.8) * np.sin(0.6), 0]]]))


def looped(rate):
    total = 0
    for x in 1.0, 2.0:
        # The late binding of x is the point.
        f = hl.differentiable(lambda r: hl.Problem([[r * x]], [1]), [[1]], shots=None)  # noqa: B023
        total = total + f(rate)
    return total


def test_a_closure_counts_as_it_was_at_the_call(library):
    assert float(library.grad(looped)(library.array(0.5))) == near(-2 / np.e - 4 / np.e**2)


def test_a_change_that_no_copy_can_freeze_is_refused(library, monkeypatch):
    monkeypatch.setattr(np, "a_rate", 1.0, raising=False)
    f = hl.differentiable(lambda r: hl.Problem([[r * np.a_rate]], [1]), [[1]], shots=None)

    def cost(rate):
        value, np.a_rate = f(rate), 2.0
        return value

    if isinstance(library, Jax):
        # JAX asks for the derivative at once.
        assert float(library.grad(cost)(0.5)) == near(-2 / np.e)
    else:
        with pytest.raises(hl.InputError, match="now gives another problem"):
            library.grad(cost)(library.array(0.5))


def test_a_second_derivative_is_refused_and_never_zero(library):
    f = precise()
    with pytest.raises(hl.InputError, match="only first derivatives"):
        library.second(lambda x: f(x, 0.3) + x**2, 0.4)


TRACED = {
    "coefficient": lambda x: hl.estimate(hl.Problem(qml.X(0) * x, "0"), Z),
    "in a sum": lambda x: hl.Problem.from_parts(H=qml.dot([x, 1.0], [qml.X(0), qml.Z(0)]), u0="0"),
    "sentence": lambda x: hl.Problem(qml.pauli.PauliSentence({qml.pauli.PauliWord({}): x}), "0"),
    "fermion": lambda x: hl.Problem(qml.FermiSentence({qml.FermiC(0): x}), "0"),
    "matrix": lambda x: hl.Problem(qml.math.stack([x, x, x, x]).reshape(2, 2), "0"),
    "lists": lambda x: hl.Problem([[x, 0], [0, 1]], "0"),
    "function": lambda x: hl.Problem(lambda t: qml.X(0) * (x * t), "0"),
    "vector": lambda x: hl.Problem(X, [1, x]),
    "gate": lambda x: hl.Problem(X, qml.RY(x, 0)),
    "quantum function": lambda x: hl.Problem(X, lambda: qml.RY(x, 0)),
    "source": lambda x: hl.Problem(X, "0", [x, 0]),
    "jump": lambda x: hl.Lindblad(None, [qml.X(0) * x], "0"),
    "rho0": lambda x: hl.Lindblad(X, [], [[x, 0], [0, 1 - x]]),
    "ready model": lambda x: hl.models.dissipative_ising(2, damping=x),
    "observable": lambda x: hl.estimate(model(*POINT), qml.Z(0) * x),
    "v": lambda x: hl.estimate(model(*POINT), hl.Linear([x, 0])),
    "time": lambda x: hl.estimate(model(*POINT), Z, t=x),
    "times": lambda x: hl.sweep(model(*POINT), [Z], [x]),
    "time of a function": lambda x: hl.differentiable(model, Z, t=x),
    "gradient": lambda x: hl.gradient(model, [x, 0.3], Z),
    "closure beside a parameter": lambda x: hl.differentiable(
        lambda p: hl.Problem(qml.X(0) * x, [1, p]), Z
    )(x),
    "closure": lambda x: hl.differentiable(lambda p: hl.Problem(qml.X(0) * x * p, "0"), Z)(1.0),
}


def exact_z(problem):
    return hl.exact(problem, Z, 1.0)


def near_z(observable=Z, **options):
    options = {"shots": None, "precision": 1e-3} | options
    return hl.estimate(model(*POINT), observable, **options).value


AT_HALF = closed_form(0.2, 0.15)
# Calls that take PyTorch's tensor of 0.5 by its value, and what they then give.
HELD_FIXED = {
    "coefficient": (lambda x: exact_z(hl.Problem(qml.X(0) * x * 1j, "0")), np.cos(1)),
    "sentence": (
        lambda x: exact_z(hl.Problem(qml.pauli.PauliSentence({qml.pauli.PauliWord({}): x}), "0")),
        np.exp(-1),
    ),
    "fermion": (
        lambda x: exact_z(hl.Problem(qml.FermiSentence({qml.FermiC(0): x}), "0")),
        0.75,
    ),
    "function": (
        lambda x: exact_z(hl.Problem(lambda t: qml.X(0) * (1j * x * t), "0")),
        np.cos(0.5),
    ),
    "jump": (lambda x: exact_z(hl.Lindblad(None, [qml.X(0) * x], "0")), np.exp(-0.5)),
    "time": (lambda x: near_z(t=x), AT_HALF),
    "times": (
        lambda x: hl.sweep(model(*POINT), [Z], x[None], precision=1e-3, shots=None).values[0, 0],
        AT_HALF,
    ),
    "precision": (lambda x: near_z(precision=x / 500), VALUE),
    "confidence": (lambda x: near_z(confidence=x), VALUE),
    "limit": (lambda x: near_z(max_gates=1e6 * x), VALUE),
    "kernel": (lambda x: near_z(kernel=hl.kernels.Beta(x)), VALUE),
    "norm": (lambda x: near_z(hl.Normalized(Z, norm_squared=x / 2)), np.cos(0.6)),
    "breakpoint": (
        lambda x: exact_z(hl.Problem(lambda t: 1j * (t > 0.5) * X, "0", breakpoints=[x])),
        np.cos(1),
    ),
    "node": (lambda x: hl.hadamard_test(model(0.4, 0), Z, 1.0, x, 0).real, np.cos(0.2)),
}


@pytest.mark.parametrize("place", TRACED)
def test_a_traced_number_anywhere_else_names_the_remedy(library, place):
    if isinstance(library, Torch) and place in HELD_FIXED:
        with pytest.warns(UserWarning, match=r"is tracing.*hl\.differentiable"):
            TRACED[place](library.array(0.5))
        return
    with pytest.raises(hl.InputError, match=r"is tracing.*hl\.differentiable"):
        library.grad(TRACED[place])(library.array(0.5))


@pytest.mark.slow
@pytest.mark.parametrize(("call", "wanted"), HELD_FIXED.values(), ids=HELD_FIXED)
def test_one_number_of_torch_gives_its_value_with_a_warning(call, wanted):
    with pytest.warns(UserWarning, match="no gradient flows") as caught:
        assert call(Torch().array(0.5)) == pytest.approx(wanted, abs=1e-3)
    assert {each.filename for each in caught if "flows" in str(each.message)} == {__file__}
    assert len({str(each.message) for each in caught}) <= 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda x, p: hl.Problem(qml.X(0) * (0 * x) + p * qml.Z(0), "0"),
        lambda x, p: hl.Problem(lambda t: qml.X(0) * (x if t > 0.5 else p), "0"),
        lambda x, p: hl.Problem(p * X, "0", breakpoints=[x]),
        lambda x, p: hl.Lindblad(p * X, [qml.X(0) * x], "0"),
    ],
    ids=["zero", "later time", "breakpoint", "jump"],
)
def test_a_tensor_in_a_models_closure_is_refused_and_never_held_fixed(make):
    x = Torch().array(0.5)
    f = hl.differentiable(lambda p: make(x, p), Z, seed=0)
    for argument in x, 0.3:
        with pytest.raises(hl.InputError, match="is tracing"):
            f(argument)
    assert f.shots == 0
    with pytest.warns(UserWarning, match="no gradient flows"):
        near_z(t=x)


def test_trainable_arrays_are_plain_numbers_outside_a_gradient():
    assert hl.exact(model(*pnp.array(POINT)), Z, pnp.array(1.0)) == pytest.approx(VALUE)
    f = precise()
    assert f(pnp.array(POINT)) == near(VALUE)
    assert f.last_gradient is None


def test_shots_are_counted_and_fresh_and_a_seed_repeats_them():
    def history():
        device = qml.device("default.qubit", seed=0)
        f = hl.differentiable(model, Z, precision=0.1, seed=1, device=device)
        with qml.Tracker(device) as tracker:
            found = [f(POINT), f(POINT), *qml.grad(f)(pnp.array(POINT))]
        assert f.shots == tracker.totals["shots"] > 0
        return found

    found = history()
    assert found == history()
    assert found[0] != found[1]
    assert found == pytest.approx([VALUE, VALUE, *SLOPES], abs=0.1)


def test_the_shots_of_a_refused_run_count_too():
    f = hl.differentiable(lambda x: hl.Problem(np.diag([0, x]), "1"), hl.Normalized(Z), seed=0)
    with pytest.raises(hl.LimitError, match="too small to resolve") as refusal:
        f(20.0)
    assert f"spent {f.shots:,} shots" in str(refusal.value)


def test_a_ratio_without_a_value_is_refused_and_never_nan():
    def make(x):
        return hl.Problem(np.diag([0, x]), [1e-4, 1])

    f = hl.differentiable(make, hl.Normalized(Z), shots=200, seed=0)
    with pytest.raises(hl.LimitError, match="cannot be told from 0"):
        f(8.0)
    assert f.shots == f.last_estimate.shots == 200


def test_the_rows_of_a_jacobian_share_one_gradient():
    f = hl.differentiable(model, Z, precision=0.1, seed=0)
    rows = qml.jacobian(lambda p: f(p) * pnp.array([1.0, 2.0, 3.0]))(pnp.array(POINT))
    assert rows == pytest.approx(np.outer([1, 2, 3], f.last_gradient.values))
    assert f.shots == f.last_estimate.shots + f.last_gradient.shots


def test_a_pennylane_optimiser_finds_an_angle_from_a_normalised_value():
    f = hl.differentiable(model, hl.Normalized(Z), precision=0.01, shots=None)
    optimiser, angle = qml.GradientDescentOptimizer(0.15), pnp.array(0.7)
    rate = pnp.array(0.4, requires_grad=False)
    for _ in range(4):
        rate, angle = optimiser.step(lambda *p: (f(*p) - np.cos(1.0)) ** 2, rate, angle)
    assert (rate, angle) == pytest.approx((0.4, 0.5), abs=0.01)


@pytest.mark.slow
def test_jax_compiles_maps_and_pushes_forward():
    jax, f = pytest.importorskip("jax"), precise()
    point = jax.numpy.array(POINT)
    value, slopes = jax.jit(jax.value_and_grad(f))(point)
    assert (float(value), *np.asarray(slopes)) == near((VALUE, *SLOPES))
    assert np.asarray(jax.jacfwd(f)(point)) == near(SLOPES)
    assert float(jax.jit(looped)(0.5)) == near(1 / np.e + 1 / np.e**2)
    rates = np.array([0.1, 0.2])
    assert np.asarray(jax.vmap(lambda x: f(x, 0.3))(rates)) == near(closed_form(rates, 0.3))
    assert float(jax.jit(jax.grad(f, 1))(0.4, 0.3)) == near(SLOPES[1])
    assert len(f.last_gradient.values) == 1


@pytest.mark.slow
def test_torch_optimises_in_single_precision_and_may_skip_the_gradient():
    torch, f = pytest.importorskip("torch"), precise()
    point = torch.nn.Parameter(torch.tensor(POINT))
    with torch.no_grad():
        assert f(point).item() == near(VALUE)
        assert hl.exact(hl.Problem(point[0] * torch.eye(2), point), Z, 0) == pytest.approx(0.07)
    assert f.last_gradient is None
    assert torch.func.grad(f)(point.detach()).numpy() == near(SLOPES)
    assert torch.func.jacrev(f)(point.detach()).numpy() == near(SLOPES)
    forward = torch.autograd.forward_ad
    with forward.dual_level(), pytest.raises(hl.InputError, match="forward mode"):
        f([forward.make_dual(torch.tensor(0.4), torch.tensor(1.0)), 0.3])
    optimiser = torch.optim.SGD([point], lr=1.0)
    f(point).backward()
    optimiser.step()
    assert point.detach().numpy() == near(POINT - SLOPES)
    with pytest.raises(hl.InputError, match="mix arrays of JAX and PyTorch"):
        f(point[0], pytest.importorskip("jax").numpy.array(0.3))


@pytest.mark.slow
def test_torch_is_not_imported():
    """PennyLane itself imports JAX if it can, so `.ci/run` tries an install without either."""
    script = """
import sys
import pennylane as qml, hybrid_lchs as hl
f = hl.differentiable(lambda rate: hl.Problem([[rate]], [1]), [[1]], shots=None)
print(qml.grad(f)(qml.numpy.array(0.5)))
assert "torch" not in sys.modules
"""
    printed = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert float(printed) == pytest.approx(-2 / np.e, abs=0.01)


def test_a_missed_precision_is_not_silent():
    def make(x):
        return hl.Problem(1j * (x * qml.X(0) + qml.Z(0) @ qml.Z(1) + qml.X(1)), "00")

    f = hl.differentiable(make, qml.Z(0), 3.0, evolution=hl.Trotter(1), shots=None)
    with pytest.warns(UserWarning, match="missed its precision.*last_estimate"):
        f(1.0)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"evolution": hl.Dyson()}, "shared steps"),
        ({"pairs": "all"}, "no meaning"),
        ({"checkpoint": "run"}, "name is 'checkpoint'"),
        ({"t": [1, 2]}, "t is"),
        ({"make_problem": model(*POINT)}, "not callable"),
    ],
)
def test_bad_options_are_refused_at_once(settings, message):
    with pytest.raises(hl.InputError, match=message):
        hl.differentiable(**{"make_problem": model, "observable": Z} | settings)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((), "real numbers"),
        ((1j, 0.3), "complex"),
        ((np.nan, 0.3), "NaN"),
        (("a", 0.3), "real numbers"),
        ((1, 2, 3), "make_problem"),
    ],
)
def test_bad_parameters_are_refused(arguments, message):
    with pytest.raises(hl.InputError, match=message):
        precise()(*arguments)


def coupled(z):
    return hl.Problem.from_parts(L=np.diag([0, 0.5]), H=[[0, z], [np.conj(z), 0]], u0="0")


def coupled_answer(x, y):
    u = expm(-np.diag([0, 0.5]) - 1j * np.array([[0, x + 1j * y], [x - 1j * y, 0]]))[:, 0]
    return np.vdot(u, (X + Z) @ u).real


@pytest.mark.parametrize("z", [1 + 0.7j, 1 + 0j])
@pytest.mark.parametrize("pack", [lambda z: z, lambda z: [z], lambda z: [[0.5 * z, 0.5]]])
def test_a_traced_complex_parameter_is_refused_before_any_shot(library, z, pack):
    f = hl.differentiable(lambda p: coupled(np.sum(p)), X + Z, seed=0)
    with pytest.raises(hl.InputError, match=r"is complex.*x \+ 1j \* y"):
        library.grad(lambda z: f(pack(z)))(library.array(z))
    assert f.shots == 0


def test_an_untraced_complex_number_counts_only_without_an_imaginary_part(library):
    def untraced(z):
        array = library.array(z)
        return array.detach() if isinstance(library, Torch) else array

    f = precise()
    for kind in complex, untraced:
        for call in f, lambda *both: f(list(both)):
            with pytest.raises(hl.InputError, match="is complex"):
                library.grad(partial(call, kind(0.4 + 0.1j)))(library.array(0.3))
            found = library.grad(partial(call, kind(0.4 + 0j)))(library.array(0.3))
            assert float(found) == near(SLOPES[1])
        assert float(f(kind(0.4 + 0j), 0.3)) == near(VALUE)


def test_two_real_parameters_give_both_directions_of_a_complex_one(library):
    f = hl.differentiable(lambda x, y: coupled(x + 1j * y), X + Z, precision=1e-4, shots=None)
    wanted = [
        (coupled_answer(1 + dx, 0.7 + dy) - coupled_answer(1 - dx, 0.7 - dy)) / 2e-6
        for dx, dy in 1e-6 * np.eye(2)
    ]
    assert np.asarray(library.grad(f)(library.array([1.0, 0.7]))) == near(wanted)
    assert f.last_estimate.value == near(-0.72766)


@pytest.mark.parametrize("function", [hl.gradient, hl.plan_gradient])
@pytest.mark.parametrize("z", [[1 + 0.7j], [1 + 0j], 1 + 0j, np.ones(1, np.complex64)])
def test_a_gradient_never_drops_an_imaginary_direction(function, z):
    with pytest.raises(hl.InputError, match=r"is complex.*x \+ 1j \* y"):
        function(lambda p: coupled(np.sum(p)), z, X + Z)


def test_a_complex_type_is_harmless_where_the_model_must_be_real():
    def make(rate, angle):
        return hl.Problem.from_parts(L=rate * np.eye(2), H=angle * X, u0="0")

    found = hl.gradient(make, np.array(POINT, dtype=complex), Z, precision=1e-4, shots=None)
    assert found.values == near(SLOPES)


@pytest.mark.slow
@pytest.mark.parametrize("narrow", ["float16", "bfloat16", "float32"])
def test_each_gradient_of_torch_has_its_own_type(narrow):
    torch, f = pytest.importorskip("torch"), precise()
    rate = torch.tensor(0.5, dtype=getattr(torch, narrow), requires_grad=True)
    angle = torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
    for value in f(rate, angle), f([rate, angle]):
        assert value.item() == pytest.approx(closed_form(0.5, 0.3), abs=1e-4)
        of_rate, of_angle = torch.autograd.grad(value, (rate, angle))
        assert (value.dtype, of_rate.dtype) == (torch.float64, rate.dtype)
        assert of_angle.item() == f.last_gradient.values[1]
        assert of_angle.item() == near(-2 / np.e * np.sin(0.6))
    assert f(rate, 0.3).dtype == f(torch.tensor(1), rate).dtype == rate.dtype


@pytest.mark.slow
@pytest.mark.parametrize("narrow", ["float16", "bfloat16"])
def test_each_gradient_of_jax_has_its_own_type(narrow):
    jax, f = pytest.importorskip("jax"), precise()
    rate, angle = jax.numpy.array(0.5, narrow), jax.numpy.array(0.3, "float32")
    for wrap in jax.jit, lambda function: function:
        value, (of_rate, of_angle) = wrap(jax.value_and_grad(f, (0, 1)))(rate, angle)
        assert (value.dtype, of_rate.dtype, of_angle.dtype) == ("float32", narrow, "float32")
        assert of_angle == np.float32(f.last_gradient.values[1])
        assert float(of_angle) == near(-2 / np.e * np.sin(0.6))
    assert f(rate, 0.3).dtype == narrow


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "narrow"), [(Jax, "float16"), (Torch, "float16"), (Torch, None)])
def test_a_list_does_not_round_its_plain_numbers(kind, narrow):
    library, seen = kind(), []
    # A copy of the model could not report back, and a class is never copied.
    spy = type("Spy", (), {"see": seen.append})
    f = hl.differentiable(lambda p: spy.see(p[0]) or model(p[0], p[1]), Z, shots=None)
    library.grad(lambda x: f([0.4, x]))(library.array(np.array(0.3, narrow)))
    assert seen[0] == pytest.approx(0.4, rel=1e-7 if narrow else 1e-16, abs=0)


@pytest.mark.slow
def test_torch_pays_only_for_the_arguments_that_a_backward_pass_is_for():
    torch = pytest.importorskip("torch")
    rate, angle = (torch.tensor(x, requires_grad=True) for x in POINT)
    ways = [
        lambda f: torch.autograd.grad(f(rate, angle), angle)[0],
        lambda f: f(rate, angle).backward(inputs=[angle]) or angle.grad,
        lambda f: torch.func.grad(f, argnums=1)(rate, angle),
        lambda f: torch.func.jacrev(f, argnums=1)(rate, angle),
    ]
    for way in ways:
        f = hl.differentiable(model, Z, precision=0.1, seed=0)
        assert way(f).item() == pytest.approx(SLOPES[1], abs=0.1)
        assert len(f.last_gradient.values) == 1
        assert f.shots == f.last_estimate.shots + f.last_gradient.shots


@pytest.mark.slow
def test_torch_runs_one_gradient_for_several_arguments_and_never_pays_twice():
    torch, f = pytest.importorskip("torch"), hl.differentiable(model, Z, precision=0.1, seed=0)
    both = [torch.tensor(x, requires_grad=True) for x in POINT]
    value = f(*both)
    for _ in range(2):
        found = torch.autograd.grad(value, both, create_graph=True)
        assert [each.item() for each in found] == pytest.approx(f.last_gradient.values)
        assert f.shots == f.last_estimate.shots + f.last_gradient.shots
    with pytest.raises(hl.InputError, match="only first derivatives"):
        torch.autograd.grad(found[0], both[1])
    value = f(*both)
    for each, wanted in zip(both, SLOPES, strict=True):
        (slope,) = torch.autograd.grad(value, each, retain_graph=True)
        assert slope.item() == pytest.approx(wanted, abs=0.1)
