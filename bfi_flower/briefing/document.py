"""A briefing: all that a person needs to decide on a study. `terminal` and `page` lay it out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Literal

from bfi_flower.briefing.quoting import clipped

CUT = "Some of this is cut short. Read it whole with --details before you approve."
Outcome = Literal["pass", "caution", "fail"]


@dataclass(frozen=True, eq=False)
class Quote:
    """A row of the coordinator's own words. Where room is short it is cut, down to `least` lines.

    `fuller` says the same at greater length, for a page that has room for it.
    """

    label: str
    paragraphs: Sequence[str]
    least: int = 2
    fuller: Sequence[str] = ()


@dataclass
class Section:
    """`items` are the product's words, in which a coordinator's can stand only as quoted names."""

    title: str
    items: Sequence[str] = ()
    quotes: Sequence[Quote] = ()
    keys: Sequence[tuple[str, str]] = ()  # whose key it is, and its fingerprint
    on_screen: Sequence[str] = ()  # further items, which a filed page must not or need not hold
    is_warning: bool = False
    shorter: "Section | None" = None  # what a screen shows where it has no room for this one

    def __bool__(self) -> bool:
        return bool(self.items or self.quotes or self.keys or self.on_screen)


@dataclass
class Briefing:
    """The title of `verdict` holds no word of the coordinator's."""

    reader: str  # whom it is for
    digest: str
    outcome: Outcome
    verdict: Section
    sections: list[Section] = field(default_factory=list)
    next_steps: Section = field(default_factory=lambda: Section(""))


def few(notes: Sequence[str], most: int = 3, width: int = 330) -> list[str]:
    """Bound the number and the length of notes, which a hostile study could make endless."""
    notes = list(dict.fromkeys(notes))
    shown = [_closed(clipped(note, width)) for note in notes[:most]]
    if len(notes) > most:
        shown.append(f"And {len(notes) - most:,} more. Read them all with --details.")
    return shown


def _closed(note: str) -> str:
    return note + '"' * (note.count('"') % 2)


def share_out(
    quotes: Sequence[Quote], needs: Callable[[Quote], int], room: int
) -> dict[Quote, int]:
    """Return the lines that each quote gets of `room`. The longest are cut first."""
    lines = {quote: min(needs(quote), max(room, quote.least)) for quote in quotes}
    while sum(lines.values()) > room:
        longest = max(lines, key=lambda quote: lines[quote] - quote.least)
        if lines[longest] <= longest.least:
            break
        lines[longest] -= 1
    return lines
