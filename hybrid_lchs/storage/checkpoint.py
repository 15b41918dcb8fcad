"""An append-only JSON Lines file of batches and orders. docs/files.md gives the format."""

import errno
import json
import os
import re
import sys
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from io import FileIO
from itertools import starmap
from pathlib import Path
from typing import Any
from weakref import WeakSet

import numpy as np

from hybrid_lchs.algebra.paulis import masks
from hybrid_lchs.circuits.hadamard import Key
from hybrid_lchs.common.errors import InputError, require_version
from hybrid_lchs.execution.job import Record
from hybrid_lchs.execution.tally import Histogram, Order, Outcome, Source, Tally

FORMAT, VERSION = "hybrid_lchs.checkpoint", 5
_OPENING = json.dumps({"format": FORMAT})[:-1].encode()
_DELETE_IT = "Delete that line. Its circuits then run again, if they are still needed."
_OPEN_FILES: WeakSet[FileIO] = WeakSet()
_READ_ONLY = (errno.EACCES, errno.EPERM, errno.EROFS)
_UNSUPPORTED = (errno.ENOSYS, errno.EOPNOTSUPP, errno.EINVAL)


class Checkpoint:
    """An open checkpoint file, which stays locked until it is closed.

    Nothing is written before `accept`, so a file that belongs to another run is left unchanged.
    A file that may only be read serves as long as its run lacks nothing.
    """

    def __init__(self, path: Any, may_write: bool = True) -> None:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"checkpoint is {path!r}; give the path of a file.")
        self.name = f"The checkpoint {os.fspath(path)}"
        self._path = Path(path).expanduser()
        try:
            self._file = _opened(self._path, may_write)
        except OSError as error:
            remedy = "Give a writable file in a folder that exists." if may_write else ""
            raise InputError(
                f"{self.name} cannot be opened: {error.strerror}. {remedy}".rstrip()
            ) from None
        self._intact = 0
        self._orphan: int | None = None
        """The first line whose plan is lost, unless a later plan has made it needless."""
        self.stages: dict[int, int] = {}
        """How many jobs were recorded together, by the number of the first."""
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

    def read(self, settings: Mapping[str, Any]) -> tuple[list[Tally], int | None]:
        """Return a tally for each stored job, and the devices' seed, or None for an empty file."""
        self._settings = settings
        with open(self._file.fileno(), "rb", closefd=False) as reader:
            reader.seek(0)
            if not _OPENING.startswith(first := reader.read(len(_OPENING))):
                raise InputError(f"{self.name} is some other kind of file. Give another path.")
            if self._is_torn(first := first + reader.readline()):
                return [], None
            header = self._header(first)
            tallies: list[Tally] = []
            self._restore(header, 1, tallies)
            self._intact = len(first)
            for number, line in enumerate(reader, start=2):
                if not self._is_torn(line):
                    if line.strip():
                        self._restore(self._parse(line, number), number, tallies)
                    self._intact += len(line)
        if self._orphan is not None:
            raise InputError(
                f"{self.name} lacks the plan of line {self._orphan}, so the results from there on "
                "cannot be used. Restore the line before it, or delete the rest of the file to run "
                "those circuits again."
            )
        return tallies, header["seed"]

    def accept(self, new_records: Sequence[Record], first: int, seed: int) -> None:
        """Drop any incomplete last line, and write the header or the records of new plans.

        Call it once the file is known to be this run's. `first` is the first new record's index.
        """
        # A torn last line is a batch that was in flight.
        if self._file.writable() and self._intact < os.fstat(self._file.fileno()).st_size:
            self._file.truncate(self._intact)
        if not self._intact:
            header = {"format": FORMAT, "version": VERSION, "seed": seed, **self._settings}
            self._write({**header, "plans": list(new_records)})
            _sync_folder(self._path.resolve().parent)
        elif new_records:
            self._write({"first": first, "plans": list(new_records)})

    def require_writable(self) -> None:
        """Refuse to go on with a run whose results could not be recorded."""
        if not self._file.writable():
            raise InputError(
                f"{self.name} may only be read, and this call has more circuits to run. Copy it to "
                "a file that you may write, and give that."
            )

    def append(
        self, job: int, outcomes: Mapping[Key, Outcome], source: Source, order: Order | None
    ) -> None:
        """Write one line with a batch's outcomes, and sync it to disk."""
        circuits = [
            [*key.stored, each.shots, each.moments.tolist()] for key, each in outcomes.items()
        ]
        line = {"plan": job, **asdict(source), "circuits": circuits}
        if any(each.histograms for each in outcomes.values()):
            line["counts"] = [
                [[h.outcomes.tolist(), h.amounts.tolist(), h.readers] for h in each.histograms]
                for each in outcomes.values()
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

    def _header(self, line: bytes) -> dict[str, Any]:
        version = re.match(rb', "version": (\d+)', line[len(_OPENING) :])
        require_version(self.name, version and int(version[1]), VERSION)
        header = self._parse(line, 1)
        for name, value in self._settings.items():
            if header[name] != value:
                raise InputError(
                    f"{self.name} belongs to a run that differs in its {name}. Repeat the "
                    "original call, or give another path."
                )
        return header

    def _restore(self, line: Mapping[str, Any], number: int, tallies: list[Tally]) -> None:
        """Add the plans or the outcomes of one parsed line to `tallies`."""
        if "plans" in line:
            _pad(tallies, line.get("first", 0))
            self.stages[len(tallies)] = len(line["plans"])
            tallies += map(Tally, line["plans"])
            # A further round continues the plans before it, and so cannot replace a lost one.
            self._orphan = self._orphan if tallies[-1].is_further_round() else None
            return
        if line["plan"] >= len(tallies):
            # A pilot's plan is not needed once a later stage holds what it found.
            self._orphan = self._orphan or number
            _pad(tallies, line["plan"] + 1)
        source = Source(
            line["device"], line["method"], line["ideal"], line.get("model"), line.get("signal")
        )
        order = Order.restored(line["order"]) if "order" in line else None
        tallies[line["plan"]].add(_outcomes(line), source, order)

    def _parse(self, line: bytes, number: int) -> dict[str, Any]:
        try:
            record = json.loads(line)
            if record.pop("crc") == _crc(record):
                return dict(record)
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
            pass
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


def _opened(path: Path, may_write: bool) -> FileIO:
    """Open the file to append if that is wanted and allowed, and else to read."""
    try:
        return FileIO(path, "a+" if may_write else "r")
    except OSError as error:
        if may_write and error.errno in _READ_ONLY and path.is_file():
            return FileIO(path, "r")
        raise


def _pad(tallies: list[Tally], count: int) -> None:
    """Add empty tallies for the plans of deleted lines, so that later ones keep their indices."""
    tallies += [Tally({}) for _ in range(count - len(tallies))]


def _outcomes(line: Mapping[str, Any]) -> dict[Key, Outcome]:
    rows = line["circuits"]
    counts = line.get("counts", [[]] * len(rows))
    return {
        Key(*key): Outcome(shots, np.array(moments), tuple(starmap(_histogram, parts)))
        for (*key, shots, moments), parts in zip(rows, counts, strict=True)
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
