"""A trustee's earlier sums, and what they forbid a new one (docs/methods/trustee.md)."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce

from bfi_flower.crypto.roster import Roster
from bfi_flower.disclosure.differences import Difference, PooledSum, isolated
from bfi_flower.disclosure.findings import Accepted, Finding, LedgerError
from bfi_flower.disclosure.journal import Entry
from bfi_flower.text import listing


def pooled_sum(roster: Roster, rows: Mapping[str, int | None]) -> PooledSum:
    """Of these sites, by name, with so many patients each."""
    names = {roster.sites[site].first.fingerprint: site for site in rows}
    return PooledSum(names, {key: rows[site] for key, site in names.items() if rows[site] != 0})


def sums_in(entry: Entry) -> list[PooledSum]:
    """Those of an opening, or of a request that was unmasked and then refused."""
    if "pooled" in entry:
        return [PooledSum.from_json(each) for each in entry["pooled"]]
    if entry["kind"] != "opening":
        return []
    return [  # format 1 kept only the sites
        PooledSum(
            {key: site for site, key in each.items()},
            {key: None for site, key in each.items() if site not in entry["without_rows"]},
        )
        for each in entry["sums"]
    ]


@dataclass
class EarlierSums:
    """The ledger's view of one request. It gathers what the ledger is then to record."""

    roster: Roster
    entries: Sequence[Entry]
    asked: list[PooledSum] = field(default_factory=list)  # the request's sums, by their notes
    released: list[PooledSum] = field(default_factory=list)  # those that open, with sketches
    shut: list[Finding] = field(default_factory=list)  # why parts of them do not

    def __post_init__(self) -> None:
        self._accepted, digest = Accepted(self.entries), self.roster.study.digest
        self._opened: list[tuple[PooledSum, str]] = []  # each with its study, for messages
        self._seen: list[tuple[PooledSum, str]] = []  # unmasked by the trustee, and then refused
        so_far: dict[str, list[PooledSum]] = {}
        for entry in self.entries:
            if not (sums := sums_in(entry)) or entry["digest"] == self.roster.study.judged_with:
                continue
            study = f"the study {entry['study']!r}"
            if entry["kind"] == "opening":
                before = so_far.setdefault(entry["digest"], [])
                if entry["digest"] != digest:
                    when = f"{study} (opened on {entry['time']})"
                    self._opened += [(each, when) for each in _with_total(sums, before)]
                before += sums
            elif entry["digest"] != digest:
                self._seen += [(each, f"{study} (refused on {entry['time']})") for each in sums]
        self._own = so_far.get(digest, [])

    def check_sites(self, sums: Sequence[PooledSum]) -> None:
        """Refuse by the notes alone, so that the trustee never unmasks nearly an earlier sum."""
        new = _with_total(sums, self._own)
        found = self._differences(new, [*self._opened, *self._seen])
        self.refuse([*filter(None, (each.by_sites() for each in found)), *self._isolating(new)])

    def near_sets(self, sums: Sequence[PooledSum], *, with_total: bool) -> list[Finding]:
        """The sets of patients in these sums that are near to an earlier study's."""
        new = _with_total(sums, self._own) if with_total else sums
        differences = self._differences(new, self._opened)
        return self._remaining([x for each in differences for x in each.by_sketches()])

    def foreseen(self) -> list[Finding]:
        """What would be found if the whole roster answered, each site with patients as before."""
        groups = [pooled_sum(self.roster, dict.fromkeys(group)) for group in self.roster.groups]
        found = []
        for each in self._differences(_with_total(groups, []), [*self._opened, *self._seen]):
            empty = each.old.names.keys() - each.old.rows.keys()
            rows = {key: n for key, n in each.new.rows.items() if key not in empty}
            found.append(replace(each, new=replace(each.new, rows=rows)).by_sites())
        return self._remaining(list(filter(None, found)))

    def refuse(self, findings: Sequence[Finding]) -> None:
        for finding in self._remaining(findings):
            raise LedgerError(finding, "trustee")

    def _remaining(self, findings: Sequence[Finding]) -> list[Finding]:
        """The widest come first, since accepting one of them covers the narrower ones."""
        return sorted(self._accepted.remaining(findings), key=lambda each: -len(each.items))

    def _differences(
        self, new: Sequence[PooledSum], earlier: Sequence[tuple[PooledSum, str]]
    ) -> list[Difference]:
        min_rows = self.roster.study.trustee.rules.min_rows
        return [Difference(now, then, text, min_rows) for now in new for then, text in earlier]

    def _isolating(self, new: Sequence[PooledSum]) -> Iterator[Finding]:
        known = [*(each for each, _ in self._opened), *self._own]
        sites = isolated([*known, *new]) - isolated(known)
        for each in self._differences(new, self._opened):
            sites -= each.apart if each.is_left_to_sketches else set()
        if sites:
            names = {key: site for each in (*known, *new) for key, site in each.names.items()}
            text = (
                "adding and subtracting this sum and those of earlier studies would leave one "
                f"site by itself: {listing(sorted(names[key] for key in sites))}."
            )
            yield Finding("sites", frozenset(sites), text)


def _with_total(sums: Sequence[PooledSum], before: Sequence[PooledSum]) -> list[PooledSum]:
    """The sums of one opening, and their total with the study's earlier ones."""
    every = [*before, *sums]
    return [*sums, reduce(PooledSum.plus, every)] if len(every) > 1 else list(sums)
