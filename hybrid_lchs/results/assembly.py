"""The one way from runs to a result, for a call that has just ended and for a checkpoint alike."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hybrid_lchs.common.errors import InputError
from hybrid_lchs.execution.tally import Tally
from hybrid_lchs.experiment.experiment import Experiment, Holder
from hybrid_lchs.results.correlation import Correlation
from hybrid_lchs.results.estimate import Estimate
from hybrid_lchs.results.recombination import ratio_slope, recombined
from hybrid_lchs.results.reports import Paid, Spent
from hybrid_lchs.results.run import Run, pooled
from hybrid_lchs.results.tables import Gradient, Profile, Sweep
from hybrid_lchs.storage.checkpoint import VERSION, Contents, read_only
from hybrid_lchs.storage.descriptions import loaded
from hybrid_lchs.storage.records import as_recorded

Result = Estimate | Sweep | Profile | Gradient | Correlation


class Outline(NamedTuple):
    """How a call's runs make its result.

    Attributes:
        kind: "estimate", "sweep", "profile", "gradient" or "correlation".
        cells: for each of the result's estimates, which run gives it, and as which of its answers.
        labels: a sweep's observables. Its cells list all the times of one, and then of the next.
        quotient: for a normalised gradient, its precision. The last run is then of the ratio
            itself, and the quotient rule joins it with each of the others.
        delays: a correlation's time t, and its delays. Its cells list the real part at all delays,
            and then any imaginary part.
    """

    kind: str
    runs: Sequence[Run] = ()
    cells: Sequence[tuple[int, int]] = ((0, 0),)
    labels: Sequence[str] = ()
    quotient: float | None = None
    delays: tuple[float, Sequence[float]] | None = None

    def names(self, place: int, symbol: str) -> list[str]:
        """Return the label of each answer of one run, or else the `symbol` of its only one."""
        if not self.labels:
            return [symbol]
        times = len(self.cells) // len(self.labels)
        own = sorted((index, n) for n, (run, index) in enumerate(self.cells) if run == place)
        return [repr(self.labels[n // times]) for _, n in own]

    @property
    def stored(self) -> dict[str, Any]:
        """The outline as JSON data, which names each run by the number of its first record."""
        runs = [
            {
                "plan": run.number,
                "aim": run.tally.aim,
                "earlier": run.earlier,
                "had_pilots": run.had_pilots,
            }
            for run in self.runs
        ]
        return {**self._asdict(), "runs": runs, "stamp": self.runs[0].stamp}


def assembled(outline: Outline) -> Result:
    """Return the result that an outline stands for."""
    kind, runs, cells, labels, quotient, delays = outline
    if quotient is None:
        estimates = [recombined(runs[place], index) for place, index in cells]
        rounds = max(run.paid.spent.rounds for run in runs)
    else:
        *slopes, ratio = runs
        estimates = [ratio_slope(slopes[place], ratio, quotient) for place, _ in cells]
        rounds = max(run.paid.spent.rounds for run in slopes) + ratio.paid.spent.rounds
    if kind == "estimate":
        return estimates[0]
    paid = Paid.together([run.paid for run in runs], rounds)
    if kind == "sweep":
        return Sweep(estimates, paid, list(labels))
    if delays is not None:
        return Correlation(estimates, paid, delays[0], np.array(delays[1]))
    return Profile(estimates, paid) if kind == "profile" else Gradient(estimates, paid)


def load(path: str | os.PathLike[str]) -> Result:
    """Read the result of a finished run from its checkpoint.

    It needs no problem, plans nothing and runs nothing, and it never writes to the file.

    Args:
        path: the checkpoint of a call to `estimate`, `sweep`, `profile`, `gradient`,
            `correlation` or `run`.

    Returns:
        What that call returned, or for `run` the `Estimate`. Only what solves the problem
        classically, such as `compare`, is not available.

    Raises:
        InputError: if the file is damaged, its run is unfinished, or an earlier release began it.
            The message says how to get the result.

    Example:
        >>> import hybrid_lchs as hl
        >>> from tempfile import TemporaryDirectory
        >>> with TemporaryDirectory() as folder:
        ...     path = f"{folder}/run.jsonl"
        ...     result = hl.estimate(hl.Problem([[0.5]], [1.0]), [[1.0]], checkpoint=path)
        ...     hl.load(path).interval == result.interval
        True
    """
    name, contents = read_only(path)
    repeat = "Repeat the call that wrote it, with the same checkpoint="
    if (version := contents.header.get("version", VERSION)) < VERSION:
        raise InputError(
            f"{name} has format version {version}, which holds too little to be read without its "
            f"problem. {repeat}. That returns the result, and runs only circuits that are missing."
        )
    if (stored := contents.result) is None:
        shots = sum(tally.shots for tally in contents.tallies)
        raise InputError(
            f"{name} holds an unfinished run, with {shots:,} shots so far, and a part would give "
            f"a biased estimate. {repeat}. That runs only the circuits that are missing."
        )
    described = {n for n, tally in enumerate(contents.tallies) if "experiment" in tally.record}
    if not described.issuperset(each["plan"] for each in stored["runs"]):
        raise InputError(f"{name} lacks a line that its result needs. Restore that line.")
    runs = [_run(contents, each, stored["stamp"]) for each in stored["runs"]]
    fields = {name: stored[name] for name in Outline._fields if name in stored}
    return assembled(Outline(**fields)._replace(runs=runs))


def tally_in(path: str | os.PathLike[str], experiment: Experiment) -> Tally:
    """Return an experiment's results in a checkpoint, which may hold those of others too."""
    name, contents = read_only(path)
    for number, tally in enumerate(contents.tallies):
        if not tally.is_further_round() and _is_run_of(experiment, tally):
            return contents.rounds_of(number)
    raise InputError(
        f"{name} holds no run of this plan: the problem, observable, time, options or seed "
        "differ. Give hl.plan the arguments of the original call, or read the file by hl.load. No "
        "plan matches a ratio that pilots sized, unless it was given norm_squared."
    )


def _is_run_of(experiment: Experiment, tally: Tally) -> bool:
    try:
        as_recorded(experiment, tally.record, Holder(), may_be_looser=True)
    except InputError:
        return False
    return True


def _run(contents: Contents, stored: Mapping[str, Any], stamp: Mapping[str, Any]) -> Run:
    """Return one of the runs that a stored outline names."""
    tally = replace(contents.rounds_of(stored["plan"]), aim=stored["aim"])
    run = pooled(loaded(tally.record), tally)
    return replace(
        run, earlier=Spent(*stored["earlier"]), had_pilots=stored["had_pilots"], stamp=stamp
    )
