"""Lays a briefing out for a terminal.

No line is wider than the terminal, so none wraps by itself. Only the product's headings start at
the margin, and each line that starts in the coordinator's words has a bar before it.
"""

import re
import shutil
import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Self, TextIO

from bfi_flower.briefing.document import CUT, Briefing, Quote, Section, share_out
from bfi_flower.briefing.quoting import cells, plain, start_of

SCREEN_LINES = 50
BAR = "| "
_WIDEST, _NARROWEST = 79, 30  # a line of 80 makes an empty one in an old Windows console


@dataclass(frozen=True)
class Screen:
    width: int = _WIDEST
    encoding: str = "utf-8"

    @classmethod
    def of(cls, stream: TextIO | None = None) -> Self:
        stream = stream or sys.stdout
        columns = shutil.get_terminal_size().columns - 1 if stream.isatty() else _WIDEST
        return cls(min(max(columns, _NARROWEST), _WIDEST), stream.encoding or "utf-8")

    def wrap(self, text: str, first: str = "", rest: str = "") -> Iterator[str]:
        """Yield the lines of a paragraph. One that starts inside quotation marks gets the bar.

        A character that the terminal lacks is spelled out first, since that takes more room.
        """
        text = text.encode(self.encoding, "backslashreplace").decode(self.encoding)
        lead, at, is_quoted = first, 0, False
        while at < len(text):
            line = start_of(text[at : at + self.width], max(self.width - len(lead), 2))
            if text[at + len(line) : at + len(line) + 1].strip() and " " in line.strip():
                line = line[: line.rindex(" ")]
            yield lead + line.rstrip()
            at += len(line) + (text[at + len(line) : at + len(line) + 1] == " ")
            is_quoted ^= line.count('"') % 2 == 1
            lead = rest + BAR * (is_quoted and BAR not in rest)

    def briefing(self, briefing: Briefing) -> str:
        """The verdict comes after all of the coordinator's words, so they cannot scroll it away."""
        sections = [x for x in (*briefing.sections, briefing.verdict, briefing.next_steps) if x]
        quotes = [quote for section in sections for quote in section.quotes]
        needs = {quote: self._needs(quote) for quote in quotes}
        if self._length(sections, needs) + len(sections) - 1 <= SCREEN_LINES:
            return "\n\n".join("\n".join(self._section(each, needs)) for each in sections)
        if self._length(sections, needs) > SCREEN_LINES:
            sections = [each.shorter or each for each in sections]
        lines = needs
        if (excess := self._length(sections, needs) - SCREEN_LINES) > 0:
            excess += sum(bool(x.quotes) for x in sections) * len(list(self.wrap(CUT, "  ", "  ")))
            lines = share_out(quotes, needs.__getitem__, sum(needs.values()) - excess)
        return "\n".join(line for each in sections for line in self._section(each, lines))

    def listing(self, sections: Mapping[str, Sequence[str]]) -> str:
        """Lay out lines that are already safe, under their headings."""
        blocks = (
            [*self.wrap(title, "", "      "), *(x for y in lines for x in self._indented(y))]
            for title, lines in sections.items()
            if lines
        )
        return "\n\n".join("\n".join(block) for block in blocks)

    def _length(self, sections: Sequence[Section], lines: Mapping[Quote, int]) -> int:
        return sum(1 for each in sections for _ in self._section(each, lines))

    def _indented(self, line: str) -> Iterator[str]:
        """A rule's mark stands two spaces from its text, which no coordinator's text can."""
        return self.wrap(re.sub("^(pass|FAIL) ", r"\1  ", line), "  ", "      ")

    def _section(self, section: Section, lines: Mapping[Quote, int]) -> Iterator[str]:
        yield from self.wrap(section.title, "", "  ")
        for quote in section.quotes:
            shown = list(islice(self._quote(quote), lines[quote]))
            if lines[quote] < self._needs(quote):
                shown[-1] = f"{start_of(shown[-1], self.width - 3)}..."
            yield from shown
        if any(lines[quote] < self._needs(quote) for quote in section.quotes):
            yield from self.wrap(CUT, "  ", "  ")
        for item in section.items:
            yield from self.wrap(item, "  - ", "    ")
        column = max((cells(owner) for owner, _ in section.keys), default=0)
        for owner, fingerprint in section.keys:
            yield from self.wrap(f"{owner:{column}}  {fingerprint}", "      ", "        ")
        for item in section.on_screen:
            yield from self.wrap(item, "  - ", "    ")

    def _needs(self, quote: Quote) -> int:
        return sum(1 for _ in islice(self._quote(quote), SCREEN_LINES + quote.least))

    def _quote(self, quote: Quote) -> Iterator[str]:
        label = f"{quote.label:10}" if quote.label else ""
        first, rest = f"  {BAR}{label}", f"  {BAR}{' ' * len(label)}"
        for paragraph in quote.paragraphs:
            yield from self.wrap(plain(paragraph), first, rest)
            first = rest
