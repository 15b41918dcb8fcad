"""The functions that users call: plan, run and combine, and those that do all three."""

import os
from collections.abc import Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import pennylane as qml

from hybrid_lchs.arguments import names_its_options, options_from, settings_from
from hybrid_lchs.common.errors import checked_time
from hybrid_lchs.common.log import logged
from hybrid_lchs.execution.tally import Tally, checked_tally
from hybrid_lchs.kernels.rule import Kernel, Rule
from hybrid_lchs.planning.choices import Evolution
from hybrid_lchs.planning.options import Options
from hybrid_lchs.problem.problem import Problem, equation_of
from hybrid_lchs.questions.posing import pose_one
from hybrid_lchs.results.estimate import Estimate
from hybrid_lchs.results.plan import Plan, checked_plan
from hybrid_lchs.results.pooling import pooled, tally_in
from hybrid_lchs.results.recombination import recombine
from hybrid_lchs.results.rereading import reread
from hybrid_lchs.running.echoes import FIRST_PAIRS
from hybrid_lchs.running.rounds import in_rounds
from hybrid_lchs.running.session import Session
from hybrid_lchs.running.strategies import answer, plans_for
from hybrid_lchs.storage.manifest import export, exported_record, import_tally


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
    scalable: bool = False,
    max_circuits: int | None = None,
    mitigate: bool = False,
    zne: bool | Sequence[int] = False,
    mitigate_readout: bool = False,
    max_shots: float = Options.max_shots,
    max_gates: float = Options.max_gates,
    max_bytes: float = Options.max_bytes,
) -> Plan:
    """Choose the circuits and shots that estimate u(t)†Ou(t), without running any.

    Args:
        problem: the system du/dt = −A(t) u + source(t).
        observable: a PennyLane operator, its `qml.expval`, or a Hermitian matrix; or another
            question, `Linear(v)` or `Normalized(O)`.
        t: the time.
        precision: the interval's half-width, bias included, in the units of the answer.
        confidence: the probability that the interval holds the true value.
        shots: "auto" for as many as `precision` could need, "adaptive" for as many as a first
            round's variance calls for, a total, or None for exact values.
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
        scalable: use no dense unitary, classical solve or calibration, so that planning takes a
            time polynomial in the size of the input.
        max_circuits: run at most this many distinct circuits. The estimate stays unbiased.
        mitigate: correct for the device's noise by echoes, and allow in the interval for what is
            left. `estimate` first runs a small echo, which sizes the shots or stops the run.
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
    resume: Tally | Sequence[Tally] | None = None,
) -> Tally:
    """Run a plan's circuits on a device.

    If the run fails, the exception's `tally` attribute holds what had finished.

    Args:
        plan: what `plan` returned.
        device: a PennyLane device, its name, or a function that makes one. None is
            "lightning.qubit", or "default.mixed" with `noise`.
        seed: fixes the shots of a simulator that is given by name or by a function.
        checkpoint: the path of a file that records each batch. The same call resumes from it.
        executor: a `concurrent.futures` executor to run the batches.
        progress: whether to show a bar. None shows one for long runs on a terminal or a notebook.
        method: "hadamard" runs every circuit. "statevector" evolves each node's state once on a
            simulator, and draws the same outcomes from those states.
        noise: a `qml.NoiseModel` to apply to the circuits.
        resume: a partial tally, of which only the missing circuits run, or one at a larger
            precision, to which only the missing shots are added. Several runs of the plan in a
            list count as their sum.

    Returns:
        The outcomes of all circuits, for `combine`.

    Raises:
        InputError: if a setting is wrong, the device cannot run the plan, or the checkpoint is
            another plan's.
        LimitError: with `mitigate`, if the first echoes keep too little signal to go on.
        RuntimeError: if a provider's job fails. The message says how to go on.

    Example:
        >>> problem = Problem.from_parts(L=0.5 * (qml.I(0) - qml.Z(0)), H=qml.X(0), u0="0")
        >>> made = plan(problem, qml.Z(0), precision=0.1)
        >>> run(made, "default.qubit").shots == made.resources.shots
        True
    """
    with Session(settings_from(locals())) as session, logged("Running the circuits"):
        is_echoed = checked_plan(plan).design.options.is_echoed
        (tally,) = in_rounds(session, [plan], trial=FIRST_PAIRS if is_echoed else None)
        session.require_all_used()
        return tally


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
        >>> problem = Problem.from_parts(L=0.5 * (qml.I(0) - qml.Z(0)), H=qml.X(0), u0="0")
        >>> made = plan(problem, qml.Z(0), precision=0.1, seed=0)
        >>> combine(made, run(made, seed=0)).compare().within_interval
        True
    """
    plan = checked_plan(plan)
    if isinstance(tally, str | os.PathLike):
        tally = tally_in(tally, plan)
    tally = checked_tally("tally", tally)
    if observable is None:
        return recombine(plan, tally)[0]
    return reread(pooled(plan, tally), tally, observable)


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
    scalable: bool = False,
    max_circuits: int | None = None,
    mitigate: bool = False,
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
        pairs, rescale, scalable, max_circuits, mitigate, zne, mitigate_readout: as in `plan`.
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
