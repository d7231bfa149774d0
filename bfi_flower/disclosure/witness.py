"""The witness of a site's or a trustee's ledger, and the overrides that both ledgers share.

A witness is a second record of how far a ledger had got, which shows when it has gone back. It
belongs to the party's key, as the masks do. So it also lists the masks that were used, whichever
ledger the party's file names.
"""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from bfi_flower.disclosure.findings import Finding, LedgerError
from bfi_flower.disclosure.journal import DamageError, Entry, Journal
from bfi_flower.files import can_write_in
from bfi_flower.text import counted

DAMAGE = "damage"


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


class WitnessedLedger(Journal):
    PARTY = ""  # the command that overrides it
    BULKY: tuple[str, ...] = ()  # the fields that `outline` leaves out

    def __init__(self, path: Path, witness: Witness | None = None) -> None:
        super().__init__(path)
        self.witness = witness or Witness(Path(f"{path}.witness"))

    def outline(self) -> list[Entry]:
        """All entries without their bulky fields. Raises if ledger or witness is damaged."""
        try:
            self.witness.entries()
            return [self._outlined(entry) for entry in self]
        except DamageError:
            raise self.refusal(self._damage()) from None

    def refusal(self, finding: Finding) -> LedgerError:
        return LedgerError(finding, self.PARTY)

    def override(self, digest: str, finding: Finding | None, reason: str) -> None:
        """Accept this finding from now on. Without one, only the reason goes on the record."""
        with self._witnessed():
            if finding and finding.kind == DAMAGE:
                self._mend(reason)
            stored = finding.to_json() if finding else None
            self.append("override", digest=digest, finding=stored, reason=reason)

    def _outlined(self, entry: Entry) -> Entry:
        return {key: x for key, x in entry.items() if key not in self.BULKY}

    def _used_once(self, entries: list[Entry]) -> dict[str, str]:
        """What the witness must remember even if the ledger is lost. See `Witness.masks`."""
        raise NotImplementedError

    def _damage(self) -> Finding:
        found = [
            f"{each.path} was changed or damaged at line {lines[0]} ({counted(len(lines), 'line')} "
            "in all)"
            for each in (self, self.witness)
            if (lines := each.damaged_lines())
        ]
        text = (
            f"{' and '.join(found)}. Restore it from a backup. If there is none, an override keeps "
            "the whole lines and a copy of the file, and what the other lines held is forgotten."
        )
        return Finding(DAMAGE, frozenset(found), text, DamageError.code)

    def _mend(self, reason: str) -> None:
        """Drop the damaged lines, and record what is lost."""
        copies = [
            each.drop_damaged_lines().name for each in (self, self.witness) if each.damaged_lines()
        ]
        seen = self.witness.last_seen(self.path) or {}
        lines, head = seen.get("lines"), seen.get("head")
        lost = sorted(self.witness.masks().keys() - self._used_once(self.outline()).keys())
        self.append("loss", lines=lines, head=head, lost=lost, copies=copies, reason=reason)

    @contextmanager
    def _witnessed(self) -> Iterator[None]:
        """Hold both locks, and tell the witness if all went well."""
        with self.locked(), self.witness.locked():
            yield
            if entries := self.outline():
                self.witness.note(self.path, entries, self._used_once(entries))
