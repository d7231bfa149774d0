"""A site's ledger: what has left, what has failed, and what may therefore not leave now."""

import base64
from collections.abc import Callable, Iterator

from bfi_flower.disclosure.anchors import anchor_mark
from bfi_flower.disclosure.conflicts import Comparison, Label, Release, exact_of
from bfi_flower.disclosure.findings import Accepted, Finding
from bfi_flower.disclosure.fingerprint import Fingerprint
from bfi_flower.disclosure.journal import DamageError, Entry
from bfi_flower.disclosure.same_rows import same_rows
from bfi_flower.disclosure.witness import DAMAGE, WitnessedLedger
from bfi_flower.errors import DataError, PrivacyError
from bfi_flower.study.study import Study
from bfi_flower.study.views import TOP
from bfi_flower.text import counted, listing

MAX_FAILURES = 3  # each can answer one question about a patient


class Ledger(WitnessedLedger):
    FORMAT, PARTY = 3, "site"
    BULKY = ("rows", "more_rows", "groups", "payload")

    def release(self, release: Release, make_payload: Callable[[], bytes]) -> bytes:
        """The payload, on the record before anyone else sees it."""
        with self._witnessed():
            if stored := self.stored(release):
                return stored
            labels = self.permit(release)
            payload, study = make_payload(), release.roster.study
            self.append(
                "release",
                study=study.name,
                digest=study.digest,
                sender=release.sender,
                sums=release.sums,
                pool=release.pool,
                choices=release.choices,
                plan=release.plan,
                approved=release.approved,
                unguarded=release.unguarded,
                by=study.describe.by,
                anchor=anchor_mark(study),
                rows=release.rows.to_json(),
                more_rows={name: rows.to_json() for name, rows in release.more_rows.items()},
                groups={name: rows.to_json() for name, rows in release.groups.items()},
                unsent=sorted(release.unsent),
                hidden=sorted(release.hidden),
                labels=labels,
                payload=base64.b64encode(payload).decode(),
            )
            return payload

    def stored(self, release: Release) -> bytes | None:
        """The payload that answered this study before, on these rows.

        Where a failure kept something out of it, it serves only while that failure lasts. An empty
        share is always replaced by the last payload, since new bytes would show a change.
        """
        self.whole_outline()
        payload, is_identical = None, False
        for entry in self._releases(release.roster.study.digest):
            if entry["sender"] != release.sender or is_identical:
                continue
            if TOP in release.hidden:
                payload = entry["payload"]
            elif set(entry.get("hidden", ())) <= release.hidden and release.has_rows_of(entry):
                payload, is_identical = entry["payload"], exact_of(entry) == release.exact
        return base64.b64decode(payload) if payload else None

    def permit(self, release: Release) -> dict[str, Label]:
        """The label of each set of patients if the release may leave, or else a PrivacyError."""
        entries, digest = self.whole_outline(), release.roster.study.digest
        used = self.witness.masks().get(digest, release.exact)
        if digest in self._used_once(entries) or used != release.exact:
            raise PrivacyError(
                "This masked study was answered before with other data, and its mask cannot be "
                "used twice. Restore that export, or ask the coordinator to give the study a new "
                "name.",
                code="answered",
            )
        accepted, comparison = Accepted(entries), Comparison(release, self._releases())
        findings = [*self._answered(release), *comparison.findings(accepted.items["rows"])]
        # Before format 3 an override covered one study on one set of rows.
        overridden = {(e["digest"], e["exact"]) for e in entries if e["kind"] == "override"}
        if (digest, release.exact) not in overridden:
            for finding in accepted.remaining(findings):
                raise self.refusal(finding)
        return comparison.labels()

    def record_failure(self, study: Study, code: str, *, hidden: bool, counts: bool) -> None:
        """`hidden` is a failure that the coordinator is not told of. A repeat adds no line."""
        failure = {"digest": study.digest, "code": code, "hidden": hidden, "counts": counts}
        with self._witnessed():
            if not any(failure.items() <= entry.items() for entry in self.whole_outline()):
                self.append("failure", study=study.name, **failure)

    def check_failures(self, study: Study, *, hiding: frozenset[str] = frozenset()) -> None:
        """Refuse after a run of other studies that failed, and were never answered after all.

        An open refusal would give hidden failures away. So those count only for `hiding`: the
        small sets of patients, for which the refusal is hidden in its turn.
        """
        entries, failed = self.whole_outline(), dict[str, str]()
        for entry in entries:
            if entry["kind"] == "release" and not entry.get("hidden"):
                failed.pop(entry["digest"], None)
            elif entry.get("counts") and (hiding or not entry["hidden"]):
                failed[entry["digest"]] = f"{entry['study']!r} ({entry['code']})"
        for digest in (study.digest, *Accepted(entries).items["failures"]):
            failed.pop(digest, None)
        if len(failed) >= MAX_FAILURES:
            text = (
                f"{len(failed)} studies have failed here: {listing(failed.values())}. A run of "
                "failures can be a way to ask about one patient, as with a range that narrows from "
                "study to study. Look at what they differ in before you answer more."
            )
            raise self.refusal(Finding("failures", frozenset(failed), text, "failures", hiding))

    def confirm_sent(self, digest: str, rows: Fingerprint) -> None:
        sent = (e["rows"] for e in self._releases(digest) if TOP not in e.get("hidden", ()))
        if not any(same_rows(rows, Fingerprint.from_json(each)) for each in sent):
            raise DataError(
                "The ledger has no release of this study on these rows. Use the export that the "
                "site answered with."
            )

    def whole_outline(self) -> list[Entry]:
        """`outline`, unless the ledger has lost lines."""
        try:
            seen = self.witness.last_seen(self.path)  # first, since a rival writes the ledger first
        except DamageError:
            seen = None  # `outline` reports it
        entries = self.outline()
        if seen and (
            len(entries) < seen["lines"] or entries[seen["lines"] - 1]["hash"] != seen["head"]
        ):
            text = (
                f"{self.path} has gone back: it lacks some of the {counted(seen['lines'], 'line')} "
                f"that it had on {seen['time']}. It was deleted, or restored from an old backup. "
                "Restore the newest copy. If there is none, an override records the loss, and the "
                "lost releases are no longer compared."
            )
            raise self.refusal(Finding(DAMAGE, frozenset([seen["head"]]), text, DamageError.code))
        return entries

    def _answered(self, release: Release) -> Iterator[Finding]:
        """A trustee lets a site into one sum a study, so a second answer would be for nothing."""
        study = release.roster.study
        applies = study.has_trustee and TOP not in release.hidden
        for entry in self._releases(study.digest) if applies else ():
            if entry.get("hidden") or release.has_rows_of(entry):
                continue
            text = (
                f"this study was answered on {entry['time']} from another export, and a site "
                "enters one sum a study. Ask the coordinator to give the study a new name. A "
                "second answer is of use only if the trustee has not opened the first."
            )
            yield Finding("answers", frozenset([study.digest + release.exact]), text, "answered")

    def _releases(self, digest: str | None = None) -> Iterator[Entry]:
        return (e for e in self if e["kind"] == "release" and digest in (None, e["digest"]))

    def _outlined(self, entry: Entry) -> Entry:
        exact = exact_of(entry) if entry["kind"] == "release" else entry.get("rows")
        return {**super()._outlined(entry), "exact": exact}

    def _used_once(self, entries: list[Entry]) -> dict[str, str]:
        return {e["digest"]: e["exact"] for e in entries if "roster" in (e.get("sums") or ())}
