"""Patients with gaps that depend on their outcomes, and the tables that the sites complete."""

import numpy as np
import pandas as pd
from scipy.special import expit

from bfi_flower import Study
from bfi_flower.tables.gaps import Gaps

COLUMNS = {
    "smoker": {"levels": ["no", "yes"]},
    "sex": {"levels": ["F", "M"]},
    "stage": {"levels": ["I", "II", "III"]},
    "grade": {"levels": ["0", "1", "2"]},
}
TRUSTEE = {"mode": "trustee"}


def patients(sites=4, each=150, seed=0, site_sd=0.0):
    """No gaps yet. Each outcome rises with pressure and smoking."""
    rng, n = np.random.default_rng(seed), sites * each
    site = np.repeat(np.arange(sites), each)
    age, male = rng.normal(size=n), rng.random(n) < 0.5
    pressure = 0.4 * age + rng.normal(size=n)
    smokes = rng.random(n) < expit(0.5 * pressure - 0.4)
    stage = np.digitize(0.5 * age + rng.logistic(size=n), [-0.7, 0.8])
    eta = 0.4 * age + 0.6 * pressure + 0.5 * smokes + 0.3 * stage - 0.5
    eta += site_sd * rng.normal(size=sites)[site]
    time, end = rng.exponential(np.exp(-eta)), rng.uniform(0.5, 3, n)
    return pd.DataFrame(
        {
            "site": [f"s{k}" for k in site],
            "age": age,
            "sex": np.where(male, "M", "F"),
            "pressure": pressure,
            "smoker": np.where(smokes, "yes", "no"),
            "stage": np.array(["I", "II", "III"])[stage],
            "died": (rng.random(n) < expit(eta - 0.5)).astype(int),
            "score": eta + rng.normal(size=n),
            "visits": rng.poisson(rng.gamma(3, np.exp(eta / 2) / 3)),
            "grade": np.digitize(eta + rng.logistic(size=n), [-0.6, 0.9]),
            "time": np.minimum(time, end),
            "event": (time < end).astype(int),
        }
    )


def with_gaps(table, columns=("pressure", "smoker"), by="died", seed=1):
    """Those with a high outcome, and among them the old, lack each column more often."""
    rng, high = np.random.default_rng(seed), table[by] > table[by].mean()
    chance = expit(-2 + high * (1.4 + 0.6 * table["age"]))
    return table.assign(**{x: table[x].mask(rng.random(len(table)) < chance) for x in columns})


def imputing(formula="died ~ age + pressure + smoker", family="binomial", m=5, **keys):
    listed = keys.pop("listed", ["pressure", "smoker"])
    used = " ".join([formula, *map(str, keys.values())])
    columns = {name: x for name, x in COLUMNS.items() if name in used} | keys.pop("columns", {})
    keys = {"name": "gaps", "method": "refined", "privacy": TRUSTEE} | keys
    impute = {"columns": listed, "m": m}
    return Study(family=family, formula=formula, columns=columns, impute=impute, **keys)


def watch_imputations(monkeypatch):
    """Return a function that gives the m completed tables of the sites that have answered since."""
    seen, completed = [], Gaps.completed

    def watched(gaps, values, **rest):
        seen.append((gaps, values))
        return completed(gaps, values, **rest)

    def tables(table):
        found, study = [], seen[0][0].study
        for k in range(1, study.impute.m + 1):
            parts = []
            for (_, part), (gaps, values) in zip(
                table.groupby("site", sort=False), seen, strict=True
            ):
                part = part.copy()
                for name in gaps.listed if values else ():
                    x, column = values[name][k], study.columns.get(name)
                    if column and column.levels:
                        x = np.array(column.levels)[x.astype(int)]
                    part.loc[gaps.chosen, name] = x
                parts.append(part)
            found.append(pd.concat(parts))
        return found

    monkeypatch.setattr(Gaps, "completed", watched)
    monkeypatch.setattr("bfi_flower.workers.cores", lambda: 1)
    tables.seen = seen
    return tables
