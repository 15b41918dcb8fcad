"""A design as JSON, so that stored results outlive the search that chose it.

Rules and steps come from numerical searches, whose results vary between machines and releases.
A record holds those choices, and enough of the request to recognise it.
"""

import hashlib
import json
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hybrid_lchs.bounds.formulas import FORMULAS, STRANG
from hybrid_lchs.circuits.dyson import DysonSeries
from hybrid_lchs.circuits.gates import Gate
from hybrid_lchs.circuits.propagators import ProductFormula, Propagator
from hybrid_lchs.circuits.reversal import Reversed
from hybrid_lchs.circuits.splitting import WORDS
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.common.errors import InputError
from hybrid_lchs.execution.job import Record
from hybrid_lchs.kernels.rule import Rule
from hybrid_lchs.planning.budget import Budget
from hybrid_lchs.planning.design import Design
from hybrid_lchs.planning.evolutions.dense import dense_matrices
from hybrid_lchs.planning.evolutions.products import product_at
from hybrid_lchs.planning.grids.live_budget import on_recorded_modes
from hybrid_lchs.planning.planner import FIT_TOLERANCES, budgets_on
from hybrid_lchs.planning.scalability import classical_help
from hybrid_lchs.planning.sums.all_pairs import AllPairsSum
from hybrid_lchs.planning.sums.choice import summations
from hybrid_lchs.problem.equation import Equation
from hybrid_lchs.problem.fitted import FittedEquation
from hybrid_lchs.problem.operators import Operator
from hybrid_lchs.problem.time_grids import NO_GRID
from hybrid_lchs.questions.question import Question
from hybrid_lchs.storage import sketches, version_2, version_4
from hybrid_lchs.storage.requests import PROJECTED, Request, hash_of, missed_by
from hybrid_lchs.storage.sketches import places_of
from hybrid_lchs.variables.grids import Grid
from hybrid_lchs.variables.product import ProductScaling
from hybrid_lchs.variables.scaling import Scaling
from hybrid_lchs.variables.sector import SectorShift
from hybrid_lchs.variables.units import Units

# The fields of a design that JSON holds as they are, by their stored names.
_PLAIN = {
    "description": "description",
    "certified": "certified",
    "way": "candidate",
    "shots": "shots",
    "gates": "gates",
}
_CHANGES: dict[str, Any] = {
    "units": Units,
    "field": Grid,
    "grid": version_4.UnfoldedGrid,
    "diagonal": Scaling,
    "dense": Scaling,
    "product": ProductScaling,
    "sector": SectorShift,
}
_ALWAYS_ALLOWED = {"field", "grid", "units"}
# A Pauli term below this share of the largest may be rounding, which another machine lacks.
_SIGNIFICANT = 1e-12
# A doubt about an older record is worth a warning from this share of the precision.
_NOTABLE_SHARE = 0.05
# What reading a record raises if it was edited, or does not fit the problem.
_MISFIT = (LookupError, TypeError, ValueError, AttributeError)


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


def record_of(design: Design) -> Record:
    """All that a stored run keeps of a design."""
    request = Request(design.budget.whole)
    record = {"request": request.hash, "inputs": request.sketches, "design": _choices(design)}
    return {**record, "fingerprint": _fingerprint(record, design), "wires": read_wires(design)}


def read_wires(design: Design) -> str:
    """Return a hash of the wires that each basis reads, which give the stored counts a meaning.

    A term that is mere rounding may add a wire on one machine, and not on another.
    """
    return hash_of(basis.wires for basis in design.tests.measurement.bases)


def recorded_design(budget: Budget, record: Record, holder: str, remedy: str) -> Design:
    """Return the design that a record stands for, or refuse it if it answers another request.

    `holder` names the file or tally that the record is from, and `remedy` says what to do then.
    """
    if (found := _match(budget, record)) is None:
        raise InputError(
            f"{holder} {_mismatch(budget, record)} Repeat the original call, or {remedy}."
        )
    if not found.missed <= found.budget.options.precision:
        raise InputError(
            f"{holder} is from an earlier release, which missed a short pulse in this problem's "
            "interpolated data. Its circuits lack that pulse, so do not trust its answer. To start "
            f"afresh, {remedy}."
        )
    if (design := _restored(found, record)) is None:
        raise InputError(
            f"{holder} no longer describes its circuits. Undo any edit to it, or {remedy}."
        )
    if design.options.scalable and (needed := classical_help(design)):
        raise InputError(
            f"{holder} holds a plan that takes {' and '.join(needed)}, which scalable=True rules "
            f"out. Repeat the original call, or {remedy}."
        )
    unseen = version_2.unseen_change(found.budget) if _is_older(record) else 0.0
    if unseen > _NOTABLE_SHARE * design.options.precision:
        warnings.warn(
            f"{holder} is from an earlier release, which kept only nine digits of the problem. "
            f"It would also pass for a problem whose answer differs by {unseen:.2g}, so make "
            "sure that this is the original call.",
            stacklevel=2,
        )
    return design


def _mismatch(budget: Budget, record: Record) -> str:
    """Say that a record is not this call's, and why a top-up is ruled out, if it is."""
    choices = record.get("design")
    if isinstance(choices, dict) and choices.get("version", 1) in (1, 2):
        return (
            "is of another plan, or of this one at another precision. Its format, version "
            f"{choices.get('version', 1)}, is too old for a top-up."
        )
    text = "belongs to another plan: the problem, observable, time or options differ."
    if budget.question.is_part:
        return f"{text} A normalised gradient cannot be topped up."
    if not budget.options.sizes_shots:
        return f"{text} Only a run with shots='auto' or 'adaptive' can be topped up."
    return text


def at_recorded_precision(budget: Budget, record: Record) -> Budget:
    """Return the budget at the record's precision if that is larger, and else unchanged."""
    with suppress(*_MISFIT):
        precision = sketches.first_value(record["inputs"]["precision"]).real
        if precision > budget.options.precision:
            options = replace(budget.options, precision=precision)
            budgets = budgets_on(budget.fitted, budget.question, options)
            return budgets[list(budget.times).index(budget.t)]
    return budget


def _match(budget: Budget, record: Record) -> _Match | None:
    """Match a stored record to this call, or return None if it is another call's."""
    has_grid = min(budget.question.as_asked.equation.added, default=np.inf) < max(budget.times)
    with suppress(*_MISFIT):
        if not _allows(budget, record["design"]):
            return None
        has_projectors = any(each.has_projectors for each in budget.question.operators)
        is_written_out = has_projectors and not any(
            PROJECTED in n for n in record.get("inputs", ())
        )
        # An older hash does not show the breakpoints, though they set the edges of the steps.
        is_earlier = is_written_out or (has_grid and _is_older(record))
        if not is_earlier and (found := _match_on(budget, record, True)):
            return found
        found = _match_on(budget, record, False) if has_grid or is_written_out else None
        if not (found and has_grid):
            return found
        whole = _in_recorded_variables(budget.question, record["design"], True)
        bias, missed = missed_by(found.budget, whole)
        return _Match(found.budget, found.further_bias + bias, missed)
    return None


def _match_on(budget: Budget, record: Record, as_today: bool) -> _Match | None:
    """Match a record to this call, with the inputs read as today or as by earlier releases."""
    for recorded in _budgets_as_recorded(budget, record["design"], as_today):
        if _is_older(record):
            if version_2.request_hash(recorded) == record["request"]:
                return _Match(recorded, version_2.uncounted_bias(recorded))
        elif (request := Request(recorded)).hash == record["request"]:
            bias = request.bias_from(record["inputs"])
            return None if bias is None else _Match(recorded, bias)
    return None


def _is_older(record: Record) -> bool:
    """Whether the record is of version 1 or 2."""
    return bool(record["design"].get("version", 1) < 3)


def _choices(design: Design) -> Record:
    rule = design.rule
    choices = {
        **{key: getattr(design, name) for key, name in _PLAIN.items()},
        **design.terms.record(),
        "product": isinstance(design.propagator.plain, ProductFormula),
        "rule": [rule.nodes.tolist(), rule.weights.real.tolist(), rule.weights.imag.tolist()],
        "window": list(rule.window),
        "biases": {cause: bias.tolist() for cause, bias in design.biases.items()},
        "state_error": float(design.state_error),
    }
    if design.version > 1:
        reversal = design.propagator.word if isinstance(design.propagator, Reversed) else ()
        # In hexadecimal, since the masks of many qubits are too long for JSON's numbers.
        choices |= {"version": design.version, "reversal": [hex(mask) for mask in reversal]}
        choices["stretches"] = list(design.step_factors)
    if changes := design.budget.question.changes:
        choices["changes"] = [change.record() for change in changes]
    if design.budget.grid is not None:
        choices["modes"] = design.budget.grid.record()
    if isinstance(design.propagator, version_4.AllModes):
        choices["cut"] = design.propagator.cut
    if isinstance(series := design.propagator.plain, DysonSeries):
        choices["series"] = [series.order, series.time_bits]
    if design.version > 4:
        choices["unit_bias"] = design.unit_bias
    if design.version > 2:
        choices["fit"] = [design.budget.fitted.tolerance, design.budget.fitted.keep_all]
    if design.options.is_echoed:
        choices |= {"signal": design.signal, "is_echo": design.is_echo}
    if design.version > 3 and isinstance(product := design.propagator.plain, ProductFormula):
        choices |= {"splitting": product.splitting.name, "formula": product.formula.name}
    return choices


def _restored(found: _Match, record: Record) -> Design | None:
    """The recorded design, or None if this release would not build the same circuits."""
    budget = found.budget
    try:
        choices = record["design"]
        budget = on_recorded_modes(budget, choices["modes"]) if "modes" in choices else budget
        nodes, real, imaginary = choices["rule"]
        summation = AllPairsSum(budget) if "branches" in choices else summations(budget)[0]
        design = Design(
            budget,
            propagator=_propagator(budget, choices),
            terms=summation.restored(choices),
            rule=Rule(nodes, list(map(complex, real, imaginary)), tuple(choices["window"])),
            biases={cause: np.array(bias) for cause, bias in choices["biases"].items()},
            state_error=choices["state_error"],
            step_factors=tuple(choices.get("stretches", [1])),
            unit_bias=choices.get("unit_bias"),
            signal=choices.get("signal", 1.0),
            is_echo=choices.get("is_echo", False),
            version=choices.get("version", 1),
            **{name: choices[key] for key, name in _PLAIN.items()},
        )
        if _fingerprint({**record, "design": _choices(design)}, design) != record["fingerprint"]:
            return None
        rounding = design.biases["rounding"] + found.further_bias
    except _MISFIT:
        return None
    return replace(design, biases={**design.biases, "rounding": rounding})


def _allows(budget: Budget, choices: Record) -> bool:
    """Whether the options permit the recorded pairs and rescaling, which are not in the hash."""
    options, is_paulis = (
        budget.options,
        not budget.question.as_asked.equation.operator.at(0.0).is_matrix,
    )
    pairs = "all" if "branches" in choices else "mirrored"
    kinds = {change["kind"] for change in choices.get("changes", [])} - _ALWAYS_ALLOWED
    allowed = [{options.rescale} - {None}]
    if options.rescale == "diagonal" and choices.get("version", 1) > 3:
        # For a Pauli sum, that may mean a product, or no change if none helps.
        allowed += [{"product"}, set()] if is_paulis else []
    return options.pairs in ("auto", pairs) and (options.rescale == "auto" or kinds in allowed)


def _in_recorded_variables(question: Question, choices: Record, as_today: bool) -> Question:
    """Return the question after a record's changes of variables."""
    recorded = choices.get("changes", [])
    if as_today and recorded == [change.record() for change in question.changes]:
        return question
    size = question.as_asked.equation.register.size
    changes = [_CHANGES[each["kind"]].restored(each, size) for each in recorded]
    if as_today:
        return question.changed(changes)
    question = question.changed([_AsReadEarlier(0), *changes])
    # No record lists that first step.
    return question.but(changes=tuple(changes))


def _budgets_as_recorded(budget: Budget, choices: Record, as_today: bool) -> Iterator[Budget]:
    """The budget after a record's changes of variables, on each fit that it may have used."""
    question, fitted = _in_recorded_variables(budget.question, choices, as_today), budget.fitted
    is_same = question is budget.question
    fits = [choices["fit"]] if "fit" in choices else [[each, False] for each in FIT_TOLERANCES]
    for fit in fits:
        if is_same and fit == [fitted.tolerance, fitted.keep_all]:
            yield budget
        else:
            refitted = FittedEquation(question.equation, budget.times, *fit)
            budgets = budgets_on(refitted, question, budget.options)
            yield budgets[list(budget.times).index(budget.t)]


def _propagator(budget: Budget, choices: Record) -> Propagator:
    if budget.grid is not None:
        return budget.grid.propagator(budget.fitted.generator, choices.get("mirrored", False))
    if "cut" in choices:
        *_, grid = budget.question.changes
        assert isinstance(grid, version_4.UnfoldedGrid)
        return version_4.AllModes(budget.fitted, grid.axes, choices["cut"])
    plain: Propagator
    if "series" in choices:
        plain = DysonSeries(budget.fitted.generator, *choices["series"])
    elif choices["product"]:
        # Up to version 3 there was one splitting, and one formula.
        formulas = {
            each.name: each for each in getattr(budget.options.evolution, "formulas", FORMULAS)
        }
        plain = product_at(
            budget, choices.get("splitting", WORDS), formulas[choices.get("formula", STRANG.name)]
        )
    else:
        plain = budget.fitted.derived(dense_matrices)
    if not choices.get("reversal"):
        return plain
    x, z = (int(mask, 16) for mask in choices["reversal"])
    return Reversed(plain, (x, z))


def _fingerprint(record: Record, design: Design) -> str:
    """The hash that guards a record against edits, and against a change in what its keys mean."""
    if _is_older(record):
        return version_2.fingerprint(record["request"], record["design"], design)
    parts = [record[name] for name in ("request", "inputs", "design")]
    return hash_of([json.dumps(parts, sort_keys=True), *_layout(design)])


def _layout(design: Design) -> Iterator[Any]:
    """The groups of a product formula and the bases, as far as they rest on more than rounding."""
    generator = design.propagator.generator
    rows = np.vstack([generator.dissipation.basis, generator.hamiltonian.basis])
    sizes = np.abs(rows).max(axis=0, initial=0)
    is_significant = sizes > _SIGNIFICANT * sizes.max(initial=0)
    for group in getattr(design.propagator.plain, "groups", ()):
        if len(words := generator.words[group[is_significant[group]]]):
            yield hashlib.sha256(places_of(words.x, words.z).astype("<u8").tobytes()).hexdigest()
    measurement = design.tests.measurement
    for index, basis in enumerate(measurement.bases):
        if measurement.probabilities[index] > _SIGNIFICANT:
            # An eigenbasis is free within equal eigenvalues, so its own gates are left out.
            yield index, [part[:2] for part in basis.gates.parts if isinstance(part, Gate)]
            # Only a mitigation's values depend on which wires are read, and no stored moments.
            yield basis.wires * design.tests.mitigated
