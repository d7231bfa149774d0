"""A second record of how far a ledger had got, which shows when it has gone back.

It belongs to the party's key, as the masks do. So it also lists the masks that were used, whichever
ledger the party's file names.
"""

import os
from collections.abc import Mapping
from pathlib import Path

from bfi_flower.disclosure.journal import Entry, Journal
from bfi_flower.files import can_write_in


def default_witness(key: Path, ledger: Path) -> Path:
    """Beside the key, unless that is kept where nothing can be written."""
    beside_key = Path(f"{os.path.realpath(key)}.witness")
    if beside_key.exists() or can_write_in(beside_key.parent):
        return beside_key
    return Path(os.path.realpath(ledger)).with_name(beside_key.name)


class Witness(Journal):
    def last_seen(self, ledger: Path) -> Entry | None:
        """The ledger's number of `lines`, and the hash of its `head`, when it was last used."""
        names = set(self._names(ledger))
        return next((e for e in reversed(self.entries()) if names & set(e["ledger"])), None)

    def masks(self) -> dict[str, str]:
        """By digest, the rows under a site's pairwise masks; by request, an opening's study."""
        return {digest: rows for e in self.entries() for digest, rows in e["masks"].items()}

    def note(self, ledger: Path, entries: list[Entry], masks: Mapping[str, str]) -> None:
        """Under `locked`, and after the ledger is written, so that a crash leaves that ahead."""
        seen, known, head = self.last_seen(ledger), self.masks(), entries[-1]["hash"]
        if seen is None or seen["head"] != head:
            new = {digest: rows for digest, rows in masks.items() if digest not in known}
            names = self._names(ledger)
            self.append("seen", ledger=names, lines=len(entries), head=head, masks=new)

    def _names(self, ledger: Path) -> list[str]:
        """As written and as resolved; relative, so that a site's folder can be moved."""
        here, resolved = os.path.realpath(self.path.parent), os.path.realpath(ledger)
        written = os.path.join(os.path.realpath(ledger.parent), ledger.name)
        try:
            return sorted({os.path.relpath(path, here) for path in (written, resolved)})
        except ValueError:  # another drive, on Windows
            return sorted({written, resolved})
