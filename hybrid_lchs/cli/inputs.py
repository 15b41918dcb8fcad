"""Conversion of the command line's options to the library's arguments."""

import os
import re
from argparse import Namespace
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from hybrid_lchs import kernels
from hybrid_lchs.common.errors import InputError, one_of
from hybrid_lchs.files.loading import Content, in_double_precision, matrix_in, read_file, vector_in
from hybrid_lchs.files.pauli_syntax import names_an_operator, without_comments
from hybrid_lchs.files.pauli_text import parse_paulis
from hybrid_lchs.planning.choices import Dilation, Dyson, Trotter
from hybrid_lchs.problem.lindblad import Lindblad
from hybrid_lchs.problem.problem import Problem
from hybrid_lchs.questions.linear import Linear
from hybrid_lchs.questions.normalized import Normalized

_BITS = re.compile(r"([01]+)|\|([01]+)[>⟩〉]")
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
    "pairs",
    "mitigate",
    "mitigate_readout",
    "scalable",
    "max_circuits",
    "max_shots",
    "max_gates",
    "max_bytes",
)


def problem(arguments: Namespace) -> Problem:
    """Build the `Problem` that the options describe, or with --jump the `Lindblad` problem."""
    if arguments.jump:
        return _open_system(arguments)
    texts = {"--dissipation": arguments.dissipation, "--hamiltonian": arguments.hamiltonian}
    if (arguments.matrix is None) == all(text is None for text in texts.values()):
        raise InputError("Give A either by --matrix, or by --dissipation and --hamiltonian.")
    u0 = _state("--u0", arguments.u0)
    source = None if arguments.source is None else _array("--source", arguments.source, vector_in)
    if arguments.matrix is not None:
        return Problem(_array("--matrix", arguments.matrix, matrix_in), u0, source)
    L, H = (
        None if text is None else operator(flag, text, arguments.pauli_order)
        for flag, text in texts.items()
    )
    return Problem.from_parts(L, H, u0, source)


def question(arguments: Namespace) -> Any:
    """Return what is to be estimated: an observable, a `Normalized` one, or a `Linear` overlap."""
    if (arguments.observable is None) == (arguments.linear is None):
        raise InputError("Give either --observable or --linear.")
    normalized = arguments.normalized or arguments.norm_squared is not None
    if arguments.linear is not None:
        if normalized:
            raise InputError("--normalized and --norm-squared need --observable, not --linear.")
        return Linear(_state("--linear", arguments.linear))
    observable = operator("--observable", arguments.observable, arguments.pauli_order)
    if arguments.norm_squared is not None and not arguments.normalized:
        raise InputError(
            "--norm-squared sizes a normalised run; add --normalized, or leave it out."
        )
    return Normalized(observable, arguments.norm_squared) if normalized else observable


def operator(flag: str, text: str, order: str | None = None) -> Any:
    """Read an option's value as a Pauli sum, or as the name of a file with a sum or a matrix."""
    path, name = _path_and_name(text)
    if not text or not os.path.exists(path):
        try:
            return parse_paulis(flag, text, order)
        except InputError as error:
            if names_an_operator(text) and not re.search(r"\.[A-Za-z]{2}", text):
                raise
            raise InputError(f"{error} Nor is there a file {text[-80:]!r}.") from None
    content = read_file(path)
    if isinstance(content, str) and name is None and _is_meant_as_sum(content, path, flag):
        return parse_paulis(f"{flag} {path}", content, order)
    return _in_own_precision(matrix_in(content, path, name))


def planning_options(arguments: Namespace) -> dict[str, Any]:
    """Return the options as keyword arguments of `hl.plan`, without those that were not given."""
    options = {
        name: value for name in _PASSED_ON if (value := getattr(arguments, name)) is not None
    }
    options["shots"] = arguments.shots
    for name in "rescale", "patch":
        if (choice := getattr(arguments, name)) is not None:
            options[name] = None if choice == "none" else choice
    if arguments.kernel is not None:
        options["kernel"] = _kernel(arguments.kernel)
    steps = None if arguments.steps == "auto" else arguments.steps
    if arguments.dilation:
        if arguments.dyson or arguments.extrapolate or arguments.order:
            raise InputError(
                "--dilation takes --steps and --calibrate. Leave --order, --extrapolate and "
                "--dyson out."
            )
        options["evolution"] = Dilation(steps, arguments.calibrate)
    elif (
        arguments.steps is not None
        or arguments.extrapolate
        or arguments.order
        or arguments.calibrate
    ):
        options["evolution"] = Trotter(
            steps,
            extrapolate=arguments.extrapolate,
            order=arguments.order,
            calibrate=arguments.calibrate,
        )
    if arguments.dyson:
        if "evolution" in options:
            raise InputError(
                "--dyson chooses its own segments. Leave --steps, --order, --calibrate and "
                "--extrapolate out."
            )
        options["evolution"] = Dyson()
    return options


def _open_system(arguments: Namespace) -> Lindblad:
    """Build the `Lindblad` problem. Its --u0 may be a pure state or a density matrix."""
    for name in "matrix", "dissipation", "source":
        if getattr(arguments, name) is not None:
            raise InputError(f"--jump goes with --hamiltonian alone; leave out --{name}.")
    order, text = arguments.pauli_order, arguments.hamiltonian
    H = None if text is None else operator("--hamiltonian", text, order)
    try:
        rho0 = _state("--u0", arguments.u0)
    except InputError:
        rho0 = _array("--u0", arguments.u0, matrix_in)
    return Lindblad(H, [operator("--jump", each, order) for each in arguments.jump], rho0)


def _state(flag: str, text: str) -> Any:
    """Read an option's value as a bit string, or as the name of a file with a vector."""
    bits = _BITS.fullmatch(text)
    return (bits[1] or bits[2]) if bits else _array(flag, text, vector_in)


def _path_and_name(text: str) -> tuple[Path, str | None]:
    """Split FILE:NAME into the path and the array's name, which is None for a plain FILE."""
    path, _, name = text.rpartition(":")
    has_name = os.path.isfile(path) and not os.path.exists(text)
    return (Path(path), name) if has_name else (Path(text), None)


def _array(flag: str, text: str, array_in: Callable[[Content, Path, str | None], Any]) -> Any:
    """Read FILE or FILE:NAME with `array_in`, which is `matrix_in` or `vector_in`."""
    path, name = _path_and_name(text)
    content = read_file(path)
    # A column such as 0.5*I, from SymPy or Maple, is of imaginary numbers.
    if isinstance(content, str) and _is_sum(content, ignored="*I"):
        raise InputError(
            f"{flag} takes a table of numbers, but {path} reads as a Pauli sum. Give a sum to "
            "--dissipation, --hamiltonian or --observable, or remove the table's labels."
        )
    return _in_own_precision(array_in(content, path, name))


def _in_own_precision(array: Any) -> Any:
    """Convert an array to double precision, unless it is in single precision.

    That is kept, because the library's tolerances for rounding follow the array's type.
    """
    native = array.dtype.newbyteorder("=")
    is_single = native in (np.float32, np.complex64)
    return array.astype(native, copy=False) if is_single else in_double_precision(array)


def _is_sum(text: str, ignored: str = "") -> bool:
    """Return whether a text parses as a Pauli sum, and has a Pauli letter outside `ignored`."""
    if not names_an_operator(without_comments(text).replace(ignored, "")):
        return False
    try:
        parse_paulis("", text, "wire0-first")
    except InputError:
        return False
    return True


def _is_meant_as_sum(text: str, path: Path, flag: str) -> bool:
    """Return whether an operator's file should be read as a Pauli sum, rather than as a table.

    A file that is valid as both is refused. For one that is neither, the answer decides which
    reader's error the user sees.
    """
    lines = [line for line in without_comments(text).split("\n") if line.strip()]
    lines_with_letters = sum(map(names_an_operator, lines))
    if not lines_with_letters:
        return False
    try:
        height, width = matrix_in(text, path, None).shape
    except InputError:
        height = width = 0
    if not 1 < height == width:
        return 2 * lines_with_letters >= len(lines) or _is_sum(text)
    if _is_sum(text):
        raise InputError(
            f"{path} reads both as a table and as a Pauli sum. Put commas between a table's "
            f"cells, or give the sum itself as the value of {flag}."
        )
    return False


def _kernel(text: str) -> Any:
    """Build the kernel that a text such as glue:2,4 names."""
    name, _, values = text.lower().partition(":")
    spelled = {known.replace("-", ""): known for known in _KERNELS}.get(
        re.sub("[-_]", "", name), name
    )
    family = _KERNELS[one_of("--kernel", spelled, _KERNELS)]
    parameters = [
        value if value.isalpha() else _float(value) for value in values.split(",") if values
    ]
    if len(parameters) > len(fields(family)):
        raise InputError(f"--kernel is {text!r}, but {spelled} takes fewer values.")
    return family(*parameters)


def _float(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(
            f"--kernel has the value {text!r}; give numbers, as in glue:2,4."
        ) from None
