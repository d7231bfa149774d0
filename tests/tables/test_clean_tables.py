"""Clean tables must pass in silence, or nobody will read the warnings."""

import numpy as np
import pandas as pd
import pytest
from helpers import cli, study
from scipy.special import expit

from bfi_flower import DataError, Study
from bfi_flower.tables.rows import load_rows
from bfi_flower.tables.sites import split_table

# Each takes a generator and a standard normal that the site has shifted.
COVARIATES = {
    "age": lambda rng, u: np.clip(68 + 12 * u, 18, 104).round(),
    "sbp": lambda rng, u: (14 + 2 * u).round() * 10,
    "crp": lambda rng, u: np.exp(2 + 1.2 * u).round(1) + 0.1,
    "income": lambda rng, u: np.exp(10.5 + 0.5 * u).round(-2),
    "bmi": lambda rng, u: (27 * np.exp(0.17 * u)).round(1),
    "spo2": lambda rng, u: np.minimum(99, 96 + 3 * u).round(),
    "gcs": lambda rng, u: np.clip(14 + 4 * u, 3, 15).round(),
    "change": lambda rng, u: (2 * u).round(),
    "visits": lambda rng, u: rng.poisson(np.exp(u)),
    "packs": lambda rng, u: np.maximum(0, 20 * u).round(),
    "year": lambda rng, u: rng.integers(2010, 2024, len(u)),
    "arm": lambda rng, u: np.arange(len(u)) % 2,
    "rare": lambda rng, u: (u > 1.5) * 1,
    "score": lambda rng, u: u,
}
OUTCOMES = {"binomial": "y", "poisson": "y", "gaussian": "y", "cox": "Surv(t, y)"}


def federation(seed):
    """Rounded, skewed, capped and correlated columns, at sites that differ in size and case mix."""
    rng = np.random.default_rng(seed)
    family = list(OUTCOMES)[seed % 4]
    names = list(rng.choice(list(COVARIATES), rng.integers(1, 6), replace=False))
    sizes = np.exp(rng.uniform(np.log(8), np.log(600), rng.integers(3, 12))).astype(int)
    site = np.repeat(np.arange(len(sizes)), sizes)
    common = rng.normal(size=len(site)) + rng.normal(0, 0.5, len(sizes))[site]
    rows = pd.DataFrame({"site": site})
    for name in names:
        rows[name] = COVARIATES[name](rng, 0.7 * common + 0.7 * rng.normal(size=len(site)))
    eta = 0.5 * common - rng.uniform(0, 2)
    death = np.ceil(rng.exponential(365 * np.exp(-eta)))
    rows["t"] = np.minimum(death, rng.choice([180, 365, 1826]))
    rows["y"] = {
        "binomial": rng.binomial(1, expit(eta)),
        "poisson": rng.poisson(np.exp(eta + rng.normal(1, 0.7, len(eta)))),
        "gaussian": rng.normal(50 + 10 * eta, 10).round(),
        "cox": (death == rows.t) * 1,
    }[family]
    scales = {name: 10 ** np.round(np.log10(rows[name].std() or 1)) for name in names}
    columns = {
        name: {"center": np.round(rows[name].mean() / scale) * scale, "scale": scale}
        for name, scale in scales.items()
    }
    return study(family, f"{OUTCOMES[family]} ~ {' + '.join(names)}", columns=columns), rows


def complaints(model, rows, site_column="site"):
    """Those of a simulation, and of each site on its own."""
    try:
        found = split_table(model, rows, site_column, None).cautions
        for _, own in rows.groupby(site_column):
            found += load_rows(model.model, own).cautions
    except DataError as error:
        return [str(error)]
    return found


def test_at_most_2_percent_of_clean_federations_draw_a_complaint():
    drawn = {seed: found for seed in range(200) if (found := complaints(*federation(seed)))}
    assert len(drawn) <= 4, drawn


@pytest.mark.parametrize(
    ("name", "site", "family", "formula"),
    [
        ("nurses", "hospital", "gaussian", "stress ~ age + gender + experien + wardtype"),
        ("trauma", "hospital", "binomial", "mortality ~ sex + age + ISS + GCS"),
        ("lung", "inst", "weibull", "Surv(years, died) ~ age + sex"),
        ("indo_rct", "site", "binomial", "outcome ~ age + risk + gender + rx"),
        ("confounded", "site", "binomial", "y ~ treatment + x1 + x2"),
        ("ist", "HOSPNUM", "binomial", "ID14 ~ AGE + SEX + RSBP + RCONSC + RXASP"),
        ("ist", "COUNTRY", "cox", "Surv(TD, DIED) ~ AGE + RDELAY + STYPE"),
    ],
)
def test_real_tables_draw_none(shared, name, site, family, formula):
    path = shared / "data" / f"{name}.csv"
    assert (
        cli("init", path, "--formula", formula, "--family", family, "--out", "s.toml").status == 0
    )
    model = Study.load("s.toml")
    assert not any(column.missing for column in model.columns.values())
    assert complaints(model, pd.read_csv(path), site) == []
