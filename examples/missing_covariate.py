"""A covariate that one site never recorded, by multiple imputation. It costs one extra round.

python examples/missing_covariate.py
"""

import numpy as np
import pandas as pd

from bfi_flower import Study, combine, fit_site, impute, pool_imputations

STUDY = Study(name="pressure", family="gaussian", formula="pressure ~ age + bmi")
# The imputation model must hold the outcome and the other covariates.
IMPUTATION = Study(name="pressure-bmi", family="gaussian", formula="bmi ~ pressure + age")


def hospitals(seed: int = 0) -> dict[str, pd.DataFrame]:
    """Standardised values; the true effects are 0.3 for age and 0.5 for bmi."""
    rng, tables = np.random.default_rng(seed), {}
    for name in ("north", "east", "south"):
        age = rng.normal(size=400)
        bmi = 0.4 * age + rng.normal(size=400)
        pressure = 0.3 * age + 0.5 * bmi + rng.normal(size=400)
        tables[name] = pd.DataFrame({"pressure": pressure, "age": age, "bmi": bmi})
    tables["south"] = tables["south"].drop(columns="bmi")
    return tables


def with_imputation(tables: dict[str, pd.DataFrame], lacking: str, m: int = 20) -> pd.DataFrame:
    complete = {site: rows for site, rows in tables.items() if site != lacking}
    # Round 1: the sites that have bmi fit both models.
    model = combine(
        IMPUTATION, [fit_site(IMPUTATION, rows, site) for site, rows in complete.items()]
    )
    fits = [fit_site(STUDY, rows, site) for site, rows in complete.items()]
    # Round 2: the other site gets `model`, and returns one fit for each imputation.
    filled = [impute(model, tables[lacking], seed=seed) for seed in range(m)]
    results = [combine(STUDY, [*fits, fit_site(STUDY, rows, lacking)]) for rows in filled]
    return pool_imputations(results)


if __name__ == "__main__":
    print(with_imputation(hospitals(), "south").round(3).to_string())
