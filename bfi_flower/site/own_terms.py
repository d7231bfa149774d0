"""A site's per-site terms, which a masked result lacks. Nothing here leaves the site."""

import numpy as np
import pandas as pd

from bfi_flower.methods.polynomial.own_terms import own_terms
from bfi_flower.methods.release import design_matrix
from bfi_flower.recipe import Method, fit_rows, recipe_for
from bfi_flower.result import Result, record_of
from bfi_flower.results.intervals import wald_table
from bfi_flower.site.site import Site
from bfi_flower.tables.rows import Rows


def site_terms(site: Site, result: Result) -> pd.DataFrame:
    """The site's per-site terms, if its rows are still those that it answered with."""
    rows = site.rows(result.study)
    site.ledger.confirm_sent(record_of(result).digest, site.fingerprint(result.study, rows))
    if record_of(result).imputation:
        rows = site.completed(record_of(result).digest, rows)
    return terms_from_rows(result, site.name, rows)


def terms_from_rows(result: Result, site: str, rows: Rows) -> pd.DataFrame:
    """By the result's own method: from the exact likelihood if that was refined, else the fit."""
    record = record_of(result)
    study, posterior, layout = record.study, record.posterior, record.posterior.layout
    X = design_matrix(study, rows)
    from_likelihood = recipe_for(study, record.method).method is Method.POLYNOMIAL
    # A confirmed fit is the pooled one by any method.
    from_likelihood |= result.converged is not None and result.rounds > 1
    withheld = study.own.any() and not layout.own.any()
    if not (from_likelihood and withheld and site in layout.sites):
        return result.site_terms(fit_rows(study, site, rows, X))  # which names what is amiss

    index, random = layout.index[layout.sites.index(site)], record.uncertainty.random
    shared, cov = posterior.theta[index], posterior.covariance(posterior.select(index))
    found = own_terms(
        study, rows.values, np.asarray(X), shared, cov, random.sd[0] if random else 0.0
    )
    names = [f"{term}@{site}" for term in np.array(study.terms)[study.own]]
    return wald_table(names, *found, alpha=0.05)
