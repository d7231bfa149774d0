"""How a likelihood bends beyond its parabola, as far as one Hessian tells.

A row's weight in the curvature changes with its linear predictor: for a rate, by a factor of e for
each unit. Newton's method ignores that, and so errs most where a step moves a level far. But the
Hessian's row for a level holds the total weight of its patients and their mean covariates, which
make one typical patient. A likelihood in which those patients' weights change has the gradient and
the Hessian that were sent, and about the right higher derivatives, which nobody has to send.
"""

from typing import NamedTuple

import numpy as np

from bfi_flower.models.linalg import Array, Index, Mask
from bfi_flower.models.solver import Derivatives
from bfi_flower.study.study import Study

_SAME = 0.05  # the share by which noise, or a polynomial, may part two sums that are equal
_NOBODY = 1e-6  # of a level's weight; with less left, other levels have taken all of its patients


def level_terms(study: Study) -> Mask:
    """Returns which terms apply to a set of patients: intercepts, levels and their combinations."""
    design, found = study.model.design, study.model.level > 0
    for j, parts in enumerate(design.products):
        found[j] = all(design.levels(part.factor) for part in parts)
    return found


class TypicalPatients(NamedTuple):
    """One for each level. Together they are a part of the Hessian: Σ weight row row'."""

    places: Index  # of each one's level among the parameters
    rows: Array
    weights: Array

    @classmethod
    def of(cls, H: Array, is_level: Mask, intercept: Array) -> "TypicalPatients":
        """Takes the levels out of H one by one, the lightest first, so that nobody counts twice.

        `intercept` is the direction that raises every predictor by 1, or zero. It shows which other
        columns hold only zeros and ones, since those have Σ w x = Σ w x².
        """
        rest, least = np.diag(H), np.maximum(_NOBODY * np.diag(H), 1e-30)
        left = is_level | np.isclose(intercept @ H, rest, rtol=_SAME, atol=0)
        places, rows, weights = np.zeros(len(H), dtype=np.intp), np.zeros(H.shape), np.zeros(len(H))
        k = 0
        while (left := left & (rest > least)).any():  # Cholesky's method, stopped early
            j = places[k] = np.where(left, rest, np.inf).argmin()
            weights[k], rows[k] = rest[j], (H[j] - weights[:k] * rows[:k, j] @ rows[:k]) / rest[j]
            rest, k = rest - weights[k] * rows[k] ** 2, k + 1
        return cls(places[:k], rows[:k], weights[:k])

    def beyond_parabola(self, step: Array, slopes: Array, least: float = 1e-300) -> Derivatives:
        """Returns what -log L gains over its parabola after a step, with the derivatives of that.

        Each patient's weight grows as exp(slope times the move of their linear predictor), but
        keeps the share `least` of what it was.
        """
        bends = np.abs(slopes) > 1e-3
        rows, weights, slopes = self.rows[bends], self.weights[bends], slopes[bends]
        whole = slopes * (rows @ step)
        x = np.maximum(whole, np.log(least))
        growth, further = np.expm1(x), whole - x
        rise = growth - x - x**2 / 2 + further * (growth - x + growth * further / 2)
        gradient = weights * (growth - x + growth * further) / slopes @ rows
        return float(weights / slopes**2 @ rise), gradient, rows.T * (weights * growth) @ rows
