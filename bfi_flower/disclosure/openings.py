"""Which sites may stand in a sum, given those that a trustee opened (docs/methods/trustee.md)."""

import base64
import hashlib
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

from bfi_flower.channels.trustee.messages import MAX_OPENINGS, Opening, first_opening_needs
from bfi_flower.crypto.roster import Roster
from bfi_flower.disclosure.anchors import anchor_mark, has_unchecked_triples, is_second_anchor
from bfi_flower.disclosure.earlier_sums import EarlierSums, sums_in
from bfi_flower.disclosure.findings import Accepted, Finding, LedgerError
from bfi_flower.disclosure.history import History, KeptSum, Looked
from bfi_flower.disclosure.journal import DamageError, Entry
from bfi_flower.disclosure.witness import DAMAGE, WitnessedLedger
from bfi_flower.errors import PrivacyError
from bfi_flower.payload.reasons import SHUT
from bfi_flower.study.checks import MIN_MASKED_SITES
from bfi_flower.study.rounds import RoundStudy
from bfi_flower.study.study import Study
from bfi_flower.text import listing

MAX_REFUSALS = 10  # each tells the coordinator something of the counts


def check_batches(
    roster: Roster, batches: Sequence[Sequence[str]], earlier: Sequence[Sequence[str]]
) -> None:
    """`earlier` holds the sites of each earlier opening of this study."""
    sites = [site for batch in batches for site in batch]
    times = Counter([*sites, *(site for each in earlier for site in each)])
    if repeated := [site for site in dict.fromkeys(sites) if times[site] > 1]:
        raise PrivacyError(
            f"A site enters one sum a study, but the note of {listing(repeated)} is replayed: it "
            "stands twice, or in an earlier opening. Two sums that overlap could be subtracted. "
            "The coordinator must combine with the openings that it has.",
            code="replay",
        )
    if len(earlier) >= MAX_OPENINGS:
        raise PrivacyError(
            f"This study has had its {MAX_OPENINGS} openings. For further sites, start a new one.",
            code="openings",
        )
    if not earlier and len(sites) < (needed := first_opening_needs(roster)):
        raise PrivacyError(
            f"A first opening needs {needed} of the {len(roster.sites)} sites (min_sites), and "
            f"this has {len(sites)}. The roster must not be cut into small sums. Wait for more.",
            code="few_sites",
        )
    group_of = {site: k for k, group in enumerate(roster.groups) for site in group}
    groups = [{group_of[site] for site in batch} for batch in batches]
    if len(set().union(*groups)) != len(batches) or any(len(each) > 1 for each in groups):
        raise PrivacyError(
            "The request does not have one sum for each group of the roster that the trustee "
            "approved. Approve the study as the coordinator has it.",
            code="bad_request",
        )
    if (fewest := min(map(len, batches))) < MIN_MASKED_SITES:
        raise PrivacyError(
            f"A sum needs {MIN_MASKED_SITES} sites, and one has {fewest}. Wait for more.",
            code="few_sites",
        )


class Opened(NamedTuple):
    opening: Opening
    sealed: bytes
    without_rows: list[str]
    kept: list[KeptSum]


Opener = Callable[[History], Opened]


class Openings(WitnessedLedger):
    """The trustee's ledger. It knows a site by its first key, since a study can rename it."""

    FORMAT, PARTY, BULKY = 2, "trustee", ("opening",)

    def open(self, roster: Roster, request: bytes, opener: Opener) -> bytes:
        """The opening, on the record before anyone else sees it."""
        asked = hashlib.sha256(request).hexdigest()
        with self._witnessed():
            entries = self.outline()
            if asked not in _by_request(entries):
                self._add_opening(roster, asked, opener, entries)
            stored = next(e for e in self if e["kind"] == "opening" and e["request"] == asked)
            return base64.b64decode(stored["opening"])

    def findings(self, roster: Roster) -> list[Finding]:
        """What stands against this study: whatever is asked, at its last request, and foreseeably.

        An override accepts the first.
        """
        study = roster.study
        try:
            entries = self.outline()
            self._check_before_any_request(study, entries)
        except LedgerError as error:
            return [error.finding]
        own = (e for e in reversed(entries) if e.get("digest") == study.digest and "findings" in e)
        last = [Finding.from_json(each) for each in next(own, {"findings": []})["findings"]]
        foreseen = EarlierSums(roster, entries).foreseen()
        if has_unchecked_triples(study):
            foreseen += _second_anchor(roster, entries)
        return Accepted(entries).remaining([*last, *foreseen])

    def other_anchor(self, roster: Roster) -> bool:
        """Whether some of these sites stood in a sum at another anchor, unless that is accepted."""
        return bool(_second_anchor(roster, self.outline()))

    def _add_opening(
        self, roster: Roster, asked: str, opener: Opener, entries: list[Entry]
    ) -> None:
        study = roster.study
        self._check_before_any_request(study, entries)
        history = _history(roster, [e for e in entries if e.get("digest") == study.digest])
        history.earlier = earlier = EarlierSums(roster, entries)
        entry: Entry = {"study": study.name, "digest": study.digest, "request": asked}
        try:
            opening, sealed, without_rows, kept = opener(history)
        except PrivacyError as error:
            found = [error.finding] if isinstance(error, LedgerError) else []
            found += _second_anchor(roster, entries) if error.code == "second_anchor" else []
            if found or error.code in SHUT:
                looked_at = {key for each in history.looking for key in each["notes"]}
                pooled = [
                    each.to_json() for each in earlier.asked if each.names.keys() <= looked_at
                ]
                entry |= {"code": error.code, "pooled": pooled, "findings": _stored(found)}
                if not entry.items() <= _last_refusal(entries, study).items():
                    self.append("refusal", **entry)
            raise
        finally:
            if new := [each for each in history.looking if each not in history.looked]:
                self.append("look", digest=study.digest, sums=new)
        self.append(
            "opening",
            **entry,
            sums=[{s: roster.sites[s].first.fingerprint for s in x.notes} for x in opening.sums],
            without_rows=without_rows,
            pooled=[each.to_json() for each in earlier.released],
            findings=_stored(earlier.shut),
            anchor=None if isinstance(study, RoundStudy) else anchor_mark(study),  # it is blurred
            kept=kept,
            opening=base64.b64encode(sealed).decode(),
        )

    def _check_before_any_request(self, study: Study, entries: list[Entry]) -> None:
        kept = _by_request(entries)
        lost = {asked: x for asked, x in self.witness.masks().items() if asked not in kept}
        what = (
            f"{self.path} has lost openings that {self.witness.path} has seen, so sums that "
            "overlap could be opened. Restore its newest backup."
        )
        if study.digest in lost.values():
            raise DamageError(f"The ledger {what} Without it this study opens no more.")
        if unrecorded := lost.keys() - {asked for e in entries for asked in e.get("lost", ())}:
            text = f"{what} If there is none, an override records the loss."
            raise self.refusal(Finding(DAMAGE, frozenset(unrecorded), text, DamageError.code))

        # A refusal by the ledger tells that two sums differ, whichever study it comes from.
        refused = {
            e["request"]
            for e in entries
            if e["kind"] == "refusal"
            and (e["digest"] == study.digest or e["code"] == "ledger")
            and e["request"] not in kept
        } - Accepted(entries).items["refusals"]
        if len(refused) >= MAX_REFUSALS:
            text = (
                f"{len(refused)} different requests have been refused, and more could map out who "
                "has a rare patient."
            )
            raise self.refusal(Finding("refusals", frozenset(refused), text))

    def _used_once(self, entries: list[Entry]) -> dict[str, str]:
        return {asked: entry["digest"] for asked, entry in _by_request(entries).items()}


def _by_request(entries: list[Entry]) -> dict[str, Entry]:
    return {entry["request"]: entry for entry in entries if entry["kind"] == "opening"}


def _last_refusal(entries: list[Entry], study: Study) -> Entry:
    own = (e for e in reversed(entries) if e["kind"] == "refusal" and e["digest"] == study.digest)
    return next(own, {})


def _stored(findings: Sequence[Finding]) -> list[Entry]:
    return list({(x.kind, x.items): x.to_json() for x in findings}.values())


def _second_anchor(roster: Roster, entries: list[Entry]) -> list[Finding]:
    """Noise hides what the difference of two anchors would show."""
    mark, keys = anchor_mark(roster.study), {key.first.fingerprint for key in roster.sites.values()}
    others = [
        entry
        for entry in _by_request(entries).values()
        if is_second_anchor(mark, entry.get("anchor"))
        and any(keys & each.rows.keys() for each in sums_in(entry))
    ]
    if not (mark and others) or roster.study.privacy.noise:
        return []
    text = (
        f"the study {others[-1]['study']!r} had another anchor, and this one has no noise. The "
        "difference of the two could reveal the few patients with a rare pair or triple of levels."
    )
    pairs = frozenset(" ".join(sorted([mark["digest"], e["anchor"]["digest"]])) for e in others)
    return Accepted(entries).remaining([Finding("anchors", pairs, text)])


def _history(roster: Roster, entries: list[Entry]) -> History:
    """From the entries of one study."""
    openings = _by_request(entries).values()
    looked: list[Looked] = [x for e in entries if e["kind"] == "look" for x in e["sums"]]
    kept = [each for entry in openings for each in entry.get("kept", [])]
    return History([_names_in(roster, entry) for entry in openings], kept, looked)


def _names_in(roster: Roster, entry: Entry) -> list[str]:
    """The sites of an opening: by the names that they had, and by those that their keys have."""
    then = {site: key for each in entry["sums"] for site, key in each.items()}
    keys = set(then.values())
    return list(
        {*then, *(site for site, key in roster.sites.items() if key.first.fingerprint in keys)}
    )
