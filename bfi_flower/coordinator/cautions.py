"""The warnings of a result. Each says what may be wrong with the numbers, and the remedy."""

import json
import re

import numpy as np

from bfi_flower.coordinator.evidence import Evidence
from bfi_flower.inference.closed_form import closed_form, misfit
from bfi_flower.inference.heterogeneity import LocalEstimates, QTest, q_tests
from bfi_flower.inference.influence import BIAS_LIMIT, LEANING, bias_index, prior_influence
from bfi_flower.inference.layout import PER_SITE
from bfi_flower.inference.posterior import Posterior
from bfi_flower.study.study import Study
from bfi_flower.text import counted, listing


def for_any_method(
    study: Study, evidence: Evidence, closed: Posterior, local: LocalEstimates | None
) -> list[str]:
    warnings = _prior(evidence, closed)
    if local:
        warnings += _differing_terms(study, evidence, closed, local) + _leaning_sites(
            evidence, local
        )
    else:
        warnings += _masked(study, evidence, closed)
    if study.model.r_bfi:
        warnings.append(
            'Under variance = "r-bfi" the sd of sigma2 is the one that R prints, which is that of '
            "log(sigma). For an interval of the variance, remove that setting."
        )
    return warnings


def for_closed_forms(study: Study, evidence: Evidence, closed: Posterior) -> list[str]:
    if not evidence.n:
        return []
    warnings = _time_unit(study, closed)
    if (index := small_site_index(study, evidence, closed)) > BIAS_LIMIT:
        remedy = "Use fewer terms, or fewer and larger sites."
        family = study.model.family
        if family.linear or family.glm:
            sealed = study.masked and (not family.linear or study.own.any())
            remedy = 'Set method = "refined"' + (', with mode = "sealed".' if sealed else ".")
        size = counted(evidence.events, "event") if evidence.events else counted(evidence.n, "row")
        warnings.append(
            f"The sites are small enough, or unlike enough, to bias the closed forms ({size} over "
            f"{len(evidence.sites):,} sites; bias index {index:.1f}, above {BIAS_LIMIT}): they "
            f"may lie half a standard error or far more from the pooled fit. {remedy}"
        )
    return warnings


def small_site_index(study: Study, evidence: Evidence, closed: Posterior) -> float:
    overall = _overall(study, evidence, closed)
    # For a linear model the index is about the true distance; for the others it is well above it.
    margin = 1.4 if study.model.family.linear else 1.0
    return margin * bias_index(overall.df, overall.Q, evidence.information)


def _overall(study: Study, evidence: Evidence, closed: Posterior) -> QTest:
    """All terms at once. R's curvature for s² is not one, so under it there is no test."""
    df = len(evidence.sites) * len(closed.layout.terms) - len(closed.theta)
    return QTest(
        df if study.model.r_bfi else misfit(closed, evidence.quadratics, evidence.Lambda), df
    )


def _prior(evidence: Evidence, closed: Posterior) -> list[str]:
    doubled = closed_form(closed.layout, evidence.quadratics, 2 * evidence.Lambda)
    share, pull = prior_influence(closed, doubled)
    names, warnings = np.array(closed.layout.names), []
    if (uninformed := share > 0.1).any():
        warnings.append(
            f"The data say little or nothing about {listing(names[uninformed], 12)}, so the prior "
            "sets these estimates. Look for a level that no site has, collinear terms or "
            "separation, and drop or merge terms; or else centre and scale the columns."
        )
    if (pulled := (pull > 0.25) & ~uninformed).any():
        warnings.append(
            f"The prior pulls {listing(names[pulled])} towards zero, by up to {pull.max():.1f} "
            "standard errors. If that is not meant, centre and scale the columns (a gaussian "
            "outcome too), or lower the precision."
        )
    return warnings


def _differing_terms(
    study: Study, evidence: Evidence, closed: Posterior, local: LocalEstimates
) -> list[str]:
    layout = closed.layout
    tests = q_tests(layout, local, study.model.r_bfi)
    count = len(tests) + 1
    level = next(
        (j for j, term in enumerate(layout.terms) if term in ("Intercept", "log_rate")), None
    )
    if (
        level is not None
        and not layout.own[level]
        and not tests[layout.terms[level]].is_clear(count)
    ):
        # With uncentred covariates each local intercept is vague, and a shift shows only here.
        M, Lambda = evidence.quadratics, np.diag(np.diag(evidence.Lambda))
        freed = layout.varying(
            [PER_SITE if j == level else by for j, by in enumerate(layout.varies_by)]
        )
        tied, free = (misfit(closed_form(each, M, Lambda), M, Lambda) for each in (layout, freed))
        tests[layout.terms[level]] = QTest(tied - free, len(freed.names) - len(layout.names))
    return [
        f"{term} clearly differs between sites that share it (Q = {test.Q:.1f} on {test.df} df, "
        f"p = {test.p:.2g}, I2 = {test.I2:.0%}). To let it vary, put {_line(term)} under "
        "[heterogeneity]."
        for (term, test), own in zip(tests.items(), layout.own, strict=True)
        if not own and test.is_clear(count)
    ]


def _line(term: str) -> str:
    key = term if re.fullmatch(r"[A-Za-z0-9_-]+", term) else json.dumps(term, ensure_ascii=False)
    return f'{key} = "{PER_SITE}"'


def _leaning_sites(evidence: Evidence, local: LocalEstimates) -> list[str]:
    leaning = np.flatnonzero((local.prior_share > LEANING).any(axis=1))
    if not len(leaning):
        return []
    return [
        f"At {counted(len(leaning), 'site')} ({listing(evidence.sites[i] for i in leaning)}) the "
        "local fit leans on the prior: separation, no events, an absent level or a constant "
        "column. Each fit is finite, and is included."
    ]


def _masked(study: Study, evidence: Evidence, closed: Posterior) -> list[str]:
    warnings = ["Masked mode hides each site's fit, so there are no checks by site or by term."]
    if study.own.any():
        warnings.append(
            f"Masked mode withholds per-site terms ({listing(np.array(study.terms)[study.own])})."
            " Each site gets its own from this result with `bfi-flower site terms`."
        )
    overall = _overall(study, evidence, closed)
    if overall.p < 0.01 and overall.I2 > 0.15:
        warnings.append(
            f"The sites clearly differ in the terms that they share (Q = {overall.Q:.1f} on "
            f"{overall.df} df, p = {overall.p:.2g}). Consider {_line(closed.layout.terms[0])}, or "
            "another term, under [heterogeneity]."
        )
    return warnings


def _time_unit(study: Study, closed: Posterior) -> list[str]:
    """Far from t = 1, log_rate and log_shape lie on a curved ridge that parabolas follow badly."""
    if not study.model.family.takes_log_time or closed.layout.terms[-2:] != [
        "log_rate",
        "log_shape",
    ]:
        return []
    entries = closed.layout.index[0, -2:]
    cov = closed.covariance(closed.select(entries))
    log_time = -cov[0, 1] / cov[1, 1] / np.exp(closed.theta[entries[1]])
    if not 2 < abs(log_time) < 50:
        return []
    scale = float(f"{np.exp(log_time) * study.model.time_scale:.1g}")
    return [
        "The closed forms for a weibull baseline are most accurate with times near 1. Add "
        f"{study.model.times[-1]} = {{ scale = {scale:g} }} under [columns]."
    ]
