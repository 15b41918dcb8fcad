"""The design that a record of version 1 to 5 stands for. No such record is written any more."""

import json
import warnings
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from hybrid_lchs.bounds.formulas import FORMULAS, STRANG
from hybrid_lchs.bounds.step_errors import StepErrors
from hybrid_lchs.circuits.bonds import VARIANTS
from hybrid_lchs.circuits.measurement import Measurement
from hybrid_lchs.circuits.propagators import ProductFormula, Propagator
from hybrid_lchs.circuits.splitting import WORDS
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.common.errors import InputError
from hybrid_lchs.experiment.experiment import Holder, Record
from hybrid_lchs.planning.budget import Budget
from hybrid_lchs.planning.design import Design
from hybrid_lchs.planning.planner import FIT_TOLERANCES
from hybrid_lchs.problem.equation import Equation
from hybrid_lchs.problem.operators import Operator
from hybrid_lchs.problem.time_grids import NO_GRID
from hybrid_lchs.questions.question import LAST_MEAN_SHARE, Goal, Question
from hybrid_lchs.recipes.choices import (
    CHANGES,
    Asked,
    changed,
    design_of,
    fingerprint,
    layout_of,
    propagator_of,
    with_modes,
)
from hybrid_lchs.recipes.older import version_2, version_4
from hybrid_lchs.recipes.requests import PROJECTED, Request
from hybrid_lchs.sampling.sampler import Sampler
from hybrid_lchs.variables.units import Units

_CHANGES = {**CHANGES, "grid": version_4.UnfoldedGrid}
# What a choice was before records named it.
_UNNAMED = {
    "version": 1,
    "changes": [],
    "reversal": [],
    "stretches": [1],
    "splitting": WORDS,
    "formula": STRANG.name,
    "unit_bias": None,
}
# The types of the entries that are read before the fingerprint can vouch for them. A manifest of
# these versions has no other guard against edits.
_RECORD = {"request": str, "design": dict, "fingerprint": str}
_CHOICES = {"version": int, "changes": list, "reversal": list, "product": bool, "way": int}
_SKETCH = {"places": list, "values": list}
_MODES = {"resolution": list, "evidence": str}
_OF_CHANGES: Mapping[str, Mapping[str, type]] = {
    "units": {"exponents": list},
    "product": {"logs": list},
    "sector": {"fields": list, "constant": Real},
    **{kind: {"axes": list} for kind in ("field", "grid")},
    **{kind: {"real": list, "imaginary": list} for kind in ("diagonal", "dense")},
}
# A doubt about an older record is worth a warning from this share of the precision.
_NOTABLE_SHARE = 0.05


class _Match(NamedTuple):
    """The budget that a record was made for, and the bias that the record does not hold.

    `missed` is how far the answer may be moved by parts of the inputs that its circuits lack.
    """

    budget: Budget
    further_bias: Array
    missed: float = 0.0


class _AsReadEarlier(Units):
    """Keeps the variables, and reads the inputs as earlier releases did.

    They took no breakpoints from time grids, and wrote every projector out in Pauli words.
    """

    def equation(self, equation: Equation) -> Equation:
        return equation.with_grid(NO_GRID)

    def observable(self, operator: Operator) -> Operator:
        return Operator(operator.form, operator.error)


class _GoalInUnits(Goal):
    """Weighs the bases as earlier releases did, which let the unit of u count."""

    def importance(self, question: Question) -> float:
        return LAST_MEAN_SHARE * question.gain / float(question.norms[-1])


def older_design(asked: Asked, record: Record, holder: Holder) -> tuple[Design, type[Sampler]]:
    """Return a record's design and the sampler that drew its terms, or refuse another call's."""
    edited = holder.refusal("no longer describes its circuits. Undo any edit to it")
    if not _has_types(record, _RECORD):
        raise asked.refusal(holder)
    choices = {**_UNNAMED, **record["design"]}
    if not _is_well_formed(asked, record, choices):
        raise edited
    if (found := _match(asked, record, choices)) is None:
        if choices["version"] > 2:
            raise asked.refusal(holder)
        raise holder.refusal(
            "is of another plan, or of this one at another precision. Its format, version "
            f"{choices['version']}, is too old for a top-up. Repeat the original call"
        )
    if not found.missed <= asked.options.precision:
        raise InputError(
            f"{holder.name} is from an earlier release, which missed a short pulse in this "
            "problem's interpolated data. Its circuits lack that pulse, so do not trust its "
            f"answer. To start afresh, {holder.remedy}."
        )
    budget = with_modes(found.budget, choices)
    propagator = _propagator(budget, choices)
    if not 0 <= choices["way"] < len(budget.candidates):
        raise edited
    if (
        _fingerprint(asked, record, propagator, budget.candidates[choices["way"]])
        != record["fingerprint"]
    ):
        raise edited
    unseen = version_2.unseen_change(found.budget) if choices["version"] < 3 else 0.0
    if unseen > _NOTABLE_SHARE * asked.options.precision:
        warnings.warn(
            f"{holder.name} is from an earlier release, which kept only nine digits of the "
            f"problem. It would also pass for a problem whose answer differs by {unseen:.2g}, so "
            "make sure that this is the original call.",
            stacklevel=2,
        )
    sampler = version_2.FirstSampler if choices["version"] == 1 else Sampler
    return _with_joints(design_of(budget, propagator, choices, found.further_bias), holder), sampler


def _with_joints(design: Design, holder: Holder) -> Design:
    """Return the design with the bias from merging a driven block's steps, which records lack.

    If each of a term's two evolutions errs by J, its mean moves by at most 2J times its range.
    """
    product, outermost = design.propagator.plain, design.terms.outermost
    if not (isinstance(product, ProductFormula) and product.has_inexact_joints and outermost):
        return design
    errors = StepErrors(product.generator, product.groups, only_a=False, inexact_joints=True)
    # A term takes the larger of its branches' steps, and an insertion cuts an evolution in two.
    branches = list(design.terms.all_branches())
    spans = {
        (each.side.start, each.side.stop) for each in branches if each.side.start < each.side.stop
    }
    counts = {factor * each.steps for each in branches for factor in design.step_factors}
    pieces = 1 + any(each.side.insertion for each in branches)
    largest = max(
        (errors.of_joints(outermost.node, *span, n) for span in spans for n in counts), default=0.0
    )
    of_unit = 2 * min(pieces * largest, 1.0) * design.experiment.scale
    bias = of_unit * design.measurement.largest_values
    if (
        effect := design.experiment.answers.effect(bias).max()
    ) > _NOTABLE_SHARE * design.options.precision:
        warnings.warn(
            f"{holder.name} is from an earlier release, whose bound left out an error of its "
            f"time-dependent steps. Its interval is widened by {effect:.2g} on each side. For a "
            f"narrower one start afresh, and {holder.remedy}.",
            stacklevel=2,
        )
    biases = {**design.biases, "evolution": design.biases["evolution"] + bias}
    unit_bias = None if design.unit_bias is None else design.unit_bias + of_unit
    return replace(design, biases=biases, unit_bias=unit_bias)


def _has_types(entries: Any, types: Mapping[str, type]) -> bool:
    is_object = isinstance(entries, dict)
    return is_object and all(isinstance(entries.get(name), kind) for name, kind in types.items())


def _is_well_formed(asked: Asked, record: Record, choices: Record) -> bool:
    """Return whether a record has the entries and names from which its fingerprint is rebuilt."""
    if not _has_types(choices, _CHOICES):
        return False
    if choices["version"] > 2 and not _has_types(choices | record, {"inputs": dict, "fit": list}):
        return False
    formulas = getattr(asked.options.evolution, "formulas", FORMULAS)
    return (
        all(map(_is_change, choices["changes"]))
        and all(_has_types(each, _SKETCH) for each in record.get("inputs", {}).values())
        and ("modes" not in choices or _has_types(choices["modes"], _MODES))
        and choices["splitting"] in (WORDS, *VARIANTS)
        and choices["formula"] in [each.name for each in (*FORMULAS, *formulas)]
    )


def _is_change(entries: Any) -> bool:
    is_known = _has_types(entries, {"kind": str}) and entries["kind"] in _OF_CHANGES
    return is_known and _has_types(entries, _OF_CHANGES[entries["kind"]])


def _match(asked: Asked, record: Record, choices: Record) -> _Match | None:
    """Match a record to this call, or return None if it is another call's."""
    if not asked.allows(choices, asked.diagonal_rescalings if choices["version"] > 3 else ()):
        return None
    question, changes = asked.question, json.dumps(choices["changes"])
    has_grid = min(question.as_asked.equation.added, default=np.inf) < max(asked.times)
    has_projectors = any(each.has_projectors for each in question.operators)
    is_written_out = has_projectors and not any(PROJECTED in n for n in record.get("inputs", ()))
    today = question.derived(_in_variables, changes, False)
    # The hash of versions 1 and 2 does not show the breakpoints, though they set the steps' edges.
    is_earlier = is_written_out or (has_grid and choices["version"] < 3)
    if today and not is_earlier and (found := _match_on(asked, today, record)):
        return found
    if not (today and (has_grid or is_written_out)):
        return None
    earlier = question.derived(_in_variables, changes, True)
    found = _match_on(asked, earlier, record) if earlier else None
    if not (found and has_grid):
        return found
    bias, missed = version_4.missed_by(found.budget, today)
    return _Match(found.budget, found.further_bias + bias, missed)


def _in_variables(question: Question, changes: str, as_read_earlier: bool) -> Question | None:
    """Return the question after the recorded changes, which the records of a sweep share."""
    if type(question.goal) is Goal:
        question = question.but(goal=_GoalInUnits())
    first = [_AsReadEarlier(0)] if as_read_earlier else []
    found = changed(question, json.loads(changes), _CHANGES, first)
    # No record lists that first change.
    return found and found.but(changes=found.changes[len(first) :])


def _match_on(asked: Asked, question: Question, record: Record) -> _Match | None:
    """Match a record to this form of the question, on each fit that it may have used."""
    choices = record["design"]
    fits = [choices["fit"]] if "fit" in choices else [[each, False] for each in FIT_TOLERANCES]
    for budget in filter(None, (asked.budget(question, fit) for fit in fits)):
        if choices.get("version", 1) < 3:
            if version_2.request_hash(budget) == record["request"]:
                return _Match(budget, version_2.uncounted_bias(budget))
        elif (bias := Request(budget).bias_from(record)) is not None:
            return _Match(budget, bias)
    return None


def _propagator(budget: Budget, choices: Record) -> Propagator:
    if "cut" not in choices:
        return propagator_of(budget, choices)
    *_, grid = budget.question.changes
    assert isinstance(grid, version_4.UnfoldedGrid)
    return version_4.AllModes(budget.fitted, grid.axes, choices["cut"])


def _fingerprint(
    asked: Asked, record: Record, propagator: Propagator, measurement: Measurement
) -> str:
    if record["design"].get("version", 1) < 3:
        return version_2.fingerprint(record["request"], record["design"], propagator, measurement)
    # Only corrected values depend on which wires are read, and no stored moments.
    is_corrected = asked.options.mitigate or asked.options.mitigate_readout
    return fingerprint(record, layout_of(propagator, measurement, with_wires=is_corrected))
