"""A payload's numbers as named fields. The study alone fixes them, and so the payload's length."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from bfi_flower.inference.fit import SiteFit
from bfi_flower.models.linalg import Array, Index


@dataclass(frozen=True)
class Field:
    name: str
    meaning: str  # for `site check`
    value: Callable[[SiteFit], ArrayLike | None]
    width: int = 1
    symmetric: bool = False  # a matrix, of which the upper triangle is sent

    @property
    def size(self) -> int:
        return self.width * (self.width + 1) // 2 if self.symmetric else self.width


@cache
def _upper(width: int) -> tuple[Index, ...]:
    return np.triu_indices(width)


def flatten(fields: Sequence[Field], fit: SiteFit) -> Array:
    """Only what `fields` lists is taken, so `site check` can never list less than leaves."""
    parts = []
    for field in fields:
        value = np.asarray(field.value(fit), dtype=float)
        parts.append(value[_upper(field.width)] if field.symmetric else value.reshape(field.width))
    return np.concatenate(parts)


def unflatten(fields: Sequence[Field], numbers: Array) -> dict[str, Array]:
    values, start = {}, 0
    for field in fields:
        values[field.name] = part = numbers[start : start + field.size]
        start += field.size
        if field.symmetric:
            values[field.name] = matrix = np.empty((field.width, field.width))
            matrix[_upper(field.width)] = matrix.T[_upper(field.width)] = part
    return values
