"""Patients who can die of stroke or of another cause."""

import numpy as np
import pandas as pd
from helpers import COLUMNS, study
from statsmodels.duration.survfunc import CumIncidenceRight

from bfi_flower import simulate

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


def with_incidence(rows, times, mode="trustee", by="z"):
    plan = of_stroke(
        right="x",
        columns=STATUS | {"z": {"levels": [0, 1]}},
        describe={"times": list(times), "by": by},
        privacy={"mode": mode},
    )
    return simulate(plan, rows, site_column="site")


def against_aalen_johansen(table, rows):
    """For each incidence of a table by z: its distance in standard errors, and its error's."""
    levels, found = STATUS["status"]["levels"], []
    for group in table.index.unique("group"):
        part, ours = rows if group == "overall" else rows[rows.z == int(group)], table.loc[group]
        theirs = CumIncidenceRight(part.t.to_numpy(), part.status.map(levels.index).to_numpy())
        at = np.searchsorted(theirs.times, ours.index, "right") - 1
        for cause, risk, sd in zip(levels[1:], theirs.cinc, theirs.cinc_se, strict=True):
            distance = (ours[f"incidence[{cause}]"] - risk[at]) / sd[at]
            error = ours[f"incidence_sd[{cause}]"] / sd[at] - 1
            found.append(pd.DataFrame({"distance": distance, "error": error}).abs())
    return pd.concat(found)
