"""What a result says about single sites."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bfi_flower.errors import StudyError
from bfi_flower.inference.closed_form import own_sds, own_terms
from bfi_flower.inference.fit import OWN_PRODUCTS, SiteFit
from bfi_flower.inference.heterogeneity import LocalEstimates, q_tests
from bfi_flower.inference.posterior import part
from bfi_flower.inference.random_effects import RandomEffects
from bfi_flower.inference.site_line import site_line
from bfi_flower.models.linalg import Array, Index, inverse
from bfi_flower.results.intervals import quantile, wald_table
from bfi_flower.results.record import Record
from bfi_flower.results.wald import contrasts
from bfi_flower.study.advice import no_local_fits
from bfi_flower.text import suggest


def local_fits(record: Record) -> LocalEstimates:
    if record.local is None:
        raise no_local_fits(record.study)
    return record.local


def _position(name: str, choices: list[str], kind: str) -> int:
    if name not in choices:
        raise StudyError(f"The result has no {kind} {name!r}. {suggest(name, choices)}")
    return choices.index(name)


def heterogeneity(record: Record) -> pd.DataFrame:
    tests = q_tests(record.posterior.layout, local_fits(record), record.study.model.r_bfi)
    tests |= record.uncertainty.tests
    rows = [(test.Q, test.df, test.p, test.I2) for test in tests.values()]
    return pd.DataFrame(rows, index=list(tests), columns=["Q", "df", "p", "I2"])


def estimates(record: Record, term: str, alpha: float) -> pd.DataFrame:
    local, layout = local_fits(record), record.posterior.layout
    j = _position(term, layout.terms, "term")
    table = wald_table(layout.sites, local.estimate[:, j], local.sd[:, j], alpha)
    return table.assign(n=local.n.astype(int))


def difference(record: Record, site: str, other: str | None, alpha: float) -> pd.DataFrame:
    local, layout = local_fits(record), record.posterior.layout
    k = _position(site, layout.sites, "site")
    if len(layout.sites) < 2 or site == other:
        raise StudyError("A difference takes two different sites. Name another.")
    against, against_sd = local.rest[k], local.rest_sd[k]
    if other is not None:
        at = _position(other, layout.sites, "site")
        against, against_sd = local.estimate[at], local.sd[at]
    sd = np.hypot(local.sd[k], against_sd)
    return wald_table(layout.terms, local.estimate[k] - against, sd, alpha)


def reference_pairs(record: Record, reference: str) -> Index:
    """Return a row for each parameter of the terms that `reference` has its own value of.

    A row holds the parameter's place, and the place of the reference's parameter of that term.
    """
    layout = record.posterior.layout
    _position(reference, list(filter(None, layout.owners)), "site or group with own terms")
    bases = {layout.term_of[i]: i for i, owner in enumerate(layout.owners) if owner == reference}
    return np.array([(i, bases[j]) for i, j in enumerate(layout.term_of) if j in bases])


def against_reference(record: Record, reference: str, alpha: float) -> pd.DataFrame:
    posterior, layout = record.posterior, record.posterior.layout
    pairs = reference_pairs(record, reference)
    is_base = pairs[:, 0] == pairs[:, 1]
    R = posterior.place(np.column_stack([np.ones(len(pairs)), is_base - 1.0]), pairs)
    names = [
        layout.names[i] + ("" if i == base else f" - {layout.names[base]}") for i, base in pairs
    ]
    return contrasts(record, names, R, alpha)


def line(record: Record, covariates: Sequence[str], term: str, alpha: float) -> pd.DataFrame:
    local_fits(record)
    layout = record.posterior.layout
    j = _position(term, layout.terms, "term")
    if not layout.own[j]:
        raise StudyError(
            f'A line needs a value for each site. Put {term} = "site" under [heterogeneity].'
        )
    z = [[record.study.number(site, name) for name in covariates] for site in layout.sites]
    estimate, sd, df = site_line(record.posterior, j, np.array(z))
    return wald_table([term, *covariates], estimate, sd, alpha, df).rename(columns={"z": "t"})


def own(record: Record, fit: SiteFit, alpha: float) -> pd.DataFrame:
    study, posterior, layout = record.study, record.posterior, record.posterior.layout
    if not study.own.any():
        raise StudyError("This study has no per-site terms; the result holds all there is.")
    if fit.model_digest != study.model_digest:
        raise StudyError("This fit is from another model. Fit the site under the result's study.")
    index = layout.index[_position(fit.site, layout.sites, "site")]
    names = [f"{term}@{fit.site}" for term in np.array(study.terms)[study.own]]
    df = record.uncertainty.df
    if layout.own.any():
        index = index[layout.own]
        df = None if df is None else df[index]
        return wald_table(names, posterior.theta[index], posterior.sd[index], alpha, df)
    shared_cov = posterior.covariance(posterior.select(index))
    if study.sends_cross_products:
        found = _own_linear(record, fit, posterior.theta[index], shared_cov)
        return wald_table(names, *found, alpha, None if df is None else df[index[-1]])
    found = own_terms(fit, study.own, study.combined_prior, posterior.theta[index], shared_cov)
    return wald_table(names, *found, alpha)


def _own_linear(record: Record, fit: SiteFit, shared: Array, cov: Array) -> tuple[Array, Array]:
    """A linear model's per-site coefficients and their errors, under the pooled error variance."""
    study, own = record.study, record.study.own[:-1]
    if OWN_PRODUCTS not in fit.sums:
        raise StudyError("This fit is from another study. Fit the site under the result's study.")
    products = fit.sums[OWN_PRODUCTS] / (shared[-1] if study.model.r_bfi else np.exp(shared[-1]))
    ZtX, Zty = products[:, :-1], products[:, -1]
    own_cov = inverse(ZtX[:, own] + part(study.combined_prior[:-1, :-1], own, own))
    gain = own_cov @ ZtX[:, ~own]
    return own_cov @ Zty - gain @ shared[:-1], own_sds(own_cov, gain, cov[:-1, :-1], fit.sums)


def _random(record: Record) -> RandomEffects:
    if record.uncertainty.random is None:
        raise StudyError(
            'This result has no random effects. Put Intercept = "random" under [heterogeneity].'
        )
    return record.uncertainty.random


def random_effects(record: Record, alpha: float = 0.05) -> pd.DataFrame:
    """The sd's interval is the 95% one that was profiled. `alpha` is for the new site's."""
    random = _random(record)
    quantile(alpha)  # refuses one that is no probability
    low, high = random.prediction_interval(record.posterior, alpha)
    columns = {"sd": random.sd, "lower": random.lower, "upper": random.upper, "p": random.p}
    return pd.DataFrame(
        {**columns, "prediction_lower": low, "prediction_upper": high},
        pd.Index(random.terms, name="term"),
    )


def site_effects(record: Record, term: str | None, alpha: float = 0.05) -> pd.DataFrame:
    random = _random(record)
    if random.sites is None:
        raise no_local_fits(record.study)
    k = 0 if term is None else _position(term, list(random.terms), "random term")
    mean, sd = random.site_effects(record.posterior)
    return wald_table(record.included, mean[:, k], sd[:, k], alpha).drop(columns=["z", "p"])


def declared_lines(record: Record) -> dict[str, pd.DataFrame]:
    """For each per-site term, its line on the study's `site_covariates`."""
    covariates, layout = record.study.site_covariates, record.posterior.layout
    terms = np.array(layout.terms)[layout.own].tolist() if covariates else []
    return {term: line(record, covariates, term, 0.05) for term in terms}
