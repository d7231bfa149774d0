"""A cloud of made-up design rows with about a site's moments. It holds only what the site sent."""

from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations

import numpy as np
from scipy.special import exprel, ndtri

from bfi_flower.inference.fit import SiteFit
from bfi_flower.models.linalg import Array, Index
from bfi_flower.refinement.stand_in import Cloud
from bfi_flower.study.design import Part
from bfi_flower.study.moment_columns import MomentColumns

_RARE = 0.1  # a level with a smaller share is over-sampled
_POINTS = 2048


@dataclass
class _Discrete:
    """A column with levels, or a number that takes two values at this site."""

    name: str
    values: Array
    indicators: Array  # row k: the indicator of values[k], as weights on (1, sent columns)


@dataclass
class _Continuous:
    part: Part
    at: int  # among (1, sent columns)
    skewness: float
    kurtosis: float


def draw_cloud(sent: MomentColumns, fit: SiteFit, density: int) -> Cloud:
    """Levels come from their shares, and numbers from a skewed Gaussian given the levels.

    Rare levels and far points are over-sampled, and the weights undo that. Interactions,
    powers and splines are then built from these source columns, as at the site.
    """
    assert fit.moments and fit.moments.Xty is not None
    mean, cov = np.append(1.0, fit.moments.mean), np.pad(fit.moments.cov, (1, 0))
    discrete, continuous = _sort_columns(sent, fit, mean, cov)
    size = density * _POINTS * (1 if len(fit.terms) <= 16 else 2 if len(fit.terms) <= 28 else 4)
    # Each site shifts the points its own way, so that their errors do not add up over sites.
    rng = np.random.default_rng([fit.n, round(abs(fit.moments.Xty[0]))])
    points = _sobol(size, len(sent.sources) + 1)
    uniform = (points + rng.random(points.shape[1])) % 1
    for_numbers, for_rare, for_levels = np.split(uniform, [len(continuous), len(continuous) + 1], 1)

    shares = [np.maximum(np.round(c.indicators @ mean * fit.n), 0) / fit.n for c in discrete]
    levels, weights = _draw_levels(shares, for_rare[:, 0], for_levels)
    together = fit.n * (cov + np.outer(mean, mean))
    for (a, first), (b, second) in combinations(zip(discrete, levels, strict=True), 2):
        weights *= (a.indicators @ together @ b.indicators.T)[first, second] > 0.5
    values = {c.name: c.values[level] for c, level in zip(discrete, levels, strict=True)}

    at = [column.at for column in continuous]
    centre, residual = np.tile(mean[at], (size, 1)), cov[np.ix_(at, at)]
    fewest = np.full(size, float(fit.n))
    if discrete:
        D = np.vstack([column.indicators for column in discrete])
        slopes = np.linalg.pinv(D @ cov @ D.T, rtol=1e-10, hermitian=True) @ D @ cov[:, at]
        dummies = np.hstack([np.eye(len(s))[k] for s, k in zip(shares, levels, strict=True)])
        centre += (dummies - D @ mean) @ slopes
        residual = residual - cov[at] @ D.T @ slopes
        fewest = fit.n * np.min([s[k] for s, k in zip(shares, levels, strict=True)], axis=0)
    noise, weights = _draw_noise(continuous, residual, for_numbers, weights)
    spread = np.sqrt(1 - 1 / np.maximum(fewest, 1))  # none within a level of one patient
    drawn = centre + noise * spread[:, None]

    design = sent.model.design
    shapes, targets = np.empty((size, 2 * len(at))), np.empty(2 * len(at))
    for k, (column, x) in enumerate(zip(continuous, drawn.T, strict=True)):
        values[column.part.factor.column] = design.recorded(column.part.factor, x)
        z = (x - mean[column.at]) / (np.sqrt(cov[column.at, column.at]) or 1.0)
        cube = z * z * z
        shapes[:, 2 * k], shapes[:, 2 * k + 1] = cube, cube * z
        targets[2 * k : 2 * k + 2] = column.skewness, column.kurtosis
        weights *= cube * z <= 1.5 * fit.n * (column.kurtosis + 0.05)  # none is much further
    X, offset, kept = design.matrix(values, size), design.offset(values), weights > 0
    offset = np.zeros(size) if offset is None else offset
    return Cloud(X[kept], offset[kept], weights[kept], shapes[kept], targets)


@lru_cache(maxsize=4)
def _sobol(size: int, dimensions: int) -> Array:
    from scipy.stats import qmc  # slow to import, and needed by this method alone

    return qmc.Sobol(dimensions, rng=np.random.default_rng(0)).random(size)


def _sort_columns(
    sent: MomentColumns, fit: SiteFit, mean: Array, cov: Array
) -> tuple[list[_Discrete], list[_Continuous]]:
    assert fit.moments and fit.moments.skewness is not None and fit.moments.kurtosis is not None
    discrete, continuous, unit = [], [], np.eye(len(mean))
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
            k = sent.numeric.index(at[0] - 1)
            shape = fit.moments.skewness[k], fit.moments.kurtosis[k]
            continuous.append(_Continuous(parts[0], at[0], *shape))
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


def _draw_noise(
    columns: list[_Continuous], cov: Array, uniform: Array, weights: Array
) -> tuple[Array, Array]:
    """Points with mean zero and about this covariance, and their weights.

    Each column is a shifted lognormal, (exp(g z) - 1) / g, with that column's skewness.
    """
    if not columns:
        return uniform, weights
    width = 1 + min(0.3, 0.55 / np.sqrt(len(columns)))
    z = ndtri(np.clip(uniform, 1e-9, 1 - 1e-9)) * width
    weights = weights * np.exp(-(z**2).sum(axis=1) * (1 - width**-2) / 2)
    sd = np.sqrt(np.maximum(np.diag(cov), 0))
    safe = np.where(sd > 0, sd, 1.0)
    eigenvalues, vectors = np.linalg.eigh(np.clip(cov / np.outer(safe, safe), -1, 1))
    z = z @ (vectors * np.sqrt(np.maximum(eigenvalues, 0))) @ vectors.T

    skewness = np.array([column.skewness for column in columns])
    cv = 2 * np.sinh(np.arcsinh(skewness / 2) / 3)  # solves skewness = cv³ + 3 cv
    z *= exprel(np.sign(cv) * np.sqrt(np.log1p(cv**2)) * z)
    z -= weights @ z / weights.sum()
    scale = np.sqrt(weights @ z**2 / weights.sum())
    return z * sd / np.where(scale > 0, scale, 1.0), weights
