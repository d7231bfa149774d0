"""Checksums that tell how often each value of a number occurs, if it has only a few values.

The sums that a model releases can give back the patients who have a rare value of such a number,
so the rules must count them. But no site knows whether a number has few values in the whole
federation, and a table of every value would tell the trustee too much.

So each value is mapped to a residue h modulo a prime, and a site sends Σ h^j for j = 0 to 2k. These
add up over sites. If there are at most k values, Prony's method gives the count of each. If there
are more, the method fails, and the trustee has only these 2k + 1 small numbers.
"""

from collections.abc import Sequence

import numpy as np

from bfi_flower.models.linalg import Array, Index
from bfi_flower.models.power_sums import recurrence, roots

_PRIME = 65521
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


def width(most: int) -> int:
    """The length of the checksums that can count up to `most` values."""
    return 2 * most + 1


def residues(x: Array) -> Index:
    """For each value, a number from 1 to the prime less 1. Near whole numbers never share one."""
    with np.errstate(over="ignore"):  # single precision, so that 0.1 is the same in every export
        bits = (x + 0.0).astype(np.float32).view(np.uint32).astype(np.uint64)
    found = ((bits * _MULTIPLIER) >> np.uint64(40)).astype(np.intp)
    whole = (x == np.floor(x)) & (np.abs(x) < 2**24)
    found[whole] = x[whole]
    return found % (_PRIME - 1) + 1


def checksums(residue: Index, cell: Index, cells: int, most: int) -> Array:
    """The checksums of each cell of a table, flat. Each patient gives one residue and one cell."""
    if len(cell) > cells * _PRIME:  # in a large table, each residue of a cell is taken only once
        counts = np.bincount(cell * _PRIME + residue)
        keys = np.flatnonzero(counts)
        terms, (cell, residue) = counts[keys], np.divmod(keys, _PRIME)
    else:
        terms = np.ones(len(cell), dtype=np.int64)
    sums = np.empty((cells, width(most)))
    for j in range(width(most)):
        sums[:, j] = np.bincount(cell, terms, cells)
        terms = terms * residue % _PRIME
    sums[:, 1:] %= _PRIME
    return sums.ravel()


def value_counts(sums: Array) -> Array | None:
    """From one cell's checksums, the patients with each value; None if the values are too many."""
    moments = [round(each) % _PRIME for each in sums.tolist()]
    polynomial = recurrence(moments, _PRIME, most=len(moments) // 2)
    if polynomial is None or (found := roots(polynomial, _PRIME)) is None:
        return None
    counts = np.array([_count_at(x, polynomial, moments) for x in sorted(found)], dtype=float)
    if len(counts):  # a count is known only modulo the prime
        counts[counts.argmax()] += sums[0] - counts.sum()
    return counts


def exposed(sums: Array, most: int, resolved: int) -> Array:
    """The counts that a release exposes, if it can tell `resolved` values apart.

    Those are each cell's patients, its patients off the commonest value, and, where it has that
    few values, the patients with each. `most` is that of the checksums.
    """
    found = []
    for cell in sums.reshape(-1, width(most)):
        found.append(cell[0])
        if cell[0] and (counts := value_counts(cell)) is not None:
            found.append(cell[0] - counts.max(initial=0))
            found += counts.tolist() if len(counts) <= resolved else []
    return np.array(found)


def _count_at(root: int, polynomial: Sequence[int], moments: Sequence[int]) -> int:
    """The polynomial without this root is zero at all other residues, so it picks this one out."""
    quotient, height = [0], 0
    for coefficient in polynomial[:-1]:
        quotient.append((quotient[-1] * root + coefficient) % _PRIME)
        height = (height * root + quotient[-1]) % _PRIME
    total = sum(q * moment for q, moment in zip(quotient[:0:-1], moments, strict=False))
    return total * pow(height, -1, _PRIME) % _PRIME
