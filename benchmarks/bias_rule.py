"""Calibration of the small-site warning: python benchmarks/bias_rule.py

It draws federations at random, and sets the warning against the closed forms' true distance from
the pooled fit, in pooled standard errors.
"""

import numpy as np
import pandas as pd
from common import heading, outcome, row
from tqdm import tqdm

from bfi_flower import Study, simulate

FAMILIES = ("binomial", "poisson", "gaussian", "exponential", "cox")
BANDS = {"under 0.25": 0.25, "0.25 to 0.5": 0.5, "0.5 to 1": 1, "1 to 2": 2, "over 2": np.inf}


def one_run(family: str, rng: np.random.Generator) -> tuple[float, bool]:
    count, size = (round(np.exp(rng.uniform(*np.log(span)))) for span in ((3, 60), (30, 5000)))
    p, level, strength = rng.integers(1, 9), rng.uniform(-3, 0), rng.uniform(0.2, 1.5)
    names, sites = [f"x{j}" for j in range(p)], {}
    beta = rng.normal(0, strength / np.sqrt(p), p)
    survival = family in ("exponential", "cox")
    for site in range(count):
        n = round(size * rng.uniform(0.5, 1.5))
        X = rng.normal(size=(n, p))
        X[:, 1::2] = X[:, 1::2] > 0.5
        frame, eta = pd.DataFrame(X, columns=names), level + X @ beta
        if survival:
            death, end = rng.exponential(np.exp(-eta)), rng.uniform(0, 3, n)
            sites[str(site)] = frame.assign(t=np.minimum(death, end), y=death < end)
        else:
            sites[str(site)] = frame.assign(y=outcome(family, eta, rng))
    formula = f"{'Surv(t, y)' if survival else 'y'} ~ {' + '.join(names)}"
    result = simulate(
        Study(name="b", family=family, formula=formula), sites, policy="none", compare=True
    )
    return result.comparison()["distance"].max(), any(
        "from the pooled fit" in w for w in result.warnings
    )


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    heading("Warned, by true distance", *BANDS)
    for family in FAMILIES:
        distance, warned = np.array(
            [one_run(family, rng) for _ in tqdm(range(300), family, disable=None)]
        ).T
        band = np.searchsorted(list(BANDS.values()), distance)
        row(
            family,
            *(f"{warned[band == k].sum():.0f} of {(band == k).sum()}" for k in range(len(BANDS))),
        )
