"""The functions that users call: plan, run and combine, and those that do all three."""

import os
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pennylane as qml

from hybrid_lchs.arguments import names_its_options, options_from, settings_from
from hybrid_lchs.common.errors import InputError, LimitError, checked_time
from hybrid_lchs.common.log import logged
from hybrid_lchs.execution.tally import Tally, checked_tally
from hybrid_lchs.kernels.rule import Kernel, Rule
from hybrid_lchs.planning.choices import Evolution
from hybrid_lchs.planning.options import Options
from hybrid_lchs.problem.foreign import is_foreign
from hybrid_lchs.problem.problem import Problem, equation_of
from hybrid_lchs.questions.posing import pose, pose_one
from hybrid_lchs.results.estimate import Estimate
from hybrid_lchs.results.plan import Plan, checked_plan
from hybrid_lchs.results.recombination import recombine
from hybrid_lchs.results.sweep import Sweep
from hybrid_lchs.running.session import Session
from hybrid_lchs.running.strategies import answer, plans_for
from hybrid_lchs.storage.manifest import export, exported_record, import_tally

_MOST_TIMES = 100_000


def plan(
    problem: Problem,
    observable: Any,
    t: float = 1.0,
    precision: float = 1e-2,
    confidence: float = 0.95,
    shots: int | str | None = "auto",
    kernel: Kernel | Rule | None = None,
    evolution: Evolution | None = None,
    sampling: str = "stratified",
    seed: int | None = None,
    *,
    pairs: str = "auto",
    rescale: str | None = "auto",
    max_circuits: int | None = None,
    zne: bool | Sequence[int] = False,
    mitigate_readout: bool = False,
    max_shots: float = Options.max_shots,
    max_gates: float = Options.max_gates,
    max_bytes: float = Options.max_bytes,
) -> Plan:
    """Choose the circuits and shots that estimate u(t)†Ou(t), without running any.

    Args:
        problem: the system du/dt = −A(t) u + source(t).
        observable: a PennyLane operator or a Hermitian matrix, dense or sparse; or another
            question, `Linear(v)` or `Normalized(O)`.
        t: the time.
        precision: the interval's half-width, bias included, in the units of the answer.
        confidence: the probability that the interval holds the true value.
        shots: "auto" for as many as `precision` needs, a total, or None for exact values.
        kernel: one of `hybrid_lchs.kernels`, or a `Rule` of your own. None lets the planner fit
            weights at the ‖c‖₁ that it finds cheapest.
        evolution: a `Trotter`, a `DenseUnitary` or a `Dyson`. None takes the cheaper of the first
            two.
        sampling: "stratified", or "iid" for independent draws.
        seed: fixes which circuits are drawn.
        pairs: "mirrored" applies the rule once, "all" is the published scheme, which applies it
            twice, and "auto" takes the cheaper.
        rescale: an exact change of variables that lowers the shots: "diagonal", "dense" (which
            rests on a classical solve), None, or "auto" for one only where it pays.
        max_circuits: run at most this many distinct circuits. The estimate stays unbiased.
        zne: extrapolate to zero noise from these odd noise factors. True means (1, 3).
        mitigate_readout: measure how often each qubit is misread, and correct for it.
        max_shots, max_gates, max_bytes: refuse a plan that needs more shots, more gates in one
            circuit, or more memory.

    Returns:
        The plan. Print it to see its cost and its error budget.

    Raises:
        InputError: if an argument is wrong.
        LimitError: if the plan would pass a limit on shots, gates or memory.

    Example:
        >>> problem = Problem.from_parts(L=0.5 * (qml.I(0) - qml.Z(0)), H=qml.X(0), u0="0")
        >>> plan(problem, qml.Z(0), t=1.0).resources.qubits
        2
    """
    options, t = options_from(locals()), checked_time(t)
    (made,) = plans_for([pose_one(observable, equation_of(problem), t)], [t], options, seed)
    made.design.require_memory()
    return made


def run(
    plan: Plan,
    device: Any = None,
    seed: int | None = None,
    checkpoint: Any = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    *,
    method: str = "hadamard",
    noise: qml.NoiseModel | None = None,
    resume: Tally | None = None,
) -> Tally:
    """Run a plan's circuits on a device.

    If the run fails, the exception's `tally` attribute holds what had finished.

    Args:
        plan: what `plan` returned.
        device: a PennyLane device, its name, or a function that makes one. None is
            "lightning.qubit", or "default.mixed" with `noise`.
        seed: fixes the shots of a simulator that is given by name.
        checkpoint: the path of a file that records each batch. The same call resumes from it.
        executor: a `concurrent.futures` executor to run the batches.
        progress: whether to show a bar. None shows one for long runs on a terminal or a notebook.
        method: "hadamard" runs every circuit. "statevector" evolves each node's state once on a
            simulator, and draws the same outcomes from those states.
        noise: a `qml.NoiseModel` to apply to the circuits.
        resume: a partial tally, of which only the missing circuits run.

    Returns:
        The outcomes of all circuits, for `combine`.

    Raises:
        InputError: if a setting is wrong, the device cannot run the plan, or the checkpoint is
            another plan's.
        RuntimeError: if a provider's job fails. The message says how to go on.

    Example:
        >>> problem = Problem.from_parts(L=0.5 * (qml.I(0) - qml.Z(0)), H=qml.X(0), u0="0")
        >>> made = plan(problem, qml.Z(0), precision=0.1)
        >>> run(made, "default.qubit").shots == made.resources.shots
        True
    """
    with Session(settings_from(locals())) as session, logged("Running the circuits"):
        return session.run([checked_plan(plan)])[0]


def combine(plan: Plan, tally: Tally) -> Estimate:
    """Turn the outcomes of a plan's circuits into an estimate with its interval.

    Args:
        plan: what `plan` returned.
        tally: what `run` or `import_counts` returned for it.

    Returns:
        The estimate.

    Raises:
        InputError: if the tally is another plan's, or lacks some of its circuits.

    Example:
        >>> problem = Problem.from_parts(L=0.5 * (qml.I(0) - qml.Z(0)), H=qml.X(0), u0="0")
        >>> made = plan(problem, qml.Z(0), precision=0.1, seed=0)
        >>> combine(made, run(made, seed=0)).compare().within_interval
        True
    """
    return recombine(checked_plan(plan), checked_tally("tally", tally))[0]


@names_its_options
def estimate(
    problem: Problem,
    observable: Any,
    t: float = 1.0,
    device: Any = None,
    precision: float = 1e-2,
    confidence: float = 0.95,
    shots: int | str | None = "auto",
    kernel: Kernel | Rule | None = None,
    evolution: Evolution | None = None,
    sampling: str = "stratified",
    seed: int | None = None,
    *,
    pairs: str = "auto",
    rescale: str | None = "auto",
    max_circuits: int | None = None,
    zne: bool | Sequence[int] = False,
    mitigate_readout: bool = False,
    max_shots: float = Options.max_shots,
    max_gates: float = Options.max_gates,
    max_bytes: float = Options.max_bytes,
    checkpoint: Any = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    method: str = "hadamard",
    noise: qml.NoiseModel | None = None,
    resume: Tally | Sequence[Tally] | None = None,
) -> Estimate:
    """Estimate u(t)†Ou(t), or the answer to another question: `plan`, `run` and `combine` at once.

    Args:
        problem, observable, t: as in `plan`. `Normalized(O)` needs no `norm_squared` here, since
            pilot runs measure it first.
        precision, confidence, shots, kernel, evolution, sampling: as in `plan`.
        pairs, rescale, max_circuits, zne, mitigate_readout: as in `plan`.
        max_shots, max_gates, max_bytes: as in `plan`.
        device, checkpoint, executor, progress, method, noise, resume: as in `run`.
        seed: fixes which circuits are drawn, and the shots of a simulator that is given by name.

    Returns:
        The estimate, with an interval that includes its bias.

    Raises:
        InputError: if an argument is wrong, or the checkpoint is another call's.
        LimitError: if the run would pass a limit on shots, gates or memory.

    Example:
        >>> problem = Problem.from_parts(L=0.5 * (qml.I(0) - qml.Z(0)), H=qml.X(0), u0="0")
        >>> result = estimate(problem, qml.Z(0), t=1.0, precision=0.02, seed=1)
        >>> result.certified, result.compare().within_interval
        (True, True)
    """
    options, settings, t = options_from(locals()), settings_from(locals()), checked_time(t)
    return answer([pose_one(observable, equation_of(problem), t)], [t], options, settings)[0][0][0]


@names_its_options
def sweep(
    problem: Problem,
    observables: Any,
    times: Iterable[float],
    device: Any = None,
    *,
    precision: float = 1e-2,
    confidence: float = 0.95,
    shots: int | str | None = "auto",
    kernel: Kernel | Rule | None = None,
    evolution: Evolution | None = None,
    sampling: str = "stratified",
    seed: int | None = None,
    pairs: str = "auto",
    rescale: str | None = "auto",
    max_circuits: int | None = None,
    zne: bool | Sequence[int] = False,
    mitigate_readout: bool = False,
    max_shots: float = Options.max_shots,
    max_gates: float = Options.max_gates,
    max_bytes: float = Options.max_bytes,
    checkpoint: Any = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    method: str = "hadamard",
    noise: qml.NoiseModel | None = None,
    resume: Tally | Sequence[Tally] | None = None,
) -> Sweep:
    """Estimate several observables at several times, each to `precision`.

    The times share their planning, and observables share their shots where they can.

    Args:
        problem: the system du/dt = −A(t) u + source(t).
        observables: a list, a dict from labels to observables, or one observable.
        times: the times.
        precision, confidence, shots, kernel, evolution, sampling: as in `plan`.
        pairs, rescale, max_circuits, zne, mitigate_readout: as in `plan`.
        max_shots, max_gates, max_bytes: as in `plan`.
        device, checkpoint, executor, progress, method, noise, resume: as in `run`.
        seed: fixes which circuits are drawn, and the shots of a simulator that is given by name.

    Returns:
        The estimates, as arrays [observable, time].

    Raises:
        InputError: if an argument is wrong, or the checkpoint is another call's.
        LimitError: if the run would pass a limit on shots, gates or memory.

    Example:
        >>> problem = Problem.from_parts(L=0.5 * (qml.I(0) - qml.Z(0)), H=qml.X(0), u0="0")
        >>> sweep(problem, [qml.Z(0), qml.I(0)], [0, 0.5, 1], precision=0.05).values.shape
        (2, 3)
    """
    options, settings = options_from(locals()), settings_from(locals())
    labelled, times = _labelled(observables), _times(times)
    names = [f"observables[{n}]" for n in range(len(labelled))] if labelled[1:] else ["observable"]
    labels = {name: label for name, (label, _) in zip(names, labelled, strict=True)}
    asked = {name: value for name, (_, value) in zip(names, labelled, strict=True)}
    posed = pose(asked, equation_of(problem), max(times))
    answered = answer([each.question for each in posed], times, options, settings)
    rows = [
        (
            name,
            f"{labels[name]} {part}" if part else labels[name],
            [at_t[index] for at_t in by_time],
        )
        for (_, answers), by_time in zip(posed, answered, strict=True)
        for index, (name, part) in enumerate(answers)
    ]
    _, row_labels, estimates = zip(*sorted(rows, key=lambda row: names.index(row[0])), strict=True)
    return Sweep(row_labels, list(zip(*estimates, strict=True)))


def plan_sweep(
    problem: Problem, observable: Any, times: Sequence[float], **arguments: Any
) -> list[Plan]:
    """Return the plans that `sweep` would run for one observable, for the command line to show."""
    options, times = options_from(arguments), _times(times)
    question = pose_one(observable, equation_of(problem), max(times))
    return plans_for([question], times, options, arguments.get("seed"))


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
    return export(checked_plan(plan).job, folder, dialect)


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
    plan, record = checked_plan(plan), exported_record(Path(manifest).expanduser())
    exported = plan.as_recorded(record, "The manifest", "export this plan")
    return import_tally(exported.job, counts, bit_order)


def _times(times: Any) -> list[float]:
    listed = list(islice(times, _MOST_TIMES + 1)) if np.iterable(times) else []
    if not listed:
        raise InputError(f"times is {times!r}; give a list of one or more times.")
    if len(listed) > _MOST_TIMES:
        raise LimitError(f"times has over {_MOST_TIMES:,} entries, each a run. Give fewer.")
    return list(map(checked_time, listed))


def _labelled(observables: Any) -> list[tuple[str, Any]]:
    if _is_one_observable(observables):
        observables = [observables]
    if isinstance(observables, Mapping):
        labelled = [(str(label), value) for label, value in observables.items()]
    else:
        labelled = [(_label(value, index), value) for index, value in enumerate(observables)]
    if not labelled:
        raise InputError("observables is empty; give at least one.")
    return labelled


def _is_one_observable(value: Any) -> bool:
    """Operators can be iterated, and a matrix is a list of lists, as a list of them is."""
    operators = qml.operation.Operator | qml.pauli.PauliWord | qml.pauli.PauliSentence
    if isinstance(value, operators | str) or is_foreign(value) or not np.iterable(value):
        return True
    if getattr(value, "ndim", None) == 2:
        return True
    rows = list | tuple | np.ndarray
    first = value[0] if isinstance(value, rows) and len(value) else None
    return isinstance(first, rows) and len(first) > 0 and np.ndim(first[0]) == 0


def _label(observable: Any, index: int) -> str:
    text = repr(observable) if isinstance(observable, qml.operation.Operator) else ""
    return text if 0 < len(text) <= 30 and "\n" not in text else f"O{index}"
