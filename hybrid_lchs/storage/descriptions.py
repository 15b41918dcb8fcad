"""An experiment as JSON, from which its outcomes can be read with no problem and no planner.

It holds all but the gates:

- `draws`: the `labels` of the measured terms, which are their keys, with their signed `weights` and
  `shots`, and how they were drawn
- `total`, `extrapolation`: the scale of those weights: `total` times the sum of the sizes of the
  factors, one for each fold and step factor
- `runs`: the key of every circuit, as `rows`, and its `shots`
- `decoders`: the distinct `kinds`, each `[wires, has_ancilla, sign, flips, postselected]`, of which
  the last counts the readings that must be 0, and which one each key has. The keys are those of
  `draws`, and then the others of `runs`
- `measurement`: for each of the `bases` its `wires`, its Z `words` as masks, and a `table` of their
  coefficients in each measured operator; the bases' `chances`; each operator's `constants`
- `biases`: for each cause, its effect on the mean of each measured operator
- `estimator`: the `name` of what corrects the means: "sum" for nothing, "readout", "whole echo",
  "echo" for a run with half echoes, or "zne" around an `inner` one
- `answers`: the units and offsets that turn the means into the user's answers
- `purpose`, `shots`, `signal`, `spread`: the precision and the confidence, the planned shots, and
  the signal and the standard deviation that they allow for
- `about`, `notes`, `qubits`, `midway`, `longest`: what a result prints. No gates are stored
- `cnots`, `fewest_uses`: each term's CNOTs and, with `mitigate`, those on its least used link

An array is an object with its NumPy `type`, its `shape`, and its `entries` in row order. With more
than 4,096 entries it has `zlib` in their place: its bytes, compressed and then written in Base64.
"""

import base64
import zlib
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from hybrid_lchs.algebra.paulis import PauliSum, masks
from hybrid_lchs.circuits.gates import Block
from hybrid_lchs.circuits.keyed import Circuits, Decoder, Key
from hybrid_lchs.circuits.measurement import Basis, Measurement
from hybrid_lchs.circuits.weighted import WeightedBasis
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.common.errors import InputError
from hybrid_lchs.experiment.estimator import Estimator
from hybrid_lchs.experiment.experiment import (
    Described,
    Description,
    Experiment,
    Purpose,
    Record,
    Schedule,
)
from hybrid_lchs.experiment.outcomes import WHOLE_SUM
from hybrid_lchs.experiment.weights import Listing, Weights
from hybrid_lchs.mitigation.older import HalfEchoDivision
from hybrid_lchs.mitigation.readout import ReadoutCorrection
from hybrid_lchs.mitigation.renormalisation import EchoDivision
from hybrid_lchs.mitigation.zne import ByNoiseFactor
from hybrid_lchs.questions.answers import Answers
from hybrid_lchs.sampling.distributions import Pairs
from hybrid_lchs.sampling.draws import Draws

_ESTIMATORS = {
    kind.name: kind
    for kind in (Estimator, ReadoutCorrection, EchoDivision, HalfEchoDivision, ByNoiseFactor)
}
# A larger array is compressed. The table of a profile has a million entries, of two sizes.
_MOST_PLAIN_ENTRIES = 4096


def described(experiment: Experiment) -> dict[str, Any]:
    """Return the experiment as JSON data."""
    circuits, weights, purpose = experiment.circuits, experiment.weights, experiment.purpose
    counts = ["cnots", *["fewest_uses"] * experiment.demands.twirled]
    return {
        "about": experiment.origin.description._asdict(),
        "notes": [*experiment.origin.notes, *experiment.notes],
        "purpose": {name: getattr(purpose, name) for name in ("precision", "confidence", "shots")},
        "shots": experiment.planned_shots,
        "signal": experiment.signal,
        "spread": experiment.spread,
        "answers": _packed_fields(experiment.answers),
        "biases": {cause: bias.tolist() for cause, bias in experiment.biases.items()},
        "estimator": experiment.estimator.stored,
        "total": weights.total,
        "extrapolation": [[*setting, factor] for setting, factor in weights.extrapolation.items()],
        "draws": _packed_fields(experiment.draws),
        "runs": _packed_fields(experiment.runs),
        "system_wires": circuits.system_wires,
        "uses_ancilla": bool(circuits.uses_ancilla),
        "qubits": circuits.qubits,
        "longest": circuits.longest,
        "midway": dict(circuits.midway),
        "summed_states": circuits.summed_states,
        "measurement": _described_measurement(circuits.measurement),
        "decoders": _decoders(circuits, experiment.draws, experiment.runs),
        **{name: _of_terms(circuits, experiment.draws, name) for name in counts},
    }


def loaded(record: Record) -> Experiment:
    """Return the experiment that a record describes. Its circuits can be read, and not run."""
    stored = record["experiment"]
    draws, runs = stored_circuits(stored)
    extrapolation = {(fold, steps): factor for fold, steps, factor in stored["extrapolation"]}
    # The draws are fixed, so the distribution that they came from is not needed.
    weights = Weights(Pairs(np.zeros(0)), stored["total"], extrapolation, seed=record["seed"])
    return Experiment(
        _Decoded(stored, draws, runs),
        weights,
        {cause: np.array(bias) for cause, bias in stored["biases"].items()},
        Answers(**_unpacked_fields(stored["answers"])),
        Purpose(**stored["purpose"]),
        stored["shots"],
        Described(Description(**stored["about"]), record["fingerprint"], stored["notes"]),
        schedule=_SameCircuits(),
        estimator=_estimator(stored["estimator"]),
        signal=stored["signal"],
        spread=stored.get("spread", 1.0),
    ).with_circuits(draws, runs)


def stored_circuits(stored: Mapping[str, Any]) -> tuple[Draws, Listing]:
    """Return the drawn terms and the circuits that a description holds."""
    return Draws(**_unpacked_fields(stored["draws"])), Listing(**_unpacked_fields(stored["runs"]))


def has_decoders_of(experiment: Experiment, stored: Mapping[str, Any]) -> bool:
    """Return whether an experiment that has a description's circuits also has its decoders."""
    decoders = _Decoded(stored, experiment.draws, experiment.runs).decoders
    return all(
        own._replace(sign=0) == each._replace(sign=0) and np.isclose(own.sign, each.sign)
        for key, each in decoders.items()
        for own in [experiment.circuits.decoder(key)]
    )


class _Decoded(Circuits):
    """Stored circuits, of which the decoders and the numbers of CNOTs are known, and no gates."""

    def __init__(self, stored: Mapping[str, Any], draws: Draws, runs: Listing) -> None:
        self._stored, self.longest = stored, stored.get("longest", 1)
        self.measurement = _measurement(stored["measurement"])
        kinds = [Decoder(tuple(wires), *rest) for wires, *rest in stored["decoders"]["kinds"]]
        numbers = _unpacked(stored["decoders"]["of_keys"]).tolist()
        self.decoders = dict(zip(_keys(draws, runs), (kinds[n] for n in numbers), strict=True))
        self._counts = {
            name: dict(zip(self.decoders, _unpacked(stored[name]).tolist(), strict=False))
            for name in stored.keys() & {"cnots", "fewest_uses"}
        }

    @property
    def system_wires(self) -> int:
        return int(self._stored["system_wires"])

    @property
    def uses_ancilla(self) -> bool:
        return bool(self._stored["uses_ancilla"])

    @property
    def qubits(self) -> int:
        return int(self._stored["qubits"])

    @property
    def midway(self) -> Counter[str]:
        return Counter(self._stored.get("midway", {}))

    @property
    def summed_states(self) -> int:
        return int(self._stored["summed_states"])

    def block(self, key: Key) -> Block:
        raise InputError("A checkpoint holds no gates. Call hl.plan for them.")

    def decoder(self, key: Key) -> Decoder:
        return self.decoders[key]

    def cnots(self, key: Key) -> int:
        return int(self._counts["cnots"][key.term])

    def fewest_uses(self, key: Key) -> int:
        return int(self._counts["fewest_uses"][key.term])


@dataclass(frozen=True)
class _SameCircuits(Schedule):
    """A loaded run's schedule. Every round has the same circuits, with shots as recorded."""

    def runs_again(self, experiment: Experiment, first: Listing) -> Listing:
        return first


def _keys(draws: Draws, runs: Listing) -> list[Key]:
    """Return the keys of the drawn terms, then any others. Summed states have no keys."""
    keys = dict.fromkeys(key for key, _ in Listing.of_draws(draws) + runs)
    return [] if WHOLE_SUM in keys else list(keys)


def _decoders(circuits: Circuits, draws: Draws, runs: Listing) -> dict[str, Any]:
    """Return the distinct decoders, and which of them each of `_keys` has."""
    kinds: dict[Decoder, int] = {}
    numbers = [kinds.setdefault(circuits.decoder(key), len(kinds)) for key in _keys(draws, runs)]
    return {"kinds": list(kinds), "of_keys": _packed(np.array(numbers, dtype=np.int64))}


def _of_terms(circuits: Circuits, draws: Draws, method: str) -> dict[str, Any]:
    """Return what a `method` of the circuits counts in each drawn term, from one of each shape."""
    keys, count = Listing.of_draws(draws).rows, getattr(circuits, method)
    if not len(keys) or keys[0, 0] == WHOLE_SUM.left:
        return _packed(np.zeros(0, dtype=np.int64))
    shapes = circuits.shapes(keys)
    _, first, shape = np.unique(shapes, axis=0, return_index=True, return_inverse=True)
    return _packed(np.array([count(Key(*row)) for row in keys[first].tolist()])[shape.ravel()])


def _described_measurement(measurement: Measurement) -> dict[str, Any]:
    bases = []
    for basis in measurement.bases:
        words = basis.diagonal
        own = {
            "wires": basis.wires,
            "words": words.z.tolist(),
            "table": _packed(words.coefficients),
        }
        if isinstance(basis, WeightedBasis):
            own["projectors"] = [[int(mask) for mask in each] for each in basis.projectors]
            own["weights"] = None if basis.weights is None else _packed(basis.weights)
        bases.append(own)
    return {
        "bases": bases,
        "chances": measurement.probabilities.tolist(),
        "constants": measurement.identity.tolist(),
        "importance": measurement.importance,
    }


def _measurement(stored: Mapping[str, Any]) -> Measurement:
    bases: list[Basis] = []
    for each in stored["bases"]:
        wires = tuple(each["wires"])
        z = masks(each["words"], len(wires))
        words = PauliSum(len(wires), np.zeros_like(z), z, _unpacked(each["table"]))
        if "projectors" in each:
            projectors = list(map(tuple, each["projectors"]))
            weights = each["weights"] and _unpacked(each["weights"])
            bases.append(WeightedBasis(Block([]), wires, words, projectors, weights))
        else:
            bases.append(Basis(Block([]), wires, words))
    constants, chances = np.array(stored["constants"]), np.array(stored["chances"])
    return Measurement(bases, constants, stored["importance"], chances)


def _estimator(stored: Mapping[str, Any]) -> Estimator:
    fields = dict(stored)
    if (kind := _ESTIMATORS.get(name := fields.pop("name"))) is None:
        raise InputError(
            f"The run was corrected by {name!r}, which this release does not know. Repeat the "
            "original call, which takes no further shots."
        )
    if "inner" in fields:
        fields["inner"] = _estimator(fields["inner"])
    return kind(**fields)


def _packed_fields(value: Any) -> dict[str, Any]:
    """Return a dataclass of arrays and plain numbers as JSON data."""
    own = {name: getattr(value, name) for name in value.__dataclass_fields__}
    return {
        name: _packed(each) if isinstance(each, np.ndarray) else each for name, each in own.items()
    }


def _unpacked_fields(stored: Mapping[str, Any]) -> dict[str, Any]:
    return {
        name: _unpacked(each) if isinstance(each, dict) else each for name, each in stored.items()
    }


def _packed(array: Array) -> dict[str, Any]:
    """Return a real array as JSON: its type, its shape, and its entries as a list or compressed."""
    array = np.real(array).astype("<i8" if array.dtype.kind == "i" else "<f8")
    head = {"type": array.dtype.str, "shape": list(array.shape)}
    if array.size <= _MOST_PLAIN_ENTRIES:
        return {**head, "entries": array.ravel().tolist()}
    return {**head, "zlib": base64.b64encode(zlib.compress(array.tobytes())).decode()}


def _unpacked(stored: Mapping[str, Any]) -> Array:
    if "entries" in stored:
        return np.array(stored["entries"], dtype=stored["type"]).reshape(stored["shape"])
    data = zlib.decompress(base64.b64decode(stored["zlib"]))
    return np.frombuffer(data, dtype=stored["type"]).reshape(stored["shape"])
