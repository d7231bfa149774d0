"""A cloud of made-up design rows with about a site's moments. It holds only what the site sent."""

from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations

import numpy as np
from scipy.special import ndtri

from bfi_flower.inference.fit import SiteFit
from bfi_flower.inference.stand_in import Cloud
from bfi_flower.models.linalg import Array, Index
from bfi_flower.study.design import Part
from bfi_flower.study.sent import Sent

_RARE = 0.1  # a level with a smaller share is over-sampled
POINTS = 2048


@dataclass
class _Discrete:
    """A column with levels, or a number that takes two values at this site."""

    name: str
    values: Array
    indicators: Array  # row k: the indicator of values[k], as weights on (1, sent columns)


def draw_cloud(sent: Sent, fit: SiteFit) -> Cloud:
    """Levels come from their shares, and numbers from a Gaussian given the levels.

    Rare levels and far points are over-sampled, and the weights undo that. Interactions,
    powers and splines are then built from these source columns, as at the site.
    """
    assert fit.moments
    mean = np.append(1.0, fit.moments.mean)
    cov = np.pad(fit.moments.cov, (1, 0))
    discrete, continuous = _sort_columns(sent, mean, cov)
    size = POINTS if len(fit.terms) <= 12 else 2 * POINTS if len(fit.terms) <= 24 else 4 * POINTS
    # Each site shifts the points its own way, so that their errors do not add up over sites.
    seed = [fit.n, int(abs(fit.moments.Xty[0])) if fit.moments.Xty is not None else 0]
    points = _sobol(size, len(sent.sources) + 1)
    uniform = (points + np.random.default_rng(seed).random(points.shape[1])) % 1

    shares = [np.maximum(np.round(c.indicators @ mean * fit.n), 0) / fit.n for c in discrete]
    levels, weights = _draw_levels(shares, uniform[:, 0], uniform[:, 1 + len(continuous) :])
    together = fit.n * (cov + np.outer(mean, mean))
    for (a, first), (b, second) in combinations(zip(discrete, levels, strict=True), 2):
        weights *= (a.indicators @ together @ b.indicators.T)[first, second] > 0.5
    values = {c.name: c.values[level] for c, level in zip(discrete, levels, strict=True)}

    if continuous:
        at = [1 + sent.products.index((part,)) for part in continuous]
        centre, residual = np.tile(mean[at], (size, 1)), cov[np.ix_(at, at)]
        fewest = np.full(size, float(fit.n))
        if discrete:
            D = np.vstack([column.indicators for column in discrete])
            slopes = np.linalg.pinv(D @ cov @ D.T, rtol=1e-10, hermitian=True) @ D @ cov[:, at]
            dummies = np.hstack([np.eye(len(s))[k] for s, k in zip(shares, levels, strict=True)])
            centre += (dummies - D @ mean) @ slopes
            residual = residual - cov[at] @ D.T @ slopes
            fewest = fit.n * np.min([s[k] for s, k in zip(shares, levels, strict=True)], axis=0)
        width = 1 + min(0.3, 0.55 / np.sqrt(len(at)))
        z = ndtri(np.clip(uniform[:, 1 : 1 + len(at)], 1e-9, 1 - 1e-9)) * width
        weights *= np.exp(-(z**2).sum(axis=1) * (1 - width**-2) / 2)
        # Within a level of one patient there is no spread.
        z *= np.sqrt(np.maximum(1 - 1 / np.maximum(fewest, 1), 0))[:, None]
        drawn = centre + z @ _root(residual, np.diag(cov)[at]).T
        for part, x in zip(continuous, drawn.T, strict=True):
            values[part.factor.column] = sent.model.design.recorded(part.factor, x)

    design, kept = sent.model.design, weights > 0
    with np.errstate(all="ignore"):
        X, offset = design.matrix(values, size), design.offset(values)
    return Cloud(X[kept], np.zeros(size)[kept] if offset is None else offset[kept], weights[kept])


@lru_cache(maxsize=4)
def _sobol(size: int, dimensions: int) -> Array:
    from scipy.stats import qmc  # slow to import, and needed by this method alone

    return qmc.Sobol(dimensions, rng=np.random.default_rng(0)).random(size)


def _sort_columns(sent: Sent, mean: Array, cov: Array) -> tuple[list[_Discrete], list[Part]]:
    discrete, continuous = [], []
    unit = np.eye(len(mean))
    for name, parts in sent.sources.items():
        at = [1 + sent.products.index((part,)) for part in parts]
        column = sent.model.columns[name]
        if column.levels:
            indicators = np.vstack([unit[0] - unit[at].sum(axis=0), unit[at]])
            discrete.append(_Discrete(name, np.arange(len(column.levels), dtype=float), indicators))
            continue
        # Whole numbers have the variance f(1 - f), f the mean's fraction, only on two neighbours.
        low, f = divmod(mean[at[0]] * column.scale + column.center, 1)
        variance = cov[at[0], at[0]] * column.scale**2
        linear = parts[0].factor.kind in ("plain", "rcs")
        if linear and abs(variance - f * (1 - f)) < 1e-7 * variance:
            high = unit[at[0]] * column.scale + unit[0] * (column.center - low)
            discrete.append(
                _Discrete(name, low + np.arange(2.0), np.vstack([unit[0] - high, high]))
            )
        else:
            continuous.append(parts[0])
    return discrete, continuous


def _draw_levels(shares: list[Array], pick: Array, uniform: Array) -> tuple[list[Index], Array]:
    """Up to half of the points are each given one rare level; the weights undo that mixture."""
    levels = [
        np.minimum(np.searchsorted(np.cumsum(share), u, "right"), len(share) - 1)
        for share, u in zip(shares, uniform.T, strict=True)
    ]
    rare = [(c, k) for c, s in enumerate(shares) for k in np.flatnonzero((s > 0) & (s < _RARE))]
    portion = min(_RARE * 1.5, 0.5 / max(len(rare), 1))
    for turn, (c, k) in enumerate(rare):
        levels[c][pick // portion == turn] = k
    density = np.full(len(pick), 1 - portion * len(rare))
    for c, k in rare:
        density += portion * (levels[c] == k) / shares[c][k]
    return levels, 1 / density


def _root(S: Array, variances: Array) -> Array:
    """The symmetric root of S, taken on the scale of `variances` so that units do not matter."""
    sd = np.sqrt(variances)
    safe = np.where(sd > 0, sd, 1.0)
    values, vectors = np.linalg.eigh(S / np.outer(safe, safe))
    return sd[:, None] * (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
