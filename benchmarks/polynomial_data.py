"""Generated federations for the polynomial's benchmarks, and its sums without the protocol."""

import numpy as np
import pandas as pd
from common import Sites
from scipy.special import expit

from bfi_flower import Study
from bfi_flower.inference.closed_form import shared_prior
from bfi_flower.inference.joint import joint_map
from bfi_flower.refinement.polynomial.fit import PolynomialFit, fit_polynomials
from bfi_flower.refinement.polynomial.summary import degrees, site_polynomials
from bfi_flower.tables.rows import load_rows

Sums = dict[int, list[np.ndarray]]
Designs = list[tuple[dict[str, np.ndarray], np.ndarray]]


def hard_federation(seed: int) -> tuple[Study, Sites]:
    """Any family, with 10 to 300 sites that may be tiny, unequal and unlike, and strong effects."""
    rng = np.random.default_rng(seed)
    family = rng.choice(["binomial", "binomial", "poisson", "cox", "weibull"])
    count, usual = np.exp(rng.uniform(np.log([10, 3]), np.log([300, 150])))
    sizes = np.ceil(rng.lognormal(np.log(max(usual, 400 / count)), 0.7, int(count))).astype(int)
    site, p = np.repeat(np.arange(len(sizes)), sizes), rng.integers(2, 6)
    X = (
        rng.normal(size=(len(site), p))
        + rng.uniform(0, 0.6) * rng.normal(size=(len(sizes), p))[site]
    )
    X[:, 1::2] = X[:, 1::2] > rng.uniform(0, 1.6, p // 2)
    effects = rng.uniform(0.2, 1.2) * rng.normal(size=p) * np.resize([1, 1.5], p)
    eta = X @ effects + rng.uniform(0, 0.8) * rng.normal(size=len(sizes))[site]
    eta += rng.uniform(-3, 1) - eta.mean()

    rows = pd.DataFrame(X, columns=[f"x{j}" for j in range(p)])
    formula = f"y ~ {' + '.join(rows)}"
    if family == "binomial":
        rows["y"] = rng.binomial(1, expit(eta))
    elif family == "poisson":
        shape = rng.choice([1, 1e6])  # half of them are overdispersed
        rows["y"] = rng.poisson(np.exp(eta / 2) * rng.gamma(shape, 1 / shape, len(eta)))
    else:
        death = rng.exponential(np.exp(-eta)) ** rng.uniform(0.5, 2)
        end = rng.uniform(0.5, 2, len(eta))
        rows["t"], rows["y"] = np.minimum(death, end), (death < end) * 1
        formula = "Surv(t, y)" + formula[1:]
    own = {"log_rate" if family == "weibull" else "Intercept": "site"}
    study = Study(
        name="generated",
        family=str(family),
        formula=formula,
        prior={"precision": 0.01},
        heterogeneity=own if family != "cox" and rng.random() < 0.25 else {},
    )
    return study, {str(name): each for name, each in rows.groupby(site)}


def designs(study: Study, sites: Sites) -> Designs:
    tables = (load_rows(study.model, table) for table in sites.values())
    return [(rows.values, study.model.design.matrix(rows.values, rows.n)) for rows in tables]


def summed(study: Study, sites: Designs) -> Sums:
    vectors = [site_polynomials(study, *site) for site in sites]
    return {degree: [sum(each[degree] for each in vectors)] for degree in degrees(study)}


def solved(study: Study, sums: Sums) -> PolynomialFit:
    Lambda = shared_prior(study.combined_prior, study.own)
    return fit_polynomials(study, study.layout(["all"]).without_own(), Lambda, sums, None)


def pooled(study: Study, sites: Designs) -> tuple[np.ndarray, np.ndarray]:
    """The shared terms and their sds in the fit on all patients."""
    layout, Lambda = study.layout(map(str, range(len(sites)))), study.combined_prior
    likelihoods = [study.model.likelihood(*site) for site in sites]
    start = np.zeros(len(layout.names))
    start[layout.index] = likelihoods[np.argmax([len(X) for _, X in sites])].start(Lambda)
    exact = joint_map(layout, likelihoods, Lambda, start)
    return exact.theta[layout.border], exact.sd[layout.border]
