"""A progress bar on standard error, shown only on a terminal and only once work proves slow."""

from collections.abc import Collection, Iterable
from typing import TypeVar

from tqdm import tqdm

T = TypeVar("T")


def track(items: Collection[T], description: str) -> Iterable[T]:
    return tqdm(items, desc=description, delay=0.5, leave=False, disable=None)
