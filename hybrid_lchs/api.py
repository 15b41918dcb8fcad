"""The functions that users call: plan, run and combine, and those that do all three."""

import os
from pathlib import Path
from typing import Any, Unpack

from hybrid_lchs.arguments import (
    Keywords,
    PlanKeywords,
    RunKeywords,
    options_from,
    settings_from,
    with_options,
)
from hybrid_lchs.common.errors import checked_time
from hybrid_lchs.execution.settings import Settings
from hybrid_lchs.execution.tally import Tally, checked_tally
from hybrid_lchs.planning.options import Options
from hybrid_lchs.plans import Plan, checked_plan
from hybrid_lchs.problem.problem import Problem, equation_of
from hybrid_lchs.questions.posing import pose_one
from hybrid_lchs.rereading import reread
from hybrid_lchs.results.assembly import tally_in
from hybrid_lchs.results.estimate import Estimate
from hybrid_lchs.results.recombination import recombined
from hybrid_lchs.results.run import pooled
from hybrid_lchs.running.driver import run_as_planned
from hybrid_lchs.running.strategies import estimate_of, experiments_for
from hybrid_lchs.storage.manifest import export, exported, import_tally


@with_options(Options, in_order="precision confidence shots kernel evolution sampling seed")
def plan(
    problem: Problem,
    observable: Any,
    t: float = 1.0,
    *ordered: Any,
    **named: Unpack[PlanKeywords],
) -> Plan:
    """Choose the circuits and shots that estimate u(t)†Ou(t), without running any.

    Args:
        problem: the system du/dt = −A(t) u + source(t).
        observable: a PennyLane operator, its `qml.expval`, or a Hermitian matrix; or another
            question, `Linear(v)` or `Normalized(O)`.
        t: the time.

    Returns:
        The plan. Print it to see its cost and its error budget.

    Raises:
        InputError: if an argument is wrong.
        LimitError: if the plan would pass a limit on shots, gates or memory.

    Example:
        >>> import pennylane as qml
        >>> problem = Problem.from_parts(L=0.5 * (qml.I(0) - qml.Z(0)), H=qml.X(0), u0="0")
        >>> plan(problem, qml.Z(0), t=1.0).resources.qubits
        2
    """
    options, t = options_from(named), checked_time(t)
    made = Plan(
        *experiments_for(
            [pose_one(observable, equation_of(problem), t, options.dilates)], [t], options
        )
    )
    made.design.require_memory()
    return made


@with_options(Settings, in_order="device seed checkpoint executor progress")
def run(
    plan: Plan,
    *ordered: Any,
    **named: Unpack[RunKeywords],
) -> Tally:
    """Run a plan's circuits on a device.

    If the run fails, the exception's `tally` attribute holds what had finished.

    Args:
        plan: what `plan` returned.

    Returns:
        The outcomes of all circuits, for `combine`.

    Raises:
        InputError: if a setting is wrong, the device cannot run the plan, or the checkpoint is
            another plan's.
        LimitError: with `mitigate`, if the first echoes keep too little signal to go on.
        RuntimeError: if a provider's job fails. The message says how to go on.

    Example:
        >>> import pennylane as qml
        >>> problem = Problem.from_parts(L=0.5 * (qml.I(0) - qml.Z(0)), H=qml.X(0), u0="0")
        >>> made = plan(problem, qml.Z(0), precision=0.1)
        >>> run(made, "default.qubit").shots == made.resources.shots
        True
    """
    settings = settings_from(named)
    return run_as_planned(checked_plan(plan).experiment, settings)


def combine(plan: Plan, tally: Tally | str | os.PathLike[str], observable: Any = None) -> Estimate:
    """Turn the outcomes of a plan's circuits into an estimate with its interval.

    Args:
        plan: what `plan` returned.
        tally: what `run` or `import_counts` returned for it, a sum of such, or the path of a
            checkpoint that holds its run.
        observable: another observable, or a `Normalized`, to read from the same shots. The wires
            and bases that were measured must determine it. It gets a bias bound of its own.

    Returns:
        The estimate.

    Raises:
        InputError: if the tally is another plan's, or lacks some of its circuits, or does not
            determine `observable`.

    Example:
        >>> import pennylane as qml
        >>> problem = Problem.from_parts(L=0.5 * (qml.I(0) - qml.Z(0)), H=qml.X(0), u0="0")
        >>> made = plan(problem, qml.Z(0), precision=0.1, seed=0)
        >>> combine(made, run(made, seed=0)).compare().within_interval
        True
    """
    experiment = checked_plan(plan).experiment
    if isinstance(tally, str | os.PathLike):
        tally = tally_in(tally, experiment)
    finished = pooled(experiment, checked_tally("tally", tally))
    return recombined(finished, 0) if observable is None else reread(finished, observable)


@with_options(
    Options, Settings, in_order="device precision confidence shots kernel evolution sampling seed"
)
def estimate(
    problem: Problem,
    observable: Any,
    t: float = 1.0,
    *ordered: Any,
    **named: Unpack[Keywords],
) -> Estimate:
    """Estimate u(t)†Ou(t), or the answer to another question: `plan`, `run` and `combine` at once.

    Args:
        problem: the system du/dt = −A(t) u + source(t).
        observable: a PennyLane operator, its `qml.expval`, or a Hermitian matrix; or another
            question, `Linear(v)` or `Normalized(O)`. A ratio needs no `norm_squared` here, since
            pilot runs measure it first.
        t: the time.
        precision: the interval's half-width, bias included, in the units of the answer. A
            `Relative` makes it a share of the answer.

    Returns:
        The estimate, with an interval that includes its bias.

    Raises:
        InputError: if an argument is wrong, or the checkpoint is another call's.
        LimitError: if the run would pass a limit on shots, gates or memory.

    Example:
        >>> import pennylane as qml
        >>> problem = Problem.from_parts(L=0.5 * (qml.I(0) - qml.Z(0)), H=qml.X(0), u0="0")
        >>> result = estimate(problem, qml.Z(0), t=1.0, precision=0.02, seed=1)
        >>> result.certified, result.compare().within_interval
        (True, True)
    """
    options = options_from(named, may_be_relative=True)
    settings, t = settings_from(named), checked_time(t)
    return estimate_of(
        pose_one(observable, equation_of(problem), t, options.dilates), t, options, settings
    )


def export_qasm(plan: Plan, folder: str | os.PathLike[str], dialect: str = "qasm2") -> Path:
    """Write each circuit as an OpenQASM file, with a manifest of their shots.

    Run the files anywhere, and give their counts to `import_counts`.

    Args:
        plan: what `plan` returned.
        folder: a new or empty folder.
        dialect: "qasm2", "qasm3", or the form of those that "braket" or "cirq" loads.

    Returns:
        The path of the manifest.

    Raises:
        InputError: if the folder is in use, the dialect is unknown, or the plan has no shots.

    Example:
        >>> from tempfile import TemporaryDirectory
        >>> made = plan(Problem([[1j]], [1.0]), [[1.0]])
        >>> with TemporaryDirectory() as folder:
        ...     export_qasm(made, folder).name
        'manifest.json'
    """
    return export(checked_plan(plan).experiment, folder, dialect)


def import_counts(
    plan: Plan, manifest: str | os.PathLike[str], counts: Any, *, bit_order: str
) -> Tally:
    """Turn the counts of exported circuits into a tally for `combine`.

    Args:
        plan: the exported plan, or the result of the same `plan` call in another process.
        manifest: the path of the manifest, or of its folder.
        counts: a dict from each file's name to {bit string: count}, or a JSON file of that.
        bit_order: "c0_last" if a string ends with the bit c[0], as in Qiskit, or "c0_first".

    Returns:
        The tally.

    Raises:
        InputError: if the manifest is another plan's, or the counts do not match it.

    Example:
        >>> from tempfile import TemporaryDirectory
        >>> made = plan(Problem([[1j]], [1.0]), [[1.0]], shots=100)
        >>> counts = {"circuit-0-0-0-1.qasm": {"0": 100}}
        >>> with TemporaryDirectory() as folder:
        ...     import_counts(made, export_qasm(made, folder), counts, bit_order="c0_last")
        Tally(circuits=1, shots=100)
    """
    experiment = exported(checked_plan(plan).experiment, Path(manifest).expanduser())
    return import_tally(experiment, counts, bit_order)
