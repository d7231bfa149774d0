"""From tables to the final errors, by the steps that a site and the coordinator take."""

import numpy as np
import pandas as pd

from bfi_flower import fit_site
from bfi_flower.coordinator.evidence import masked_evidence, sealed_evidence
from bfi_flower.coordinator.uncertainty import with_errors
from bfi_flower.inference.joint import joint_map
from bfi_flower.methods.estimate import Estimate
from bfi_flower.methods.exact_linear.least_squares import linear_map
from bfi_flower.methods.release import design_matrix
from bfi_flower.payload.fields import flatten, numbers_of, unflatten
from bfi_flower.recipe import recipe_for
from bfi_flower.tables.rows import load_rows


def design(study, table):
    rows = load_rows(study.model, table)
    return rows.values, design_matrix(study, rows)


def likelihood(study, table):
    return study.model.likelihood(*design(study, table))


def evidence_of(study, sites):
    fits = [fit_site(study, table, name) for name, table in sites.items()]
    if not study.hides_sites:
        return sealed_evidence(study, fits)
    fields = recipe_for(study).release.fields
    total = sum(flatten(fields, numbers_of(fields, fit)) for fit in fits)
    return masked_evidence(study, [list(sites)], [unflatten(fields, total)])


def errors_of(study, sites, exact=False):
    """With `exact`, the sites' own likelihoods take the place of their stand-ins."""
    evidence = evidence_of(study, sites)
    layout, Lambda = evidence.layout, evidence.Lambda
    closed = evidence.closed_form()
    estimate = Estimate(closed, closed)
    if exact:
        own = [likelihood(study, table) for table in sites.values()]
        estimate = Estimate(joint_map(layout, own, Lambda, closed.theta), closed, sites=own)
    elif study.method == "refined":
        posterior = linear_map(layout, evidence.linear, Lambda, False)
        estimate = Estimate(posterior, closed, sites=evidence.linear)
    posterior, found, cautions = with_errors(study, evidence, estimate)
    return posterior, found, [caution.text for caution in cautions]


def stacked(sites):
    return pd.concat([t.assign(site=name) for name, t in sites.items()], ignore_index=True)


def overdispersed(sites, seed=0):
    """Poisson counts become negative binomial ones."""
    rng = np.random.default_rng(seed)
    return {
        name: t.assign(y=rng.poisson(np.exp(1 + 0.5 * t.x - 0.4 * t.z) * rng.gamma(1, 1, len(t))))
        for name, t in sites.items()
    }
