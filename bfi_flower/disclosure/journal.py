"""An append-only, hash-chained file of JSON lines, safe against crashes and rival processes."""

import hashlib
import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from itertools import chain
from pathlib import Path
from typing import Any

from filelock import FileLock

from bfi_flower.errors import PrivacyError
from bfi_flower.files import explained, write_atomic

Entry = dict[str, Any]
_LAST_FIELD = re.compile(rb'"hash": "([0-9a-f]{64})"\}\s*$')


class DamageError(PrivacyError):
    """A line of a journal does not follow from the one before it."""

    code = "ledger_damaged"


class Journal:
    """It is read one line at a time, so its length does not matter for memory."""

    FORMAT = 1  # of the lines that it writes. It reads all up to this
    IF_DAMAGED = "Restore it from a backup."

    def __init__(self, path: Path) -> None:
        self.path = path

    @contextmanager
    def locked(self) -> Iterator[None]:
        """The system's lock, which ends with its process even when that is killed.

        It is the file's, by whichever symbolic link that is reached.
        """
        lock = FileLock(f"{os.path.realpath(self.path)}.lock", mode=0o600)
        with explained("lock", self.path):
            lock.acquire()
        try:
            yield
        finally:
            lock.release()

    def __iter__(self) -> Iterator[Entry]:
        for number, entry in enumerate(self.checked(), 1):
            if entry is None:
                raise DamageError(
                    f"{self.path} was changed or damaged at line {number}, so nothing is released. "
                    f"{self.IF_DAMAGED}"
                )
            if entry.get("format") not in range(1, self.FORMAT + 1):
                raise PrivacyError(
                    f"{self.path} needs a newer bfi-flower. Upgrade.", code="bad_setup"
                )
            yield entry

    def entries(self) -> list[Entry]:
        return list(self)

    def append(self, kind: str, **fields: Any) -> None:
        """Add a line, under `locked`. The file is replaced whole, so no line is ever half there."""
        head = ""
        for each in self:
            head = each["hash"]
        time = datetime.now(UTC).isoformat(timespec="seconds")
        entry = {"format": self.FORMAT, "kind": kind, "time": time, **fields}
        line = _line(entry, _hash(entry, head))
        write_atomic(self.path, chain(self._lines(), [line]), private=True)

    def damaged_lines(self) -> list[int]:
        return [number for number, entry in enumerate(self.checked(), 1) if entry is None]

    def drop_damaged_lines(self) -> Path:
        """Chain the whole lines anew, under `locked`. Returns a copy of the file as it was."""

        def chained() -> Iterator[bytes]:
            head = ""
            for entry in filter(None, self.checked()):
                head = _hash(entry, head)
                yield _line(entry, head)

        copy = Path(f"{self.path}.damaged-{datetime.now(UTC):%Y%m%d-%H%M%S}")
        write_atomic(copy, self._lines(), private=True)
        if any(self.checked()):
            write_atomic(self.path, chained(), private=True)
        else:
            with explained("remove", self.path):
                Path(os.path.realpath(self.path)).unlink()
        return copy

    def _lines(self) -> Iterator[bytes]:
        if self.path.exists():
            with explained("read", self.path), open(self.path, "rb") as file:
                for line in chain([file.readline()], file):  # an emptied file is a damaged line
                    yield line if line.endswith(b"\n") else line + b"\n"

    def checked(self) -> Iterator[Entry | None]:
        """Each line's entry, or None where it is damaged."""
        head = ""
        for line in self._lines():
            try:
                entry = json.loads(line)
                whole = entry["hash"] == _hash(entry, head)
            except (ValueError, KeyError, TypeError, RecursionError):
                whole = False
            if whole:
                head = entry["hash"]
            elif claimed := _LAST_FIELD.search(line[-100:]):
                head = claimed[1].decode()
            yield entry if whole else None


def _line(entry: Entry, digest: str) -> bytes:
    return json.dumps({**entry, "hash": digest}).encode() + b"\n"


def _hash(entry: Entry, head: str) -> str:
    content = json.dumps({key: entry[key] for key in entry if key != "hash"}, sort_keys=True)
    return hashlib.sha256((head + content).encode()).hexdigest()
