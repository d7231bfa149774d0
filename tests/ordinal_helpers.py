"""Generated patients with an ordered outcome, and the study of them."""

import numpy as np
import pandas as pd
from helpers import COLUMNS, patients, study

CUTS = {"cut[0|1]": -1.2, "cut[1|2]": 0.0, "cut[2|3]": 1.0}
TRUTH = {"x": 0.5, "z": -0.4} | CUTS
LEVELS = COLUMNS | {"y": {"levels": list("0123")}}
REFINED = {"method": "refined", "privacy": {"mode": "trustee"}}


def graded(count=3, n=150, seed=0, shift=0.0, bend=0.0):
    """Sites with the true model `TRUTH`. With `bend`, z has a larger effect at the last cut."""
    sites = {}
    for k in range(count):
        rows = patients("gaussian", n, [seed, k])
        latent = np.random.default_rng([seed, k, 1]).logistic(0.5 * rows.x - 0.4 * rows.z)
        cuts = np.array([*CUTS.values()]) + shift * k + np.outer(rows.z, [0, 0, bend])
        sites[f"s{k}"] = rows.assign(y=(latent[:, None] > cuts).sum(axis=1))
    return sites


def ordinal(formula="y ~ x + z", **settings):
    return study("ordinal", formula, **{"columns": LEVELS, "prior": {"precision": 1e-4}} | settings)


def pooled(sites):
    return pd.concat(sites.values(), ignore_index=True)
