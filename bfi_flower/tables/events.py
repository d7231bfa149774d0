"""Which value of a two-valued outcome is the event, as far as words can tell."""

import re
from collections.abc import Sequence

from bfi_flower.text import fold

_YES = re.compile(r"1|y|yes|true|t|checked|ja|j|oui|s[iíì]|sim|present|positive|pos|\+|event|case")
_NO = re.compile(
    r"0|n|no|false|f|unchecked|nee|nein|ne[ij]|non|não|absent|negative|neg|-|none|control"
)
_DEAD = re.compile(r"dead|died|death|deceased|expired|overleden|dood|tot|verstorben|décédé")
_ALIVE = re.compile(r"alive|living|survived|survivor|levend|lebend|vivant")
_CENSORED = re.compile(r"cens(or|ored)?")
_NEGATED = re.compile(r"(?:(?:no|not|non|never|without|geen|niet|kein|nicht)[ _-]|non|un)(.+)")
_CODE = re.compile(r"^[0-9]+ ?[-_=:.,)] ?(?=[^0-9])")  # as in 1_yes
_NO_EVENT_NAME = re.compile(r"cnsr|(?<![a-z])(is)?(cens(or|ored|oring)?|alive)(?![a-z])")
_NEGATED_NAME = re.compile(r"(?<![a-z])(not|non|un)(?![a-z])")


def names_a_censoring(column: str) -> bool:
    """Whether a column of this name is 1 for those without the event, as CDISC's CNSR is."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", column).casefold()
    return bool(_NO_EVENT_NAME.search(words)) and not _NEGATED_NAME.search(words)


def means_censored(level: str) -> bool:
    """Whether this level of a status with several causes reads as no event."""
    word = _CODE.sub("", fold(level))
    return any(each.fullmatch(word) for each in (_NO, _ALIVE, _CENSORED))


def event_second(column: str, pair: Sequence[str], survival: bool) -> list[str] | None:
    """The two levels with the event second, or None where the words leave it open."""
    for other, event in (pair, pair[::-1]):
        if _is_event(column, _CODE.sub("", fold(event)), _CODE.sub("", fold(other)), survival):
            return [other, event]
    return None


def _is_event(column: str, event: str, other: str, survival: bool) -> bool:
    if _CENSORED.fullmatch(other) or _CENSORED.fullmatch(event):
        return not _CENSORED.fullmatch(event)
    about_living = bool(re.search("surviv|alive", fold(column)))
    if _DEAD.fullmatch(event) and (_ALIVE.fullmatch(other) or _denies(other, event)):
        return survival or not about_living
    if _ALIVE.fullmatch(other) or _ALIVE.fullmatch(event):
        return survival and _denies(event, other)
    if survival and (about_living or names_a_censoring(column)):
        return False
    return bool(_YES.fullmatch(event) and _NO.fullmatch(other)) or _denies(other, event)


def _denies(text: str, word: str) -> bool:
    """As "not dead" denies "dead"."""
    negated = _NEGATED.fullmatch(text)
    return bool(negated and negated[1] == word)
