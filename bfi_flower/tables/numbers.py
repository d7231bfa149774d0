"""Reads numbers as different countries write them, and never guesses at an ambiguous one."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

MISSING_SPELLINGS = ["", "NA", "N/A", "NULL", ".", "NaN", "#N/A", "#NULL!", "<NA>"]
MISSING = frozenset(spelling.casefold() for spelling in MISSING_SPELLINGS)

_SIGNS = str.maketrans(
    {"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", "\N{RIGHT SINGLE QUOTATION MARK}": "'"}
    | dict.fromkeys("\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}", " ")
)
_THOUSANDS = {".": ",' ", ",": ".' "}
_PATTERNS = {
    mark: re.compile(
        rf"[+-]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}([{others}])[0-9]{{3}}(?:\1[0-9]{{3}})*)"
        rf"(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][+-]?[0-9]+)?"
    )
    for mark, others in _THOUSANDS.items()
}
_XPORT_ZERO = 16.0**-65  # what some readers make of a zero in a SAS transport file


def readings(text: str) -> dict[str, float]:
    """Return the value of `text` under each decimal mark, "." or ",", that makes it a number."""
    text = text.translate(_SIGNS).strip()
    found = {}
    for mark, pattern in _PATTERNS.items():
        if match := pattern.fullmatch(text):
            found[mark] = float(
                (text.replace(match[1], "") if match[1] else text).replace(",", ".")
            )
    return found


def marks_shown(texts: Iterable[str]) -> set[str]:
    """The decimal marks that some value proves, as 1,5 does and 1,234 does not."""
    meanings = (readings(text) for text in texts if "," in text or "." in text)
    return {mark for meaning in meanings if len(meaning) == 1 for mark in meaning}


def could_be_thousands(values: np.ndarray) -> bool:
    """Whether numbers read with a decimal point might all have been written as 250.000."""
    if values.dtype.kind != "f":
        return False
    size = np.abs(values[np.isfinite(values)])
    thousandths = np.abs(size * 1000 - np.round(size * 1000)) < 1e-6
    return bool((thousandths & ((size >= 1) | (size == 0))).all())


def without_xport_zero(values: Any) -> Any:
    suspect = np.abs(np.abs(values) - _XPORT_ZERO) < 0.01 * _XPORT_ZERO
    return np.where(suspect, 0.0, values) if suspect.any() else values
