"""Follow-up of awkward shapes, and a life table's distance from lifelines' Kaplan-Meier."""

import numpy as np
import pandas as pd
from lifelines import KaplanMeierFitter

from bfi_flower import Study, simulate

SHAPES = ["spread", "early hazard", "heaped at the end", "visits", "unlike sites", "late entry"]


def follow_up(shape, n=1500, sites=3, seed=0):
    """The rows, and times for their life table."""
    rng = np.random.default_rng(seed)
    site, arm = rng.integers(sites, size=n), rng.integers(2, size=n)
    death, end, times = rng.exponential(500 / (1 + arm / 2)), rng.uniform(0, 700, n), [90, 180, 365]
    columns = {"site": site, "arm": arm}
    if shape == "early hazard":
        death, end = 900 * rng.weibull(0.3, n), rng.exponential(400, n)
    elif shape == "heaped at the end":
        death, end = np.ceil([death, np.where(rng.random(n) < 0.05, end / 2, 365).clip(max=365)])
    elif shape == "visits":
        death, end, times = 91 * np.ceil(death / 91), 91 * np.ceil(end / 91), [182, 400]
    elif shape == "unlike sites":
        death, times = death * np.take([0.3, 1, 2], site % 3), [365]
        end = rng.uniform(0.7, 1, n) * np.take([100, 300, 600], site % 3)
    elif shape == "late entry":
        columns["start"] = start = rng.uniform(50, 75, n).clip(min=55)
        death, end = start + rng.exponential(20, n), start + rng.uniform(1, 15, n)
        times = [60, 70, 80]
    return pd.DataFrame(columns).assign(t=np.minimum(death, end), y=(death <= end) * 1), times


def with_life_table(rows, times, mode, by="arm", **settings):
    study = Study(
        name="life",
        family="exponential",
        formula=f"Surv({'start, ' if 'start' in rows else ''}t, y) ~ arm",
        columns={"arm": {"levels": [0, 1]}},
        describe={"times": list(times), **({"by": by} if by else {})},
        privacy={"mode": mode},
        **settings,
    )
    return simulate(study, rows, site_column="site")


def against_kaplan_meier(table, time, event, entry=None):
    """For a group's rows of a life table: the distances in standard errors, and those errors."""
    fit = KaplanMeierFitter().fit(time, event, entry=entry)
    steps = fit.event_table
    at_risk = steps["at_risk"] - (0 if entry is None else steps["entrance"])
    greenwood = (steps["observed"] / (at_risk * (at_risk - steps["observed"]))).fillna(0).cumsum()
    survival = fit.survival_function_at_times(table.index).to_numpy()
    sd = survival * np.sqrt(greenwood.asof(table.index).to_numpy())
    return np.abs(table["survival"].to_numpy() - survival) / sd, sd


def distances(table, rows):
    """Those of each row of a table by `arm`."""
    groups = {"overall": rows, "0": rows[rows.arm == 0], "1": rows[rows.arm == 1]}
    shown = {name: groups[name] for name in table.index.unique("group")}
    found = [against_kaplan_meier(table.loc[k], x.t, x.y, x.get("start")) for k, x in shown.items()]
    return np.concatenate([[], *(each[0] for each in found)])
