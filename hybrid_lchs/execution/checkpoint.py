"""An append-only JSON Lines file of finished batches. docs/files.md gives the format."""

import json
import os
import re
import sys
import zlib
from collections.abc import Mapping, Sequence
from io import FileIO
from pathlib import Path
from typing import Any
from weakref import WeakSet

import numpy as np

from hybrid_lchs.circuits.hadamard import Key
from hybrid_lchs.errors import InputError, require_version
from hybrid_lchs.execution.tally import Outcome, Source, Tally
from hybrid_lchs.planning.plan import Plan

FORMAT, VERSION = "hybrid_lchs.checkpoint", 2
_OPENING = json.dumps({"format": FORMAT})[:-1].encode()
_OPEN_FILES: WeakSet[FileIO] = WeakSet()


class Checkpoint:
    """Holds the file's lock until it is closed. Nothing is written before `start` accepts it."""

    def __init__(self, path: Any) -> None:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"checkpoint is {path!r}; give the path of a file.")
        self._name = f"The checkpoint {os.fspath(path)}"
        try:
            self._file = FileIO(Path(path).expanduser(), "a+")
        except OSError as error:
            raise InputError(
                f"{self._name} cannot be opened: {error.strerror}. Give a writable file in a "
                "folder that exists."
            ) from None
        _OPEN_FILES.add(self._file)
        if not _lock(self._file):
            self._file.close()
            raise InputError(f"{self._name} is in use by another run. Wait, or give another path.")

    def close(self) -> None:
        self._file.close()

    def start(
        self, plans: Sequence[Plan], seed: int, seeded: bool, settings: Mapping[str, Any]
    ) -> tuple[list[Plan], list[Tally], int]:
        """The plans with the file's draws, what the file holds of them, and the devices' seed."""
        with open(self._file.fileno(), "rb", closefd=False) as reader:
            reader.seek(0)
            if not _OPENING.startswith(first := reader.read(len(_OPENING))):
                raise InputError(f"{self._name} is some other kind of file. Give another path.")
            if not (first := first + reader.readline()).endswith(b"\n"):
                self._file.truncate(0)
                header = {"format": FORMAT, "version": VERSION, "seed": seed, **settings}
                self._write({**header, "plans": [plan._record for plan in plans]})
                return list(plans), [Tally(plan) for plan in plans], seed
            header = self._header(first, len(plans), settings)
            plans = [
                plan._as_recorded(entry, self._name, "give another path")
                for plan, entry in zip(plans, header["plans"], strict=True)
            ]
            tallies, intact = [Tally(plan) for plan in plans], len(first)
            for number, line in enumerate(reader, start=2):
                if line.endswith(b"\n"):
                    if line.strip():
                        _restore(self._parse(line, number), tallies)
                    intact += len(line)
        # A torn last line is a batch that was in flight.
        if intact < os.fstat(self._file.fileno()).st_size:
            self._file.truncate(intact)
        return list(plans), tallies, seed if seeded else header["seed"]

    def append(self, plan: int, outcomes: Mapping[Key, Outcome], source: Source) -> None:
        circuits = [[*key, shots, moments.tolist()] for key, (shots, moments) in outcomes.items()]
        self._write({"plan": plan, **source._asdict(), "circuits": circuits})

    def _header(self, line: bytes, plans: int, settings: Mapping[str, Any]) -> dict[str, Any]:
        version = re.match(rb', "version": (\d+)', line[len(_OPENING) :])
        require_version(self._name, version and int(version[1]), VERSION)
        header = self._parse(line, 1)
        header["times"] = len(header["plans"])
        for name, value in {"times": plans, **settings}.items():
            if header[name] != value:
                raise InputError(
                    f"{self._name} belongs to a run that differs in its {name}. Repeat the "
                    "original call, or give another path."
                )
        return header

    def _parse(self, line: bytes, number: int) -> dict[str, Any]:
        try:
            record = json.loads(line)
            if record.pop("crc") == _crc(record):
                return dict(record)
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
            pass
        raise InputError(
            f"{self._name} is damaged at line {number}. "
            + ("Delete that line to run its batch again." if number > 1 else "Give another path.")
        )

    def _write(self, record: dict[str, Any]) -> None:
        data = (json.dumps({**record, "crc": _crc(record)}) + "\n").encode()
        while data:
            data = data[self._file.write(data) :]
        os.fsync(self._file.fileno())


def _restore(record: Mapping[str, Any], tallies: Sequence[Tally]) -> None:
    outcomes = {Key(*row[:4]): Outcome(row[4], np.array(row[5])) for row in record["circuits"]}
    tallies[record["plan"]]._add(outcomes, Source(*(record[name] for name in Source._fields)))


def _crc(record: Mapping[str, Any]) -> int:
    return zlib.crc32(json.dumps(record, sort_keys=True).encode())


def _lock(file: FileIO) -> bool:
    """Take the operating system's lock, which ends with the process, even on kill -9."""
    try:
        if sys.platform == "win32":
            import msvcrt

            file.seek(0)
            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    return True


def _close_in_child() -> None:
    """A forked worker would otherwise keep the lock after its parent has died."""
    for file in list(_OPEN_FILES):
        file.close()


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_close_in_child)
