"""The noise that a trustee adds to all that it opens but counts (docs/methods/trustee.md#noise).

Its size is in patients: with `noise = 1`, each opened number moves about as much as one patient
more or less would move it. So the difference of two results says little about one patient, also
where no rule foresaw that difference. The idea is that of Thompson, Broadfoot and Elazar (2013),
for the Australian Bureau of Statistics. It is not differential privacy.
"""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from math import prod

import numpy as np
from scipy.special import ndtri

from bfi_flower.errors import FitError
from bfi_flower.models.linalg import Array, solve
from bfi_flower.payload import value_grid
from bfi_flower.payload.blocks import Block
from bfi_flower.payload.fields import NOISE_IN_ERRORS, NOISE_SHARE, Numbers

_LEAST_CURVATURE = 0.1  # the share of a Hessian that the noise must leave, in every direction


@dataclass
class Noise:
    """Draws from a secret key, so that the same sum always gets the same noise."""

    size: float
    events: float  # the patients who carry the information: the rarer outcome, or all
    rows: float  # Kish's effective number of rows, under the weights of the Hessian
    key: bytes

    def normals(self, *shape: int) -> Array:
        words = np.frombuffer(self._bytes(8 * prod(shape)), "<u8") >> np.uint64(12)
        return ndtri((words + 0.5) / 2.0**52).reshape(shape)

    def below(self, limit: int) -> int:
        return int.from_bytes(self._bytes(limit.bit_length() // 8 + 16)) % limit

    def _bytes(self, count: int) -> bytes:
        drawn = hashlib.shake_256(self.key).digest(32 + count)
        self.key = drawn[:32]
        return drawn[32:]

    def in_gradient(self, H: Array) -> Array:
        """About the score of one patient with an event."""
        return self.size * _root(H) @ self.normals(len(H)) / np.sqrt(self.events)

    def in_estimate(self, H: Array) -> Array:
        """What `in_gradient` does to the minimum. H holds the prior."""
        return solve(H, self.in_gradient(H))

    def in_hessian(self, H: Array) -> Array:
        """About one patient's share of H. Raises FitError if H would not stay positive."""
        relative = self._relative(len(H), self.rows)
        if np.linalg.eigvalsh(relative)[0] < _LEAST_CURVATURE - 1:
            raise FitError("The noise would swamp the model's curvature.", code="much_noise")
        root = _root(H)
        return root @ relative @ root.T

    def in_products(self, H: Array) -> Array:
        """As `in_hessian`, for a matrix that rests on the events. It is cut short, not refused."""
        sizes, vectors = np.linalg.eigh(self._relative(len(H), self.events))
        root = _root(H) @ vectors
        return (root * np.maximum(sizes, _LEAST_CURVATURE - 1)) @ root.T

    def _relative(self, d: int, rows: float) -> Array:
        upper = np.triu(self.normals(d, d))
        return self.size * np.sqrt(d) * (upper + upper.T) / rows

    def total(self, x: Array, patients: Array | float | None = None) -> Array:
        """A sum over the patients, with about one patient's part of it added or taken away."""
        count = np.maximum(self.events if patients is None else patients, 1)
        return x * np.exp(np.clip(self.size * self.normals(*x.shape) / count, -1, 1))

    def moments(self, n: Array, first: Array, second: Array) -> tuple[Array, Array]:
        """The sums of a column and of its squares, moved by about one patient's deviation."""
        count = np.maximum(n, 1)
        deviations = np.maximum(second - first**2 / count, 0)
        moved = first + self.size * np.sqrt(deviations / count) * self.normals(*first.shape)
        squares = self.total(deviations, count / np.sqrt(2)) + moved**2 / count
        counts = first == second  # of a column of zeros and ones
        return np.where(counts, first, moved), np.where(counts, second, squares)

    def parabola(self, M: Array, Lambda: Array, variance: float = 1.0) -> Array:
        """M is [[H, b], [b', c]], for θ'Hθ - 2b'θ + c. The noise is added at its minimum."""
        H, centre = M[:-1, :-1] / variance, solve(M[:-1, :-1] + variance * Lambda, M[:-1, -1])
        about_centre = np.zeros_like(M)
        about_centre[:-1, :-1] = self.in_hessian(H)
        about_centre[-1, :-1] = about_centre[:-1, -1] = self.in_gradient(H)
        about_centre[-1, -1] = self.size * np.sqrt(2) * self.normals(1)[0]
        shift = np.eye(len(M))
        shift[:-1, -1] = centre
        return M + variance * shift.T @ about_centre @ shift

    def effect(self, terms: int) -> Numbers:
        """For the coordinator, to two digits: the share that this noise adds to a variance, and
        the sd of the share by which it changes a standard error.
        """
        shares = self.size**2 / self.events, self.size * np.sqrt(terms) / self.rows
        names = NOISE_SHARE, NOISE_IN_ERRORS
        return {name: np.array([float(f"{x:.1e}")]) for name, x in zip(names, shares, strict=True)}

    def times(self, factor: float) -> "Noise":
        return replace(self, size=factor * self.size, key=self._bytes(32))


def _root(H: Array) -> Array:
    """L with LL' = H, in whatever units the columns are. H may be singular."""
    sd = np.sqrt(np.abs(np.diag(H)))
    unit = np.where(sd > 0, sd, 1.0)
    sizes, vectors = np.linalg.eigh(H / np.outer(unit, unit))
    sizes = np.where(np.abs(sizes) > 1e-14 * np.abs(sizes).max(), np.abs(sizes), 0.0)
    return sd[:, None] * (vectors * np.sqrt(sizes)) @ vectors.T


def with_noise(block: Block, sums: Numbers, noise: Noise, Lambda: Array) -> Numbers:
    """The fields of `block`, from the verified `sums`. `Lambda` is the prior of its model.

    A field that has no rule of its own is taken for totals over the patients: whole numbers in it
    are counts, and stay exact.
    """
    found = {field.name: sums[field.name] for field in block.fields}
    if not noise.size:
        return found
    for field in block.fields:
        x = found[field.name]
        if field.symmetric:
            found[field.name] = x + noise.in_products(x)
        elif not field.whole:
            found[field.name] = np.where(x % 1 == 0, x, noise.total(x))
    for name, rule in _RULES.items():
        if name in found:
            found |= {k: x for k, x in rule(sums, noise, Lambda).items() if k in found}
    return found


def _closed_forms(sums: Numbers, noise: Noise, Lambda: Array) -> Numbers:
    return {"quadratic": noise.parabola(sums["quadratic"], Lambda)}


def _cross_products(sums: Numbers, noise: Noise, Lambda: Array) -> Numbers:
    M = sums["products"]
    XtX, Xty = M[:-1, :-1], M[:-1, -1]
    ridge = np.diag(1e-12 * np.diag(XtX) + (np.diag(XtX) == 0))
    variance = max(M[-1, -1] - Xty @ solve(XtX + ridge, Xty), 1e-300) / sums["n"][0]
    return {"products": noise.parabola(M, ridge / variance, variance)}


def _meat(sums: Numbers, noise: Noise, Lambda: Array) -> Numbers:
    """Sites send its excess over the curvature, which therefore sets the size of the noise."""
    meat = sums["summed_meat"]
    scale = sums["quadratic"][:-1, :-1] if "quadratic" in sums else meat
    return {"summed_meat": meat + noise.in_products(scale)}


def _columns(sums: Numbers, noise: Noise, Lambda: Array) -> Numbers:
    """The moments of a model's columns, or one column of Table 1 by group."""
    if "squares" in sums:
        first, second = noise.moments(sums["n"], sums["sums"], sums["squares"])
        return {"sums": first, "squares": second}
    n, gaps, first, second = sums["sums"].reshape(4, -1)
    return {"sums": np.concatenate([n, gaps, *noise.moments(n, first, second)])}


def _counts_by_value(sums: Numbers, noise: Noise, Lambda: Array) -> Numbers:
    """A median's counts stand for a column's values, so about one patient crosses each value."""
    table = sums[value_grid.COUNTS].reshape(len(sums[value_grid.GAPS]), -1).copy()
    for counts in table:
        points = np.flatnonzero(counts)
        below = np.cumsum(counts[points])[:-1]
        moved = np.sort(below + np.round(noise.size * noise.normals(len(below))))
        if len(points):
            counts[points] = np.diff([0, *moved.clip(0, counts.sum()), counts.sum()])
    return {value_grid.COUNTS: table.ravel()}


def _derivatives(name: str) -> Callable[[Numbers, Noise, Array], Numbers]:
    """A follow-up's gradient and Hessian at the anchor, whose names begin with `name`."""

    def rule(sums: Numbers, noise: Noise, Lambda: Array) -> Numbers:
        gradient, H = sums[f"{name}gradient"], sums[f"{name}hessian"]
        return {
            f"{name}gradient": gradient + noise.in_gradient(H),
            f"{name}hessian": H + (noise.in_products(H) if name else noise.in_hessian(H)),
        }

    return rule


def _log_likelihood(sums: Numbers, noise: Noise, Lambda: Array) -> Numbers:
    return {"log_likelihood": sums["log_likelihood"] + noise.size * noise.normals(1)}


def _calibration_slope(sums: Numbers, noise: Noise, Lambda: Array) -> Numbers:
    return {"slope_gradient": sums["slope_gradient"] + noise.size * noise.normals(1)}


def _linear_outcome(sums: Numbers, noise: Noise, Lambda: Array) -> Numbers:
    observed, squares = noise.moments(sums["n"], sums["observed"], sums["outcome_squares"])
    error = noise.size * np.sqrt(sums["squared_error"] / sums["n"]) * noise.normals(1)
    expected = sums["expected"] + observed - sums["observed"] + error
    return {"observed": observed, "outcome_squares": squares, "expected": expected}


def _arm_means(sums: Numbers, noise: Noise, Lambda: Array) -> Numbers:
    """As if each outcome of an arm were shifted alike, so that the sums stay consistent."""
    n, wy, wt = sums["arm_rows"], sums["arm_wy"], np.maximum(sums["arm_wt"], 1e-300)
    wwyy, wwyt, wwtt = sums["arm_wwyy"], sums["arm_wwyt"], sums["arm_wwtt"]
    mean, patients = wy / wt, noise.events * n / n.sum()
    scatter = np.maximum(wwyy - 2 * mean * wwyt + mean**2 * wwtt, 0)
    shift = noise.size * np.sqrt(scatter / np.maximum(patients, 1)) * noise.normals(2) / wt
    first, second = noise.total(np.ones(2), n), noise.total(np.ones(2), n / 2)
    rescattered = noise.total(scatter, patients) - scatter
    found = {
        "arm_w": first * sums["arm_w"],
        "arm_wt": first * wt,
        "arm_wy": first * (wy + shift * wt),
        "arm_ww": second * sums["arm_ww"],
        "arm_wwtt": second * wwtt,
        "arm_wwyt": second * (wwyt + shift * wwtt),
        "arm_wwyy": second * (wwyy + 2 * shift * wwyt + shift**2 * wwtt + rescattered),
    }
    if "arm_wyy" in sums:
        deviations = noise.total(np.maximum(sums["arm_wyy"] - mean * wy, 0), n)
        found["arm_wyy"] = first * (deviations + (mean + shift) ** 2 * wt)
    return found


def _weighted_cox(sums: Numbers, noise: Noise, Lambda: Array) -> Numbers:
    """One draw serves all hazard ratios, so that the score stays a smooth curve."""
    gradient, squares = sums["cox_gradient"], sums["cox_squares"]
    score = noise.size * np.sqrt(squares / noise.events) * noise.normals(1)
    stretch = noise.total(np.ones(2))
    return {"cox_gradient": stretch[0] * gradient + score, "cox_squares": stretch[1] * squares}


def _balance(sums: Numbers, noise: Noise, Lambda: Array) -> Numbers:
    """By arm. The first column is the intercept, whose sum counts the patients."""
    x, xx, wx = (sums[f"balance_{name}"].reshape(2, -1) for name in ("x", "xx", "wx"))
    n = np.maximum(x[:, :1], 1)
    first, second = noise.moments(n, x, xx)
    sd = np.sqrt(np.maximum(xx / n - (x / n) ** 2, 0))
    weighted = wx + noise.size * sd * wx[:, :1] / n * noise.normals(*x.shape)
    weighted *= noise.total(np.ones((2, 1)), n)
    found = {"balance_x": first, "balance_xx": second, "balance_wx": weighted}
    return {name: each.ravel() for name, each in found.items()}


# By the name of a field: the noise for it, and for the fields that must stay consistent with it.
_RULES: dict[str, Callable[[Numbers, Noise, Array], Numbers]] = {
    "quadratic": _closed_forms,
    "products": _cross_products,
    "summed_meat": _meat,
    "sums": _columns,
    value_grid.COUNTS: _counts_by_value,
    "gradient": _derivatives(""),
    "trend_gradient": _derivatives("trend_"),
    "log_likelihood": _log_likelihood,
    "slope_gradient": _calibration_slope,
    "outcome_squares": _linear_outcome,
    "arm_wy": _arm_means,
    "cox_gradient": _weighted_cox,
    "balance_x": _balance,
}
