"""From the command line's words to the library's arguments."""

import os
import re
from argparse import Namespace
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from hybrid_lchs import kernels
from hybrid_lchs.errors import InputError, one_of
from hybrid_lchs.files.loading import load_matrix, load_vector
from hybrid_lchs.files.pauli_text import parse_paulis
from hybrid_lchs.files.text import read_text
from hybrid_lchs.planning.evolutions.trotter import Trotter
from hybrid_lchs.problem.problem import Problem

_KERNELS: dict[str, Any] = {
    "optimized": kernels.Optimized,
    "glue": kernels.Glue,
    "beta": kernels.Beta,
    "cauchy": kernels.Cauchy,
    "low-somma": kernels.LowSomma,
    "apel-berntson": kernels.ApelBerntson,
}
_PASSED_ON = (
    "precision",
    "confidence",
    "seed",
    "max_circuits",
    "max_shots",
    "max_gates",
    "max_bytes",
)


def problem(arguments: Namespace) -> Problem:
    texts = {"--dissipation": arguments.dissipation, "--hamiltonian": arguments.hamiltonian}
    if (arguments.matrix is None) == all(text is None for text in texts.values()):
        raise InputError("Give A either by --matrix, or by --dissipation and --hamiltonian.")
    u0 = (
        arguments.u0
        if re.fullmatch("[01]+", arguments.u0)
        else _from_file(load_vector, arguments.u0)
    )
    source = None if arguments.source is None else _from_file(load_vector, arguments.source)
    if arguments.matrix is not None:
        return Problem(_from_file(load_matrix, arguments.matrix), u0, source)
    L, H = (None if text is None else operator(name, text) for name, text in texts.items())
    return Problem.from_parts(L, H, u0, source)


def operator(name: str, text: str) -> Any:
    if not os.path.exists(text) and not os.path.exists(text.rpartition(":")[0]):
        return parse_paulis(name, text)
    try:
        return _from_file(load_matrix, text)
    except InputError:
        # The file may hold a Pauli sum. If not, the table's fault is the more telling one.
        with suppress(InputError):
            return parse_paulis(name, read_text(Path(text)))
        raise


def planning_options(arguments: Namespace) -> dict[str, Any]:
    options = {
        name: value for name in _PASSED_ON if (value := getattr(arguments, name)) is not None
    }
    options["shots"] = arguments.shots
    if arguments.kernel is not None:
        options["kernel"] = _kernel(arguments.kernel)
    if arguments.steps is not None:
        options["evolution"] = Trotter(None if arguments.steps == "auto" else arguments.steps)
    return options


def _from_file(load: Callable[..., Any], text: str) -> Any:
    path, _, name = text.rpartition(":")
    return load(path, name) if os.path.isfile(path) and not os.path.exists(text) else load(text)


def _kernel(text: str) -> Any:
    name, _, values = text.lower().partition(":")
    spelled = {known.replace("-", ""): known for known in _KERNELS}.get(
        re.sub("[-_]", "", name), name
    )
    family = _KERNELS[one_of("--kernel", spelled, _KERNELS)]
    parameters = [
        value if value.isalpha() else _float(value) for value in values.split(",") if values
    ]
    try:
        return family(*parameters)
    except TypeError:
        raise InputError(f"--kernel is {text!r}, but {spelled} takes fewer values.") from None


def _float(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(
            f"--kernel has the value {text!r}; give numbers, as in glue:2,4."
        ) from None
