"""A warning, with the rank that decides its place among the others."""

from collections.abc import Iterable
from enum import IntEnum
from typing import NamedTuple


class Rank(IntEnum):
    """What a warning means for the numbers, the gravest first."""

    INPUT = 1  # the data may not mean what the study takes them to
    FAR_OFF = 2  # the method is known to be far from the pooled fit
    LEFT_OUT = 3  # sites are missing
    DOUBTFUL = 4  # some estimates may be off
    MODEL = 5  # another model may suit the data better
    NOTE = 6


class Caution(NamedTuple):
    """One line for one cause: what may be wrong, how widely, and the remedy."""

    rank: Rank
    text: str


def ranked(cautions: Iterable[Caution]) -> list[str]:
    """The texts, the gravest first. Within a rank they keep their order."""
    return [caution.text for caution in sorted(cautions, key=lambda caution: caution.rank)]
