"""Circuits out as OpenQASM files, and counts back in. docs/files.md gives the formats."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hybrid_lchs.circuits.keyed import Key
from hybrid_lchs.circuits.qasm import DIALECTS
from hybrid_lchs.common.errors import InputError, one_of, require_version, whole_number
from hybrid_lchs.execution.ledger import Ledger, Source
from hybrid_lchs.execution.readout import histogram, outcome
from hybrid_lchs.execution.tally import Tally
from hybrid_lchs.experiment.experiment import Experiment, Holder
from hybrid_lchs.experiment.outcomes import Histogram
from hybrid_lchs.files.text import read_text
from hybrid_lchs.storage.records import as_recorded, hash_of, opened, written

FORMAT, VERSION = "hybrid_lchs.manifest", 6
_MANIFEST = "manifest.json"
_OFFLINE = Source("offline", "hadamard", ideal=False)
_BIT_ORDERS = {"c0_first": 1, "c0_last": -1}


def export(experiment: Experiment, folder: str | os.PathLike[str], dialect: str) -> Path:
    """Write each circuit as an OpenQASM file, then the manifest, and return the manifest's path."""
    language = DIALECTS[one_of("dialect", dialect, DIALECTS)]
    if experiment.is_exact:
        raise InputError("plan has shots=None, but counts come from shots. Plan with shots='auto'.")
    if experiment.circuits.midway and not language.has_resets:
        raise InputError(
            f"dialect {dialect!r} cannot reset or measure a qubit in the middle of a circuit, as "
            "hl.Dilation needs. Use 'qasm2' or 'qasm3', or leave evolution out."
        )
    experiment.require_buildable()
    folder = Path(folder).expanduser()
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"folder {folder} is in use, and nothing is overwritten. Give a new one.")
    folder.mkdir(parents=True, exist_ok=True)
    circuits, files = experiment.circuits, []
    for key, shots in experiment.runs:
        gates, wires = circuits.block(key).flat(key.fold), circuits.measured_wires(key)
        text = language.program(
            gates, circuits.qubits, wires, keep=key.fold > 1 or bool(key.variant)
        )
        (folder / _file_name(key)).write_text(text, encoding="ascii")
        files.append({"file": _file_name(key), "shots": shots, "bits": len(wires)})
    manifest = {"format": FORMAT, "version": VERSION, "dialect": dialect, "qubits": circuits.qubits}
    manifest |= {"circuits": files, "plan": written(experiment)}
    # Written last, so that a folder with a manifest is complete.
    (folder / _MANIFEST).write_text(json.dumps(manifest, indent=1) + "\n", encoding="ascii")
    return folder / _MANIFEST


def import_tally(experiment: Experiment, counts: Any, bit_order: str) -> Tally:
    """Check the counts of an experiment's exported circuits, and return them as a tally."""
    direction = _BIT_ORDERS[one_of("bit_order", bit_order, _BIT_ORDERS)]
    if isinstance(counts, str | os.PathLike):
        counts = _read_json(Path(counts))
    if not isinstance(counts, Mapping):
        raise InputError(
            f"counts is a {type(counts).__name__}; give a dict from file names to counts."
        )
    wanted = {_file_name(key): (key, shots) for key, shots in experiment.runs}
    for fault, names in (
        ("lacks", wanted.keys() - counts),
        ("has unknown", counts.keys() - wanted),
    ):
        if names:
            raise InputError(
                f"counts {fault} {len(names):,} circuits, such as {min(map(str, names))}. "
                f"Give counts for exactly the manifest's {len(wanted):,} files."
            )
    circuits, ledger = experiment.circuits, Ledger()
    for name, (key, shots) in wanted.items():
        found = _checked_counts(
            name, counts[name], len(circuits.measured_wires(key)), shots, direction
        )
        ledger.add({key: outcome(circuits, key, shots, [found])}, _OFFLINE)
    # The same counts are the same run, however often they are imported.
    token = hash_of(sorted((name, sorted(counts[name].items())) for name in wanted))
    return Tally(experiment.record, ledger, token=token)


def _file_name(key: Key) -> str:
    return f"calibration-{key.right}.qasm" if key.left < 0 else f"circuit-{key}.qasm"


def exported(experiment: Experiment, path: Path) -> Experiment:
    """Return the experiment as a manifest, or the folder that holds one, has recorded it."""
    manifest = _read_json(path / _MANIFEST if path.is_dir() else path)
    if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
        raise InputError(f"{path} is not a manifest. Give the one that export_qasm wrote.")
    require_version(str(path), manifest.get("version"), VERSION)
    record = manifest["plan"] if isinstance(manifest.get("plan"), dict) else {}
    holder = Holder("The manifest", "export this plan")
    return as_recorded(experiment, opened(record, holder, manifest["version"]), holder)


def _checked_counts(name: str, counts: Any, width: int, shots: int, direction: int) -> Histogram:
    if not isinstance(counts, Mapping):
        raise InputError(
            f"counts[{name!r}] is a {type(counts).__name__}; give {{bit string: count}}."
        )
    checked = {}
    for bits, count in counts.items():
        if not isinstance(bits, str) or len(bits) != width or set(bits) - {"0", "1"}:
            raise InputError(
                f"counts[{name!r}] has the outcome {bits!r}; the circuit measures {width} bits. "
                f"Give strings of {width} 0s and 1s: the register c alone."
            )
        checked[bits[::direction]] = whole_number(f"counts[{name!r}][{bits!r}]", count, at_least=0)
    if not shots <= sum(checked.values()) < 2**62:
        raise InputError(
            f"counts[{name!r}] holds {sum(checked.values()):,} shots, but the manifest asks for "
            f"{shots:,}. Run at least that many, and give counts, not probabilities."
        )
    return histogram(checked, width, shots)


def _read_json(path: Path) -> Any:
    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(found := dict(pairs)) < len(pairs):
            raise InputError(
                f"{path} has the same key twice, so one entry would be lost. Merge the two."
            )
        return found

    try:
        return json.loads(read_text(path), object_pairs_hook=without_repeats)
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON: {error}. Write it with json.dump.") from None
