"""The planner's choices as JSON, so that a stored run outlives the search that made them.

Rules and steps come from numerical searches, whose results vary between machines and releases.
A record holds those choices, and enough of the request to recognise it.
"""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hybrid_lchs.algebra.paulis import PauliSum
from hybrid_lchs.bounds.formulas import FORMULAS
from hybrid_lchs.circuits.dyson import DysonSeries
from hybrid_lchs.circuits.gates import Gate
from hybrid_lchs.circuits.measurement import Measurement
from hybrid_lchs.circuits.propagators import ProductFormula, Propagator
from hybrid_lchs.circuits.reversal import Reversed
from hybrid_lchs.circuits.splitting import Splitting
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.common.errors import InputError
from hybrid_lchs.experiment.experiment import Holder, Record
from hybrid_lchs.kernels.rule import Rule
from hybrid_lchs.mitigation.mitigation import Provisions
from hybrid_lchs.planning.blueprint import Blueprint
from hybrid_lchs.planning.budget import Budget, budget_at
from hybrid_lchs.planning.design import Design
from hybrid_lchs.planning.evolutions.dense import dense_matrices
from hybrid_lchs.planning.evolutions.products import product_at
from hybrid_lchs.planning.grids.live_budget import on_recorded_modes
from hybrid_lchs.planning.options import Options
from hybrid_lchs.planning.planner import candidates_for, summations
from hybrid_lchs.planning.sums.all_pairs import AllPairsSum
from hybrid_lchs.problem.fitted import FittedEquation
from hybrid_lchs.questions.question import Question
from hybrid_lchs.recipes.sketches import places_of
from hybrid_lchs.storage.records import hash_of
from hybrid_lchs.variables.change import Change
from hybrid_lchs.variables.grids import Grid
from hybrid_lchs.variables.patch import Patch
from hybrid_lchs.variables.product import ProductScaling
from hybrid_lchs.variables.projection import Projection
from hybrid_lchs.variables.scaling import Scaling
from hybrid_lchs.variables.sector import SectorShift
from hybrid_lchs.variables.steady import Steady
from hybrid_lchs.variables.units import Units

VERSION = 6
CHANGES: Mapping[str, Any] = {
    "units": Units,
    "field": Grid,
    "diagonal": Scaling,
    "dense": Scaling,
    "product": ProductScaling,
    "sector": SectorShift,
    "patch": Patch,
    "steady": Steady,
    "modes": Projection,
}
"""Each kind of change of variables, by its stored name."""

# A Pauli term below this share of the largest may be rounding, which another machine lacks.
_SIGNIFICANT = 1e-12
_NO_LIMITS: Mapping[str, Any] = {"max_shots": np.inf, "max_gates": np.inf, "max_bytes": np.inf}


class Asked(NamedTuple):
    """What a call asks for: a question at the time `t`, which is one of all its `times`."""

    question: Question
    t: float
    times: Sequence[float]
    options: Options

    @classmethod
    def of(cls, design: Blueprint) -> "Asked":
        budget = design.budget.whole
        return cls(budget.question, budget.t, budget.times, budget.options)

    def budget(self, question: Question, fit: Sequence[Any]) -> Budget | None:
        """Return the budget of the question in a record's variables, on that record's fit.

        The user's limits do not apply, since the circuits are chosen already and may have run. It
        is None if there can be no such budget, and so the record is another call's.
        """
        try:
            fitted, candidates = question.derived(
                _fitted, tuple(self.times), self.options.provisions, *fit
            )
            budget = budget_at(
                fitted, question, candidates, self.t, replace(self.options, **_NO_LIMITS)
            )
        except InputError:
            return None
        return replace(budget, options=self.options)

    def allows(self, choices: Record, rescalings: Sequence[set[str]]) -> bool:
        """Return whether the options permit the recorded pairs and changes, which no hash holds.

        `rescalings` are further sets of changes that `rescale="diagonal"` may have meant.
        """
        options, pairs = self.options, "all" if "branches" in choices else "mirrored"
        kinds = {change["kind"] for change in choices.get("changes", [])}
        if options.patch is None and "patch" in kinds:
            return False
        kinds -= {"field", "grid", "units", "patch"}
        allowed = [
            {options.rescale} - {None},
            *(rescalings if options.rescale == "diagonal" else ()),
        ]
        return options.pairs in ("auto", pairs) and (options.rescale == "auto" or kinds in allowed)

    @property
    def diagonal_rescalings(self) -> list[set[str]]:
        """For a Pauli sum, `rescale="diagonal"` may mean a product, or no change if none helps."""
        is_matrix = self.question.as_asked.equation.operator.at(0.0).is_matrix
        return [] if is_matrix else [{"product"}, set()]

    def refusal(self, holder: Holder) -> InputError:
        """Return the refusal of another call's record, which says why it cannot be topped up."""
        text = "belongs to another plan: the problem, observable, time or options differ."
        if self.question.goal.is_part:
            text += " A normalised gradient cannot be topped up."
        elif not self.options.sizes_shots:
            text += (
                " Only a run with a plain precision, and shots='auto' or 'adaptive', can be "
                "topped up."
            )
        return holder.refusal(f"{text} Repeat the original call")


def common_choices(design: Blueprint) -> Record:
    """Return the choices that every scheme records."""
    revised = {m.option: m.revision for m in design.options.mitigations if m.revision > 1}
    return {
        **({"revisions": revised} if revised else {}),
        "version": VERSION,
        "alone": len(design.budget.times) == 1,
        "changes": [change.record() for change in design.budget.question.changes],
        "fit": [design.budget.fitted.tolerance, design.budget.fitted.keep_all],
        "description": design.description,
        "certified": design.certified,
        "way": design.candidate,
        "gates": design.gates,
        "biases": {cause: bias.tolist() for cause, bias in design.biases.items()},
        "unit_bias": design.unit_bias,
    }


def choices_of(design: Design) -> Record:
    """Return all of the planner's choices for LCHS except the shots."""
    rule, plain = design.rule, design.propagator.plain
    reversal = design.propagator.word if isinstance(design.propagator, Reversed) else ()
    choices = {
        **common_choices(design),
        **design.terms.record(),
        "rule": [rule.nodes.tolist(), rule.weights.real.tolist(), rule.weights.imag.tolist()],
        "window": list(rule.window),
        "state_error": float(design.state_error),
        "stretches": list(design.step_factors),
        **formula_choices(plain),
        # In hexadecimal, since the masks of many qubits are too long for JSON's numbers.
        "reversal": [hex(mask) for mask in reversal],
    }
    if design.budget.grid is not None:
        choices["modes"] = design.budget.grid.record()
    if isinstance(plain, DysonSeries):
        choices["series"] = [plain.order, plain.time_bits]
    return choices


def formula_choices(plain: Propagator) -> Record:
    """Return whether a propagator is a product formula, and if so, which."""
    if not isinstance(plain, ProductFormula):
        return {"product": False}
    splitting = plain.splitting
    groups = {
        "words": _hash_of_words(plain.generator.words),
        "members": [group.tolist() for group in splitting.groups],
        "blocks": [[block.tolist() for block in blocks] for blocks in splitting.blocks],
    }
    names = {"splitting": splitting.name, "formula": plain.formula.name}
    return {"product": True, **names, "groups": groups}


def in_recorded_variables(question: Question, choices: Record) -> Question | None:
    """Return the question after a record's changes of variables, or None if they do not fit it."""
    recorded = choices.get("changes", [])
    if recorded == [change.record() for change in question.changes]:
        return question
    # The records of a sweep share their variables, and so their fit.
    return question.derived(_changed, json.dumps(recorded))


def changed(
    question: Question,
    recorded: Sequence[Record],
    kinds: Mapping[str, Any],
    first: Sequence[Change] = (),
) -> Question | None:
    """Return the question after the changes `first` and then `recorded`, if those fit it."""
    size = question.as_asked.equation.register.size
    if any(each["kind"] not in kinds for each in recorded):
        return None
    try:
        changes = list(first)
        for each in recorded:
            changes.append(kinds[each["kind"]].restored(each, size))
            size = changes[-1].size_after(size)
        return question.changed(changes)
    except InputError:
        return None


def with_modes(budget: Budget, choices: Record) -> Budget:
    """Return the budget, cut down to any live modes that were recorded."""
    return on_recorded_modes(budget, choices["modes"]) if "modes" in choices else budget


def propagator_of(budget: Budget, choices: Record) -> Propagator:
    """Return the recorded evolution."""
    if budget.grid is not None:
        return budget.grid.propagator(budget.fitted.generator, choices.get("mirrored", False))
    plain: Propagator
    if "series" in choices:
        plain = DysonSeries(budget.fitted.generator, *choices["series"])
    elif choices["product"]:
        plain = _product_formula(budget, choices)
    else:
        plain = budget.fitted.derived(dense_matrices)
    if not choices["reversal"]:
        return plain
    x, z = (int(mask, 16) for mask in choices["reversal"])
    return Reversed(plain, (x, z))


def design_of(
    budget: Budget, propagator: Propagator, choices: Record, further_bias: Array
) -> Design:
    """Return the recorded design, with a further bias for the rounding of its inputs."""
    nodes, real, imaginary = choices["rule"]
    summation = AllPairsSum(budget) if "branches" in choices else summations(budget)[0]
    return Design(
        budget,
        choices["description"],
        propagator,
        summation.restored(choices),
        Rule(nodes, list(map(complex, real, imaginary)), tuple(choices["window"])),
        choices["state_error"],
        tuple(choices["stretches"]),
        **common_fields(choices, further_bias),
    )


def common_fields(choices: Record, further_bias: Array) -> dict[str, Any]:
    """Return the recorded fields that every blueprint has, by name."""
    biases = {cause: np.array(bias) for cause, bias in choices["biases"].items()}
    biases["rounding"] = biases["rounding"] + further_bias
    fields = {name: choices[name] for name in ("certified", "unit_bias", "shots", "gates")}
    return {**fields, "biases": biases, "candidate": choices["way"]}


def fingerprint(record: Record, layout: Sequence[Any]) -> str:
    """Return the hash that guards a record against a change in what its keys mean."""
    parts = [record[name] for name in ("request", "inputs", "design")]
    return hash_of([json.dumps(parts, sort_keys=True), *layout])


def layout_of(
    propagator: Propagator, measurement: Measurement, with_wires: bool = False
) -> list[Any]:
    """Return a product formula's groups and the bases, without terms of rounding size."""
    generator, layout = propagator.generator, list[Any]()
    rows = np.vstack([generator.dissipation.basis, generator.hamiltonian.basis])
    sizes = np.abs(rows).max(axis=0, initial=0)
    is_significant = sizes > _SIGNIFICANT * sizes.max(initial=0)
    for group in getattr(propagator.plain, "groups", ()):
        if len(words := generator.words[group[is_significant[group]]]):
            layout.append(_hash_of_words(words))
    for index, basis in enumerate(measurement.bases):
        if measurement.probabilities[index] > _SIGNIFICANT:
            # An eigenbasis is free within equal eigenvalues, so its own gates are left out.
            layout.append(
                (index, [part[:2] for part in basis.gates.parts if isinstance(part, Gate)])
            )
            layout.append(basis.wires if with_wires else ())
    return layout


def read_wires(measurement: Measurement) -> str:
    """Return a hash of the wires that each basis reads, which give the stored counts a meaning.

    A term that is mere rounding may add a wire on one machine, and not on another.
    """
    return hash_of(basis.wires for basis in measurement.bases)


def _product_formula(budget: Budget, choices: Record) -> ProductFormula:
    formulas = getattr(budget.options.evolution, "formulas", FORMULAS)
    formula = {each.name: each for each in formulas}[choices["formula"]]
    generator, stored = budget.fitted.generator, choices.get("groups")
    if stored is None or stored["words"] != _hash_of_words(generator.words):
        # Rounding has added or removed a word, so the stored positions have moved.
        return product_at(budget, choices["splitting"], formula)
    groups = [np.array(group, dtype=int) for group in stored["members"]]
    blocks = [[np.array(block, dtype=int) for block in each] for each in stored["blocks"]]
    return ProductFormula(Splitting(choices["splitting"], generator, groups, blocks), formula)


def _changed(question: Question, recorded: str) -> Question | None:
    return changed(question, json.loads(recorded), CHANGES)


def _fitted(
    question: Question,
    times: Sequence[float],
    provisions: Provisions,
    tolerance: float,
    keep_all: bool,
) -> tuple[FittedEquation, list[Measurement]]:
    """Return the fit and the candidate measurements, which all the times of a sweep share."""
    fitted = FittedEquation(question.equation, list(times), tolerance, keep_all)
    return fitted, candidates_for(fitted, question, provisions)


def _hash_of_words(words: PauliSum) -> str:
    return hashlib.sha256(places_of(words.x, words.z).astype("<u8").tobytes()).hexdigest()
