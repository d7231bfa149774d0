"""What each row counts for in a fit's theta_hat and A_hat."""

from typing import NamedTuple

import numpy as np

from bfi_flower.models.lazy_matrix import Matrix
from bfi_flower.models.linalg import Array
from bfi_flower.models.row_sums import row_blocks
from bfi_flower.study.design import Values
from bfi_flower.study.model import Model


class RowWeights(NamedTuple):
    curvature: Array  # w: A_hat holds Σ w xx'. For a survival family, the expected events
    residuals: Array  # r: Lambda theta_hat is Σ r x
    baseline: list[Array]  # further columns b, of which A_hat holds Σ w xb'


def row_weights(model: Model, values: Values, X: Matrix, theta: Array) -> RowWeights:
    """For any family with a likelihood but the linear one, whose rows all weigh the same.

    The rows of one spell share its residual, so it makes no difference where follow-up is split.
    """
    y, p, spells = model.response(values), X.shape[1], model.spells(values)
    eta = X @ theta[:p]
    if model.family.partial:  # the weights depend on X through eta alone, which spares a copy
        expected = model.likelihood(values, eta[:, None]).scores(np.ones(1)).weights
        return RowWeights(expected, spells.spread(spells.sums(y - expected)), [])
    if (offset := model.design.offset(values)) is not None:
        eta += offset
    if model.family.glm:
        variance, residuals = np.empty(len(y)), eta  # in blocks and in place, for large tables
        for rows in row_blocks(*X.shape):
            _, mean, variance[rows] = model.family.glm.cumulant(eta[rows])
            residuals[rows] = y[rows] - mean
        return RowWeights(variance, residuals, [])

    assert model.baseline
    risk = np.exp(eta)
    *entry, (H, dH, _) = (
        model.baseline.cumulative(theta[p:], values[time] / model.time_scale, risk)
        for time in model.times
    )
    for before in entry:
        H, dH = np.maximum(H - before[0], 0), dH - before[1]
    expected, H, dH = risk * H, spells.sums(H), spells.sums(dH)
    # With one parameter, dH / H is the constant that every table has already.
    slopes = [spells.to_rows(dH / np.where(H > 0, H, np.inf)[:, None])] if dH.shape[1] > 1 else []
    return RowWeights(expected, spells.spread(spells.sums(y - expected)), slopes)
