"""The polynomial summary against the fit on all patients."""

import numpy as np
import pytest
from helpers import SURVIVAL, hospitals, study

from bfi_flower.inference.closed_form import shared_prior
from bfi_flower.inference.joint import joint_map
from bfi_flower.refinement.polynomial.fit import fit_polynomials
from bfi_flower.refinement.polynomial.summary import degrees, site_polynomials, size
from bfi_flower.tables.rows import load_rows


def prepared(plan, table):
    rows = load_rows(plan.model, table)
    return rows.values, plan.model.design.matrix(rows.values, rows.n)


def summed(plan, sites):
    vectors = [site_polynomials(plan, *prepared(plan, table)) for table in sites.values()]
    return {degree: [sum(each[degree] for each in vectors)] for degree in degrees(plan)}


def solved(plan, sums, start=None):
    layout = plan.layout(["all"]).without_own()
    return fit_polynomials(plan, layout, shared_prior(plan.combined_prior, plan.own), sums, start)


def pooled(plan, sites):
    """The shared terms and their sds, from the sites' exact likelihoods."""
    layout, Lambda = plan.layout(sites), plan.combined_prior
    likelihoods = [plan.model.likelihood(*prepared(plan, table)) for table in sites.values()]
    start = np.zeros(len(layout.names))
    start[layout.index] = likelihoods[0].start(Lambda)
    exact = joint_map(layout, likelihoods, Lambda, start)
    return exact.theta[layout.border], exact.sd[layout.border]


@pytest.mark.parametrize("family", ["binomial", "poisson", *SURVIVAL])
def test_every_family_is_near_the_pooled_fit(family):
    plan, sites = study(family), hospitals(family, count=12, n=50)
    sums = summed(plan, sites)
    assert [len(sums[degree][0]) for degree in (3, 4)] == [size(plan, 3), size(plan, 4)]
    theta, sd = pooled(plan, sites)
    fit = solved(plan, sums)
    assert fit.degree == 4
    assert np.abs((fit.posterior.theta - theta) / sd).max() < 0.5
