"""A briefing as one self-contained page to file. It has no script, and prints on two sheets."""

from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from importlib.metadata import version
from math import ceil

from jinja2 import Environment, PackageLoader, StrictUndefined

from bfi_flower.briefing.document import CUT, Briefing, Quote, share_out
from bfi_flower.briefing.quoting import cells, clipped, plain

_LINE = 74  # characters in a printed line of the coordinator's words, less what wrapping wastes
_ROOM = 32  # lines, for all of those words


def as_page(briefing: Briefing) -> str:
    templates = Environment(
        loader=PackageLoader("bfi_flower.briefing", ""),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    quotes = [quote for section in briefing.sections for quote in section.quotes]
    lines = share_out(quotes, lambda quote: _lines(quote.fuller or quote.paragraphs), _ROOM)
    return templates.get_template("page.html").render(
        briefing=briefing,
        lines=lines,
        shown={quote: list(_fitted(quote, lines[quote])) for quote in quotes},
        cut={quote for quote in quotes if _lines(quote.paragraphs) > lines[quote]},
        cut_notice=CUT,
        made=f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC",
        version=version("bfi-flower"),
    )


def _lines(paragraphs: Sequence[str]) -> int:
    return sum(ceil(cells(plain(each)) / _LINE) for each in paragraphs)


def _fitted(quote: Quote, lines: int) -> Iterator[str]:
    has_room = quote.fuller and _lines(quote.fuller) <= lines
    for paragraph in quote.fuller if has_room else quote.paragraphs:
        if lines > 0:
            yield clipped(plain(paragraph), lines * _LINE)
        lines -= _lines([paragraph])
