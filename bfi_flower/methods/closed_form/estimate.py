"""`method = "bfi"`: the paper's closed forms, and warnings where they may lie far off."""

import numpy as np

from bfi_flower.errors import FitError
from bfi_flower.inference.heterogeneity import LocalEstimates
from bfi_flower.inference.influence import BIAS_LIMIT, LEANING, bias_index
from bfi_flower.inference.posterior import Posterior
from bfi_flower.methods.estimate import Estimate
from bfi_flower.methods.evidence import Evidence
from bfi_flower.methods.exact_linear.estimate import exact_fit
from bfi_flower.results.caution import Caution, Rank
from bfi_flower.results.record import Gap
from bfi_flower.study.advice import small_site_remedy
from bfi_flower.study.study import Study
from bfi_flower.text import counted, some_sites

_GAP_LIMIT = 0.5  # standard errors between the closed forms and the exact fit
_SD_LIMIT = 0.2  # the relative error of their standard errors
_FAR = 2.0  # from this distance or bias index on, the method matters more than absent sites


def estimate(study: Study, evidence: Evidence) -> Estimate:
    closed = evidence.closed_form()
    if study.random.any() and evidence.linear:  # that is fitted exactly under either method
        return Estimate(closed, closed)
    gap = _exact_gap(study, evidence, closed)
    cautions = _cautions(study, evidence, closed, gap)
    return Estimate(closed, closed, cautions, {"exact_gap": gap})


def _exact_gap(study: Study, evidence: Evidence, closed: Posterior) -> Gap | None:
    """How far off the closed forms are, where the same payloads give the exact linear fit."""
    if not evidence.linear:
        return None
    layout, r_bfi = evidence.layout, study.model.r_bfi
    try:
        exact = exact_fit(study, evidence).posterior
    except (FitError, np.linalg.LinAlgError):
        return None
    distance = np.abs(closed.theta - exact.theta) / exact.sd
    if r_bfi:  # R's sd for the variance is not on its scale
        distance[layout.term_of == len(layout.terms) - 1] = 0.0
    worst = int(np.argmax(distance))
    sd_error = float(np.abs(closed.sd / exact.sd - 1).max())
    return Gap(float(distance[worst]), layout.names[worst], sd_error)


def _cautions(
    study: Study, evidence: Evidence, closed: Posterior, gap: Gap | None
) -> list[Caution]:
    local = evidence.local_estimates(closed)
    cautions = _leaning_sites(study, evidence, local) if local else []
    if not evidence.n:
        return cautions
    bias = _measured_bias(gap) if gap else _likely_bias(study, evidence, closed)
    if any(each.rank == Rank.FAR_OFF for each in bias):  # the same cause, with the same remedy
        cautions = []
    return bias + _time_unit(study, closed) + cautions


def _measured_bias(gap: Gap) -> list[Caution]:
    if gap.distance <= _GAP_LIMIT and gap.sd_error <= _SD_LIMIT:
        return []
    text = (
        f"The closed forms lie up to {gap.distance:.1f} standard errors from the pooled fit of "
        f"these sites (in {gap.term}), and their standard errors are up to {gap.sd_error:.0%} "
        'off. Set method = "refined", which gives that fit exactly from the same payloads.'
    )
    return [Caution(Rank.FAR_OFF if gap.distance > _FAR else Rank.DOUBTFUL, text)]


def _likely_bias(study: Study, evidence: Evidence, closed: Posterior) -> list[Caution]:
    index = small_site_index(study, evidence, closed)
    if index <= BIAS_LIMIT:
        return []
    size = counted(evidence.events, "event") if evidence.events else counted(evidence.n, "row")
    text = (
        f"The sites are small enough, or unlike enough, to bias the closed forms ({size} over "
        f"{len(evidence.sites):,} sites; bias index {index:.1f}, above {BIAS_LIMIT}): they may lie "
        f"half a standard error or far more from the pooled fit. {small_site_remedy(study)}"
    )
    return [Caution(Rank.FAR_OFF if index > _FAR else Rank.DOUBTFUL, text)]


def small_site_index(study: Study, evidence: Evidence, closed: Posterior) -> float:
    """From the misfit of all terms. R's curvature for s² gives none, so chance stands in for it."""
    df = len(evidence.sites) * len(closed.layout.terms) - len(closed.theta)
    Q = None if study.model.r_bfi else evidence.misfit()
    index = bias_index(df, df if Q is None else Q, evidence.information)
    return study.model.family.bias_margin * index


def _leaning_sites(study: Study, evidence: Evidence, local: LocalEstimates) -> list[Caution]:
    leaning = np.flatnonzero((local.prior_share > LEANING).any(axis=1))
    if not len(leaning):
        return []
    text = (
        f"At {some_sites([evidence.sites[i] for i in leaning])} the local fit leans on the prior "
        "(separation, no events, an absent level or a constant column), and the closed forms "
        f"include it as it is. {small_site_remedy(study)}"
    )
    return [Caution(Rank.NOTE, text)]


def _time_unit(study: Study, closed: Posterior) -> list[Caution]:
    """Far from t = 1, log_rate and log_shape lie on a curved ridge that parabolas follow badly."""
    are_both_there = closed.layout.terms[-2:] == ["log_rate", "log_shape"]
    if not (study.model.family.has_curved_ridge and are_both_there):
        return []
    entries = closed.layout.index[0, -2:]
    cov = closed.covariance(closed.select(entries))
    log_time = -cov[0, 1] / cov[1, 1] / np.exp(closed.theta[entries[1]])
    if not 2 < abs(log_time) < 50:
        return []
    scale = float(f"{np.exp(log_time) * study.model.time_scale:.1g}")
    text = (
        "The closed forms for a weibull baseline are most accurate with times near 1. Add "
        f"{study.model.times[-1]} = {{ scale = {scale:g} }} under [columns]."
    )
    return [Caution(Rank.DOUBTFUL, text)]
