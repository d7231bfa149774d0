"""For a simulation: the pooled fit, and the paper's two other one-round estimators."""

from collections.abc import Mapping

import numpy as np

from bfi_flower.inference.closed_form import closed_form, quadratics
from bfi_flower.inference.joint import joint_map
from bfi_flower.models.gaussian import Gaussian
from bfi_flower.models.linalg import Array
from bfi_flower.payload.local_fit import design_matrix, fit_rows
from bfi_flower.progress import track
from bfi_flower.refinement.linear import linear_map
from bfi_flower.study.study import Study
from bfi_flower.tables.rows import Rows


def comparators(study: Study, sites: Mapping[str, Rows], names: list[str]) -> dict[str, Array]:
    """For the terms in `names`. Like the federated Cox fit, the pooled one is stratified."""
    layout, Lambda = study.layout(sites), study.combined_prior
    fits, likelihoods = [], []
    for site, rows in track(sites.items(), "Pooling"):
        X = design_matrix(study, rows)
        fits.append(fit_rows(study, site, rows, X))
        likelihoods.append(study.model.likelihood(rows.values, X))
    if linear := [each for each in likelihoods if isinstance(each, Gaussian)]:
        pooled = linear_map(layout, linear, Lambda, study.model.r_bfi)
    else:
        start = closed_form(layout, quadratics(fits), Lambda).theta
        pooled = joint_map(layout, likelihoods, Lambda, start)

    local = np.array([fit.theta_hat for fit in fits])
    n = np.array([[fit.n] * len(study.terms) for fit in fits], dtype=float)
    largest = np.full(len(layout.names), np.nan)
    last_of_largest = len(fits) - 1 - np.argmax(n[::-1, 0])
    largest[layout.index[last_of_largest]] = local[last_of_largest]
    columns = {
        "pooled": pooled.theta,
        "pooled_sd": pooled.sd,
        "weighted_average": layout.add_up(n * local) / layout.add_up(n),
        "largest_site": largest,
    }
    shown = np.isin(layout.names, names)
    return {name: column[shown] for name, column in columns.items()}
