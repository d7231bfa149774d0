"""The warnings of a result. Each says what may be wrong with the numbers, and the remedy."""

import numpy as np

from bfi_flower.coordinator.units_check import other_units
from bfi_flower.inference.closed_form import closed_form, misfit, shared_prior
from bfi_flower.inference.heterogeneity import (
    LocalEstimates,
    QTest,
    overall_test,
    q_tests,
    risk_test,
)
from bfi_flower.inference.influence import prior_influence
from bfi_flower.inference.layout import PER_SITE
from bfi_flower.inference.posterior import Posterior
from bfi_flower.inference.uncertainty import Uncertainty
from bfi_flower.methods.evidence import Evidence
from bfi_flower.methods.site_risks.release import site_risks
from bfi_flower.results.caution import Caution, Rank
from bfi_flower.study.advice import differing_sites_remedy, mode_notes
from bfi_flower.study.study import Study
from bfi_flower.study.toml_text import assignment
from bfi_flower.study.varying_terms import level_position
from bfi_flower.tables.cautions import formula_cautions
from bfi_flower.tables.events import means_censored, names_a_censoring
from bfi_flower.text import fold, listing

_SITE_SD = 0.2  # of the log odds; with many large sites, a slight difference is significant too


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
    cautions += [Caution(Rank.NOTE, text) for text in mode_notes(study)]
    if not local:
        cautions += _differing_sums(study, evidence, errors)
    elif not units:  # other units make terms differ, and letting those vary would hide the fault
        cautions += _differing_terms(study, evidence, closed, local, errors)
    if study.model.r_bfi:
        text = (
            'Under variance = "r-bfi" the sd of sigma2 is the one that R prints, which is that of '
            "log(sigma), and the errors rest on RSS / n. For an interval of the variance, or for "
            'the errors of lm under method = "refined", remove that setting.'
        )
        cautions.append(Caution(Rank.NOTE, text))
    return cautions


def about_further_terms(study: Study, evidence: Evidence, posterior: Posterior) -> list[Caution]:
    """What the family has to say of its own terms, where all sites share them."""
    family, names = study.model.family, posterior.layout.names
    if not family.terms or not set(family.terms) <= set(names):
        return []
    further = posterior.theta[[names.index(term) for term in family.terms]]
    text = family.doubt(further, evidence.information / max(evidence.n, 1))
    return [Caution(Rank.DOUBTFUL, text)] if text else []


def _censoring_as_event(study: Study) -> list[Caution]:
    """CDISC's CNSR, and columns named like it, are 1 where the patient had no event."""
    model = study.model
    if not model.times:
        return []
    name = model.outcome
    if model.causes:
        return _censoring_as_cause(name, model.event_levels)
    other, event = model.event_levels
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


def _censoring_as_cause(name: str, levels: tuple[str, ...]) -> list[Caution]:
    if means_censored(levels[0]) or not (level := next(filter(means_censored, levels), None)):
        return []
    text = (
        f"{name} = {levels[0]} is taken as censored and {level} as a cause, but that reads like a "
        f"censoring. If it is one, risks are wrong: put it first in the levels of {name}."
    )
    return [Caution(Rank.INPUT, text)]


def _prior(evidence: Evidence, closed: Posterior) -> list[Caution]:
    share, pull = prior_influence(closed, evidence.under_double_prior(closed))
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
    lines = listing(map(_line, dict.fromkeys(map(study.model.name_to_vary, [term, *others]))))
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


def summed_tests(study: Study, evidence: Evidence) -> tuple[QTest | None, tuple[QTest, float]]:
    """Under masks: the overall test, where it is valid; and the test of risks, with their sd."""
    risks = [found for each in evidence.sums if (found := site_risks(study, each))]
    model, d = study.model, len(study.terms)
    sites = evidence.senders
    site_prior, own = study.site_prior(evidence.sites[0]), study.own
    if (
        not evidence.has_local_fits  # no site's own fit is in the sum
        or study.random.any()
        or model.r_bfi
        or (np.diag(study.combined_prior) > np.diag(site_prior))[own].any()  # it is in the sum
        # A baseline with a shape, fitted to a few events, is sharp and wrong.
        or (model.times and len(model.family.terms) > 1 and evidence.events < 3 * d * sites)
    ):
        return None, risk_test(risks)
    rows = None
    if model.measured:  # the sum hides the sites' sizes, so all may be as small as is usual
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
        if study.has_trustee and study.model.family.terms:
            # A trustee admits tiny sites, whose baseline or variance is sharp and wrong.
            few = f"{study.model.family.size_name}s"
            finding = f"Either the sites differ, or some have too few {few} for a fit of their own"
    else:
        return []
    text = f"{finding} (Q = {test.Q:.1f} on {test.df} df, p = {test.p:.2g}). "
    text += differing_sites_remedy(study)
    return [Caution(Rank.MODEL, text)]
