"""Keeps the text that a coordinator wrote apart from the product's own words.

A coordinator names the study, its columns, levels, models and sites, and may be hostile. Such text
must not steer a terminal, break a line, or read as a verdict of bfi-flower.
"""

import json
import re
import unicodedata
from collections.abc import Iterator, Mapping
from typing import Any

from bfi_flower.text import printable

LONGEST_NAME = 40
_BLANKS = "\u115f\u1160\u2800\u3164\uffa0"  # letters and signs that print as a space
_QUOTE_MARKS = '"\u201c\u201d\u201e\u201f\u2033\u2036\u02ba\u02dd\u02ee\u05f4\u3003\uff02'
_MOST_ACCENTS = 3  # on one letter; a longer pile would cover the lines above it
_ROUTINE = ("key", "family", "method", "errors", "mode")  # their values are checked, and not free


def plain(text: str) -> str:
    """Return the text on one line and without padding, with each hidden character spelled out."""
    text = printable(" ".join(unicodedata.normalize("NFC", text).split()))
    if text.isascii():
        return text
    shown, accents = [], 0
    for c in text:
        accents = accents + 1 if unicodedata.category(c).startswith("M") else 0
        shown.append(ascii(c)[1:-1] if c in _BLANKS or accents > _MOST_ACCENTS else c)
    return "".join(shown)


def has_hidden_characters(text: str) -> bool:
    return plain(text) != " ".join(unicodedata.normalize("NFC", text).split())


def cells(text: str) -> int:
    """The most columns that a terminal needs for it. Terminals disagree on all but Latin script."""
    return len(text) if text.isascii() else sum(1 if c < "\u0250" else 2 for c in text)


def start_of(text: str, width: int) -> str:
    """The longest start of the text that fits so many columns."""
    text = text[:width]
    while (excess := cells(text) - width) > 0:
        text = text[: -((excess + 1) // 2)]
    return text


def clipped(text: str, width: int) -> str:
    return text if cells(text) <= width else f"{start_of(text, width - 3).rstrip()}..."


def name(text: str, width: int | None = LONGEST_NAME) -> str:
    """A single word as it stands. Anything else in quotation marks, which it cannot close."""
    if _is_word(text):
        return text
    inner = re.sub(f"[{_QUOTE_MARKS}]", "'", plain(text))
    return f'"{clipped(inner, width) if width else inner}"'


def _is_word(text: str) -> bool:
    is_single = not re.search(rf"[\s{_QUOTE_MARKS}]", text)
    return is_single and 0 < len(text) <= LONGEST_NAME and plain(text) == text


def texts_in(settings: Any) -> Iterator[str]:
    """Each name and each free text in a study's settings."""
    if isinstance(settings, str):
        yield settings
    elif isinstance(settings, Mapping):
        for key, value in settings.items():
            yield key
            if not (key in _ROUTINE and isinstance(value, str) and _is_token(value)):
                yield from texts_in(value)
    elif isinstance(settings, list):
        for each in settings:
            yield from texts_in(each)


def _is_token(text: str) -> bool:
    return text.isascii() and text.isprintable() and " " not in text


class Quoter:
    """Finds a coordinator's text in the product's own messages, and puts it in quotation marks.

    Messages from all over the package name columns and levels. This way none of them needs to know
    that a name can be a sentence. `settings` are those of the studies that a message may name.
    """

    def __init__(self, *settings: Any) -> None:
        self._originals = {
            spelling.lower(): text
            for text in texts_in(list(settings))
            if text.strip() and not _is_word(text)
            for spelling in _spellings(text)
        }
        longest_first = sorted(self._originals, key=len, reverse=True)
        choices = "|".join(map(re.escape, longest_first)) or "(?!)"
        self._pattern = re.compile(rf"(?<!\w)(?:{choices})(?!\w)", re.IGNORECASE)

    def __call__(self, message: str, width: int | None = LONGEST_NAME) -> str:
        """Return the message as one safe line. A name over `width` is cut short."""
        return plain(self._pattern.sub(lambda found: self._name(found[0], width), message))

    def lines(self, message: str) -> list[str]:
        """The same for an error, which keeps its lines, and its own marks on a harmless name."""

        def quoted(found: re.Match[str]) -> str:
            safe = self._name(found[0], LONGEST_NAME)
            return found[0] if found[0] == safe.replace('"', "'") else safe

        lines = map(plain, self._pattern.sub(quoted, message).split("\n"))
        return [line for line in lines if line]

    def _name(self, spelling: str, width: int | None) -> str:
        return name(self._originals.get(spelling.lower(), spelling), width)


def _spellings(text: str) -> set[str]:
    """The ways in which a message writes a name."""
    written = (text, repr(text), json.dumps(text, ensure_ascii=False), repr(printable(text)))
    return {each for spelling in written for each in (spelling, printable(spelling))}
