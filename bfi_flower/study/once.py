"""Keeps what follows from a study alone, which a simulation would work out anew for each site."""

from collections.abc import Callable
from functools import wraps
from typing import TypeVar

from bfi_flower.study.definition import Definition

AnyStudy = TypeVar("AnyStudy", bound=Definition)
Found = TypeVar("Found")


def once_per_study(function: Callable[[AnyStudy], Found]) -> Callable[[AnyStudy], Found]:
    """Keep the function's value on the study, as `cached_property` does. Nobody may change it."""
    key = f"{function.__module__}.{function.__qualname__}"

    @wraps(function)
    def kept(study: AnyStudy) -> Found:
        if key not in vars(study):
            vars(study)[key] = function(study)
        return vars(study)[key]

    return kept
