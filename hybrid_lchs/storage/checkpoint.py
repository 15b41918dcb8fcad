"""An append-only JSON Lines file of batches and orders.

Each line has a `crc`: the CRC-32 of the rest of its object, serialised by Python's `json.dumps`
with sorted keys.

Its lines have these fields:

- first: `format` ("hybrid_lchs.checkpoint"), `version`, `plans` (a record for each time), the
  devices' `seed`, `method`, and a hash of the `noise`
- after a pilot, a first echo or a round: `plans`: further records, and the index of the `first`
- each batch: `plan` (an index), `device`, `method`, `ideal`, `model` (a hash of the device's
  noise), `circuits`; the `signal` that known error rates lead one to expect; `counts`, unless they
  are too many; under `noise=`, each circuit's `disturbances`, which bound the noise's effect
- each stage of a provider's job: the same, and an `order`
- last, once the call has finished: `result`: its `kind`, its `runs`, and the `cells` that say which
  run and which answer each estimate is; a sweep's `labels`; a normalised gradient's precision as
  `quotient`; a correlation's t and its list of delays as `delays`; a `stamp` with the date and the
  packages

Each of a result's `runs` has the index of its first `plan`, the `aim` to which it was topped up,
the shots, circuits and rounds that were spent `earlier` to size it, and whether it `had_pilots`. A
result counts only while no line follows it.

Each entry of `circuits` is `[left, right, basis, fold, shots, moments]`. The part before `shots` is
the circuit's *key*, which identifies it.

- `left`, `right`: for all pairs, the two branches. Else a row of the sum, such as a pair of start
  times, and a node
- `basis`: the measurement basis
- `fold`: the noise factor of `zne`. Where extrapolation doubles the steps, the step factor 2
  follows it. With `mitigate`, the step factor and a *variant* follow it: 1 + role + 4 × (opposite +
  2 × twirl). Roles 0 to 3 are the test and its references
- `moments`: a table with a column for each measured operator: the observables, and last the
  identity. With x a shot's value for that operator, its three rows are the means of x, of x², and
  of x times the identity's value. Empty with `mitigate`

The key `[-1, -1, 0, 1]` holds a statevector sum, and the keys `[-1, 0, 0, 1]` and `[-1, 1, 0, 1]`
are the readout calibrations. `counts` has, for each circuit, a list of `[outcomes, counts, physical
qubits]`.

An `order` records one job at a provider, so that a resumed run can fetch it. It has our `tag`, its
`rows` (the keys of its circuits), the `shots` of each row, and each row's `readers` (the physical
qubits that it measures).

An order is written before the job is sent, again with the provider's `id`, and last with its
results and the list of rows that were `lost`. `missing` lists rows that a call could not find; they
are lost if the next call cannot either. `layout` gives each wire's first physical qubit. On Braket
it ends with any other qubits that the route passes, and there and on IonQ only a job in native
gates has one. A tag is any unique text. With `mitigate` or `zne` on IBM or Braket, ours ends in
`-via-` and a hash of the route. Without that ending, the route is judged by `layout` and `readers`.
"""

import errno
import json
import os
import re
import sys
import zlib
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import asdict, dataclass, field, replace
from io import FileIO
from itertools import starmap, takewhile
from pathlib import Path
from typing import Any
from weakref import WeakSet

import numpy as np

from hybrid_lchs.algebra.paulis import masks
from hybrid_lchs.circuits.keyed import Key
from hybrid_lchs.common.errors import InputError, require_version
from hybrid_lchs.execution.ledger import Order, Source
from hybrid_lchs.execution.tally import Tally
from hybrid_lchs.experiment.experiment import Holder, Record
from hybrid_lchs.experiment.outcomes import Disturbance, Histogram, Outcome
from hybrid_lchs.storage.records import opened

FORMAT, VERSION = "hybrid_lchs.checkpoint", 6
_OPENING = json.dumps({"format": FORMAT})[:-1].encode()
_DELETE_IT = "Delete that line. Its circuits then run again, if they are still needed."
_OPEN_FILES: WeakSet[FileIO] = WeakSet()
_READ_ONLY = (errno.EACCES, errno.EPERM, errno.EROFS)
_UNSUPPORTED = (errno.ENOSYS, errno.EOPNOTSUPP, errno.EINVAL)


@dataclass
class Contents:
    """What the lines of a checkpoint hold, as far as they have been read.

    Attributes:
        header: the first line, which an empty file lacks.
        tallies: one for each round of each experiment, in the order in which they began.
        stages: how many of those were recorded together, by the number of the first.
        result: how the tallies make the call's result, if the last line says so.
        orphan: the number of the first line whose experiment's record is lost, unless a later
            stage made that record needless.
    """

    header: dict[str, Any] = field(default_factory=dict)
    tallies: list[Tally] = field(default_factory=list)
    stages: dict[int, int] = field(default_factory=dict)
    result: dict[str, Any] | None = None
    orphan: int | None = None

    def rounds_of(self, number: int) -> Tally:
        """Return the tally of this number, with the further rounds of the same circuits."""
        first = max(each for each in self.stages if each <= number)
        further = takewhile(Tally.is_further_round, self.tallies[first + self.stages[first] :])
        own = (each for each in further if each.record["round"]["place"] == number - first)
        return replace(self.tallies[number], others=tuple(own))

    def add(self, line: Mapping[str, Any], number: int, holder: Holder) -> None:
        """Take in the records, the outcomes or the result that one line holds."""
        if number > 1 and "format" in line:
            raise InputError(
                f"{holder.name} has a second run from line {number} on, as when two files are "
                "joined. Split it there."
            )
        self.result = line.get("result")
        if "plans" in line:
            self._pad(line.get("first", 0))
            self.stages[len(self.tallies)] = len(line["plans"])
            for sealed in line["plans"]:
                record = opened(sealed, holder, self.header["version"])
                self.tallies.append(Tally(record, stream=(self.header["seed"], len(self.tallies))))
            # A further round continues the experiments before it, and cannot replace a lost one.
            self.orphan = self.orphan if self.tallies[-1].is_further_round() else None
        elif "plan" in line:
            if line["plan"] >= len(self.tallies):
                # A pilot's record is not needed once a later stage holds what it found.
                self.orphan = self.orphan or number
                self._pad(line["plan"] + 1)
            source = Source(
                line["device"], line["method"], line["ideal"], line.get("model"), line.get("signal")
            )
            order = Order.restored(line["order"]) if "order" in line else None
            self.tallies[line["plan"]].ledger.add(_outcomes(line), source, order)

    def _pad(self, count: int) -> None:
        """Add empty tallies for the records of deleted lines, so later ones keep their numbers."""
        self.tallies += [Tally({}) for _ in range(count - len(self.tallies))]


class Checkpoint:
    """An open checkpoint file, which stays locked until it is closed.

    Nothing is written before `accept`, so a file that belongs to another run is left unchanged.
    A read-only file is accepted as long as no circuit is left to run.
    """

    def __init__(self, path: Any, may_write: bool = True) -> None:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"checkpoint is {path!r}; give the path of a file.")
        self.name = f"The checkpoint {os.fspath(path)}"
        self.holder = Holder(self.name, "give another path")
        self._path = Path(path).expanduser()
        try:
            self._file = _opened(self._path, may_write)
        except OSError as error:
            remedy = "Give a writable file in a folder that exists." if may_write else ""
            raise InputError(
                f"{self.name} cannot be opened: {error.strerror}. {remedy}".rstrip()
            ) from None
        self._intact = 0
        _OPEN_FILES.add(self._file)
        try:
            _lock(self._file)
        except OSError as error:
            self._file.close()
            if isinstance(error, BlockingIOError | PermissionError):
                raise InputError(
                    f"{self.name} is in use by another run. Wait, or give another path."
                ) from None
            raise InputError(
                f"{self.name} cannot be locked ({error.strerror}), as on some network mounts, so "
                "two runs could pay for the same circuits. Give a path on a local disk, and copy "
                "the file there first if it holds results."
            ) from None

    def close(self) -> None:
        self._file.close()

    def read(self) -> Contents:
        """Return what the file holds."""
        with open(self._file.fileno(), "rb", closefd=False) as reader:
            reader.seek(0)
            if not _OPENING.startswith(first := reader.read(len(_OPENING))):
                raise InputError(f"{self.name} is some other kind of file. Give another path.")
            if self._is_torn(first := first + reader.readline()):
                return Contents()
            version = re.match(rb', "version": (\d+)', first[len(_OPENING) :])
            require_version(self.name, version and int(version[1]), VERSION)
            contents = Contents(self._parse(first, 1))
            contents.add(contents.header, 1, self.holder)
            self._intact = len(first)
            for number, line in enumerate(reader, start=2):
                if not self._is_torn(line):
                    if line.strip():
                        contents.add(self._parse(line, number), number, self.holder)
                    self._intact += len(line)
        if contents.orphan is not None:
            raise InputError(
                f"{self.name} lacks the plan of line {contents.orphan}, so the results from there "
                "on cannot be used. Restore the line before it, or delete the rest of the file to "
                "run those circuits again."
            )
        return contents

    def accept(
        self, new_records: Sequence[Record], first: int, settings: Mapping[str, Any]
    ) -> None:
        """Drop any incomplete last line, and write the header or the records of new experiments.

        Call it once the file is known to be this run's. `first` is the first new record's number,
        and `settings` go into the header.
        """
        # A torn last line is a batch that was in flight.
        if self._file.writable() and self._intact < os.fstat(self._file.fileno()).st_size:
            self._file.truncate(self._intact)
        if not self._intact:
            self._write({"format": FORMAT, "version": VERSION, **settings, "plans": [*new_records]})
            _sync_folder(self._path.resolve().parent)
        elif new_records:
            self._write({"first": first, "plans": list(new_records)})

    def conclude(self, result: Mapping[str, Any]) -> None:
        """Write the line from which `load` makes the call's result, if the file may be written."""
        if self._file.writable():
            self._write({"result": result})

    def require_writable(self) -> None:
        """Refuse to go on with a run whose results could not be recorded."""
        if not self._file.writable():
            raise InputError(
                f"{self.name} may only be read, and this call has more circuits to run. Copy it to "
                "a file that you may write, and give that."
            )

    def append(
        self, number: int, outcomes: Mapping[Key, Outcome], source: Source, order: Order | None
    ) -> None:
        """Write one line with a batch's outcomes, and sync it to disk."""
        circuits = [
            [*key.stored, each.shots, each.moments.tolist()] for key, each in outcomes.items()
        ]
        line = {"plan": number, **asdict(source), "circuits": circuits}
        if any(each.histograms for each in outcomes.values()):
            line["counts"] = [
                [[h.outcomes.tolist(), h.amounts.tolist(), h.readers] for h in each.histograms]
                for each in outcomes.values()
            ]
        if any(each.disturbance for each in outcomes.values()):
            line["disturbances"] = [
                each.disturbance and each.disturbance.stored for each in outcomes.values()
            ]
        if order is not None:
            line["order"] = order.stored
        self._write(line)

    def _is_torn(self, line: bytes) -> bool:
        """Return whether a line is incomplete, because a run died while writing it.

        Lines that end in a carriage return alone are refused, since they would all read as one
        incomplete line and be dropped.
        """
        if (torn := not line.endswith(b"\n")) and b"\r" in line[:-1]:
            raise InputError(
                f"{self.name} has lines that end in a carriage return alone. Convert them to "
                "line feeds."
            )
        return torn

    def _parse(self, line: bytes, number: int) -> dict[str, Any]:
        try:
            fields = json.loads(line)
        except (ValueError, RecursionError):
            fields = None
        if isinstance(fields, dict) and fields.pop("crc", None) == _crc(fields):
            return fields
        raise InputError(
            f"{self.name} is damaged at line {number}. "
            + (_DELETE_IT if number > 1 else "Give another path.")
        )

    def _write(self, record: dict[str, Any]) -> None:
        self.require_writable()
        data = (json.dumps({**record, "crc": _crc(record)}) + "\n").encode()
        self._intact += len(data)
        while data:
            data = data[self._file.write(data) :]
        os.fsync(self._file.fileno())


def may_hold_results(path: Any) -> bool:
    """Return whether a checkpoint is worth opening before a call has anything to write into it."""
    return not isinstance(path, str | os.PathLike) or os.path.lexists(Path(path).expanduser())


def read_only(path: Any) -> tuple[str, Contents]:
    """Return the name by which messages know a checkpoint, and what it holds."""
    if isinstance(path, str | os.PathLike) and not Path(path).expanduser().is_file():
        raise InputError(f"There is no checkpoint {os.fspath(path)}. Give the path of one.")
    with closing(Checkpoint(path, may_write=False)) as checkpoint:
        return checkpoint.name, checkpoint.read()


def _opened(path: Path, may_write: bool) -> FileIO:
    """Open the file to append if that is wanted and allowed, and else to read."""
    try:
        return FileIO(path, "a+" if may_write else "r")
    except OSError as error:
        if may_write and error.errno in _READ_ONLY and path.is_file():
            return FileIO(path, "r")
        raise


def _outcomes(line: Mapping[str, Any]) -> dict[Key, Outcome]:
    rows = line["circuits"]
    counts = line.get("counts", [[]] * len(rows))
    bounds = [
        each and Disturbance.restored(each) for each in line.get("disturbances", [None] * len(rows))
    ]
    return {
        Key(*key): Outcome(shots, np.array(moments), tuple(starmap(_histogram, parts)), bound)
        for (*key, shots, moments), parts, bound in zip(rows, counts, bounds, strict=True)
    }


def _histogram(outcomes: list[int], amounts: list[float], readers: list[int]) -> Histogram:
    return Histogram(masks(outcomes, max(outcomes).bit_length()), np.array(amounts), tuple(readers))


def _crc(record: Mapping[str, Any]) -> int:
    return zlib.crc32(json.dumps(record, sort_keys=True).encode())


def _lock(file: FileIO) -> None:
    """Take the operating system's lock, which ends with the process, even on kill -9."""
    if sys.platform == "win32":
        import msvcrt

        file.seek(0)
        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(file, (fcntl.LOCK_EX if file.writable() else fcntl.LOCK_SH) | fcntl.LOCK_NB)


def _sync_folder(folder: Path) -> None:
    """Sync a folder to disk, so that the name of a new file in it survives a power cut."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
    except PermissionError:
        return  # Windows opens no folders.
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise
    finally:
        os.close(descriptor)


def _close_in_child() -> None:
    """Close all checkpoints in a forked worker, which would otherwise keep their locks."""
    for file in list(_OPEN_FILES):
        file.close()


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_close_in_child)
