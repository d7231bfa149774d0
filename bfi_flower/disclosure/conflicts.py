"""What a site's new release would reveal with its earlier ones (docs/methods/disclosure.md)."""

import hashlib
import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

from bfi_flower.crypto.roster import Roster
from bfi_flower.disclosure.anchors import anchor_mark, is_second_anchor
from bfi_flower.disclosure.findings import Finding
from bfi_flower.disclosure.fingerprint import Fingerprint
from bfi_flower.disclosure.journal import Entry
from bfi_flower.disclosure.overlap import (
    Overlap,
    Relation,
    comparable_ids,
    evidence,
    near_levels,
    overlap,
)
from bfi_flower.disclosure.same_rows import same_rows
from bfi_flower.recipe import channel_of
from bfi_flower.study.plan_checks import has_trial_tables
from bfi_flower.study.rounds import RoundStudy
from bfi_flower.study.views import TOP
from bfi_flower.text import counted

Sums = dict[str, str | None]
_MOST_SHOWN = 5


@dataclass(frozen=True)
class Release:
    """What a site is about to send, as far as the ledger is concerned."""

    roster: Roster
    sender: str  # the site's name and key
    rows: Fingerprint
    min_rows: int
    more_rows: Mapping[str, Fingerprint] = field(default_factory=dict)  # by a name for messages
    has_rare_levels: bool = False  # in a follow-up whose rules this site holds itself
    groups: Mapping[str, Fingerprint] = field(default_factory=dict)  # those of Table 1
    unsent: frozenset[str] = frozenset()  # the sets of which no sum leaves
    hidden: frozenset[str] = frozenset()  # the sets that add nothing because of a failure
    pooled: bool = False  # the site leaves its rules to the trustee
    min_cell: int = 1
    criteria: Mapping[str, object] = field(default_factory=dict)  # those that choose each set
    # For each set, as `PatientSet.unguarded_columns` has them, but under the site's own names.
    unguarded: Mapping[str, list[str]] = field(default_factory=dict)

    @property
    def approved(self) -> str:
        """The digest of the study, or for one of its follow-ups that of the study itself."""
        study = self.roster.study
        return study.round.of if isinstance(study, RoundStudy) else study.digest

    @property
    def sets(self) -> dict[str, Fingerprint]:
        return {TOP: self.rows, **self.more_rows, **self.groups}

    @property
    def exact(self) -> str:
        """Equal only where all sets of rows are."""
        return _exact(self.rows.exact, {name: x.exact for name, x in self.more_rows.items()})

    @cached_property
    def plan(self) -> str:
        """Equal where the rules withhold the same models of the same rows."""
        study = self.roster.study
        settings = study.settings()
        if not has_trial_tables(study):  # where one table can make another fall back
            settings["describe"] = study.describe.by
        return _hash({key: x for key, x in settings.items() if key not in ("name", "sites")})

    @cached_property
    def sums(self) -> Sums | None:
        """Under masks, what settles the sum: a trustee, or who stands in it and in which groups."""
        if (found := channel_of(self.roster.study).summed_with(self.roster)) is None:
            return None
        return {name: _hash(each) if each else None for name, each in found.items()}

    @property
    def choices(self) -> dict[str, str]:
        """Under pairwise masks, a mark of each set's criteria.

        Nobody sees the pool there. Other criteria that leave this site's patients as they were may
        change one site alone, whose numbers the difference of the two sums would then be.
        """
        is_pairwise = "roster" in (self.sums or ())
        return {name: _hash(each) for name, each in self.criteria.items() if is_pairwise}

    @property
    def pool(self) -> list[Any] | None:
        """Equal for two releases whose sketches one trustee compares on this site's behalf.

        The study's `id` is part of it. Another one would change the sketches of the sites that
        name none of their own, and a small difference would be lost among theirs.
        """
        return [self.sums, self.roster.study.id] if self.pooled else None

    def has_rows_of(self, entry: Entry) -> bool:
        today = {TOP: self.rows, **self.more_rows}
        stored = {TOP: entry["rows"], **entry.get("more_rows", {})}
        return today.keys() == stored.keys() and all(
            same_rows(rows, Fingerprint.from_json(stored[name])) for name, rows in today.items()
        )


class Label(NamedTuple):
    """A set of patients is named after the first set that the ledger has of the same patients."""

    sure: str  # for overrides, which must not pass to other patients
    likely: str  # for the sketch of a site without ids, which must not hide that sets are the same


class _Pair(NamedTuple):
    """A set of today, and an earlier one that it may be near to."""

    name: str
    label: Label  # the earlier set's
    text: str


class Comparison:
    """One release against each earlier one. Only one earlier entry is in memory at a time."""

    def __init__(self, release: Release, earlier: Iterable[Entry]) -> None:
        self.release = release
        self._today = {n: x for n, x in release.sets.items() if n not in release.unsent}
        self._found: list[Finding] = []
        self._near: list[_Pair] = []
        self._same: dict[str, dict[Label, tuple[int, ...]]] = {name: {} for name in release.sets}
        for entry in earlier:
            self._compare(entry)

    def labels(self) -> dict[str, Label]:
        labels = {}
        for name, rows in self.release.sets.items():
            unlike = {pair.label for pair in self._near if pair.name == name}
            alike = {each: x for each, x in self._same[name].items() if each not in unlike}
            labels[name] = Label(rows.exact, rows.exact)
            if alike:
                best = max(alike, key=alike.__getitem__)
                labels[name] = best if alike[best][0] else Label(rows.exact, best.likely)
        return labels

    def findings(self, accepted_pairs: set[str]) -> list[Finding]:
        """The widest come first, since accepting one of them covers the narrower ones."""
        found = sorted(self._found, key=lambda each: -len(each.items))
        # Without ids nothing tells whether two near pairs differ by the same patients. So they
        # make one finding, which shows them all.
        labels = self.labels()
        pairs = [(_both(labels[each.name].sure, each.label.sure), each) for each in self._near]
        pairs = [(item, each) for item, each in pairs if item not in accepted_pairs]
        if pairs:
            texts = list(dict(reversed([(each.name, each.text) for _, each in pairs])).values())
            text = " Also, ".join(texts[::-1][:_MOST_SHOWN])
            if len(texts) > _MOST_SHOWN:
                text += f" The same holds for {counted(len(texts) - _MOST_SHOWN, 'more set')}."
            items, sets = frozenset(x for x, _ in pairs), frozenset(x.name for _, x in pairs)
            found.append(Finding("rows", items, text, sets=sets))
        return found

    def _compare(self, entry: Entry) -> None:
        release, few = self.release, self.release.min_rows
        groups = entry.get("groups", {})
        stored = {TOP: entry["rows"], **entry.get("more_rows", {}), **groups}
        sent = (name for name in stored if name not in entry.get("unsent", ()))
        before = {name: Fingerprint.from_json(stored[name]) for name in sent}
        same_main = TOP in before and (
            overlap(release.rows, before[TOP], few).relation is Relation.SAME
        )
        same_plan = entry.get("plan") == release.plan and release.has_rows_of(entry)
        is_first_round = entry["digest"] == release.roster.study.judged_with
        same_table = same_main and entry.get("by") == release.roster.study.describe.by

        is_of_one_study = entry.get("approved") == release.approved
        unguarded = entry.get("unguarded") or {TOP: list(before[TOP].columns if same_main else ())}

        def judged_by_the_rules(name: str, old_name: str) -> bool:
            """A plan's own rules judge its main rows against its other sets, and Table 1's groups.

            Two subgroups are another matter: a first plan may have withheld the one, and a
            second the other. The rules also judge how the two rounds of [impute] differ.
            """
            if is_first_round:
                return True
            if is_of_one_study and same_main and name != old_name and name in before:
                return True  # a follow-up has only sets that its first round had
            if TOP in (name, old_name):
                shared = {*release.unguarded.get(name, ())} & {*unguarded.get(old_name, ())}
                return same_main and name != old_name and (same_plan or not shared)
            in_tables = name in release.groups and old_name in groups
            return same_plan or (same_table and in_tables and name != old_name)

        for (name, now), (old_name, then) in product(self._today.items(), before.items()):
            judged = judged_by_the_rules(name, old_name)
            if judged and now.n != then.n:
                continue
            found = overlap(now, then, few)
            label = Label(*entry.get("labels", {}).get(old_name, [then.exact] * 2))
            earlier = f"the release of {entry['time']} (study {entry['study']!r})"
            earlier = f"{old_name} in {earlier}" if old_name else earlier
            if found.relation is Relation.SAME:
                weight = (*evidence(now, then), name == old_name)
                self._same[name][label] = max(weight, self._same[name].get(label, ()))
                if now.n:
                    shares_columns = bool(now.columns.keys() & then.columns)
                    choice = None if judged else entry.get("choices", {}).get(old_name)
                    self._note_same(name, entry, earlier, shares_columns, choice)
                    self._note_recuts(name, then, stored[old_name], entry, earlier)
            elif judged:
                continue
            elif found.relation is not Relation.APART:
                self._note_near(name, then, entry, _Pair(name, label, _near(name, earlier, found)))
            elif not self._in_pool(entry) and (levels := near_levels(now, then, few)):
                self._near.append(_Pair(name, label, _near_at_level(name, earlier, *levels[0])))

    def _in_pool(self, entry: Entry) -> bool:
        """Whether a trustee compares this release with that one."""
        return bool(self.release.pool and self.release.pool == entry.get("pool"))

    def _note_near(self, name: str, then: Fingerprint, entry: Entry, pair: _Pair) -> None:
        release, now = self.release, self._today[name]
        ids = comparable_ids(now, then)
        by_ids = ids is not None and 0 < ids[0].apart(ids[1]) < release.min_rows
        trustee_can_count = by_ids or not (now.n and then.n)
        if trustee_can_count and self._in_pool(entry):
            return
        if ids and by_ids:
            patients = ids[0].differing(ids[1])
            self._found.append(Finding("patients", patients, pair.text, sets=frozenset([name])))
        else:
            self._near.append(pair)

    def _note_recuts(
        self, name: str, then: Fingerprint, stored: Entry, entry: Entry, earlier: str
    ) -> None:
        """For two sets of the same patients: derived columns that differ for only a few of them."""
        release, now = self.release, self._today[name]
        in_pool = self._in_pool(entry)
        has_ids = comparable_ids(now, then) is not None
        for each in now.traced.recuts(stored, release.min_cell - 1) if now.traced else ():
            if in_pool and (each.is_trivial or (has_ids and each.is_sketched)):
                continue
            text = (
                f"{each.now} here follows from {each.then} in {earlier}, or the reverse, for all "
                f"but {counted(each.patients, 'patient')}, whom the two together would reveal. "
                "Ask the coordinator to keep the earlier definition."
            )
            if in_pool and each.is_sketched:
                text += ' With id = "COLUMN" in the site file, the trustee judges this in the pool.'
            pair = frozenset([_both(release.roster.study.digest, entry["digest"])])
            self._found.append(Finding("columns", pair, text, sets=frozenset([name])))
            return

    def _note_same(
        self, name: str, entry: Entry, earlier: str, shares_columns: bool, choice: str | None
    ) -> None:
        """For two sets of the same patients. `choice` is the mark of the earlier one's criteria."""
        release = self.release
        how = _other_sum(release.sums, entry["sums"])
        marks: tuple[object, object] = release.sums, entry["sums"]
        if not how and choice and choice != release.choices.get(name, choice):
            how = "masked too, with other criteria that choose the same patients here"
            marks = release.choices[name], choice
        if shares_columns and how:
            text = f"{earlier} was {how}, and the difference of the two could reveal one site."
            pair = frozenset([_both(*map(_hash, marks))])
            self._found.append(Finding("sums", pair, text, sets=frozenset([name])))
        mark = anchor_mark(release.roster.study) if release.has_rare_levels else None
        if mark and is_second_anchor(mark, entry.get("anchor")):
            text = (
                f"{earlier} had another anchor, and the difference of the two could reveal the "
                "few patients who have a rare pair or triple of levels."
            )
            pair = frozenset([_both(mark["digest"], entry["anchor"]["digest"])])
            self._found.append(Finding("anchors", pair, text))


def _near(name: str, earlier: str, found: Overlap) -> str:
    these = f"the rows of {name}" if name else "these rows"
    if found.relation is Relation.NEAR:
        return (
            f"{these} differ from {earlier} by {counted(found.rows, 'row')}, which the two "
            "together would reveal."
        )
    return (
        f"it cannot tell how far {these} overlap with {earlier}. If they are the same but for a "
        'few patients, the two together would reveal those. With id = "COLUMN" in the site file, '
        "later releases are compared exactly."
    )


def _near_at_level(name: str, earlier: str, level: str, patients: int) -> str:
    these = f"the rows of {name}" if name else "these rows"
    return (
        f"{these} differ from {earlier} by only {counted(patients, 'patient')} with {level}, whom "
        "the two together could reveal."
    )


def _other_sum(now: Sums | None, then: Sums | None) -> str | None:
    """How the same rows stood in another sum before, if they did. A sealed site is a sum of one."""
    if not now or not then:
        return "masked, while this one is not" if then else "not masked" if now else None
    if now.get("trustee") != then.get("trustee"):
        if "trustee" not in then:
            return "masked without a trustee"
        return "masked under another trustee" if "trustee" in now else "masked under a trustee"
    regrouped = now.get("groups") and then.get("groups") and now["groups"] != then["groups"]
    others = regrouped or now.get("roster") != then.get("roster")
    return "masked among other sites" if others else None


def exact_of(entry: Entry) -> str:
    """`Release.exact` of a stored release."""
    more = {name: rows["exact"] for name, rows in entry.get("more_rows", {}).items()}
    return _exact(entry["rows"]["exact"], more)


def _exact(rows: str, more_rows: Mapping[str, str]) -> str:
    return _hash([rows, sorted(more_rows.items())]) if more_rows else rows


def _both(one: str, other: str) -> str:
    return _hash(sorted([one, other]))[:32]


def _hash(value: Any) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()
