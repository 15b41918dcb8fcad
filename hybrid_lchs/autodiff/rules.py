"""How each autodiff library is told a function's value and its first derivatives.

JAX and PyTorch are imported only when one of their arrays has been given.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NoReturn, Protocol

import numpy as np
from autograd.extend import defvjp_argnums, primitive

from hybrid_lchs.autodiff.arguments import as_array, promoted_type
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.common.errors import InputError
from hybrid_lchs.common.libraries import tracer_of


class PaidFunction(Protocol):
    """A real function of some arrays, whose every value and derivative is paid for."""

    def value(self, arguments: Sequence[Array]) -> float:
        """Return the function's value."""

    def slopes(self, arguments: Sequence[Array], wanted: Sequence[int]) -> list[Array]:
        """Return the derivative by each `wanted` argument, in that argument's shape."""


def by_autograd(function: PaidFunction, arguments: Sequence[Any]) -> Any:
    """Call the function as a primitive of autograd, which `qml.grad` uses."""

    @primitive
    def value(*given: Array) -> np.float64:
        return np.float64(function.value(given))

    def backward(
        wanted: Sequence[int], _: Any, given: Sequence[Any], __: Any
    ) -> Callable[..., Any]:
        if any(map(tracer_of, given)):
            _refuse_second_order()
        # A Jacobian pulls back once for each of its rows, and all share one run.
        slopes = _once(partial(function.slopes, given, wanted))
        return lambda outer: tuple(outer * slope for slope in slopes())

    defvjp_argnums(value, backward)
    return value(*arguments)


def by_jax(function: PaidFunction, arguments: Sequence[Any]) -> Any:
    """Call the function with a derivative rule for JAX. Under `jit` it runs in a callback."""
    import jax
    import jax.numpy as jnp

    floats = [each for each in arguments if jnp.issubdtype(each.dtype, jnp.floating)]
    real = jnp.result_type(float, *floats)

    def on_host(call: Callable[..., list[Any]], shapes: list[Any], given: Sequence[Any]) -> Any:
        def typed(*arrays: Any) -> list[Array]:
            # NumPy cannot compute with JAX's own types, such as bfloat16.
            widened = [np.asarray(each, complex) for each in arrays]
            return [np.asarray(each, real) for each in call(widened)]

        if not any(map(tracer_of, given)):
            # A callback would wrap our errors in its own.
            return list(map(jnp.asarray, typed(*given)))
        results = [jax.ShapeDtypeStruct(shape, real) for shape in shapes]
        return jax.pure_callback(typed, results, *given, vmap_method="sequential")

    @jax.custom_jvp
    def value(*given: Any) -> Any:
        return on_host(lambda arrays: [function.value(arrays)], [()], given)[0]

    def forward(given: Sequence[Any], tangents: Sequence[Any]) -> tuple[Any, Any]:
        zero = jax.custom_derivatives.SymbolicZero
        wanted = [n for n, tangent in enumerate(tangents) if not isinstance(tangent, zero)]

        @jax.custom_jvp
        def slopes(*at: Any) -> Any:
            shapes = [jnp.shape(at[n]) for n in wanted]
            return on_host(partial(function.slopes, wanted=wanted), shapes, at)

        slopes.defjvp(_refuse_second_order)
        pairs = zip(wanted, slopes(*given), strict=True)
        moves = [jnp.sum(slope * tangents[n]) for n, slope in pairs]
        return value(*given), sum(moves, jnp.zeros((), real))

    value.defjvp(forward, symbolic_zeros=True)
    return value(*arguments)


def by_torch(function: PaidFunction, arguments: Sequence[Any]) -> Any:
    """Call the function within PyTorch's autograd.

    A node is not told which of its inputs a backward pass is for. So the result is the value plus a
    zero for each argument, with a node of its own, and PyTorch visits only the nodes that it needs.
    """
    import torch

    is_tracing, kind, device = (
        torch.is_grad_enabled(),
        promoted_type(arguments),
        arguments[0].device,
    )
    point: list[Array] = []
    wanted: set[int] = set()
    known: dict[int, Array] = {}

    class TorchSlope(torch.autograd.Function):
        @staticmethod
        def forward(place: int, *_: Any) -> Any:
            if place not in known:
                places = sorted((wanted | {place}) - known.keys())
                known.update(zip(places, function.slopes(point, places), strict=True))
            return torch.tensor(known[place], dtype=kind, device=device)

        @staticmethod
        def setup_context(context: Any, inputs: Any, output: Any) -> None:
            """Keep nothing, since there is no second derivative."""

        backward, vmap = staticmethod(_refuse_second_order), staticmethod(_refuse_in_torch)

    class Zero(torch.autograd.Function):
        @staticmethod
        def forward(place: int, _: Any) -> Any:
            return torch.zeros((), dtype=kind, device=device)

        @staticmethod
        def setup_context(context: Any, inputs: Any, output: Any) -> None:
            context.place = inputs[0]

        jvp = vmap = staticmethod(_refuse_in_torch)

        @staticmethod
        def backward(context: Any, outer: Any) -> tuple[Any, ...]:
            # With every argument as an input, a mixed second derivative is refused too.
            slope, own = TorchSlope.apply(context.place, *arguments), arguments[context.place]
            return None, (outer * slope).to(own.device, own.dtype)

    class TorchValue(torch.autograd.Function):
        @staticmethod
        def forward(*given: Any) -> Any:
            point.extend(map(as_array, given))
            # PyTorch stops tracing here, which would hide a traced number in the user's closure.
            with torch.set_grad_enabled(is_tracing):
                return torch.tensor(function.value(point), dtype=kind, device=device)

        @staticmethod
        def setup_context(context: Any, inputs: Any, output: Any) -> None:
            """Keep nothing, since the zeros carry the derivatives."""

        vmap = staticmethod(_refuse_in_torch)

    zeros = [Zero.apply(place, each) for place, each in enumerate(arguments)]
    # PyTorch visits later nodes first. So these copies all report before the first slope is needed,
    # and one run serves every wanted argument.
    copies = [zero.clone() for zero in zeros]
    for place, copy in enumerate(copies):
        if copy.requires_grad:
            copy.register_hook(lambda _, place=place: wanted.add(place))
    return sum(copies, TorchValue.apply(*(each.detach() for each in arguments)))


def _once(run: Callable[..., list[Array]]) -> Callable[..., list[Array]]:
    """Return a function that calls `run` the first time, and repeats that result later."""
    found: list[list[Array]] = []

    def remembered(*arguments: Any) -> list[Array]:
        found[:] = found or [run(*arguments)]
        return found[0]

    return remembered


def _refuse_in_torch(*_: Any) -> NoReturn:
    raise InputError(
        "hl.differentiable has neither PyTorch's forward mode nor its vmap. Use backward(), "
        "torch.func.grad or jacrev, and call it in a loop."
    )


def _refuse_second_order(*_: Any) -> NoReturn:
    raise InputError(
        "hl.differentiable has only first derivatives, and a second one was asked for. Use an "
        "optimiser that needs only gradients, or Gauss–Newton with a Jacobian."
    )
