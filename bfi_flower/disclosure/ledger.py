"""What has left a site, and what may therefore not leave it now (docs/privacy.md)."""

import base64
import hashlib
import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path
from typing import Any

from bfi_flower.crypto.roster import Roster
from bfi_flower.disclosure.anchors import anchor_mark, is_second_anchor
from bfi_flower.disclosure.fingerprint import Fingerprint
from bfi_flower.disclosure.journal import Entry, Journal
from bfi_flower.disclosure.overlap import Relation, overlap
from bfi_flower.disclosure.same_rows import same_rows
from bfi_flower.disclosure.witness import Witness
from bfi_flower.errors import DataError, PrivacyError
from bfi_flower.text import counted

_OVERRIDE = 'run `bfi-flower site approve` with --override "the reason".'
Sums = dict[str, str | None]


@dataclass(frozen=True)
class Release:
    """What a site is about to send, as far as the ledger is concerned."""

    roster: Roster
    sender: str  # the site's name and key
    rows: Fingerprint
    min_rows: int
    more_rows: Mapping[str, Fingerprint] = field(default_factory=dict)  # by a name for messages
    has_rare_pair: bool = False  # of levels, in a follow-up whose rules this site holds itself

    @property
    def exact(self) -> str:
        """Equal only where all sets of rows are."""
        return _exact(self.rows.exact, {name: x.exact for name, x in self.more_rows.items()})

    @property
    def plan(self) -> str:
        """Equal where the rules withhold the same models of the same rows."""
        study = self.roster.study
        settings = {**study.settings(), "describe": study.describe.by}
        return _hash({key: x for key, x in settings.items() if key not in ("name", "sites")})

    @property
    def sums(self) -> Sums | None:
        """Under masks, what settles the sum: a trustee, or who stands in it and in which groups."""
        study = self.roster.study
        if study.has_trustee:
            return {"trustee": _hash(self.roster.trustee.first.line())}
        if not study.pairwise:
            return None
        keys = {site: key.first for site, key in self.roster.sites.items()}
        groups = sorted(sorted(keys[site].line() for site in cell) for cell in self.roster.cells)
        everyone = sorted(key.line() for key in keys.values())
        return {"roster": _hash(everyone), "groups": _hash(groups) if len(groups) > 1 else None}


class Ledger(Journal):
    FORMAT = 2

    def __init__(self, path: Path, witness: Witness | None = None) -> None:
        super().__init__(path)
        self.witness = witness or Witness(Path(f"{path}.witness"))

    def release(self, release: Release, make_payload: Callable[[], bytes]) -> bytes:
        """The payload, on the record before anyone else sees it."""
        with self._witnessed():
            if stored := self.review(release):
                return stored
            payload, study = make_payload(), release.roster.study
            self.append(
                "release",
                study=study.name,
                digest=study.digest,
                sender=release.sender,
                sums=release.sums,
                plan=release.plan,
                anchor=anchor_mark(study),
                rows=release.rows.to_json(),
                more_rows={name: rows.to_json() for name, rows in release.more_rows.items()},
                payload=base64.b64encode(payload).decode(),
            )
            return payload

    def override(self, release: Release, reason: str) -> None:
        """Let this study go out on these rows and no others, and accept a ledger's lost lines."""
        with self._witnessed():
            seen = self.witness.last_seen(self.path)
            if seen and _has_gone_back(self.entries(), seen):
                self.append("loss", lines=seen["lines"], head=seen["head"], reason=reason)
            digest = release.roster.study.digest
            self.append("override", digest=digest, rows=release.exact, reason=reason)

    def confirm_sent(self, digest: str, rows: Fingerprint) -> None:
        sent = (e["rows"] for e in _releases(self.entries()) if e["digest"] == digest)
        if not any(same_rows(rows, Fingerprint.from_json(each)) for each in sent):
            raise DataError(
                "The ledger has no release of this study on these rows. Use the export that the "
                "site answered with."
            )

    def review(self, release: Release) -> bytes | None:
        """The stored payload if this was sent before, None if it may be sent, or a PrivacyError."""
        entries, study = self._whole_entries(), release.roster.study
        releases = _releases(entries)
        sent = [e for e in releases if (e["digest"], e["sender"]) == (study.digest, release.sender)]
        for entry in sorted(sent, key=lambda e: _exact_of(e) != release.exact):
            if _has_same_rows(release, entry):
                return base64.b64decode(entry["payload"])
        used = self.witness.masks().get(study.digest, release.exact)
        if study.digest in _masks(entries) or used != release.exact:
            raise PrivacyError(
                "This masked study was answered before with other data, and its mask cannot be "
                "used twice. Restore that export, or ask for a new study.",
                code="ledger",
            )
        overrides = {(e["digest"], e["rows"]) for e in entries if e["kind"] == "override"}
        if (study.digest, release.exact) not in overrides:
            for entry in releases:
                _check_against(release, entry)
        return None

    def _whole_entries(self) -> list[Entry]:
        seen = self.witness.last_seen(self.path)  # first, since a rival writes the ledger first
        entries = self.entries()
        if seen and _has_gone_back(entries, seen):
            raise PrivacyError(
                f"The ledger {self.path} has gone back: it lacks some of the "
                f"{counted(seen['lines'], 'line')} that it had on {seen['time']}. It was deleted, "
                "or restored from an old backup. Restore the newest copy. If there is none, "
                f"{_OVERRIDE}",
                code="ledger",
            )
        return entries

    @contextmanager
    def _witnessed(self) -> Iterator[None]:
        """Hold both locks, and tell the witness if all went well."""
        with self.locked(), self.witness.locked():
            yield
            entries = self.entries()
            self.witness.note(self.path, entries, _masks(entries))


def _has_gone_back(entries: list[Entry], seen: Entry) -> bool:
    return len(entries) < seen["lines"] or entries[seen["lines"] - 1]["hash"] != seen["head"]


def _releases(entries: list[Entry]) -> list[Entry]:
    return [entry for entry in entries if entry["kind"] == "release"]


def _masks(entries: list[Entry]) -> dict[str, str]:
    pairwise = (entry for entry in _releases(entries) if "roster" in (entry["sums"] or ()))
    return {entry["digest"]: _exact_of(entry) for entry in pairwise}


def _has_same_rows(release: Release, entry: Entry) -> bool:
    today = {"": release.rows, **release.more_rows}
    stored = {"": entry["rows"], **entry.get("more_rows", {})}
    return today.keys() == stored.keys() and all(
        same_rows(rows, Fingerprint.from_json(stored[name])) for name, rows in today.items()
    )


def _check_against(release: Release, entry: Entry) -> None:
    stored = {"": entry["rows"], **entry.get("more_rows", {})}
    before = {name: Fingerprint.from_json(rows) for name, rows in stored.items()}
    today = {"": release.rows, **release.more_rows}
    # A plan's own rules judge its main rows against its other sets. Two other sets are another
    # matter: a first plan may have withheld the one, and a second the other.
    same_main = overlap(today[""], before[""], release.min_rows).relation is Relation.SAME
    same_plan = entry.get("plan") == release.plan and _has_same_rows(release, entry)
    for (name, now), (old_name, then) in product(today.items(), before.items()):
        if (name or old_name) and (same_plan if name and old_name else same_main):
            continue
        these = f"the rows of {name}" if name else "these rows"
        earlier = f"the release of {entry['time']} (study {entry['study']!r})"
        earlier = f"{old_name} in {earlier}" if old_name else earlier
        found = overlap(now, then, release.min_rows)
        if found.relation is Relation.NEAR:
            raise _refusal(
                f"{these} differ from {earlier} by {counted(found.rows, 'row')}, which the two "
                "together would reveal. If that is acceptable,"
            )
        if found.relation is Relation.UNKNOWN:
            raise _refusal(
                f"it cannot tell how far {these} overlap with {earlier}. If they are the same but "
                'for a few patients, the two together would reveal those. With id = "COLUMN" in '
                "the site file, later releases are compared exactly. If you know that this one is "
                "safe,"
            )
        shares_columns = now.columns.keys() & then.columns.keys()
        how = _other_sum(release.sums, entry["sums"])
        if found.relation is Relation.SAME and shares_columns and how:
            raise _refusal(
                f"{earlier} was masked {how}, and the difference of the two sums could reveal "
                "one site. If that is acceptable,"
            )
        could_isolate = found.relation is Relation.SAME and release.has_rare_pair
        if could_isolate and is_second_anchor(
            anchor_mark(release.roster.study), entry.get("anchor")
        ):
            raise _refusal(
                f"{earlier} had another anchor, and the difference of the two could reveal the "
                "few patients who have a rare pair of levels. If that is acceptable,"
            )


def _other_sum(now: Sums | None, then: Sums | None) -> str | None:
    """How the same rows stood in another sum before, if they did."""
    if not now or not then:
        return None
    if now.get("trustee") != then.get("trustee"):
        if "trustee" not in then:
            return "without a trustee"
        return "under another trustee" if "trustee" in now else "under a trustee"
    regrouped = now.get("groups") and then.get("groups") and now["groups"] != then["groups"]
    return "among other sites" if regrouped or now.get("roster") != then.get("roster") else None


def _refusal(why: str) -> PrivacyError:
    return PrivacyError(f"The ledger refuses: {why} {_OVERRIDE}", code="ledger")


def _exact_of(entry: Entry) -> str:
    more = {name: rows["exact"] for name, rows in entry.get("more_rows", {}).items()}
    return _exact(entry["rows"]["exact"], more)


def _exact(rows: str, more_rows: Mapping[str, str]) -> str:
    return _hash([rows, sorted(more_rows.items())]) if more_rows else rows


def _hash(value: Any) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()
