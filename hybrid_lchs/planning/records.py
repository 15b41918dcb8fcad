"""A design as JSON, so that stored results outlive the search that chose it.

Rules and steps come from numerical searches, whose results vary between machines and releases.
A record holds those choices, and a hash of the request that they answer.
"""

import hashlib
import json
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from hybrid_lchs.circuits.evolution.dyson import DysonSeries
from hybrid_lchs.circuits.evolution.fourier import FourierModes
from hybrid_lchs.circuits.evolution.propagators import ProductFormula, Propagator
from hybrid_lchs.circuits.evolution.reversal import Reversed
from hybrid_lchs.circuits.gates import Gate
from hybrid_lchs.circuits.preparation import prepare
from hybrid_lchs.circuits.selection import either
from hybrid_lchs.execution.job import Record
from hybrid_lchs.kernels.rule import Rule
from hybrid_lchs.planning.budget import Budget
from hybrid_lchs.planning.design import Design
from hybrid_lchs.planning.evolutions.dense import dense_matrices
from hybrid_lchs.planning.evolutions.trotter import product_at
from hybrid_lchs.planning.planner import budgets_for
from hybrid_lchs.planning.sums.all_pairs import AllPairsSum
from hybrid_lchs.planning.sums.choice import summations
from hybrid_lchs.problem.states import State
from hybrid_lchs.variables.grids import Grid
from hybrid_lchs.variables.scaling import Scaling

# Fields of a design that JSON holds as they are.
_PLAIN = ("description", "certified", "way", "shots", "gates")


def record_of(design: Design) -> Record:
    rule = design.rule
    choices = {
        **{name: getattr(design, name) for name in _PLAIN},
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
        choices["stretches"] = list(design.stretches)
    if changes := design.budget.question.changes:
        choices["changes"] = [change.record() for change in changes]
    if isinstance(design.propagator, FourierModes):
        choices["cut"] = design.propagator.cut
    if isinstance(series := design.propagator.plain, DysonSeries):
        choices["series"] = [series.order, series.time_bits]
    request = request_of(design.budget)
    fingerprint = _hash([request, json.dumps(choices, sort_keys=True), *_layout(design)])
    return {"request": request, "fingerprint": fingerprint, "design": choices}


def restored(budget: Budget, record: Record) -> Design | None:
    """The recorded design, or None if this release would not build the same circuits."""
    try:
        choices = record["design"]
        nodes, real, imaginary = choices["rule"]
        summation = AllPairsSum(budget) if "branches" in choices else summations(budget)[0]
        found = Design(
            budget,
            propagator=_propagator(budget, choices),
            terms=summation.restored(choices),
            rule=Rule(nodes, list(map(complex, real, imaginary)), tuple(choices["window"])),
            biases={cause: np.array(bias) for cause, bias in choices["biases"].items()},
            state_error=choices["state_error"],
            stretches=tuple(choices.get("stretches", [1])),
            version=choices.get("version", 1),
            **{name: choices[name] for name in _PLAIN},
        )
        return found if record_of(found)["fingerprint"] == record["fingerprint"] else None
    except (LookupError, TypeError, ValueError, AttributeError):
        return None


def allows(design: Design, record: Record) -> bool:
    """Whether the options permit the recorded pairs and rescaling, which are not in the hash."""
    choices = record.get("design")
    recorded = "all" if isinstance(choices, dict) and "branches" in choices else "mirrored"
    kinds = {change.get("kind") for change in _changes_in(record)} - {"grid"}
    rescale = design.options.rescale
    return design.options.pairs in ("auto", recorded) and (
        rescale == "auto" or kinds == {rescale} - {None}
    )


def in_recorded_variables(budget: Budget, record: Record) -> Budget:
    """The budget for the same question after the record's changes of variables."""
    recorded, question = _changes_in(record), budget.question
    if recorded == [change.record() for change in question.changes]:
        return budget
    try:
        size = question.as_asked.equation.register.size
        changes = [
            (Grid if each["kind"] == "grid" else Scaling).restored(each, size) for each in recorded
        ]
        budgets = budgets_for(question.rebuilt(changes), budget.times, budget.options)
    except (LookupError, TypeError, ValueError):
        return budget  # They do not fit this problem, so its request will not match either.
    return budgets[list(budget.times).index(budget.t)]


def request_of(budget: Budget) -> str:
    return _hash(_request(budget))


def _changes_in(record: Record) -> list[dict[str, Any]]:
    choices = record.get("design")
    changes = choices.get("changes") if isinstance(choices, dict) else None
    return [each for each in changes if isinstance(each, dict)] if isinstance(changes, list) else []


def _propagator(budget: Budget, choices: Record) -> Propagator:
    if "cut" in choices:
        return FourierModes(budget.fitted, choices["cut"])
    plain: Propagator
    if "series" in choices:
        plain = DysonSeries(budget.fitted.generator, *choices["series"])
    else:
        plain = product_at(budget) if choices["product"] else budget.fitted.derived(dense_matrices)
    if not choices.get("reversal"):
        return plain
    x, z = (int(mask, 16) for mask in choices["reversal"])
    return Reversed(plain, (x, z))


def _request(budget: Budget) -> Iterator[Any]:
    """The problem, the question, the time and the options that shape a plan."""
    options, fitted = budget.options, budget.fitted
    yield from (budget.t, options.precision, options.confidence, options.folds)
    yield repr((options.shots, options.sampling, options.max_circuits))
    if options.mitigate_readout:
        yield "mitigate_readout"
    yield "None" if options.evolution is None else options.evolution.identity()
    if isinstance(options.kernel, Rule):
        yield from (options.kernel.nodes, options.kernel.weights, options.kernel.window)
    else:
        yield repr(options.kernel)
    generator, initial = fitted.generator, fitted.initial
    yield from (generator.qubits, generator.words.x, generator.words.z, initial.norm)
    for curve in generator.dissipation, generator.hamiltonian, fitted.source:
        yield "" if curve is None else curve.step_integrals(curve.mesh(0.0, budget.t, 2))
    yield from _state(initial)
    for item in budget.question.identity():
        yield from _state(item) if isinstance(item, State) else [item]
    if (bra := budget.question.bra) is not None:
        # Here the states' global phases count, and their gates leave those out.
        yield from _gates(
            either(bra, initial).flat() if bra.operations + initial.operations else []
        )


def _state(state: State) -> Sequence[Any]:
    return _gates(prepare(state).flat()) if state.amplitudes is None else [state.amplitudes]


def _layout(design: Design) -> Iterator[Any]:
    """What a circuit's key means, beyond the recorded choices."""
    yield from getattr(design.propagator.plain, "groups", ())
    for basis in design.tests.measurement.bases:
        # An eigenbasis is free within equal eigenvalues, so its own gates are left out.
        yield from _gates(part for part in basis.gates.parts if isinstance(part, Gate))
        yield from (basis.wires, basis.diagonal.z, basis.diagonal.coefficients)


def _gates(gates: Iterable[Gate]) -> tuple[list[str], list[float]]:
    listed = list(gates)
    places = [" ".join(map(str, (gate.name, *gate.wires))) for gate in listed]
    return places, [float(gate.angle) for gate in listed]


def _hash(items: Iterable[Any]) -> str:
    """Floats count to nine digits of their array's largest, so rounding errors do not."""
    digest = hashlib.sha256()
    for item in items:
        values = np.asarray(item)
        if values.dtype.kind in "fc":
            size = float(np.abs(values).max(initial=0))
            parts = np.round(np.array([values.real, values.imag]) / (size or 1.0) * 2**30)
            digest.update(f"{size:.9e}".encode() + parts.astype("<i8").tobytes())
        else:
            digest.update(repr(values.tolist()).encode())
    return digest.hexdigest()
