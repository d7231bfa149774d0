"""The tables of `Result.validation` and `treatment_effect` (docs/reference/follow-up.md)."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import betaincinv, chdtrc, expit, logit

from bfi_flower.errors import StudyError
from bfi_flower.models.linalg import Array
from bfi_flower.results.follow_up.findings import ChiSquare, Figure, FollowUp, TreatmentEffect
from bfi_flower.results.intervals import quantile, wald_table

_FEWEST_SITES = 3  # a prediction interval has two degrees of freedom fewer than there are sites


class _Scale(NamedTuple):
    """Where a figure is about normal, the way back, and the slope of the way there."""

    there: Callable[[Any], Any]
    back: Callable[[Any], Any]
    slope: Callable[[float], float]


def _scale(name: str) -> _Scale:
    if name.endswith("_ratio") or name == "observed_expected":
        return _Scale(np.log, np.exp, lambda x: 1 / x)
    if name == "auc":
        return _Scale(logit, expit, lambda x: 1 / (x * (1 - x)))
    return _Scale(np.asarray, np.asarray, lambda x: 1.0)


def validation(found: FollowUp | None, alpha: float, curve: str | None) -> dict[str, Any]:
    """The single numbers by name, and each table that this study gave. `curve` is its family's."""
    if found is None:
        raise StudyError(
            "Only a follow-up study is validated. Draft one with: bfi-flower follow-up RESULT "
            "--study STUDY --out FILE"
        )
    if found.treatment:
        tables = {
            "arms": arms(found.treatment),
            "balance": balance(found.treatment),
            "overlap": overlap(found.treatment),
        }
        return found.figures() | {name: table for name, table in tables.items() if len(table)}
    tables = {
        "performance": performance(found, alpha),
        "calibration": calibration(found, alpha),
        "by_site": by_site(found),
        "across_sites": across_sites(found, alpha),
        "proportional_hazards": score_tests(found.proportional_hazards),
        "proportional_odds": score_tests(found.proportional_odds),
        "baseline": baseline(found, curve),
        "robust_sd": pd.Series(found.robust_sd, dtype=float),
    }
    filled = {name: table for name, table in tables.items() if len(table)}
    return {**found.figures(), "apparent": found.apparent, "cut_short": found.cut_short, **filled}


def treatment_effect(found: FollowUp | None, alpha: float = 0.05) -> pd.DataFrame:
    if found is None or found.treatment is None:
        raise StudyError("This study has no [treatment]. Add it in a follow-up study.")
    effects = found.treatment.effects
    df = None
    if found.df:  # an older result has one figure for all effects
        df = np.array([found.treatment.df.get(name, found.df[0]) for name in effects])
    table = _intervals(effects, alpha, df)
    of_one_arm = [name.endswith("treated") for name in effects]
    table.loc[of_one_arm, ["z", "p"]] = np.nan
    return table if df is None else table.assign(df=df)


@np.errstate(divide="ignore", over="ignore", invalid="ignore")
def _intervals(figures: Mapping[str, Figure], alpha: float, df: Any = None) -> pd.DataFrame:
    centre = np.array([_scale(name).there(each.estimate) for name, each in figures.items()])
    sd = np.array([each.sd for each in figures.values()], dtype=float)
    table = wald_table(figures, centre.astype(float), sd, alpha, df)
    for name, figure in figures.items():
        ends = _scale(name).back(table.loc[name, ["lower", "upper"]].to_numpy())
        table.loc[name, ["estimate", "lower", "upper"]] = [figure.estimate, *ends]
    return table


def performance(found: FollowUp, alpha: float = 0.05) -> pd.DataFrame:
    return _intervals(found.performance, alpha)[["estimate", "lower", "upper"]]


def calibration(found: FollowUp, alpha: float = 0.05) -> pd.DataFrame:
    """The observed risk in each group of predicted risk, with Jeffreys' interval."""
    groups = [(each.n, each.events, each.predicted) for each in found.calibration]
    n, events, predicted = np.array(groups).reshape(-1, 3).T
    lower, upper = (
        betaincinv(events + 0.5, n - events + 0.5, q) for q in (alpha / 2, 1 - alpha / 2)
    )
    observed = events / n
    columns = {"n": n, "predicted": predicted, "observed": observed}
    ends = {"lower": np.minimum(lower, observed), "upper": np.maximum(upper, observed)}
    return pd.DataFrame(columns | ends, index=range(1, len(n) + 1))


def by_site(found: FollowUp) -> pd.DataFrame:
    rows = {
        site: {"n": each.n} | {name: figure.estimate for name, figure in each.figures.items()}
        for site, each in found.by_site.items()
    }
    return pd.DataFrame(list(rows.values()), index=list(rows))


def across_sites(found: FollowUp, alpha: float = 0.05) -> pd.DataFrame:
    """A random-effects summary of the sites' figures, and the range to expect at a new site.

    The sites' figures go to their scale along its tangent at the overall figure, so that a site
    with no events, or an AUC of 1, counts too.
    """
    rows = {}
    for name, overall in found.performance.items():
        known = (each.figures.get(name) for each in found.by_site.values())
        usable = [(figure.estimate, figure.sd) for figure in known if figure and figure.sd]
        if len(usable) >= _FEWEST_SITES:
            estimates, sds = np.array(usable).T
            scale, centre = _scale(name), overall.estimate
            y = scale.there(centre) + scale.slope(centre) * (estimates - centre)
            rows[name] = _summary(scale, y, sds, alpha)
    return pd.DataFrame(list(rows.values()), index=list(rows))


def _summary(scale: _Scale, y: Array, sds: Array, alpha: float) -> dict[str, float]:
    """DerSimonian and Laird's variance between sites, with Hartung and Knapp's interval."""
    precision, count = sds**-2.0, len(sds)
    Q = float(precision @ (y - np.average(y, weights=precision)) ** 2)
    excess = max(Q - (count - 1), 0.0)
    between = excess / (precision.sum() - precision @ precision / precision.sum())
    weights = 1 / (sds**2 + between)
    mean = np.average(y, weights=weights)
    variance = max(float(weights @ (y - mean) ** 2) / (count - 1), 1.0) / weights.sum()
    half = quantile(alpha, count - 1) * np.sqrt(variance)
    at_new_site = quantile(alpha, count - 2) * np.sqrt(variance + between)
    shifts = {
        "estimate": 0.0,
        "lower": -half,
        "upper": half,
        "new_site_lower": -at_new_site,
        "new_site_upper": at_new_site,
    }
    ends = {name: float(scale.back(mean + shift)) for name, shift in shifts.items()}
    return {"n": count, **ends, "I2": excess / Q if Q else 0.0}


def score_tests(tests: dict[str, ChiSquare]) -> pd.DataFrame:
    rows = [(each.statistic, each.df, chdtrc(each.df, each.statistic)) for each in tests.values()]
    return pd.DataFrame(rows, index=list(tests), columns=["chi2", "df", "p"])


def baseline(found: FollowUp, curve: str | None) -> pd.DataFrame:
    """The survival or incidence at covariates that are about the mean among the events."""
    if not found.baseline:
        return pd.DataFrame()
    hazard, times = np.array(found.baseline.hazard), pd.Index(found.baseline.times, name="time")
    chance = np.exp(-hazard) if curve == "survival" else -np.expm1(-hazard)
    return pd.DataFrame({"cumulative_hazard": hazard, curve: chance}, times)


def arms(effect: TreatmentEffect) -> pd.DataFrame:
    columns = {"n": effect.n, "effective_n": effect.effective_n}
    return pd.DataFrame(columns, index=["untreated", "treated"])


def balance(effect: TreatmentEffect) -> pd.DataFrame:
    rows = effect.balance
    return pd.DataFrame(list(rows.values()), index=list(rows), columns=["before", "after"])


def overlap(effect: TreatmentEffect) -> pd.DataFrame:
    """Each arm's rows by propensity, from the value in the index up to the next."""
    starts = pd.Index(np.linspace(0, 1, len(effect.overlap), endpoint=False), name="propensity")
    return pd.DataFrame(list(effect.overlap), index=starts, columns=["untreated", "treated"])
