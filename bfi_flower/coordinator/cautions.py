"""The warnings of a result. Each says what may be wrong with the numbers, and the remedy."""

import numpy as np

from bfi_flower.coordinator.absence import TRUSTEE, some_sites
from bfi_flower.coordinator.units_check import other_units
from bfi_flower.inference.closed_form import closed_form, misfit, shared_prior
from bfi_flower.inference.heterogeneity import LocalEstimates, QTest, q_tests
from bfi_flower.inference.influence import (
    BIAS_LIMIT,
    LEANING,
    bias_index,
    prior_influence,
    with_prior_again,
)
from bfi_flower.inference.layout import PER_SITE
from bfi_flower.inference.posterior import Posterior
from bfi_flower.inference.summed_tests import overall_test, risk_test
from bfi_flower.inference.uncertainty import Uncertainty
from bfi_flower.methods.evidence import Evidence
from bfi_flower.methods.site_risks.release import site_risks
from bfi_flower.results.caution import Caution, Rank
from bfi_flower.results.record import Gap
from bfi_flower.study.study import Study
from bfi_flower.study.uncertainty_checks import level_position
from bfi_flower.tables.cautions import formula_cautions
from bfi_flower.tables.events import names_a_censoring
from bfi_flower.tables.toml_text import assignment
from bfi_flower.text import counted, fold, listing

_GAP_LIMIT = 0.5  # standard errors between the closed forms and the exact fit
_SD_LIMIT = 0.2  # the relative error of their standard errors
_SITE_SD = 0.2  # of the log odds; with many large sites, a slight difference is significant too
_FAR = 2.0  # from this distance or bias index on, the method matters more than absent sites


def for_any_method(
    study: Study,
    evidence: Evidence,
    closed: Posterior,
    local: LocalEstimates | None,
    errors: Uncertainty,
) -> list[Caution]:
    units = other_units(study, evidence)
    cautions = [Caution(Rank.INPUT, text) for text in formula_cautions(study.model)]
    cautions += _censoring_as_event(study) + units + _prior(evidence, closed)
    if not local:
        cautions += _masked(study, evidence, errors)
    elif not units:  # other units make terms differ, and letting those vary would hide the fault
        cautions += _differing_terms(study, evidence, closed, local, errors)
    if study.is_exact and study.own[-1]:
        text = (
            "With an error variance for each site, a linear fit in trustee mode is not exact, and "
            "its errors rest on RSS / n. For the exact fit, share the variance, or use "
            'mode = "sealed".'
        )
        cautions.append(Caution(Rank.NOTE, text))
    if study.model.r_bfi:
        text = (
            'Under variance = "r-bfi" the sd of sigma2 is the one that R prints, which is that of '
            "log(sigma), and the errors rest on RSS / n. For an interval of the variance, or for "
            'the errors of lm under method = "refined", remove that setting.'
        )
        cautions.append(Caution(Rank.NOTE, text))
    return cautions


def for_closed_forms(
    study: Study,
    evidence: Evidence,
    closed: Posterior,
    local: LocalEstimates | None,
    gap: Gap | None,
) -> list[Caution]:
    cautions = _leaning_sites(study, evidence, local) if local else []
    if not evidence.n:
        return cautions
    bias = _measured_bias(gap) if gap else _likely_bias(study, evidence, closed)
    if any(each.rank == Rank.FAR_OFF for each in bias):  # the same cause, with the same remedy
        cautions = []
    return bias + _time_unit(study, closed) + cautions


def _censoring_as_event(study: Study) -> list[Caution]:
    """CDISC's CNSR, and columns named like it, are 1 where the patient had no event."""
    model = study.model
    if not model.is_survival:
        return []
    name = model.outcome
    other, event = model.columns[name].levels or ("0", "1")
    affirms = fold(event) in ("1", "1.0", "y", "yes", "true", "t")
    by_name = affirms and names_a_censoring(name)
    by_level = names_a_censoring(event)
    if not (by_name or by_level):
        return []
    line = assignment(name, {"levels": [event, other]})
    text = (
        f"{name} = {event} is taken as the event, but it reads like a censoring. If it is one, "
        f"every estimate is wrong: put {line} under [columns], with the event second."
    )
    return [Caution(Rank.INPUT, text)]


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
        f"half a standard error or far more from the pooled fit. {_small_site_remedy(study)}"
    )
    return [Caution(Rank.FAR_OFF if index > _FAR else Rank.DOUBTFUL, text)]


def _small_site_remedy(study: Study) -> str:
    family = study.model.family
    if not family.has_likelihood:
        return "Use fewer terms, or fewer and larger sites."
    if study.has_trustee or (family.linear and not (study.masked and study.own.any())):
        return 'Set method = "refined".'
    if family.glm and not study.masked:
        return 'Set method = "refined", best with [privacy] mode = "trustee".'
    return f"Set {TRUSTEE}."


def small_site_index(study: Study, evidence: Evidence, closed: Posterior) -> float:
    overall = _overall(study, evidence, closed)
    # For a linear model the index is about the true distance; for the others it is well above it.
    margin = 1.4 if study.model.family.linear else 1.0
    return margin * bias_index(overall.df, overall.Q, evidence.information)


def _overall(study: Study, evidence: Evidence, closed: Posterior) -> QTest:
    """All terms at once. R's curvature for s² is not one, so under it there is no test."""
    df = len(evidence.sites) * len(closed.layout.terms) - len(closed.theta)
    Q = None if study.model.r_bfi else evidence.misfit()
    return QTest(df if Q is None else Q, df)


def _prior(evidence: Evidence, closed: Posterior) -> list[Caution]:
    if evidence.is_fitted_with_trustee:
        doubled = with_prior_again(closed, evidence.Lambda)
    else:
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
    return [Caution(Rank.DOUBTFUL, text) for text in warnings]


def _differing_terms(
    study: Study, evidence: Evidence, closed: Posterior, local: LocalEstimates, errors: Uncertainty
) -> list[Caution]:
    layout = closed.layout
    tests = q_tests(layout, local, study.model.r_bfi) | dict(errors.tests)
    count = len(tests) + 1
    level = level_position(layout.terms)
    if (
        level is not None
        and not errors.tests
        and not layout.own[level]
        and not tests[layout.terms[level]].is_clear(count)
    ):
        # With uncentred covariates each local intercept is vague, and a shift shows only here.
        # The sites' own prior serves, since a stronger one would pull all their intercepts alike.
        M = evidence.quadratics
        Lambda = np.diag(np.min([np.diag(fit.Lambda) for fit in evidence.fits], axis=0))
        freed = layout.varying(
            [PER_SITE if j == level else by for j, by in enumerate(layout.varies_by)]
        )
        tied, free = (misfit(closed_form(each, M, Lambda), M, Lambda) for each in (layout, freed))
        shift = QTest(tied - free, len(freed.names) - len(layout.names))
        tests[layout.terms[level]] = errors.deflate(shift, level)
    differing = {
        term: test
        for (term, test), own in zip(tests.items(), layout.own | study.random, strict=True)
        if not own and test.is_clear(count)
    }
    if not differing:
        return []
    term, *others = sorted(differing, key=lambda term: -differing[term].I2)
    test = differing[term]
    also = f", and so {'do' if others[1:] else 'does'} {listing(others)}" if others else ""
    lines = listing(map(_line, [term, *others]))
    remedy = f"To allow for that, put {lines} under [heterogeneity]."
    if study.errors == "cluster":
        remedy = "The clustered errors allow for that, and the estimates are averages over sites."
    text = (
        f"{term} clearly differs between sites that share it (Q = {test.Q:.1f} on {test.df} df, "
        f"p = {test.p:.2g}, I2 = {test.I2:.0%}){also}. {remedy}"
    )
    return [Caution(Rank.MODEL, text)]


def _line(term: str) -> str:
    return assignment(term, PER_SITE)


def _leaning_sites(study: Study, evidence: Evidence, local: LocalEstimates) -> list[Caution]:
    leaning = np.flatnonzero((local.prior_share > LEANING).any(axis=1))
    if not len(leaning):
        return []
    text = (
        f"At {some_sites([evidence.sites[i] for i in leaning])} the local fit leans on the prior "
        "(separation, no events, an absent level or a constant column), and the closed forms "
        f"include it as it is. {_small_site_remedy(study)}"
    )
    return [Caution(Rank.NOTE, text)]


def _masked(study: Study, evidence: Evidence, errors: Uncertainty) -> list[Caution]:
    mode = f"{study.privacy.mode.capitalize()} mode"
    notes = []
    if study.pairwise:  # with a trustee nearly every study would draw this
        notes.append(f"{mode} hides each site's fit, so there are no checks by site or by term.")
    if study.own.any():
        notes.append(
            f"{mode} withholds per-site terms ({listing(np.array(study.terms)[study.own])})."
            " Each site gets its own from this result with `bfi-flower site terms`."
        )
    cautions = [Caution(Rank.NOTE, text) for text in notes]
    return cautions + _differing_sums(study, evidence, errors)


def summed_tests(study: Study, evidence: Evidence) -> tuple[QTest | None, tuple[QTest, float]]:
    """Under masks: the overall test, where it is valid; and the test of risks, with their sd."""
    risks = [found for each in evidence.sums if (found := site_risks(study, each))]
    model, d = study.model, len(study.terms)
    sites = round(sum(each["sites"][0] for each in evidence.sums))
    site_prior, own = study.site_prior(evidence.sites[0]), study.own
    if (
        study.is_exact  # no site's own fit is in the sum
        or study.random.any()
        or model.r_bfi
        or (np.diag(study.combined_prior) > np.diag(site_prior))[own].any()  # it is in the sum
        # A baseline with a shape, fitted to a few events, is sharp and wrong.
        or (model.baseline and len(model.baseline.terms) > 1 and evidence.events < 3 * d * sites)
    ):
        return None, risk_test(risks)
    rows = None
    if model.family.linear:  # the sum hides the sites' sizes, so all may be as small as is usual
        rows = min(evidence.n / sites, max(3 * d, 10)) - own[:-1].sum()
    Q = evidence.misfit(shared_prior(site_prior, own))
    return None if Q is None else overall_test(evidence.layout, Q, sites, rows), risk_test(risks)


def _differing_sums(study: Study, evidence: Evidence, errors: Uncertainty) -> list[Caution]:
    overall, (risks, sd) = summed_tests(study, evidence)
    if risks.p < 0.005 and sd >= _SITE_SD:
        test = risks
        finding = (
            f"The sites clearly differ in risk, by an sd of about {sd:.1f} or more in the log odds "
            "beyond what their patients' mean covariates explain"
        )
    elif overall and (test := errors.deflate(overall)).p < 0.01 and test.I2 > 0.15:
        finding = "The sites clearly differ in the terms that they share"
        if study.has_trustee and (study.model.baseline or study.model.family.linear):
            # A trustee admits tiny sites, whose baseline or variance is sharp and wrong.
            few = "rows" if study.model.family.linear else "events"
            finding = f"Either the sites differ, or some have too few {few} for a fit of their own"
    else:
        return []
    text = (
        f"{finding} (Q = {test.Q:.1f} on {test.df} df, p = {test.p:.2g}). {_masked_remedy(study)}"
    )
    return [Caution(Rank.MODEL, text)]


def _masked_remedy(study: Study) -> str:
    level = level_position(study.terms)
    if level is None or study.own[level]:
        return (
            "The estimates are averages of effects that differ; sealed mode shows in which terms."
        )
    term = study.terms[level]
    if study.pairwise and study.method == "refined":  # that fit takes no per-site terms
        return f"Consider {_line(term)} under [heterogeneity], with {TRUSTEE}."
    if study.has_trustee and study.method == "refined" and study.errors == "model":
        return f"Consider {_line(term)}, or {assignment(term, 'random')}, under [heterogeneity]."
    return f"Consider {_line(term)}, or another term, under [heterogeneity]."


def _time_unit(study: Study, closed: Posterior) -> list[Caution]:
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
    text = (
        "The closed forms for a weibull baseline are most accurate with times near 1. Add "
        f"{study.model.times[-1]} = {{ scale = {scale:g} }} under [columns]."
    )
    return [Caution(Rank.DOUBTFUL, text)]
