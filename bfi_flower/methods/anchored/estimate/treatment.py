"""The marginal effect of a treatment from weighted sums by arm, and whether the weights worked.

The errors are sandwich errors with the weights taken as known. For weights from a fitted
propensity model that is cautious (Lunceford and Davidian, 2004). No prior enters. Errors clustered
by site are CR2 with Bell and McCaffrey's degrees of freedom, as in a first study.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev
from scipy.special import expit

from bfi_flower.errors import FitError, StudyError
from bfi_flower.inference.closed_form import Parabola
from bfi_flower.inference.cluster import FEWEST_SITES, clustered
from bfi_flower.inference.layout import Layout
from bfi_flower.inference.posterior import Posterior
from bfi_flower.methods.anchored.estimate.sums import (
    Sums,
    having,
    noise_factor,
    rows_of,
    total,
    withheld,
)
from bfi_flower.methods.anchored.release.risk_grid import BINS, LOG_ODDS
from bfi_flower.methods.anchored.release.treatment import LOG_HAZARD_RATIOS
from bfi_flower.models.linalg import Array
from bfi_flower.results.caution import Caution, Rank
from bfi_flower.results.follow_up.findings import Figure, FollowUp, Pair, TreatmentEffect
from bfi_flower.study.advice import pooling_remedy
from bfi_flower.study.anchor import propensity_model
from bfi_flower.study.study import Study
from bfi_flower.text import listing

_CONTRAST = np.array([-1.0, 1.0])
_BANDS = 20
_IMBALANCE = 0.1  # the usual bound on a standardised difference (Austin, 2009)
_MOST_IN_TAILS = 0.05  # of the rows, with a propensity under 0.05 or over 0.95
_LEAST_EFFECTIVE = 1 / 3  # of an arm's rows
_FEWEST_EFFECTIVE = 30  # with fewer rows in an arm, the sandwich is too narrow


class _Estimate(NamedTuple):
    theta: Array
    cov: Array
    effects: dict[str, Figure]
    df: Array | None  # by term, under clustered errors


def conclude_treatment(
    study: Study, layout: Layout, units: Sequence[Sums]
) -> tuple[Posterior, FollowUp, list[Caution]]:
    rows, w, ww = (total(units, name) for name in ("arm_rows", "arm_w", "arm_ww"))
    if not (rows > 0.5).all():
        raise FitError("All patients are in one arm, so there is no effect. Check the treatment.")
    if study.errors == "cluster" and len(units) < FEWEST_SITES:
        raise StudyError(
            f"Clustered errors need {FEWEST_SITES} sites or more, and there are {len(units)}. Add "
            'sites, or use errors = "robust".'
        )
    estimate = _hazard_ratio if "cox_gradient" in units[0] else _from_means
    theta, cov, effects, df = estimate(study, layout, units)
    cautions: list[Caution] = []
    effective = w**2 / ww
    effect = TreatmentEffect(
        effects,
        n=(float(round(rows[0])), float(round(rows[1]))),
        effective_n=(float(effective[0]), float(effective[1])),
        balance=balance(study, units, cautions),
        overlap=overlap(units),
        df={} if df is None else _df_by_effect(study, df, effects),
    )
    posterior = Posterior.without_own(layout, theta, cov)
    cautions += weight_cautions(study, effect)
    by_term = None if df is None else tuple(df.tolist())
    return posterior, FollowUp(df=by_term, treatment=effect), cautions


def _clustered(layout: Layout, g: Array, H: Array) -> tuple[Array, Array]:
    """The covariance and degrees of freedom, from each site's score and curvature at the root."""
    d = g.shape[1]
    layout = Layout(layout.terms[:d], [None] * d, layout.sites, {})
    root, cov = np.zeros(d), np.linalg.inv(H.sum(axis=0))
    model = Posterior.without_own(layout, root, cov)
    sites = [Parabola(root, *each) for each in zip(g, H, strict=True)]
    posterior, df = clustered(model, sites, np.zeros((d, d)))
    return posterior.cov, df


def _df_by_effect(study: Study, df: Array, effects: dict[str, Figure]) -> dict[str, float]:
    """A comparison has the treatment's degrees of freedom, and one arm the fewest of any term."""
    of_treatment = df[len(study.model.design.names) - 1]
    return {name: float(df.min() if name.endswith("treated") else of_treatment) for name in effects}


def _from_means(study: Study, layout: Layout, units: Sequence[Sums]) -> _Estimate:
    """Each arm's mean is m = Σ w y / Σ w t, with the variance Σ w² (y - m t)² / (Σ w t)²."""
    model, family = study.model, study.model.family
    wy, wt = total(units, "arm_wy"), total(units, "arm_wt")
    with np.errstate(all="ignore"):
        mean = wy / wt
        link, slope = family.link(mean)
    if not np.isfinite(link).all():
        raise FitError("An arm has no events, or nothing else, so there is no ratio. Add sites.")
    yy, yt, tt = (total(units, name) for name in ("arm_wwyy", "arm_wwyt", "arm_wwtt"))
    cov = np.diag(np.maximum(yy - 2 * mean * yt + mean**2 * tt, 0) / wt**2)
    to_terms = np.array([[1.0, 0.0], _CONTRAST])  # the intercept, and the treatment
    if not model.level[0]:  # a hazard's log_rate follows the covariates
        to_terms = to_terms[::-1]
    df = None
    if study.errors == "cluster":
        arms = np.linalg.inv(to_terms)  # each arm's row of the design
        g = np.array([mean * each["arm_wt"] - each["arm_wy"] for each in units]) @ arms
        H = np.array([arms.T * each["arm_wt"] @ arms for each in units])
        of_terms, df = _clustered(layout, g, H)
        cov = arms @ of_terms @ arms.T

    def figure(estimate: float, gradient: Array) -> Figure:
        return Figure(
            float(estimate), float(np.sqrt(gradient @ cov @ gradient)) * noise_factor(units)
        )

    origin, scale = model.outcome_units
    unit, name = scale / model.time_scale, family.mean_name  # back to recorded units
    effects = {
        f"{name}_untreated": figure(origin + unit * mean[0], np.array([unit, 0.0])),
        f"{name}_treated": figure(origin + unit * mean[1], np.array([0.0, unit])),
        f"{name}_difference": figure(unit * (_CONTRAST @ mean), unit * _CONTRAST),
    }
    for ratio, to_scale in family.contrasts().items():
        scaled, derivative = to_scale(mean)
        effects[ratio] = figure(np.exp(_CONTRAST @ scaled), _CONTRAST * derivative)

    theta, term_cov = to_terms @ link, (to_terms * slope) @ cov @ (to_terms * slope).T
    if model.measured:
        variance = (total(units, "arm_wyy") - mean * wy).sum() / wt.sum()
        if not variance > 0:
            raise FitError("The outcome does not vary within the arms. Check the export.")
        theta, term_cov = np.append(theta, np.log(variance)), np.pad(term_cov, (0, 1))
        term_cov[-1, -1] = 2 * tt.sum() / wt.sum() ** 2  # as if the residuals were normal
        df = None if df is None else np.append(df, len(units) - 1.0)
    return _Estimate(theta, term_cov, effects, df)


def _hazard_ratio(study: Study, layout: Layout, units: Sequence[Sums]) -> _Estimate:
    """The root of the weighted Cox score, with a baseline for each site."""
    from scipy.optimize import brentq  # slow to import

    def curve(values: Array) -> Chebyshev:
        return Chebyshev.fit(LOG_HAZARD_RATIOS, values, len(values) - 1)

    scores, (low, high) = total(units, "cox_gradient"), LOG_HAZARD_RATIOS[[0, -1]]
    score = curve(scores)
    if not (scores[0] < 0 < scores[-1] and score(low) < 0 < score(high)):
        raise FitError(
            f"The hazard ratio is not between {np.exp(low):.2f} and {np.exp(high):.0f}, or no site "
            'has both arms. Use family = "exponential".'
        )
    beta = brentq(score, low, high)
    information = score.deriv()(beta)
    variance = curve(total(units, "cox_squares"))(beta) / information**2
    df = None
    if study.errors == "cluster":
        curves = [curve(each["cox_gradient"]) for each in units]
        g, H = np.array([(each(beta), max(each.deriv()(beta), 0.0)) for each in curves]).T
        cov, df = _clustered(layout, g[:, None], H[:, None, None])
        variance = cov[0, 0]
    sd = float(np.sqrt(variance)) * noise_factor(units)
    effects = {"hazard_ratio": Figure(float(np.exp(beta)), sd)}
    return _Estimate(np.array([beta]), np.array([[variance]]), effects, df)


def balance(
    study: Study, units: Sequence[Sums], cautions: list[Caution]
) -> dict[str, tuple[float, float]]:
    """Treated less untreated, before and after weighting, over the unweighted pooled sd."""
    model, sent = propensity_model(study), having(units, "balance_x")
    if not (model and study.treatment and study.treatment.propensity):
        return {}
    remedy = pooling_remedy(study, "merge rare levels")
    cautions += withheld("the balance table", rows_of(sent), int(rows_of(units)), remedy)
    if not sent or not (total(sent, "arm_rows") > 1.5).all():
        return {}
    n, w = total(sent, "arm_rows")[:, None], total(sent, "arm_w")[:, None]
    x, xx, wx = (total(sent, f"balance_{name}").reshape(2, -1) for name in ("x", "xx", "wx"))
    variance = ((xx - x**2 / n) / (n - 1)).mean(axis=0)
    varies = variance > 1e-12 * (xx / n).mean(axis=0)
    gaps = np.array([np.diff(x / n, axis=0)[0], np.diff(wx / w, axis=0)[0]])
    before, after = gaps[:, varies] / np.sqrt(variance[varies])
    terms = np.array(model.terms)[varies].tolist()
    return dict(zip(terms, zip(before.tolist(), after.tolist(), strict=True), strict=True))


def overlap(units: Sequence[Sums]) -> tuple[Pair, ...]:
    if "propensity_table" not in units[0]:
        return ()
    band = (expit(LOG_ODDS) * _BANDS).astype(np.intp)
    arms = np.maximum(total(units, "propensity_table"), 0).reshape(2, BINS)
    untreated, treated = (np.bincount(band, arm, _BANDS).tolist() for arm in arms)
    return tuple(zip(untreated, treated, strict=True))


def weight_cautions(study: Study, effect: TreatmentEffect) -> list[Caution]:
    assert study.treatment
    cautions, n = [], sum(effect.n)
    if uneven := [term for term, (_, after) in effect.balance.items() if abs(after) > _IMBALANCE]:
        text = (
            f"After weighting the arms still differ in {listing(uneven)} by over {_IMBALANCE} sd, "
            "so the effect may be confounded. Add splines or interactions to the propensity model."
        )
        cautions.append(Caution(Rank.DOUBTFUL, text))
    if effect.overlap:
        in_tails = (sum(effect.overlap[0]) + sum(effect.overlap[-1])) / n
        kept = min(np.divide(effect.effective_n, effect.n))
        if in_tails > _MOST_IN_TAILS or kept < _LEAST_EFFECTIVE:
            text = (
                f"The arms overlap poorly: {in_tails:.0%} of the patients have a propensity under "
                f"0.05 or over 0.95, and one arm counts as {kept:.0%} of its rows. The estimate is "
                "unstable and its interval too narrow. Narrow [include]"
            )
            trim = "" if study.treatment.trim else ", or set trim = 0.05 under [treatment]"
            cautions.append(Caution(Rank.DOUBTFUL, f"{text}{trim}."))
    if (fewest := min(effect.effective_n)) < _FEWEST_EFFECTIVE:
        text = f"One arm counts as only {fewest:.0f} patients, so intervals are too narrow."
        cautions.append(Caution(Rank.DOUBTFUL, f"{text} Add sites."))
    if (stated := study.treatment.probability) is not None:
        share = effect.n[1] / n
        if abs(share - stated) > 4 * np.sqrt(stated * (1 - stated) / n):
            text = (
                f"{share:.0%} of the patients are treated, which a probability of {stated:g} does "
                "not explain. Check the column and the order of its levels."
            )
            cautions.append(Caution(Rank.INPUT, text))
    return cautions
