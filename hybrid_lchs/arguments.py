"""Sorting a public function's arguments into planning options and run settings."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import fields
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from hybrid_lchs.common.errors import one_of
from hybrid_lchs.execution.settings import Settings
from hybrid_lchs.mitigation.echo import Echo
from hybrid_lchs.mitigation.readout import Readout
from hybrid_lchs.mitigation.zne import ZeroNoise
from hybrid_lchs.planning.options import Options

P = ParamSpec("P")
T = TypeVar("T")


def options_from(arguments: Mapping[str, Any]) -> Options:
    """Return the planning options among a function's arguments."""
    readout = Readout.from_option(arguments.get("mitigate_readout", False))
    # An echo measures the readout too, so a calibration beside it would only cost shots.
    asked = (
        ZeroNoise.from_option(arguments.get("zne", False)),
        Echo.from_option(arguments.get("mitigate", False)) or readout,
    )
    return Options(
        **_fields_of(Options, arguments),
        mitigations=tuple(filter(None, asked)),
        by_states=arguments.get("method") == "statevector",
    )


def settings_from(arguments: Mapping[str, Any]) -> Settings:
    """Return the run settings among a function's arguments."""
    return Settings(**_fields_of(Settings, arguments))


def names_its_options(function: Callable[P, T]) -> Callable[P, T]:
    """Make a misspelt option an `InputError` that lists the real ones."""
    parameters = inspect.signature(function).parameters
    options = [*parameters][[*parameters].index("precision") :]

    @wraps(function)
    def checked(*arguments: P.args, **named: P.kwargs) -> T:
        for name in named.keys() - parameters:
            one_of("An option's name", name, options)
        return function(*arguments, **named)

    return checked


def _fields_of(kind: type, arguments: Mapping[str, Any]) -> dict[str, Any]:
    return {each.name: arguments[each.name] for each in fields(kind) if each.name in arguments}
