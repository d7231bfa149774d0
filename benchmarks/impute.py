"""[impute] in trustee mode, under the default rules: python benchmarks/impute.py PART ...

mice FOLDER       the stroke trial with gaps against R's mice. FOLDER has wide/ and reference/
speed FOLDER      the same study's CPU time, against that of its complete cases
coverage [RUNS]   of the 95% intervals, in generated studies whose gaps depend on the outcome
"""

import json
import os
import sys
import time
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = "1"  # so that all the work is in this process

import numpy as np
import pandas as pd
from common import heading, row
from scipy.special import expit

from bfi_flower import Study, simulate
from bfi_flower.crypto import commitments

TRUTH = {"age": 0.4, "pressure": 0.4, "smoker[yes]": 0.5}
OUTCOMES = {"binomial": "died", "gaussian": "score", "cox": "Surv(time, event)"}
SITES, EACH = 4, 200


def without_commitments() -> None:
    """They change no number."""
    commitments.commit = lambda *_: commitments.add_commitments([])  # type: ignore[assignment]


def stroke_trial(folder: str) -> tuple[Study, pd.DataFrame]:
    wide = Path(folder) / "wide"
    return Study.load(wide / "ist-gaps.toml"), pd.read_csv(wide / "ist-gaps.csv")


def mice(folder: str) -> None:
    without_commitments()
    study, patients = stroke_trial(folder)
    reference = json.loads((Path(folder) / "reference" / "r-wide.json").read_text())["ist-gaps"]
    estimate, sd = (pd.DataFrame(reference["terms"]).iloc[k] for k in range(2))
    heading("Seed", "Patients", "Largest distance", "Worst error of an sd", "Complete cases")
    for seed in range(5):
        result = simulate(study, patients, site_column="site", seed=seed)
        table = result.imputation()
        far = [((table[x] - estimate) / sd).abs().max() for x in table.filter(like="estimate")]
        error = (table["sd"] / sd - 1).abs().max()
        row(seed, f"{result.n:,}", f"{far[0]:.2f}", f"{error:.1%}", f"{far[1]:.1f}")


def speed(folder: str) -> None:
    study, patients = stroke_trial(folder)
    studies, seconds = [study.replace(impute=None), study], [float("inf")] * 2
    for k in (0, 1, 0, 1):
        began = time.process_time()
        simulate(studies[k], patients, site_column="site")
        seconds[k] = min(seconds[k], time.process_time() - began)
    heading("Complete cases", "Imputed, m = 20", "Ratio")
    row(*(f"{each:.1f} s" for each in seconds), f"{seconds[1] / seconds[0]:.1f}")


def generated(family: str, rng: np.random.Generator) -> pd.DataFrame:
    """Each of two columns is missing more often after a bad outcome, and then the more with age."""
    n = SITES * EACH
    age = rng.normal(size=n)
    pressure = 0.4 * age + rng.normal(size=n)
    smokes = rng.random(n) < expit(0.5 * pressure - 0.4)
    eta = np.column_stack([age, pressure, smokes]) @ list(TRUTH.values())
    table = pd.DataFrame({"site": np.repeat(np.arange(SITES), EACH), "age": age})
    if family == "binomial":
        table["died"] = bad = (rng.random(n) < expit(eta - 1)).astype(int)
    elif family == "gaussian":
        table["score"] = eta + rng.normal(size=n)
        bad = table["score"] > 0.5
    else:
        times, ends = rng.exponential(np.exp(1.7 - eta)), rng.uniform(1, 3, n)
        table["time"], table["event"] = np.minimum(times, ends), (bad := times < ends).astype(int)
    lacks = rng.random((2, n)) < np.asarray(expit(-2 + bad * (1.4 + 0.8 * age)))
    table["pressure"] = np.where(lacks[0], np.nan, pressure)
    table["smoker"] = pd.Series(np.where(smokes, "yes", "no")).mask(lacks[1])
    return table


def coverage(runs: str = "300") -> None:
    without_commitments()
    heading("Model", "Term", "Imputed", "Complete cases", "Bias, in sds", "Incomplete", "Runs")
    for family, outcome in OUTCOMES.items():
        study = Study(
            name="gaps",
            family=family,
            formula=f"{outcome} ~ age + pressure + smoker",
            method="refined",
            columns={"smoker": {"levels": ["no", "yes"]}},
            impute={"columns": ["pressure", "smoker"]},
            privacy={"mode": "trustee"},
        )
        truth, found = pd.Series(TRUTH), []
        for seed in range(int(runs)):
            table = generated(family, np.random.default_rng(seed))
            result = simulate(study, table, site_column="site", seed=seed)
            pooled, both = result.table().loc[truth.index], result.imputation()
            cases = both.loc[truth.index]
            found.append(
                [
                    (pooled["lower"] <= truth) & (truth <= pooled["upper"]),
                    (cases["complete_case_estimate"] - truth).abs()
                    <= 1.96 * cases["complete_case_sd"],
                    (pooled["estimate"] - truth) / pooled["sd"],
                    [1 - both.attrs["complete_cases"] / result.n] * len(truth),
                ]
            )
        for term, (covers, cases, bias, share) in zip(TRUTH, np.mean(found, axis=0).T, strict=True):
            row(family, term, f"{covers:.1%}", f"{cases:.1%}", f"{bias:.2f}", f"{share:.0%}", runs)


if __name__ == "__main__":
    parts = {"mice": mice, "speed": speed, "coverage": coverage}
    if len(sys.argv) < 2 or sys.argv[1] not in parts:
        sys.exit(__doc__)
    parts[sys.argv[1]](*sys.argv[2:])
