"""A progress bar on standard error, for slow work on a terminal or in a notebook."""

import sys
from collections.abc import Iterable
from typing import TypeVar

from tqdm import tqdm

T = TypeVar("T")


def track(items: Iterable[T], description: str, total: int | None = None) -> Iterable[T]:
    hidden = False if "ipykernel" in sys.modules else None  # None is: unless it is a terminal
    return tqdm(items, desc=description, total=total, delay=0.5, leave=False, disable=hidden)
