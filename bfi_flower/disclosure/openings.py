"""Which sites may stand in a sum, given the sums that a trustee has opened (docs/trustee.md)."""

import base64
import hashlib
from collections import Counter
from collections.abc import Callable, Sequence
from math import ceil
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bfi_flower.channels.trustee.messages import Opening
from bfi_flower.crypto.roster import Roster
from bfi_flower.disclosure.anchors import anchor_mark, is_second_anchor
from bfi_flower.disclosure.history import History, KeptSum, Looked
from bfi_flower.disclosure.journal import Entry, Journal
from bfi_flower.disclosure.witness import Witness
from bfi_flower.errors import PrivacyError
from bfi_flower.payload.reasons import SHUT
from bfi_flower.study.checks import MIN_MASKED_SITES
from bfi_flower.text import counted, listing

MAX_OPENINGS = 3
MAX_REFUSALS = 10  # each tells the coordinator something of the counts
_OVERRIDE = 'If that is acceptable, run `bfi-flower trustee approve` with --override "the reason".'


def first_opening_needs(roster: Roster) -> int:
    return max(MIN_MASKED_SITES, roster.study.min_sites or ceil(len(roster.sites) / 2))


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
    cell_of = {site: k for k, cell in enumerate(roster.cells) for site in cell}
    cells = [{cell_of[site] for site in batch} for batch in batches]
    if len(set().union(*cells)) != len(batches) or any(len(each) > 1 for each in cells):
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


class Openings(Journal):
    """The trustee's ledger. It knows a site by its key, since a study can rename it."""

    def __init__(self, path: Path, witness: Witness) -> None:
        super().__init__(path)
        self.witness = witness

    def open(self, roster: Roster, request: bytes, opener: Opener) -> bytes:
        """The opening, on the record before anyone else sees it."""
        asked = hashlib.sha256(request).hexdigest()
        with self.locked(), self.witness.locked():
            if asked not in _by_request(self.entries()):
                self._add_opening(roster, asked, opener)
            entries = self.entries()
            openings = _by_request(entries)
            self.witness.note(self.path, entries, {k: e["digest"] for k, e in openings.items()})
            return base64.b64decode(openings[asked]["opening"])

    def _add_opening(self, roster: Roster, asked: str, opener: Opener) -> None:
        study, entries = roster.study, self.entries()
        own = [entry for entry in entries if entry["digest"] == study.digest]
        overridden = any(entry["kind"] == "override" for entry in own)
        self._check_nothing_is_lost(entries, study.digest, overridden)
        refused = {entry["request"] for entry in own if entry["kind"] == "refusal"}
        if len(refused) >= MAX_REFUSALS and not overridden:
            raise PrivacyError(
                f"The rules have refused {len(refused)} different requests of this study, and "
                f"more could map out who has a rare patient. {_OVERRIDE}",
                code="ledger",
            )
        history = _history(roster, own)
        try:
            opening, sealed, without_rows, kept = opener(history)
        except PrivacyError as error:
            if error.code in SHUT and asked not in refused:
                self.append("refusal", digest=study.digest, request=asked, code=error.code)
            raise
        finally:
            if new := [each for each in history.looking if each not in history.looked]:
                self.append("look", digest=study.digest, sums=new)
        sums = [{s: roster.sites[s].first.fingerprint for s in each.notes} for each in opening.sums]
        entry: Entry = {"study": study.name, "digest": study.digest, "request": asked}
        entry |= {"sums": sums, "without_rows": without_rows}
        if not overridden:
            _check_across_studies(entry, list(_by_request(entries).values()))
        stored = base64.b64encode(sealed).decode()
        self.append("opening", **entry, anchor=anchor_mark(study), kept=kept, opening=stored)

    def had_other_anchor(self, roster: Roster) -> bool:
        """Whether some of these sites stood in a sum at another anchor, unless overridden."""
        entries, study = self.entries(), roster.study
        if any(e["kind"] == "override" and e["digest"] == study.digest for e in entries):
            return False
        mark, keys = anchor_mark(study), {key.first.fingerprint for key in roster.sites.values()}
        return any(
            is_second_anchor(mark, entry.get("anchor")) and keys & _sets([entry])[-1]
            for entry in _by_request(entries).values()
        )

    def _check_nothing_is_lost(self, entries: list[Entry], digest: str, overridden: bool) -> None:
        kept = _by_request(entries)
        lost = {study for asked, study in self.witness.masks().items() if asked not in kept}
        if digest in lost or (lost and not overridden):
            otherwise = "Without it this study opens no more." if digest in lost else _OVERRIDE
            raise PrivacyError(
                f"The ledger {self.path} has lost openings that {self.witness.path} has seen, so "
                f"sums that overlap could be opened. Restore its newest backup. {otherwise}",
                code="ledger",
            )

    def override(self, roster: Roster, reason: str) -> None:
        with self.locked():
            self.append("override", digest=roster.study.digest, reason=reason)


def _by_request(entries: list[Entry]) -> dict[str, Entry]:
    return {entry["request"]: entry for entry in entries if entry["kind"] == "opening"}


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


def _sets(entries: list[Entry]) -> list[frozenset[str]]:
    """The sites with rows in each sum of one study, and in all its sums up to each opening."""
    sets, so_far = [], frozenset[str]()
    for entry in entries:
        sums = [
            frozenset(key for site, key in each.items() if site not in entry["without_rows"])
            for each in entry["sums"]
        ]
        so_far = so_far.union(*sums)
        sets += [*sums, so_far]
    return sets


def _check_across_studies(new: Entry, earlier: list[Entry]) -> None:
    studies: dict[str, list[Entry]] = {}
    for entry in earlier:
        studies.setdefault(entry["digest"], []).append(entry)
    before = studies.pop(new["digest"], [])
    added = _sets([*before, new])[len(_sets(before)) :]
    for entries in studies.values():
        apart = {len(a ^ b) for a in added for b in _sets(entries)} - {0}
        if apart and min(apart) < MIN_MASKED_SITES:
            raise PrivacyError(
                f"The ledger refuses: these sites differ by {counted(min(apart), 'site')} from "
                f"those of the study {entries[0]['study']!r}, opened on {entries[0]['time']}. The "
                f"difference of the two sums could show a site's own numbers. {_OVERRIDE}",
                code="ledger",
            )
    known = [sites for entry in earlier for sites in _sets([entry])]
    if _isolated([*known, *added]) - _isolated(known):
        raise PrivacyError(
            "The ledger refuses: adding and subtracting this sum and those of earlier studies "
            f"would leave one site by itself. {_OVERRIDE}",
            code="ledger",
        )


def _isolated(sets: list[frozenset[str]]) -> set[str]:
    if not sets:
        return set()
    sites = sorted(frozenset().union(*sets))
    members = np.array([[site in each for each in set(sets)] for site in sites], dtype=float)
    basis, sizes, _ = np.linalg.svd(members, full_matrices=False)
    leverage = (basis[:, sizes > 1e-8] ** 2).sum(axis=1)
    return {site for site, h in zip(sites, leverage, strict=True) if h > 1 - 1e-8}
