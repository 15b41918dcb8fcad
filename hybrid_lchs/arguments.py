"""The options of the public functions, which `Options` and `Settings` each list and explain once.

A function takes them as `**named`. `with_options` gives it a signature and a docstring that show
every one by name, with its default and its meaning.
"""

import inspect
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import fields
from functools import wraps
from typing import Any, TypedDict, TypeVar, cast

import pennylane as qml

from hybrid_lchs.common.errors import one_of
from hybrid_lchs.execution.settings import Settings
from hybrid_lchs.execution.tally import Tally
from hybrid_lchs.kernels.rule import Kernel, Rule
from hybrid_lchs.planning.choices import Evolution
from hybrid_lchs.planning.options import Options, Relative

F = TypeVar("F", bound=Callable[..., Any])

_INTERNAL = ("by_states", "is_relative")
_SEED_OF_BOTH = (
    "seed: fixes which circuits are drawn, and the shots of a simulator that is given by name."
)


class PlanKeywords(TypedDict, total=False):
    """The names and types in `Options`, for editors and type checkers, which run no decorator."""

    precision: float | Relative
    confidence: float
    shots: int | str | None
    kernel: Kernel | Rule | None
    evolution: Evolution | None
    sampling: str
    seed: int | None
    pairs: str
    rescale: str | None
    patch: str | None
    scalable: bool
    max_circuits: int | None
    mitigate: bool
    zne: bool | Sequence[int]
    mitigate_readout: bool
    max_shots: float
    max_gates: float
    max_bytes: float


class RunKeywords(TypedDict, total=False):
    """The names and types in `Settings`, likewise."""

    device: Any
    seed: int | None
    checkpoint: Any
    executor: Executor | None
    progress: bool | None
    method: str
    noise: qml.NoiseModel | None
    resume: Tally | Sequence[Tally] | None


class Keywords(PlanKeywords, RunKeywords):
    """The options of a function that both plans and runs."""


def options_from(named: Mapping[str, Any], may_be_relative: bool = False) -> Options:
    """Return the planning options among a function's named arguments."""
    given = _fields_of(Options, named)
    if may_be_relative and isinstance(precision := given.get("precision"), Relative):
        given |= {"precision": precision.share, "is_relative": True}
    return Options(**given, by_states=named.get("method") == "statevector")


def settings_from(named: Mapping[str, Any]) -> Settings:
    """Return the run settings among a function's named arguments."""
    return Settings(**_fields_of(Settings, named))


def with_options(
    *tables: type, in_order: str = "", without: Collection[str] = ()
) -> Callable[[F], F]:
    """Give a function the options of these `tables`, but for those `without`.

    `in_order` names those that may also be given by position, after the function's own arguments.
    An option that the function's docstring explains keeps that meaning.
    """
    meanings = {name: text for table in tables for name, text in _meanings(table).items()}
    if len(tables) > 1:
        meanings["seed"] = _SEED_OF_BOTH
    known = {each.name: each for table in tables for each in fields(table)}
    positional = in_order.split()
    names = [n for n in dict.fromkeys([*positional, *known]) if n not in (*without, *_INTERNAL)]
    options = [
        inspect.Parameter(
            name,
            inspect.Parameter.POSITIONAL_OR_KEYWORD
            if name in positional
            else inspect.Parameter.KEYWORD_ONLY,
            default=known[name].default,
            annotation=known[name].type,
        )
        for name in names
    ]

    def decorate(function: F) -> F:
        plain = inspect.signature(function)
        own = [
            each for each in plain.parameters.values() if each.kind is each.POSITIONAL_OR_KEYWORD
        ]
        signature = plain.replace(parameters=[*own, *options])

        @wraps(function)
        def checked(*arguments: Any, **named: Any) -> Any:
            for name in named.keys() - signature.parameters:
                one_of("An option's name", name, names)
            return function(**signature.bind(*arguments, **named).arguments)

        checked.__signature__ = signature  # type: ignore[attr-defined]
        checked.__annotations__ = {
            name: each.annotation for name, each in signature.parameters.items()
        }
        checked.__annotations__["return"] = signature.return_annotation
        checked.__doc__ = _documented(function, [meanings.get(name, "") for name in names])
        return cast(F, checked)

    return decorate


def _meanings(table: type) -> dict[str, str]:
    """Return the entries under "Attributes:" in a class's docstring, by name."""
    section = (inspect.getdoc(table) or "").partition("Attributes:\n")[2]
    entries = re.findall(r"^    ((\w+): .*(?:\n        .*)*)", section, flags=re.MULTILINE)
    return {name: text for text, name in entries}


def _documented(function: Callable[..., Any], entries: Sequence[str]) -> str:
    """Return a function's docstring, with those entries that it lacks at the end of its "Args:"."""
    own, returns, rest = (inspect.getdoc(function) or "").partition("\n\nReturns:")
    lacking = [each for each in entries if f"\n    {each.partition(' ')[0]} " not in own]
    return "\n    ".join([own, *lacking]) + returns + rest


def _fields_of(table: type, named: Mapping[str, Any]) -> dict[str, Any]:
    return {each.name: named[each.name] for each in fields(table) if each.name in named}
