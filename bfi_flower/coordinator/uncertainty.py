"""From the combined fit to its errors: robust, clustered, with random site effects, or noise."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bfi_flower.errors import DataError
from bfi_flower.families.meat import Meat, standardised
from bfi_flower.inference import robust
from bfi_flower.inference.closed_form import Parabola
from bfi_flower.inference.cluster import clustered
from bfi_flower.inference.heterogeneity import QTest
from bfi_flower.inference.joint import joint_map
from bfi_flower.inference.posterior import Posterior
from bfi_flower.inference.random_fit import BY_QUADRATURE, OF_PARABOLAS, fit_random
from bfi_flower.inference.site_tests import linear_tests, score_tests
from bfi_flower.inference.uncertainty import Uncertainty
from bfi_flower.methods.estimate import Estimate
from bfi_flower.methods.evidence import Evidence
from bfi_flower.methods.robust.release import meat_in
from bfi_flower.models.linalg import Array
from bfi_flower.models.row_sums import single_threaded_blas
from bfi_flower.models.solver import Likelihood
from bfi_flower.payload.fields import NOISE_IN_ERRORS, NOISE_SHARE
from bfi_flower.results.caution import Caution, Rank
from bfi_flower.study.advice import local_scores_remedy, poisson_remedy
from bfi_flower.study.study import Study
from bfi_flower.study.varying_terms import level_position
from bfi_flower.text import counted, listing

_FEW_SITES = 10  # with fewer, a variance between sites is too low or zero in many runs
_MOST_ABSORBED = 0.3  # of local terms to rows or events; at 0.4 an error was a quarter short
_FEW_DF = 4  # with fewer, a clustered error rests on a handful of sites
_WORTH_A_WARNING = 0.1  # the sd of the share by which the noise changes a standard error


def with_errors(
    study: Study, evidence: Evidence, estimate: Estimate
) -> tuple[Posterior, Uncertainty, list[Caution]]:
    """The final posterior under the study's `errors`, what goes with it, and warnings."""
    posterior, found = estimate.posterior, Uncertainty(df=estimate.df)
    with single_threaded_blas():
        if estimate.random:
            found = Uncertainty(df=estimate.random.df, random=estimate.random)
        elif study.sends_scores:
            posterior, found = _robust(study, evidence, estimate)
        elif study.errors == "cluster":
            posterior, df = clustered(posterior, _likelihoods(evidence, estimate), evidence.Lambda)
            found = Uncertainty(df=df)
        elif study.random.any() and evidence.fits:
            sites = evidence.linear or _likelihoods(evidence, estimate)
            terms = np.flatnonzero(study.random).tolist()
            renewal = BY_QUADRATURE if estimate.sites else OF_PARABOLAS
            posterior, effects = fit_random(
                posterior, sites, evidence.Lambda, terms, evidence.linear, renewal
            )
            found = Uncertainty(df=effects.df, random=effects)
        if evidence.fits and (evidence.linear or estimate.sites):
            tests = _site_tests(study, evidence, estimate.posterior, estimate.sites, found)
            found = replace(found, tests=tests)
    return posterior, found, _cautions(study, evidence, posterior, found)


def _likelihoods(evidence: Evidence, estimate: Estimate) -> Sequence[Likelihood]:
    centres = estimate.posterior.theta[evidence.layout.index]
    parabolas = zip(evidence.quadratics, centres, strict=True)
    return estimate.sites or [Parabola.of(*each) for each in parabolas]


def _robust(study: Study, evidence: Evidence, estimate: Estimate) -> tuple[Posterior, Uncertainty]:
    fixed = estimate.posterior
    within = meats = _meats(study, evidence)
    family, dispersion = study.model.family, None
    counts = bool(family.assumption)
    if evidence.linear:
        meats, within = _linear_meats(evidence, estimate, meats)
    else:
        between = evidence.misfit() or 0.0
        parameters = len(study.layout(evidence.sites).names)
        dispersion = robust.dispersion(meats, evidence.n, parameters, between)
    found = Uncertainty(
        dispersion=dispersion if counts else None,
        inflation=robust.inflation(fixed, within, evidence.n, counts),
    )
    return robust.sandwich(fixed, meats, evidence.n, dispersion), found


def _meats(study: Study, evidence: Evidence) -> list[Meat]:
    meats = []
    for site, sums in zip(evidence.layout.sites, evidence.sums, strict=True):
        try:
            meats.append(meat_in(study, sums))
        except DataError as error:
            raise DataError(
                f"{evidence.source(site)} cannot give robust errors: {error}."
            ) from None
    return meats


def _linear_meats(
    evidence: Evidence, estimate: Estimate, meats: Sequence[Meat]
) -> tuple[list[Meat], list[Meat]]:
    """From the outcome's units to the excess: about the combined fit, and about each site's own."""
    local = estimate.posterior.theta[evidence.layout.index]
    variances = np.exp(local[:, -1])
    if not estimate.sites:  # the closed forms weight each site by its own variance
        variances = np.exp([fit.theta_hat[-1] for fit in evidence.fits])
    combined, within = [], []
    for meat, site, at, variance in zip(meats, evidence.linear, local, variances, strict=True):
        combined.append(standardised(meat, site, at[:-1], variance))
        own_variance = site.rss / site.n if evidence.fits else variance
        weight = own_variance / variance  # of its curvature in the fit, against that in its own fit
        own = standardised(meat, site, site.centre, own_variance)
        within.append(Meat(own.matrix * weight))
    return combined, within


def _site_tests(
    study: Study,
    evidence: Evidence,
    fixed: Posterior,
    stand_ins: Sequence[Likelihood],
    found: Uncertainty,
) -> dict[str, QTest]:
    level = level_position(study.terms)
    if evidence.linear:
        tests = linear_tests(fixed.layout, evidence.linear, level)
    else:
        weak = np.diag(np.min([np.diag(fit.Lambda) for fit in evidence.fits], axis=0))
        if (np.diag(evidence.Lambda) > np.diag(weak)).any():  # a ridge sets every site's score off
            fixed = joint_map(fixed.layout, stand_ins, weak, fixed.theta)
        tests = score_tests(fixed, stand_ins, level, _units(study, evidence))
    return {term: found.deflate(test, j) for j, (term, test) in enumerate(tests.items())}


def _units(study: Study, evidence: Evidence) -> Array:
    """What one event adds to each term's curvature: 1 for a level, the variance for a number."""
    units, p = np.ones(len(study.terms)), len(study.model.design.names)
    if evidence.moments:
        mean, variance = (each[:p] for each in evidence.moments)
        is_level = np.isclose(variance, mean * (1 - mean), rtol=1e-6, atol=0) | (variance <= 0)
        units[:p] = np.where(is_level, 1.0, variance)
    return units


def _cautions(
    study: Study, evidence: Evidence, posterior: Posterior, found: Uncertainty
) -> list[Caution]:
    cautions, count = [], len(evidence.sites)
    if (assumption := study.model.family.assumption) and study.errors == "model":
        text = (
            f"These errors assume that {assumption}. Real counts often "
            "vary more: intervals are then too narrow, and sites seem to differ when they do not. "
        )
        cautions.append(Caution(Rank.DOUBTFUL, text + poisson_remedy(study)))
    cautions += about_local_scores(study, evidence)
    if study.random.any() and count < _FEW_SITES:
        text = (
            f"With {counted(count, 'site')} the sd of a random effect is poorly known, and often "
            'comes out too low. Quote its interval, or let the term vary by "site".'
        )
        cautions.append(Caution(Rank.DOUBTFUL, text))
    if study.errors == "cluster" and found.df is not None and (few := found.df < _FEW_DF).any():
        text = (
            f"The clustered errors of {listing(np.array(posterior.layout.names)[few])} rest on a "
            f"few large sites (under {_FEW_DF} degrees of freedom). Quote the interval, which "
            "allows for that, rather than the sd."
        )
        cautions.append(Caution(Rank.NOTE, text))
    return cautions


def about_local_scores(study: Study, evidence: Evidence) -> list[Caution]:
    noun = study.model.family.size_name
    about, size = ("", evidence.n) if noun == "row" else ("about ", round(evidence.information))
    count, d = len(evidence.sites), len(study.terms)
    if not study.sends_scores or count * d <= _MOST_ABSORBED * size:
        return []
    held = about + counted(size, noun)
    text = (
        f"The sites are small for robust errors ({held} over {count:,} sites, each fitting "
        f"{counted(d, 'term')}). Their own fits hide much of the scatter, so the errors may lie "
        f"nearer to the model's than they should. {local_scores_remedy(study, count)}"
    )
    return [Caution(Rank.DOUBTFUL, text)]


def with_noise_in_errors(
    posterior: Posterior, evidence: Evidence
) -> tuple[Posterior, list[Caution]]:
    """The noise in each sum's gradient has a known share of that gradient's own variance."""
    if not any(NOISE_SHARE in each for each in evidence.sums):
        return posterior, []
    layout = posterior.layout
    n, shares, in_errors = (
        np.abs([each.get(name, np.zeros(0)).sum() for each in evidence.sums])
        for name in ("n", NOISE_SHARE, NOISE_IN_ERRORS)
    )
    of_terms = np.ones(layout.index.shape)
    share = layout.add_up((n * shares)[:, None] * of_terms) / layout.add_up(n[:, None] * of_terms)
    widened = replace(posterior, cov=posterior.cov * np.sqrt(np.outer(1 + share, 1 + share)))
    if (blur := np.linalg.norm(n * in_errors) / n.sum()) < _WORTH_A_WARNING:
        return widened, []
    text = (
        f"The study has few events for its terms, so the trustee's noise may change a standard "
        f"error by {2 * blur:.0%}, and an estimate by {2 * np.sqrt(share.max()):.1f} standard "
        "errors. Drop terms, add sites, or lower `noise`."
    )
    return widened, [Caution(Rank.DOUBTFUL, text)]
