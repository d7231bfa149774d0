"""Which few numbers stand behind some power sums modulo a prime.

A sequence Σ c h^k over m numbers h obeys a linear recurrence of order m, whose characteristic
polynomial has just those roots. The Berlekamp-Massey algorithm finds it from 2m terms. This is
Prony's method, and the set reconciliation of Dodis, Ostrovsky, Reyzin and Smith's PinSketch.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np


def recurrence(sums: Sequence[int], prime: int, most: int) -> tuple[int, ...] | None:
    """Return the shortest recurrence's polynomial, or None if its order is over `most`.

    The highest power comes first.
    """
    current, previous = [1], [1]
    order, shift, last_error = 0, 1, 1
    for n in range(len(sums)):
        error = sum(c * sums[n - i] for i, c in enumerate(current[: order + 1])) % prime
        if error:
            factor = error * pow(last_error, -1, prime)
            updated = current + [0] * (len(previous) + shift - len(current))
            for i, c in enumerate(previous, shift):
                updated[i] = (updated[i] - factor * c) % prime
            if 2 * order <= n:
                order, previous, last_error, shift = n + 1 - order, current, error, 0
                if order > most:
                    return None
            current = updated
        shift += 1
    return tuple((current + [0] * order)[: order + 1])


@lru_cache(maxsize=1024)
def roots(polynomial: tuple[int, ...] | None, prime: int) -> frozenset[int] | None:
    """Return the roots of what `recurrence` gave, or None unless they are as many as its degree."""
    if polynomial is None:
        return None
    if len(polynomial) <= 2:
        return frozenset(-c % prime for c in polynomial[1:])
    x, value = np.arange(prime), np.zeros(prime, dtype=np.int64)
    for c in polynomial:
        value = (value * x + c) % prime
    found = np.flatnonzero(value == 0).tolist()
    return frozenset(found) if len(found) == len(polynomial) - 1 else None
