"""The commands. Results go to standard output, and progress to standard error."""

import json
import os
from argparse import Namespace
from itertools import chain
from pathlib import Path
from typing import Any

import pennylane as qml

from hybrid_lchs import api, models, sweeps
from hybrid_lchs.arguments import options_from
from hybrid_lchs.cli import inputs
from hybrid_lchs.common import plots
from hybrid_lchs.common.errors import InputError, checked_time
from hybrid_lchs.common.tables import Table
from hybrid_lchs.figures import draw_all, ratios
from hybrid_lchs.planning.patches.choice import on_best_patch
from hybrid_lchs.plans import Plan
from hybrid_lchs.problem.problem import Problem
from hybrid_lchs.problem.register import MAX_VECTOR_QUBITS, require_vectors
from hybrid_lchs.questions.posing import pose_one
from hybrid_lchs.results import assembly
from hybrid_lchs.results.estimate import Estimate
from hybrid_lchs.results.reports import named
from hybrid_lchs.results.resources import Booking
from hybrid_lchs.results.tables import Sweep

_SCHEMES = {"mirrored": "mirrored pairs (the default)", "all": "all pairs (the paper's scheme)"}


def estimate(arguments: Namespace) -> None:
    """Estimate the observable at each time, and print or plot the results."""
    problem, times = inputs.problem(arguments), arguments.time or [1.0]
    asked, options = inputs.question(arguments), inputs.planning_options(arguments)
    observables = {arguments.observable or arguments.linear: asked}
    if arguments.compare:
        _require_solvable(problem, asked, times, options)
    ax = None if arguments.plot is None else _axes_for(Path(arguments.plot))
    settings = {name: getattr(arguments, name) for name in ("device", "method", "checkpoint")}
    sweep = sweeps.sweep(problem, observables, times, **settings, **options)
    (results,) = sweep.estimates
    if arguments.json:
        _print_json([_result_fields(result, arguments.compare) for result in results])
    elif len(results) == 1:
        print(results[0], flush=True)
        if arguments.compare:
            print(results[0].compare())
    else:
        print(sweep._table(exact=arguments.compare).text())
    if ax is not None:
        sweep.plot(ax, exact=arguments.compare)
        ax.figure.savefig(arguments.plot)


def plan(arguments: Namespace) -> None:
    """Print the plan for each time, without running it."""
    problem, times = inputs.problem(arguments), arguments.time or [1.0]
    observable = inputs.question(arguments)
    plans = sweeps.plan_sweep(problem, [observable], times, **inputs.planning_options(arguments))
    bookings = [each.on(arguments.device) if arguments.device else None for each in plans]
    if arguments.json:
        _print_json([_plan_fields(*each) for each in zip(plans, bookings, strict=True)])
    else:
        print(*filter(None, chain(*zip(plans, bookings, strict=True))), sep="\n\n")


def load(arguments: Namespace) -> None:
    """Print the result in a checkpoint, as the command that wrote it did."""
    result = assembly.load(arguments.checkpoint)
    each = (
        result.estimates[0] if isinstance(result, Sweep) and len(result.labels) == 1 else [result]
    )
    if arguments.json:
        _print_json([one.to_dict() for one in each])
    else:
        print(each[0] if len(each) == 1 else result)


def demo(arguments: Namespace) -> None:
    """Estimate Z₀ of the dissipative Ising chain by mirrored and by all pairs, and compare."""
    print("The dissipative Ising chain on 6 qubits: du/dt = −(L + iH) u, u₀ = |000000⟩, O = Z₀,")
    print("with H = Σ Z_i Z_i+1 + Σ X_i and L = ¼ Σ (I − Z_i).\n")
    problem = models.dissipative_ising(6)
    plans = [api.plan(problem, qml.Z(0), pairs=pairs, seed=arguments.seed) for pairs in _SCHEMES]
    print(plans[0], end="\n\n", flush=True)
    results = [api.combine(made, api.run(made, seed=arguments.seed)) for made in plans]
    print(results[0], results[0].compare(), sep="\n\n", end="\n\n")
    rows: list[tuple[str, ...]] = [
        ("", "estimate", "error", "circuits", "shots", "CNOTs a circuit")
    ]
    for name, made, result in zip(_SCHEMES.values(), plans, results, strict=True):
        value = f"{result.value:.4f} ± {result.interval[1] - result.value:.4f}"
        counts = (f"{n:,}" for n in (result.circuits, result.shots, made.resources.two_qubit_gates))
        rows.append((name, value, f"{result.compare().error:.4f}", *counts))
    print(
        Table(f"Two schemes, against the exact value {results[0].compare().exact:.4f}", rows).text()
    )


def figures(arguments: Namespace) -> None:
    """Write the figures that compare kernels, and print the gains of Glue over the β kernels."""
    plots.pyplot().switch_backend("agg")
    folder = Path(arguments.folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"{folder} cannot be made: {error.strerror}. Give another folder."
        ) from None
    print(*draw_all(folder), sep="\n")
    for name, (first, second) in ratios().items():
        print(f"{name} ratios at 1e-8: {first:.2f} against β = 0.7, {second:.2f} against β = 0.8")


def _require_solvable(
    problem: Problem, observable: Any, times: list[float], options: dict[str, Any]
) -> None:
    """Refuse --compare before the run, if neither the problem nor a patch of it can be solved."""
    if problem.qubits <= MAX_VECTOR_QUBITS:
        return
    times, checked = list(map(checked_time, times)), options_from(options)
    question = pose_one(observable, problem.equation, max(times), checked.dilates)
    if on_best_patch(question, times, checked).patch is None:
        require_vectors(problem.qubits, "--compare")


def _axes_for(path: Path) -> Any:
    """Check that a plot can be saved at `path`, before the run, and return axes to draw on."""
    plots.pyplot().switch_backend("agg")
    figure, ax = plots.pyplot().subplots(layout="constrained")
    if path.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
        raise InputError(f"--plot is {path}; give a name that ends in .png, .pdf or .svg.")
    if path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
        raise InputError(f"--plot {path} cannot be written. Give a file in a folder that exists.")
    return ax


def _result_fields(result: Estimate, compare: bool) -> dict[str, Any]:
    """Return an estimate's JSON entries, and with `compare` those of the exact solution too."""
    exact = named(result.compare(), "exact error within_interval") if compare else {}
    return result.to_dict() | exact


def _plan_fields(made: Plan, booking: Booking | None) -> dict[str, Any]:
    """Return a plan's JSON entries, with its cost on a device if one was named."""
    names = "jobs circuits shots two_qubit_gates signal"
    return made.to_dict() | ({"on_device": named(booking, names)} if booking else {})


def _print_json(by_time: list[dict[str, Any]]) -> None:
    """Print one JSON object for a single time, and a list of them for several."""
    print(json.dumps(by_time[0] if len(by_time) == 1 else by_time, indent=1, allow_nan=False))
