"""For a simulation: the pooled fits, and the paper's two other one-round estimators."""

from collections.abc import Mapping
from contextlib import suppress

import numpy as np
import pandas as pd

from bfi_flower.coordinator.confirmation import keeps_reml_variances
from bfi_flower.errors import DataError, FitError
from bfi_flower.families.likelihoods.least_squares import LeastSquares
from bfi_flower.inference.fit import SiteFit
from bfi_flower.inference.joint import joint_map
from bfi_flower.inference.random_fit import fit_random
from bfi_flower.methods.exact_linear.estimate import FLAT_OWN_PRIOR
from bfi_flower.methods.exact_linear.least_squares import linear_fit, linear_map
from bfi_flower.methods.release import design_matrix
from bfi_flower.models.linalg import Array
from bfi_flower.models.solver import Likelihood
from bfi_flower.progress import track
from bfi_flower.recipe import fit_rows
from bfi_flower.results.record import Record
from bfi_flower.study.anchor import counted_likelihood
from bfi_flower.study.model_rows import models_without_noise
from bfi_flower.study.study import Study
from bfi_flower.tables.rows import Rows

_NEARLY_FLAT = 1e-6  # the factor on the root of a precision


def comparators(record: Record, sites: Mapping[str, Rows]) -> tuple[dict[str, Array], int]:
    """For the record's terms, with the number of patients that `pooled` rests on.

    `pooled` is the fit on all of `sites`, and `pooled_included` that on the sites in the result.
    Like the federated Cox fit, both are stratified by site. They have the study's random effects,
    the prior and the kind of error variances that the result has, and the model's own errors.
    """
    study, included = record.study, set(record.included)
    unmasked = {"privacy": {}, "trustee": {}, "models": models_without_noise(study)}
    plain = study.replace(
        **unmasked, method="bfi", errors="model", heterogeneity={}, site_covariates=[]
    )
    likelihoods, fits = {}, []
    for site, rows in track(sites.items(), "Pooling"):
        if not rows.n:
            continue
        X = design_matrix(study, rows)
        with suppress(FitError):
            likelihoods[site] = counted_likelihood(study, rows.values, X)
        if site in included and not study.is_follow_up:
            with suppress(DataError):  # a site whose sums count need not have a fit of its own
                fits.append(fit_rows(plain, site, rows, X))

    taking_part = {site: each for site, each in likelihoods.items() if site in included}
    of_included = of_all = _pooled(record, taking_part)
    if len(likelihoods) > len(taking_part):
        of_all = _pooled(record, likelihoods)
    columns = {
        "pooled": of_all["estimate"],
        "pooled_sd": of_all["sd"],
        **_from_local_fits(study, fits),
        "pooled_included": of_included["estimate"],
        "pooled_included_sd": of_included["sd"],
    }
    names = record.posterior.layout.names
    by_term = {name: column.reindex(names).to_numpy() for name, column in columns.items()}
    return by_term, sum(sites[site].patients for site in likelihoods)


def _pooled(record: Record, sites: Mapping[str, Likelihood]) -> pd.DataFrame:
    study, likelihoods = record.study, list(sites.values())
    layout, Lambda = study.layout(sites), study.combined_prior
    if FLAT_OWN_PRIOR in record.cautions:
        Lambda = Lambda * np.outer(*[np.where(study.own, _NEARLY_FLAT, 1.0)] * 2)
    linear = [each for each in likelihoods if isinstance(each, LeastSquares)]
    if linear and _has_profiled_variances(record):
        pooled = linear_map(layout, linear, Lambda, study.model.r_bfi)
    elif linear:
        pooled = linear_fit(layout, linear, Lambda, study.model.r_bfi).posterior
    else:
        known = record.posterior.layout
        typical = np.median(record.posterior.theta[known.index], axis=0)
        start = pd.Series(typical, known.terms).reindex(layout.terms, fill_value=0.0).to_numpy()
        pooled = joint_map(layout, likelihoods, Lambda, start[layout.term_of])
    if study.random.any():
        pooled, _ = fit_random(
            pooled, likelihoods, Lambda, np.flatnonzero(study.random).tolist(), linear
        )
    return pd.DataFrame({"estimate": pooled.theta, "sd": pooled.sd}, layout.names)


def _has_profiled_variances(record: Record) -> bool:
    """Whether each site of a linear model has fitted its own variance, by maximum likelihood.

    It does so for a sum or a follow-up. REML would need the covariance of the pooled fit, which no
    site has.
    """
    study = record.study
    is_at_sites = study.hides_sites or record.follow_up is not None
    return bool(study.own[-1] and is_at_sites and not keeps_reml_variances(record))


def _from_local_fits(study: Study, fits: list[SiteFit]) -> dict[str, pd.Series]:
    if not fits:
        return dict.fromkeys(["weighted_average", "largest_site"], pd.Series(dtype=float))
    layout = study.layout(fit.site for fit in fits)
    local = np.array([fit.theta_hat for fit in fits])
    n = np.array([[fit.n] * len(study.terms) for fit in fits], dtype=float)
    largest = np.full(len(layout.names), np.nan)
    last_of_largest = len(fits) - 1 - np.argmax(n[::-1, 0])
    largest[layout.index[last_of_largest]] = local[last_of_largest]
    return {
        "weighted_average": pd.Series(layout.add_up(n * local) / layout.add_up(n), layout.names),
        "largest_site": pd.Series(largest, layout.names),
    }
