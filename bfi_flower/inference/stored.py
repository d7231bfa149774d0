"""Annotations that tell pydantic how a part of a result is written to JSON and checked on reading.

A field `Annotated[Array, Stored("sites", "terms")]` is written as nested lists. When it is read,
the validation context gives the length of each named axis.
"""

from typing import Annotated, Any

import numpy as np
from pydantic import (
    Field,
    PlainSerializer,
    PlainValidator,
    SerializerFunctionWrapHandler,
    ValidationInfo,
)

from bfi_flower.models.linalg import Array

Count = Annotated[int, Field(ge=0, lt=2**53), PlainSerializer(int)]


class Stored:
    """Marks an array with these axes, whose numbers are finite and at least `lowest`.

    With `gaps`, a number may be missing: it is NaN in the array and null in the file. Without
    any axis, the array keeps the shape that it has in the file.
    """

    def __init__(self, *axes: str, gaps: bool = False, lowest: float = -np.inf) -> None:
        self.axes, self.gaps, self.lowest = axes, gaps, lowest

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> Any:
        read, write = PlainValidator(self._read), PlainSerializer(as_lists)
        return handler.generate_schema(Annotated[Any, read, write])

    def _read(self, values: Any, info: ValidationInfo) -> Array:
        numbers, lengths = np.array(values, dtype=float), info.context or {}
        if not self.gaps and not (np.isfinite(numbers) & (numbers >= self.lowest)).all():
            raise ValueError("a number is missing or impossible")
        return numbers.reshape([lengths[axis] for axis in self.axes] or numbers.shape)


def as_lists(array: np.ndarray) -> Any:
    """Return the array as nested lists, with None for NaN and infinity, which JSON lacks."""
    finite = np.isfinite(array)
    return (array if finite.all() else np.where(finite, array, np.array(None))).tolist()


def without_empty(part: Any, write: SerializerFunctionWrapHandler) -> dict[str, Any]:
    """Write a dataclass without its empty fields. This is for pydantic's `WrapSerializer`."""
    return {name: value for name, value in write(part).items() if value not in (None, {}, ())}
