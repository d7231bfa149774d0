"""All that a site or a trustee approved, released, refused and overrode, as text or as CSV."""

import heapq
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import astuple, dataclass, fields, replace
from typing import Any

from bfi_flower.briefing.quoting import Quoter, clipped, name, plain
from bfi_flower.briefing.refusals import DECLINED, FLOOD, Refusals
from bfi_flower.briefing.terminal import Screen
from bfi_flower.disclosure.approvals import Approvals
from bfi_flower.disclosure.earlier_sums import sums_in
from bfi_flower.disclosure.journal import DamageError, Entry, Journal
from bfi_flower.disclosure.witness import WitnessedLedger
from bfi_flower.errors import REASONS
from bfi_flower.files import csv_text
from bfi_flower.payload.reasons import why_refused
from bfi_flower.study.sections import About
from bfi_flower.text import counted, inert, listing

DAMAGED = "damaged"
_EVENTS = {
    "approval": "approved",
    "revocation": "withdrawn",
    "round": "follow-up",
    "release": "released",
    "opening": "opened",
    "look": "checked",
    "failure": "refused",
    "refusal": "refused",
    "override": "overridden",
    "loss": "lost",
}
_OWN_CODES = {
    DECLINED: "The approval was asked for at the terminal, and not given.",
    FLOOD: "There were further refusals on this day, which are not listed.",
    "not_approved": "The study was not approved here.",
}
_LONGEST_DETAIL, _LONGEST_CELL = 400, 30_000  # Excel's cells hold 32,767 characters


@dataclass(frozen=True)
class Event:
    """One line of a record. Its fields are the columns of the CSV file."""

    time: str
    event: str
    study: str = ""
    digest: str = ""  # of the approved study, also for one of its follow-ups
    follow_up: int | None = None
    rows: int | None = None
    code: str = ""
    detail: str = ""
    purpose: str = ""
    investigator: str = ""
    ethics: str = ""
    keep_until: str = ""
    file: str = ""
    line: int | None = None
    hash: str = ""


def events(approvals: Approvals, ledger: WitnessedLedger, refusals: Refusals) -> list[Event]:
    """In order of time. A damaged line is an event too, and the lines after it are still read."""
    reader = _Reader(ledger.PARTY)
    approved, kept, refused = (list(reader.read(each)) for each in (approvals, ledger, refusals))
    in_ledger = {_refusal(each) for each in kept if each.event == "refused"}
    refused = [each for each in refused if _refusal(each) not in in_ledger]
    merged = heapq.merge(refused, approved, kept, key=_order)
    return [*merged, *_gone_back(ledger, {each.hash for each in kept})]


def _refusal(event: Event) -> tuple[object, ...]:
    return event.time[:10], event.digest, event.code


def _order(event: Event) -> tuple[str, int]:
    """Times are in whole seconds. Within one, each file keeps its order, and causes come first."""
    if event.code in ("not_approved", DECLINED):
        return event.time, 0
    return event.time, {"approved": 1, "follow-up": 2, "withdrawn": 4}.get(event.event, 3)


def _gone_back(ledger: WitnessedLedger, hashes: set[str]) -> Iterator[Event]:
    """Lines that are cut off a ledger's end leave no mark in it, but its witness has seen them."""
    try:
        seen = ledger.witness.last_seen(ledger.path)
    except DamageError:
        text = "The witness is damaged, so it cannot show whether the ledger is whole."
        yield Event("", DAMAGED, detail=text, file=ledger.witness.path.name)
        return
    if seen and seen["head"] not in hashes:
        text = f"The ledger lacks some of the {counted(seen['lines'], 'line')} that it had then."
        yield Event(seen["time"], DAMAGED, detail=text, file=ledger.path.name)


class _Reader:
    """Read the approvals first: they give the other records' digests a name."""

    def __init__(self, party: str) -> None:
        self._is_site = party == "site"
        self._known: dict[str, dict[str, Any]] = {}  # by digest, the fields that an approval gives

    def read(self, journal: Journal) -> Iterator[Event]:
        time = ""
        for line, entry in enumerate(journal.checked(), 1):
            if entry is None:
                text = f"Line {line} of {journal.path.name} was changed or damaged."
                event = Event(time, DAMAGED, detail=text)
            else:
                time, event = entry["time"], self._event(entry)
            yield replace(event, file=journal.path.name, line=line)

    def _event(self, entry: Entry) -> Event:
        kind, digest = str(entry["kind"]), entry.get("digest", "")
        if kind == "approval":
            about = entry["study"].get("about", {})
            stated = {key: about[key] for key in About.model_fields if key in about}
            self._known[digest] = {"study": entry["study"]["name"], "digest": digest, **stated}
        elif kind == "round":
            asked = entry["request"]
            self._known[digest] = self._known.get(asked["of"], {}) | {"follow_up": asked["number"]}
        named = self._known.get(digest) or {"study": entry.get("study", ""), "digest": digest}
        return Event(
            entry["time"],
            DECLINED if entry.get("code") == DECLINED else _EVENTS.get(kind, kind),
            rows=_rows(entry),
            code=entry.get("code", ""),
            detail=" ".join(self._detail(entry)),
            hash=entry["hash"],
            **named,
        )

    def _detail(self, entry: Entry) -> Iterator[str]:
        match entry["kind"]:
            case "approval":
                yield _approved(entry["study"])
            case "round":
                yield "It was asked for under this approval."
            case "release":
                yield from _released(entry)
            case "opening":
                sites = [site for each in entry["sums"] for site in each]
                yield f"The total over {counted(len(sites), 'site')}: {listing(sites, len(sites))}."
            case "look":
                sites = [site for each in entry["sums"] for site in each["notes"]]
                yield f"A total over {counted(len(sites), 'site')} was held against the rules."
            case "failure" | "refusal":
                yield self._why(entry["code"])
                if entry.get("hidden"):
                    yield "The coordinator was not told: these patients were left out instead."
            case "override" | "loss":
                yield f"Reason: {entry['reason'].rstrip('.')}."
                if finding := entry.get("finding"):
                    yield f"It accepts: {finding['text']}"
                if entry["kind"] == "loss":
                    yield "Lines of the ledger or its witness were given up as lost."
        yield from (f"Kept shut: {each['text']}" for each in entry.get("findings", ()))

    def _why(self, code: str) -> str:
        if code in _OWN_CODES:
            return _OWN_CODES[code]
        if self._is_site:
            return f"The site {REASONS.get(code, 'refused')}."
        return f"The trustee refused: {why_refused(code)}."


def _approved(settings: Mapping[str, Any]) -> str:
    """From the stored keys, since today's checks might refuse a study of an earlier release."""
    mode, further = settings.get("privacy", {}).get("mode", "sealed"), settings.get("models", ())
    more = f", and {counted(len(further), 'further model')}" if further else ""
    return f"In {mode} mode: {settings['formula']}{more}."


def _released(entry: Entry) -> Iterator[str]:
    if not entry.get("sums"):
        yield "The coordinator can see this site's own numbers."
    elif "trustee" in entry["sums"]:
        yield "Only a total over sites can be opened, by the trustee."
    else:
        yield "Only the total over all sites can be opened."
    if unsent := entry.get("unsent"):
        yield f"Nothing left on: {listing((each or 'the main model' for each in unsent), 50)}."


def _rows(entry: Entry) -> int | None:
    """The rows behind a release or an opening. An older trustee's ledger did not keep them."""
    if entry["kind"] == "release":
        return int(entry["rows"]["n"])
    sums = sums_in(entry) if entry["kind"] == "opening" else []
    counts = [n for each in sums for n in each.rows.values()]
    return sum(filter(None, counts)) if counts and None not in counts else None


def as_text(events: Sequence[Event], quoted: Quoter, screen: Screen) -> str:
    lines = [line for each in events for line in _lines(each, quoted, screen)]
    return "\n".join(["Time (UTC)        What        Study", *lines]) if lines else "Nothing yet."


def _lines(event: Event, quoted: Quoter, screen: Screen) -> Iterator[str]:
    study = [event.digest[:8], name(event.study, 36) if event.study else ""]
    time = event.time[:16].replace("T", " ")
    yield from screen.wrap(f"{time:16}  {event.event:10}  {' '.join(study)}".rstrip(), "", "    ")
    facts = [
        f"Follow-up {event.follow_up}." if event.follow_up else "",
        f"On {event.rows:,} rows." if event.rows is not None else "",
        clipped(quoted(event.detail), _LONGEST_DETAIL),
    ]
    yield from screen.wrap(" ".join(filter(None, facts)), "    ", "    ")
    if event.event == "approved":
        for label, text in (("Led by", event.investigator), ("Ethics", event.ethics)):
            if text:
                yield from screen.wrap(f"{label}: {name(text, 120)}", "    ", "    ")


def as_csv(events: Sequence[Event]) -> str:
    headings = [each.name for each in fields(Event)]
    return csv_text([headings, *(map(_cell, astuple(event)) for event in events)])


def _cell(value: object) -> object:
    return clipped(inert(plain(value)), _LONGEST_CELL) if isinstance(value, str) else value
