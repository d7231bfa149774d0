"""An append-only, hash-chained file of JSON lines, safe against crashes and rival processes."""

import hashlib
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from filelock import FileLock

from bfi_flower.errors import PrivacyError
from bfi_flower.files import explained, write_atomic

Entry = dict[str, Any]


class Journal:
    FORMAT = 1  # of the lines that it writes. It reads all up to this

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

    def entries(self) -> list[Entry]:
        if not self.path.exists():
            return []
        with explained("read", self.path):
            lines = self.path.read_bytes().splitlines()
        entries: list[Entry] = []
        for number, line in enumerate(lines or [b""], 1):
            try:
                entry = json.loads(line)
                whole = entry["hash"] == _hash(entry, entries)
            except (ValueError, KeyError, TypeError, RecursionError):
                whole = False
            if not whole:
                raise PrivacyError(
                    f"{self.path} was changed or damaged at line {number}, so nothing is released. "
                    "Restore it from a backup.",
                    code="ledger",
                )
            if entry.get("format") not in range(1, self.FORMAT + 1):
                raise PrivacyError(f"{self.path} needs a newer bfi-flower. Upgrade.", code="ledger")
            entries.append(entry)
        return entries

    def append(self, kind: str, **fields: Any) -> None:
        """Add a line, under `locked`. The file is replaced whole, so no line is ever half there."""
        entries = self.entries()
        time = datetime.now(UTC).isoformat(timespec="seconds")
        entry = {"format": self.FORMAT, "kind": kind, "time": time, **fields}
        entries.append({**entry, "hash": _hash(entry, entries)})
        write_atomic(self.path, "".join(json.dumps(each) + "\n" for each in entries), private=True)


def _hash(entry: Entry, before: list[Entry]) -> str:
    content = json.dumps({key: entry[key] for key in entry if key != "hash"}, sort_keys=True)
    return hashlib.sha256(((before[-1]["hash"] if before else "") + content).encode()).hexdigest()
