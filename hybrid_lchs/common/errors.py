"""The exceptions that the package raises, and checks of plain numbers."""

import inspect
import math
import traceback
import warnings
from collections.abc import Collection, Iterable, Sequence
from itertools import islice
from numbers import Integral, Real
from typing import Any

from hybrid_lchs.common.libraries import IS_DIFFERENTIATING, TORCH, tracer_of, tracer_within

_MOST_LISTED = 100_000


class InputError(ValueError):
    """The error for an invalid argument or file. It is a `ValueError`.

    Args:
        message: Text that names the argument, what is wrong with it, and the remedy.

    Example:
        >>> import hybrid_lchs as hl
        >>> try:
        ...     hl.kernels.Beta(2)
        ... except hl.InputError as error:
        ...     print(error)
        beta is 2; give a finite real number above 0 and below 1.
    """


class LimitError(InputError):
    """The error for a request that would exceed a limit on shots, gates, circuits or memory.

    It is an `InputError`. The options `max_shots`, `max_gates` and `max_bytes` raise some of the
    limits, and the others are fixed.

    Args:
        message: Text that names the limit, and how to stay within it.
        option: The option that sets the limit, such as "max_gates", or None if there is none.
        excess: The ratio of what is needed to what is allowed, or infinity if no option would do.
        remedies: Phrases such as "shorten t", which a last sentence offers as alternatives.

    Example:
        >>> import hybrid_lchs as hl
        >>> try:
        ...     hl.models.dissipative_ising(10**9)
        ... except hl.LimitError:
        ...     print("too large")
        too large
    """

    def __init__(
        self,
        message: str,
        option: str | None = None,
        excess: float = math.inf,
        remedies: Sequence[str] = (),
    ) -> None:
        super().__init__(f"{message} {_either(remedies)}" if remedies else message)
        self.statement, self.option, self.excess = message, option, excess
        self.remedies = tuple(remedies)


def _either(remedies: Sequence[str]) -> str:
    """Join the remedies into one sentence that offers them as alternatives."""
    *others, last = remedies
    text = f"{', '.join(others)}, or {last}." if others else f"{last}."
    return text[0].upper() + text[1:]


class UnreachableError(InputError):
    """The error for a kernel that cannot make a rule as accurate as was asked."""


def nearest_miss(refusals: Iterable[InputError]) -> InputError:
    """Return the error that exceeds its limit by the least factor, or else the first."""
    return min(refusals, key=lambda refusal: getattr(refusal, "excess", math.inf))


def require_untraced(name: str, value: object) -> None:
    """Refuse numbers that an autodiff library is tracing, since their gradient would be lost."""
    if (library := tracer_within(value)) is not None:
        raise traced_error(name, library)


def hold_fixed(name: str, value: object) -> None:
    """Refuse a traced value, but only warn if it is a single number of PyTorch's.

    A tensor requires a gradient all its life, so that does not show that anyone will ask for one.
    The other libraries trace only while they differentiate or compile.
    """
    is_one_number = getattr(value, "ndim", None) == 0
    if tracer_of(value) != TORCH or not is_one_number or IS_DIFFERENTIATING.get():
        require_untraced(name, value)
        return
    # A function of time is read at hundreds of times, which must not each give a new message.
    warn(
        f"{name.partition(' at t = ')[0]} holds a tensor that PyTorch is tracing. Only its value "
        "is used, so no gradient flows to it. Detach it to hold it fixed, or use "
        "hl.differentiable for gradients by the parameters of A and u0."
    )


def warn(message: str) -> None:
    """Warn at the line where the user called this package, however deep the present call is."""
    frames = traceback.walk_stack(inspect.currentframe())
    modules = [frame.f_globals.get("__name__", "") for frame, _ in frames]
    level = 1 + max(n for n, module in enumerate(modules) if module.startswith("hybrid_lchs."))
    # A decorator such as `unrecorded` calls from contextlib.
    level += modules[level : level + 1] == ["contextlib"]
    warnings.warn(message, stacklevel=level + 1)


def traced_error(name: str, library: str) -> InputError:
    """Return the error for the argument `name`, which holds a number that `library` is tracing."""
    return InputError(
        f"{name} holds a number that {library} is tracing. Only parameters of A and u0 can be "
        "differentiated, and only as arguments of f = hl.differentiable(make_problem, observable, "
        "t). For a time τ without a source, give τ·A(τs) and t=1; for the observable, add up "
        "several such f. To hold the number fixed, "
        f"{'detach it' if library == TORCH else 'give a plain one'}."
    )


def real_number(
    name: str,
    value: object,
    *,
    at_least: float | None = None,
    above: float | None = None,
    below: float | None = None,
) -> float:
    """Return `value` as a finite float within the given range."""
    hold_fixed(name, value)
    value = _unwrap(value)
    limits = {"at least": at_least, "above": above, "below": below}
    wanted = " and ".join(f"{word} {end:g}" for word, end in limits.items() if end is not None)
    if isinstance(value, Real) and not isinstance(value, bool):
        try:
            number = float(value)
        except OverflowError:
            raise InputError(f"{name} is too large for a float. Give a smaller number.") from None
        if (
            math.isfinite(number)
            and (at_least is None or number >= at_least)
            and (above is None or number > above)
            and (below is None or number < below)
        ):
            return number
    raise InputError(f"{name} is {value!r}; give a finite real number {wanted}".rstrip() + ".")


def whole_number(
    name: str, value: object, *, at_least: int, at_most: float = 1e100, or_else: str = ""
) -> int:
    """Return `value` as an int within the given range. A float such as 1e5 passes if it is whole.

    The default limit keeps products of a few such numbers within the range of floats. `or_else`
    names any other choice in the error, as in ", or None".
    """
    value = _unwrap(value)
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < at_least:
        raise InputError(
            f"{name} is {value!r}; give a whole number of at least {at_least}{or_else}."
        )
    if int(value) > at_most:
        raise LimitError(f"{name} exceeds the limit of {at_most:,.10g}. Give a smaller number.")
    return int(value)


def one_of(name: str, value: object, choices: Collection[str]) -> str:
    """Return `value` if it is one of `choices`."""
    if isinstance(value, str) and value in choices:
        return value
    raise InputError(f"{name} is {value!r}; give one of {', '.join(map(repr, choices))}.")


def require_version(name: str, found: object, newest: int) -> None:
    """Refuse a stored file of a format version that this release does not know."""
    if found not in range(1, newest + 1):
        raise InputError(
            f"{name} has format version {found}, and this release reads versions up to "
            f"{newest}. Upgrade hybrid_lchs."
        )


def _unwrap(value: object) -> object:
    """Turn a NumPy scalar or a zero-dimensional array into the Python number it holds."""
    return value.item() if getattr(value, "ndim", None) == 0 and hasattr(value, "item") else value


def checked_time(t: object) -> float:
    """Return the time `t` as a float, or refuse one that is not a real number from 0 on."""
    return real_number("t", t, at_least=0)


def listed_numbers(name: str, values: Any, at_least: float | None = None) -> list[float]:
    """Return one or more real numbers as a list. An endless iterable is refused quickly."""
    is_list = isinstance(values, Iterable) and getattr(values, "ndim", None) != 0
    listed = list(islice(values, _MOST_LISTED + 1)) if is_list else []
    if not listed:
        raise InputError(f"{name} is {values!r}; give a list of one or more {name}.")
    if len(listed) > _MOST_LISTED:
        raise LimitError(f"{name} has over {_MOST_LISTED:,} entries. Give fewer.")
    return [real_number(f"{name}[{n}]", each, at_least=at_least) for n, each in enumerate(listed)]


def require_real(**parameters: object) -> None:
    """Refuse any of these named parameters that is no finite real number."""
    for name, value in parameters.items():
        # The caller goes on to use the value as it is, with any trace.
        require_untraced(name, value)
        real_number(name, value)
