"""Running a plan elsewhere: circuits out as files, and counts back in."""

import os
from pathlib import Path
from typing import Any

from hybrid_lchs.execution.tally import Tally
from hybrid_lchs.results.plan import Plan, schedule_of
from hybrid_lchs.storage import manifest as offline


def export_qasm(plan: Plan, folder: str | os.PathLike[str], dialect: str = "qasm2") -> Path:
    """Write each circuit as an OpenQASM file, with a manifest of their shots. Returns its path.

    The folder must be new or empty. Run the files anywhere, and give the counts to `import_counts`.
    `dialect` is "qasm2", "qasm3", or the form of those that "braket" or "cirq" loads.
    """
    return offline.export(schedule_of(plan).job, folder, dialect)


def import_counts(
    plan: Plan, manifest: str | os.PathLike[str], counts: Any, *, bit_order: str
) -> Tally:
    """Turn the counts of exported circuits into a tally for `combine`.

    Args:
        plan: the exported plan, or the result of the same `plan` call in another process.
        manifest: the path of the manifest, or of its folder.
        counts: a dict from each file's name to {bit string: count}, or a JSON file of that.
        bit_order: "c0_last" if a string ends with the bit c[0], as in Qiskit, or "c0_first".
    """
    adopt = schedule_of(plan).adopt
    return offline.import_tally(adopt, Path(manifest).expanduser(), counts, bit_order)
