"""A progress bar on standard error, shown only on a terminal and only once work proves slow."""

from collections.abc import Iterable
from typing import TypeVar

from tqdm import tqdm

T = TypeVar("T")


def track(items: Iterable[T], description: str, total: int | None = None) -> Iterable[T]:
    return tqdm(items, desc=description, total=total, delay=0.5, leave=False, disable=None)
