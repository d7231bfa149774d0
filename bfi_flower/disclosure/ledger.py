"""What has left a site, and what may therefore not leave it now (docs/privacy.md)."""

import base64
import hashlib
import json
from collections.abc import Callable
from dataclasses import dataclass

from bfi_flower.crypto.roster import Roster
from bfi_flower.disclosure.fingerprint import Fingerprint
from bfi_flower.disclosure.journal import Entry, Journal
from bfi_flower.errors import DataError, PrivacyError
from bfi_flower.text import counted

_OVERRIDE = 'If that is acceptable, run `bfi-flower site approve` with --override "the reason".'


@dataclass(frozen=True)
class Release:
    """What a site is about to send, as far as the ledger is concerned."""

    roster: Roster
    sender: str  # the site's name and key
    rows: Fingerprint
    min_rows: int

    @property
    def sums(self) -> dict[str, str | None] | None:
        """In masked mode, who stands in the sum, and in which groups."""
        if not self.roster.study.masked:
            return None
        keys = self.roster.sites
        groups = sorted(sorted(keys[site].line() for site in cell) for cell in self.roster.cells)
        everyone = sorted(key.line() for key in keys.values())
        return {"roster": _hash(everyone), "groups": _hash(groups) if len(groups) > 1 else None}


class Ledger(Journal):
    def release(self, release: Release, make_payload: Callable[[], bytes]) -> bytes:
        """The payload, on the record before anyone else sees it."""
        with self.locked():
            if stored := self.review(release):
                return stored
            payload, study = make_payload(), release.roster.study
            self.append(
                "release",
                study=study.name,
                digest=study.digest,
                sender=release.sender,
                sums=release.sums,
                rows=release.rows.to_json(),
                payload=base64.b64encode(payload).decode(),
            )
            return payload

    def override(self, release: Release, reason: str) -> None:
        """Let this study go out on these rows, and on no others."""
        with self.locked():
            digest = release.roster.study.digest
            self.append("override", digest=digest, rows=release.rows.exact, reason=reason)

    def confirm_sent(self, digest: str, rows: Fingerprint) -> None:
        releases = (entry for entry in self.entries() if entry["kind"] == "release")
        if (digest, rows.exact) not in {(e["digest"], e["rows"]["exact"]) for e in releases}:
            raise DataError(
                "The ledger has no release of this study on these rows. Use the export that the "
                "site answered with."
            )

    def review(self, release: Release) -> bytes | None:
        """The stored payload if this was sent before, None if it may be sent, or a PrivacyError."""
        entries, study = self.entries(), release.roster.study
        releases = [entry for entry in entries if entry["kind"] == "release"]
        repeats = [entry for entry in releases if entry["digest"] == study.digest]
        for entry in repeats:
            if (entry["rows"]["exact"], entry["sender"]) == (release.rows.exact, release.sender):
                return base64.b64decode(entry["payload"])
        if repeats and study.pairwise:
            raise PrivacyError(
                f"This masked study was answered on {repeats[0]['time']} with other data, and its "
                "mask cannot be used twice. Restore that export, or ask for a new study.",
                code="ledger",
            )
        allowed = ("override", study.digest, release.rows.exact)
        if not any((entry["kind"], entry["digest"], entry["rows"]) == allowed for entry in entries):
            for entry in releases:
                _check_against(release, entry)
        return None


def _check_against(release: Release, entry: Entry) -> None:
    rows = Fingerprint.from_json(entry["rows"])
    apart = release.rows.rows_apart(rows, release.min_rows)
    earlier = f"the release of {entry['time']} (study {entry['study']!r})"
    if 0 < apart < release.min_rows:
        raise PrivacyError(
            f"The ledger refuses: these rows differ from {earlier} by {counted(apart, 'row')}, "
            f"which the two together would reveal. {_OVERRIDE}",
            code="ledger",
        )
    now, then = release.sums, entry["sums"]
    if now and then and apart == 0 and rows.columns.keys() & release.rows.columns.keys():
        regrouped = now["groups"] and then["groups"] and now["groups"] != then["groups"]
        if now["roster"] != then["roster"] or regrouped:
            raise PrivacyError(
                f"The ledger refuses: {earlier} was masked among other sites, and the difference "
                f"of the two sums could reveal one site. {_OVERRIDE}",
                code="ledger",
            )


def _hash(value: object) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()
