"""`site compare` at each site of the stroke trial, against the same figures from the pooled fit.

    python benchmarks/site_compare.py ../shared

The result is that of trustee mode. The pooled fits are by statsmodels, and with a random intercept
by lme4. Each column gives the worst site, in standard errors of that site's own figure.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from common import Sites, heading, row, switch_off_commitments
from scipy.optimize import minimize_scalar
from stroke_trial import DEATH, ist_sites, ist_study

from bfi_flower import Study, simulate
from bfi_flower.result import record_of
from bfi_flower.site.compare.comparison import compare
from bfi_flower.site.compare.figures import Figure, Z
from bfi_flower.tables.plan_rows import study_rows

KINDS = {
    "binomial": (sm.families.Binomial(), "ID14"),
    "exponential": (sm.families.Poisson(), "DIED"),
    "gaussian": (sm.families.Gaussian(), "RDELAY"),
}


def design(rows: pd.DataFrame) -> np.ndarray:
    columns = [np.ones(len(rows)), (rows.AGE - 72) / 12, rows.SEX == "M", (rows.RSBP - 160) / 28]
    levels = [rows.RCONSC == "D", rows.RCONSC == "U", rows.RXASP == "Y"]
    return np.column_stack([*columns, *levels]).astype(float)


def distance(figure: Figure, reference: float) -> float:
    return abs(figure.estimate - reference) / ((figure.upper - figure.lower) / (2 * Z))


def mode(eta: np.ndarray, y: np.ndarray, sd: float) -> float:
    def loss(u: float) -> float:
        return float((np.logaddexp(0, eta + u) - y * (eta + u)).sum() + (u / sd) ** 2 / 2)

    return float(minimize_scalar(loss).x)


def worst(study: Study, sites: Sites, mixed: dict | None) -> list[str]:
    kind, outcome = KINDS[study.family]
    sites = {k: x.dropna(subset=[outcome, *study.model.times]) for k, x in sites.items()}

    def offset(rows: pd.DataFrame) -> np.ndarray:
        return np.log(rows.TD.to_numpy()) if study.model.times else np.zeros(len(rows))

    everybody = pd.concat(sites.values())
    if mixed:
        beta = np.array([estimate for estimate, _ in mixed["terms"].values()])
    else:
        y = everybody[outcome].to_numpy()
        beta = sm.GLM(y, design(everybody), kind, offset(everybody)).fit().params
    record, gaps = record_of(simulate(study, sites)), ([], [], [])
    for name, rows in sites.items():
        found = compare(record, name, study_rows(study, rows))
        eta, y, (total,) = design(rows) @ beta, rows[outcome].to_numpy(), found.totals
        expected = kind.link.inverse(eta + offset(rows))
        if total.ratio:
            gaps[0].append(distance(total.ratio, y.sum() / expected.sum()))
        else:
            gaps[0].append(distance(total.difference, (y - expected).mean()))
        if found.calibration_slope and len(rows) >= 20:
            slope = sm.GLM(y, sm.add_constant(eta), kind, offset(rows)).fit().params[1]
            gaps[1].append(distance(found.calibration_slope, slope))
        if mixed:
            reference = mode(eta, y, mixed["random_sd"]["Intercept"])
            gaps[2].append(distance(found.effects["Intercept"], reference))
    return [f"{max(each):.3f}" if each else "" for each in gaps]


def main(shared: Path) -> None:
    reference = json.loads((shared / "reference/r-pooled.json").read_text())
    studies = {
        "logistic": ist_study(shared),
        "exponential": ist_study(shared, "exponential", DEATH),
        "linear": ist_study(shared, "gaussian", "RDELAY"),
        "random intercept": ist_study(shared, heterogeneity={"Intercept": "random"}),
    }
    heading("Model", "Sites", "Observed to expected", "Slope (20 rows or more)", "Shrunken effect")
    for by in ("COUNTRY", "HOSPNUM"):
        sites = ist_sites(shared, by)
        for label, study in studies.items():
            mixed = reference[f"ist-random-by-{by}"] if study.heterogeneity else None
            row(label, len(sites), *worst(study, sites, mixed))


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # statsmodels', at sites with nearly separated outcomes
    switch_off_commitments()
    main(Path(sys.argv[1]))
