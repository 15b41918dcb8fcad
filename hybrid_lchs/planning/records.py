"""An experiment as JSON, so that stored results outlive the search that chose it.

Rules and steps come from numerical searches, whose results vary between machines and releases.
A record holds those choices, and a hash of the request that they answer.
"""

import hashlib
import json
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from hybrid_lchs.circuits.gates import Gate
from hybrid_lchs.circuits.hadamard import Branch
from hybrid_lchs.circuits.preparation import prepare
from hybrid_lchs.circuits.propagators import ProductFormula, Side
from hybrid_lchs.kernels.rule import Rule
from hybrid_lchs.planning.budget import Task
from hybrid_lchs.planning.design import Experiment
from hybrid_lchs.planning.expansion import Expansion
from hybrid_lchs.planning.origins import states_at

Record = dict[str, Any]


def record_of(experiment: Experiment) -> Record:
    expansion, rule = experiment.expansion, experiment.expansion.rule
    design = {
        "description": expansion.description,
        "product": isinstance(expansion.propagator, ProductFormula),
        "branches": [
            [b.weight.real, b.weight.imag, b.side.node, b.side.start, b.steps]
            for b in expansion.branches
        ],
        "rule": [rule.nodes.tolist(), rule.weights.real.tolist(), rule.weights.imag.tolist()],
        "window": list(rule.window),
        "biases": {cause: bias.tolist() for cause, bias in experiment.biases.items()},
        "state_error": float(expansion.state_error),
        "certified": expansion.certified,
        **{name: getattr(experiment, name) for name in ("way", "shots", "gates")},
    }
    if experiment.version > 1:
        design["version"] = experiment.version
    request = _hash(_request(experiment.task))
    fingerprint = _hash([request, json.dumps(design, sort_keys=True), *_layout(experiment)])
    return {"request": request, "fingerprint": fingerprint, "design": design}


def restored(task: Task, record: Record) -> Experiment | None:
    """The recorded experiment, or None if this release would not build the same circuits."""
    try:
        design = record["design"]
        states = states_at(task.dynamics, [row[3] for row in design["branches"]])
        branches = [
            Branch(complex(real, imaginary), states[start], Side(node, start, task.t), steps)
            for real, imaginary, node, start, steps in design["branches"]
        ]
        nodes, real, imaginary = design["rule"]
        rule = Rule(nodes, list(map(complex, real, imaginary)), tuple(design["window"]))
        biases = {cause: np.array(bias) for cause, bias in design["biases"].items()}
        propagator = task.product if design["product"] else task.dynamics.dense
        facts = design["state_error"], design["certified"]
        expansion = Expansion(design["description"], propagator, branches, rule, biases, *facts)
        choices = design["way"], design["shots"], biases, design["gates"], design.get("version", 1)
        found = Experiment(task, expansion, *choices)
        return found if record_of(found)["fingerprint"] == record["fingerprint"] else None
    except (LookupError, TypeError, ValueError, AttributeError):
        return None


def _request(task: Task) -> Iterator[Any]:
    """The problem, the observables, the time and the options that shape a plan."""
    options, dynamics = task.options, task.dynamics
    yield from (task.t, options.precision, options.confidence, options.folds)
    yield repr((options.shots, options.sampling, options.max_circuits))
    yield repr(None if options.evolution is None else vars(options.evolution))
    if isinstance(options.kernel, Rule):
        yield from (options.kernel.nodes, options.kernel.weights, options.kernel.window)
    else:
        yield repr(options.kernel)
    generator, initial = dynamics.generator, dynamics.initial
    yield from (generator.qubits, generator.words.x, generator.words.z, initial.norm)
    for curve in generator.dissipation, generator.hamiltonian, dynamics.source:
        yield "" if curve is None else curve.step_integrals(curve.mesh(0.0, task.t, 2))
    if initial.amplitudes is None:
        yield from _gates(prepare(initial).flat())
    else:
        yield initial.amplitudes
    for operator in task.observables.operators:
        yield from (operator.paulis.x, operator.paulis.z, operator.paulis.coefficients)


def _layout(experiment: Experiment) -> Iterator[Any]:
    """What a circuit's key means, beyond the design."""
    yield from getattr(experiment.expansion.propagator, "groups", ())
    for basis in experiment.tests.measurement.bases:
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
