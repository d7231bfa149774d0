"""A site's per-site terms, which a masked result lacks. Nothing here leaves the site."""

import numpy as np
import pandas as pd

from bfi_flower.methods.local_fit import design_matrix, fit_rows
from bfi_flower.methods.polynomial.own_terms import own_terms
from bfi_flower.result import Result, record_of
from bfi_flower.results.intervals import wald_table
from bfi_flower.tables.rows import Rows


def site_terms(result: Result, site: str, rows: Rows) -> pd.DataFrame:
    """By the result's own method: from the exact likelihood if that was refined, else the fit."""
    record = record_of(result)
    study, posterior, layout = record.study, record.posterior, record.posterior.layout
    X = design_matrix(study, rows)
    refined = study.has_trustee and record.method == "refined" and not study.is_follow_up
    exact = study.is_exact and not study.own[-1] and not study.random.any()
    if study.masked and result.rounds > 1:  # a confirmed fit is the pooled one by any method
        refined, exact = True, False
    if exact or not (refined and study.own.any() and site in layout.sites):
        return result.site_terms(fit_rows(study, site, rows, X))  # which names what is amiss

    index, random = layout.index[layout.sites.index(site)], record.uncertainty.random
    shared, cov = posterior.theta[index], posterior.covariance(posterior.select(index))
    found = own_terms(
        study, rows.values, np.asarray(X), shared, cov, random.sd[0] if random else 0.0
    )
    names = [f"{term}@{site}" for term in np.array(study.terms)[study.own]]
    return wald_table(names, *found, alpha=0.05)
