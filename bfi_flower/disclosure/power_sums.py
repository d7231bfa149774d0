"""Which few numbers stand behind a difference of two sketches (channels/sketches.py).

A sequence Σ c h^k over m numbers h obeys a linear recurrence of order m, whose characteristic
polynomial has just those roots. The Berlekamp-Massey algorithm finds it from 2m terms. This is the
set reconciliation of Dodis, Ostrovsky, Reyzin and Smith's PinSketch, over a prime field.
"""

from functools import lru_cache

import numpy as np

from bfi_flower.channels.sketches import PRIME
from bfi_flower.models.linalg import Index


def few_numbers(difference: Index) -> frozenset[int] | None:
    """The numbers behind 2m power sums, or None if there are m or more.

    Two sums are to spare, so many numbers pass for few with a chance of about 1e-12.

    >>> sorted(few_numbers(np.array([0, -1, -5, -19, -65, -211])))
    [2, 3]
    """
    recurrence = _recurrence((difference % PRIME).tolist(), most=len(difference) // 2 - 1)
    return None if recurrence is None else _roots(recurrence)


def _recurrence(sums: list[int], most: int) -> tuple[int, ...] | None:
    """The coefficients of the shortest recurrence, or None if its order is over `most`."""
    current, previous = [1], [1]
    order, shift, last_error = 0, 1, 1
    for n in range(len(sums)):
        error = sum(c * sums[n - i] for i, c in enumerate(current[: order + 1])) % PRIME
        if error:
            factor = error * pow(last_error, -1, PRIME)
            updated = current + [0] * (len(previous) + shift - len(current))
            for i, c in enumerate(previous, shift):
                updated[i] = (updated[i] - factor * c) % PRIME
            if 2 * order <= n:
                order, previous, last_error, shift = n + 1 - order, current, error, 0
                if order > most:
                    return None
            current = updated
        shift += 1
    return tuple((current + [0] * order)[: order + 1])


@lru_cache(maxsize=1024)
def _roots(coefficients: tuple[int, ...]) -> frozenset[int] | None:
    """None unless there are as many as the polynomial's degree."""
    degree = len(coefficients) - 1
    if degree < 2:
        return frozenset(-c % PRIME for c in coefficients[1:])
    x, value = np.arange(PRIME), np.zeros(PRIME, dtype=np.int64)
    for c in coefficients:
        value = (value * x + c) % PRIME
    roots = np.flatnonzero(value == 0).tolist()
    return frozenset(roots) if len(roots) == degree else None
