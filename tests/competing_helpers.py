"""Patients who can die of stroke or of another cause."""

import numpy as np
import pandas as pd
from helpers import COLUMNS, study

STATUS = {"status": {"levels": ["alive", "stroke", "other"]}}
TRUSTEE = {"privacy": {"mode": "trustee"}, "method": "refined"}


def cohort(n=600, seed=0, sites=3):
    """x raises the hazard of stroke, and z that of the other cause. Sites differ in follow-up."""
    rng = np.random.default_rng(seed)
    x, z, site = rng.normal(size=n), rng.integers(2, size=n), np.arange(n) % sites
    times = [
        rng.uniform(0.2, 2 + site % 3, n),
        rng.weibull(0.7, n) * np.exp(0.8 - 0.5 * x),
        rng.exponential(np.exp(1.2 - 0.8 * z)),
    ]
    status = np.array(STATUS["status"]["levels"])[np.argmin(times, axis=0)]
    columns = {"x": x, "z": z, "g": rng.choice(list("abc"), n), "site": site}
    return pd.DataFrame(columns).assign(t=np.min(times, axis=0), status=status)


def of_stroke(family="cox", right="x + z", **settings):
    survival = {"cause": "stroke"} | settings.pop("survival", {})
    settings = {"columns": COLUMNS | STATUS, "prior": {"precision": 1e-6}} | settings
    return study(family, f"Surv(t, status) ~ {right}", survival=survival, **settings)


def by_site(rows):
    return {f"s{site}": part for site, part in rows.groupby("site")}
