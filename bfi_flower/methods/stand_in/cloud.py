"""A cloud of made-up design rows with about a site's moments. It holds only what the site sent."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from bfi_flower.inference.fit import SiteFit
from bfi_flower.methods.stand_in.cloud_levels import LevelCounts
from bfi_flower.methods.stand_in.cloud_numbers import Numbers
from bfi_flower.methods.stand_in.likelihood import Cloud
from bfi_flower.models.linalg import Array, Mask
from bfi_flower.study.design import Part
from bfi_flower.study.moment_columns import MomentColumns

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
    D = np.vstack([np.empty((0, len(mean))), *(column.indicators for column in discrete)])
    together = fit.n * D @ (cov + np.outer(mean, mean)) @ D.T
    counts = LevelCounts(together, [len(column.values) for column in discrete])

    size = density * _size(len(fit.terms), bool(counts.rare))
    # Each site shifts the points its own way, so that their errors do not add up over sites.
    rng = np.random.default_rng([fit.n, round(abs(fit.moments.Xty[0]))])
    points = _sobol(size, len(sent.sources) + 1)
    uniform = (points + rng.random(points.shape[1])) % 1
    for_numbers, for_rare, for_levels = np.split(uniform, [len(continuous), len(continuous) + 1], 1)

    levels, level_weights = counts.draw(for_rare[:, 0], for_levels)
    values, indicators, fewest = {}, [np.empty((size, 0))], np.full(size, float(fit.n))
    for column, level, count in zip(discrete, levels, counts.alone, strict=True):
        values[column.name] = column.values[level]
        indicators.append(np.eye(len(count))[level])
        fewest = np.minimum(fewest, count[level])

    at, design = [column.at for column in continuous], sent.model.design
    skewness = np.array([column.skewness for column in continuous])
    numbers = Numbers(mean[at], cov[np.ix_(at, at)], skewness, D @ cov[:, at], D @ cov @ D.T)
    drawn, number_weights = numbers.draw(np.hstack(indicators) - D @ mean, fewest, for_numbers)
    for part, x in zip((column.part for column in continuous), drawn.T, strict=True):
        values[part.factor.column] = design.recorded(part.factor, x)

    shapes, targets, possible = _shapes(continuous, numbers, drawn, fit.n)
    weights = level_weights * number_weights * possible
    X, offset, kept = design.matrix(values, size), design.offset(values), weights > 0
    offset = np.zeros(size) if offset is None else offset
    return Cloud(X[kept], offset[kept], weights[kept], shapes[kept], targets)


def _size(terms: int, rare_levels: bool) -> int:
    """More terms have more sums to match, and rare levels take up to half of the points."""
    if terms > 40 or (terms > 28 and rare_levels):
        return 4 * _POINTS
    return 2 * _POINTS if terms > 16 or rare_levels else _POINTS


def _shapes(
    columns: list[_Continuous], numbers: Numbers, drawn: Array, n: int
) -> tuple[Array, Array, Mask]:
    """The points' third and fourth powers, the site's means of these, and the possible points.

    No patient's fourth power is much more than the sum of them all.
    """
    sd = np.sqrt(np.diag(numbers.cov))
    z = (drawn - numbers.mean) / np.where(sd > 0, sd, 1.0)
    third = z * z * z
    fourth, kurtosis = third * z, np.array([column.kurtosis for column in columns])
    possible = np.all(fourth <= 1.5 * n * (kurtosis + 0.05), axis=1)
    return np.hstack([third, fourth]), np.append(numbers.skewness, kurtosis), possible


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
