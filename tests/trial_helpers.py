"""A small trial with gaps, and the same figures from its pooled rows."""

import numpy as np
import pandas as pd
from lifelines.statistics import multivariate_logrank_test

from bfi_flower import Study, simulate

COLUMNS = {"arm": {"levels": ["a", "b"]}, "sex": {"levels": ["F", "M"]}}
QUANTILES = {"median": 0.5, "q1": 0.25, "q3": 0.75}


def trial(n=600, sites=3, seed=0, arms="ab"):
    """`bleed` and `late` are further outcomes, and `t` the time of `died`. Nothing is missing."""
    rng = np.random.default_rng(seed)
    arm, age = rng.integers(len(arms), size=n), rng.normal(68, 11, n).round()
    death, end = rng.exponential(400 * (1 + arm / 3)), rng.uniform(100, 700, n)
    return pd.DataFrame(
        {
            "site": np.arange(n) % sites,
            "arm": np.array(list(arms))[arm],
            "age": age,
            "sex": rng.choice(["F", "M"], n),
            "crp": rng.lognormal(2, 1, n),
            "bleed": rng.binomial(1, 0.15 + 0.1 * arm),
            "late": rng.binomial(1, 0.4, n),
            "t": np.minimum(death, end),
            "died": (death < end) * 1,
        }
    )


def without(rows, **gaps):
    """The rows, with gaps at these positions of some columns."""
    return rows.assign(
        **{name: rows[name].mask(rows.index.isin(rows.index[at])) for name, at in gaps.items()}
    )


def plan(mode="trustee", noise=0, formula="died ~ arm + age", columns=None, **settings):
    privacy = {"mode": mode, **({"noise": noise} if noise else {})}
    describe = {"by": "arm", **settings.pop("describe")} if "describe" in settings else {}
    settings = {"name": "trial", "family": "binomial", "describe": describe} | settings
    return Study(formula=formula, columns=COLUMNS | (columns or {}), privacy=privacy, **settings)


def run(rows, *args, **settings):
    return simulate(plan(*args, **settings), rows, site_column="site")


def with_overall(rows, by="arm"):
    return {"overall": rows, **{str(level): part for level, part in rows.groupby(by)}}


def quantile_errors(table, rows, name, by="arm"):
    """For each group and quantile of a column of Table 1, its error in the column's sds."""
    return np.array(
        [
            abs(table.loc[(name, statistic), group] - part[name].quantile(p)) / rows[name].std()
            for group, part in with_overall(rows, by).items()
            for statistic, p in QUANTILES.items()
        ]
    )


def pooled_log_rank(time, group, event, until):
    return multivariate_logrank_test(time.clip(upper=until), group, event & (time <= until))
