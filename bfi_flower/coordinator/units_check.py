"""Does one site record a column in other units? Its curvature tells, with nothing more sent.

A site's curvature is X'WX, so it holds each column's mean and variance, weighted by W. Another
unit multiplies the mean and the sd alike, where another kind of patient seldom does.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bfi_flower.inference.fit import SiteFit
from bfi_flower.methods.evidence import Evidence
from bfi_flower.models.linalg import Array
from bfi_flower.results.caution import Caution, Rank
from bfi_flower.study.formula import Factor
from bfi_flower.study.study import Study
from bfi_flower.text import listing

_FEWEST_ROWS = 12  # effective rows; with fewer, a site's sd says too little
_LEAST_FACTOR = 1.9  # pounds for kilograms is 2.2
_PLAIN_FACTOR = 7.0  # beyond this, ranges that overlap are no excuse
_OUTLYING = 3.0  # times the sites' usual distance from the middle one, on the log scale


class Spread(NamedTuple):
    """A column at one site, as recorded. A Cox fit does not show the mean, which is then NaN."""

    mean: float
    sd: float


def other_units(study: Study, evidence: Evidence) -> list[Caution]:
    cautions: dict[str, Caution] = {}
    for factor, spreads in _spreads(study, evidence):
        if odd := _odd_sites(study, factor, spreads):
            cautions[factor.column] = Caution(Rank.INPUT, _message(study, factor.column, odd))
    return list(cautions.values())


def _message(study: Study, name: str, ratios: dict[str, float]) -> str:
    ratio = max(ratios.values(), key=lambda each: abs(np.log(each)))
    times = float(f"{max(ratio, 1 / ratio):.2g}")
    where = f"site{'s' * (len(ratios) > 1)} {listing(ratios)}"
    unit = study.model.columns[name].unit
    return (
        f"{name} may be in other units at {where}: its values are about "
        f"{times:,g} times {'larger' if ratio > 1 else 'smaller'} than elsewhere. If so, the "
        f"estimates are wrong. Have it converted to {unit or 'the same units'}, in the export or "
        "under [convert] in the site file, and run again."
    )


def _spreads(study: Study, evidence: Evidence) -> Iterator[tuple[Factor, dict[str, Spread]]]:
    """For each numeric column that the model holds by itself, its spread at the larger sites."""
    model = study.model
    if len(evidence.fits) < 2:
        return
    columns = [parts[0] if len(parts) == 1 else None for parts in model.design.products]
    factors = {j: part.factor for j, part in enumerate(columns) if part and not part.index}
    if model.measured and not model.formula.offsets:
        factors[len(columns)] = model.measured
    moments = {}
    for k, fit in enumerate(evidence.fits):
        H = evidence.linear[k].cross_products() if evidence.linear else fit.A_hat - fit.Lambda
        if found := _weighted_moments(study, fit, H):
            moments[fit.site] = found
    for j, factor in factors.items():
        column = model.columns[factor.column]
        if column.levels or factor.kind in ("power", "sqrt"):
            continue
        center, scale = (0.0, 1.0) if factor.kind == "log" else (column.center, column.scale)
        spreads = {
            site: Spread(center + scale * mean[j], scale * sd[j])
            for site, (mean, sd) in moments.items()
            if sd[j] > 1e-5 * np.fmax(abs(mean[j]), 1e-3)  # a constant column shows no unit
        }
        if len(spreads) > 1:
            yield factor, spreads


def _weighted_moments(study: Study, fit: SiteFit, H: Array) -> tuple[Array, Array] | None:
    """The means and sds of the columns of H, or None where the site cannot show them."""
    level = study.model.level
    weight, sums = float(fit.events), np.full(len(H), np.nan)  # a Cox model's H is about the means
    if level.any():
        weight, sums = float(level @ H @ level), level @ H
    if min(fit.n, weight / study.model.family.usual_weight) < _FEWEST_ROWS:
        return None
    mean = sums / weight
    variance = np.diag(H) / weight - np.nan_to_num(mean) ** 2
    return mean, np.sqrt(np.maximum(variance, 0))


def _odd_sites(study: Study, factor: Factor, spreads: dict[str, Spread]) -> dict[str, float]:
    """The sites that stand apart from the middle one, each with the ratio of its values."""
    is_log, column = factor.kind == "log", study.model.columns[factor.column]
    if not is_log and all(map(_may_be_binary, spreads.values())):
        return {}
    size = {site: each.mean if is_log else np.log(each.sd) for site, each in spreads.items()}
    order = sorted(size, key=size.__getitem__)
    # Of two middle sites, the one nearer the study's own centre and scale sets the unit.
    expected = np.log(abs(column.center) or column.scale)
    middle = min(
        (order[(len(order) - 1) // 2], order[len(order) // 2]),
        key=lambda site: abs((size[site] if is_log else _log_size(spreads[site])) - expected),
    )
    gaps = {site: abs(size[site] - size[middle]) for site in spreads}
    usual = np.quantile(list(gaps.values()), 0.5, method="lower")
    ratio_of = _log_ratio if is_log else _ratio
    ratios = {
        site: ratio_of(spreads[site], spreads[middle])
        for site, gap in gaps.items()
        if gap > _OUTLYING * usual
    }
    return {site: ratio for site, ratio in ratios.items() if ratio}


def _log_size(spread: Spread) -> float:
    return float(np.log(np.hypot(np.nan_to_num(spread.mean), spread.sd)))


def _may_be_binary(spread: Spread) -> bool:
    if np.isnan(spread.mean):
        return spread.sd < 0.55
    return abs(spread.sd**2 - spread.mean * (1 - spread.mean)) < 1e-4


def _ratio(site: Spread, usual: Spread) -> float | None:
    """How many times larger the site's values are, if a change of unit is the likely cause."""
    small, large = sorted((site, usual), key=lambda each: each.sd)
    factor = sds = large.sd / small.sd
    if abs(usual.mean) > usual.sd / 2:
        factor = large.mean / small.mean if small.mean else 0.0
        apart = abs(large.mean - small.mean) > 1.2 * (large.sd + small.sd)
        alike = sds > 1.4 and sds / 2 < factor < sds * 2
        likely = alike and factor > (_LEAST_FACTOR if apart else _PLAIN_FACTOR)
    else:  # the mean is unknown, or too near zero to show a unit
        likely = sds > _PLAIN_FACTOR
    if not likely:
        return None
    return factor if site is large else 1 / factor


def _log_ratio(site: Spread, usual: Spread) -> float | None:
    """As `_ratio`, from the logs of the values, which another unit only shifts."""
    shift = site.mean - usual.mean
    likely = max(np.log(_LEAST_FACTOR), 1.5 * (site.sd + usual.sd)) < abs(shift) < 50
    return float(np.exp(shift)) if likely else None
