"""Makes names that users chose fit for messages, terminals and file names."""

import difflib
import hashlib
import re
import unicodedata
from collections.abc import Iterable, Sequence

MOST_NAMED = 4  # more sites than this are counted
# Where the list separator is a semicolon, a spreadsheet also starts a cell after each of those.
_FORMULA = re.compile(r"""(^|;)(?=[\t\r]|[\s"]*[=+\-@\uff1d\uff0b\uff0d\uff20])""")


def inert(cell: str) -> str:
    """A spreadsheet runs a cell that starts like a formula, unless a quote mark comes first."""
    return _FORMULA.sub(r"\1'", cell)


def fold(text: str) -> str:
    """Normalise text, so that spellings that differ only in case, spacing or encoding are equal."""
    return " ".join(unicodedata.normalize("NFC", text).casefold().split())


def printable(text: str, keep: str = "") -> str:
    """Spell out control characters, which could otherwise steer a terminal."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() or c in keep else ascii(c)[1:-1] for c in text)


def near_match(word: str, choices: Iterable[str], cutoff: float = 0.6) -> str | None:
    folded = {fold(choice): choice for choice in choices}
    found = difflib.get_close_matches(fold(word), folded, n=1, cutoff=cutoff)
    return folded[found[0]] if found else None


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the near match, or else lists what there is."""
    choices = list(choices)
    match = near_match(word, choices)
    return f"Did you mean {match!r}?" if match else f"Choose from: {listing(choices, 12)}."


def listing(items: Iterable[str], most: int = 6) -> str:
    items = [printable(item) for item in items]
    shown = ", ".join(items[:most]) or "(none)"
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"


def all_of(items: Iterable[str]) -> str:
    """Join all the items as prose does: "a, b and c"."""
    *others, last = map(printable, items)
    return f"{', '.join(others)} and {last}" if others else last


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def natural_key(name: str) -> tuple[list[str | int], str]:
    """Sorts site 2 before site 10."""
    parts = re.split(r"([0-9]{1,18})", name)
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], name


def file_stem(name: str) -> str:
    """A file name that stays inside its folder, and differs for different names."""
    if re.fullmatch(r"[a-z0-9][a-z0-9_-]{0,59}", name):
        return name
    plain = re.sub(r"[^A-Za-z0-9]+", "_", name)[:40]
    return f"{plain}-{hashlib.sha256(name.encode(errors='replace')).hexdigest()[:8]}"


def some_sites(names: Sequence[str]) -> str:
    """A few sites by name, or many by their number."""
    if len(names) > MOST_NAMED:
        return counted(len(names), "site")
    return f"site{'s' * (len(names) > 1)} {listing(names)}"
