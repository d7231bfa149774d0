"""The accuracy tables of docs/methods/accuracy.md: python benchmarks/accuracy.py [DATA]

DATA is a folder with nurses.csv, trauma.csv and ist.csv; without it only generated data are used.
Sites keep the default disclosure rules. A distance is the largest over coefficients, from the
pooled MAP of all patients, in pooled standard errors; in brackets, from that of the sites that took
part. The repeated runs measure the arithmetic alone, with no rules.
"""

import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from common import IST_COLUMNS, IST_COVARIATES, Sites, heading, outcome, row, split

from bfi_flower import Result, Study, TooFewSitesError, combine, fit_site, simulate

PAPER = Study(name="paper", family="binomial", formula="y ~ a + b + c", method="refined")
TRUTH = np.array([1, 2, -1, 0.5])
IST = Study(name="ist", family="binomial", formula=f"ID14 ~ {IST_COVARIATES}", columns=IST_COLUMNS)


def ist_model(family: str, left: str) -> Study:
    return IST.replace(family=family, formula=IST.formula.replace("ID14", left))


def real_data(folder: Path) -> Iterator[tuple[str, Study, Sites]]:
    study = Study(name="nurses", family="gaussian", formula="stress ~ age + gender + experien")
    for label, by in (
        ("common", {}),
        ("per-size", {"Intercept": "hospsize"}),
        ("per-hospital", {"Intercept": "site"}),
    ):
        yield (
            f"nurses, {label} intercepts",
            study.replace(heterogeneity=by),
            split(folder / "nurses.csv", "hospital"),
        )
    scales = {"age": (35, 20), "ISS": (30, 10), "GCS": (10, 5)}
    columns = {name: {"center": center, "scale": scale} for name, (center, scale) in scales.items()}
    study = Study(
        name="trauma",
        family="binomial",
        formula="mortality ~ sex + age + ISS + GCS",
        columns=columns,
    )
    yield "trauma", study, split(folder / "trauma.csv", "hospital")
    ist = folder / "ist.csv"
    yield "ist, countries of 100 or more", IST, split(ist, "COUNTRY", 100)
    for fewest in (100, 30, 1):
        yield f"ist, hospitals of {fewest} or more", IST, split(ist, "HOSPNUM", fewest)
    yield (
        "ist, Poisson for `RDELAY`, 100 or more",
        ist_model("poisson", "RDELAY"),
        split(ist, "HOSPNUM", 100),
    )
    study = IST.replace(
        formula="DIED ~ rcs(AGE, 50, 65, 75, 87) + SEX * RSBP + RCONSC + log(RDELAY)"
    )
    yield "ist, spline and interaction, 60 or more", study, split(ist, "HOSPNUM", 60)


def other_data() -> Iterator[tuple[str, Study, Sites]]:
    def dealt(table: pd.DataFrame, size: int) -> Sites:
        table = table.sample(frac=1, random_state=0)
        return {str(k): table[k * size : (k + 1) * size] for k in range(len(table) // size)}

    fair = sm.datasets.fair.load_pandas().data
    study = PAPER.replace(
        formula="y ~ rate_marriage + age + yrs_married + children + religious + educ"
    )
    yield (
        "statsmodels' `fair`, dealt out by 80",
        study,
        dealt(fair.assign(y=fair["affairs"] > 0), 80),
    )
    formula = "mdvis ~ lncoins + idp + lpi + physlm + disea + hlthg + hlthf + hlthp"
    study, rand = (
        PAPER.replace(family="poisson", formula=formula),
        sm.datasets.randhie.load_pandas().data,
    )
    yield "statsmodels' `randhie`, Poisson, dealt out by 300", study, dealt(rand, 300)


def distance(result: Result) -> str:
    table = result.comparison()
    return f"{table['distance'].max():.2f} ({table['distance_included'].max():.2f})"


def kept(result: Result, sites: Sites) -> str:
    share = result.n / sum(map(len, sites.values()))
    return f"{len(result.included)} of {len(sites)} ({share:.0%} of rows)"


def distances(label: str, study: Study, sites: Sites) -> None:
    try:
        closed, refined = (
            simulate(study, sites, method=method, compare=True) for method in ("bfi", "refined")
        )
    except TooFewSitesError:
        row(label, f"too few of {len(sites)}", *[""] * 4)
        return
    warned = any("from the pooled fit" in each for each in closed.warnings)
    row(
        label,
        kept(refined, sites),
        distance(closed),
        "yes" if warned else "no",
        distance(refined),
        f"{(refined.bse / refined.comparison()['pooled_sd'] - 1).abs().max():.1%}",
    )


def paper_runs(sizes: list[int], runs: int) -> Iterator[tuple[np.ndarray, list[pd.DataFrame]]]:
    """Runs of the paper's Table 1 setting: the pooled estimate, and both methods' tables."""
    rng = np.random.default_rng(sizes)
    for _ in range(runs):
        sites = []
        for n in sizes:
            X = np.column_stack(
                [np.ones(n), rng.normal(size=n), rng.normal(2, 5, n), rng.random(n) < 0.25]
            )
            sites.append(
                pd.DataFrame(X, columns=list("yabc")).assign(y=outcome("binomial", X @ TRUTH, rng))
            )
        fits = [fit_site(PAPER, rows, str(k)) for k, rows in enumerate(sites)]
        tables = [combine(PAPER, fits, method=method).table() for method in ("bfi", "refined")]
        yield fit_site(PAPER, pd.concat(sites)).theta_hat, tables


def repeated() -> None:
    heading("Site sizes (500 runs)", "Closed forms", "Refined", "Ratio")
    for n in (25, 50, 100, 200):
        sizes = [n, n, 2 * n, 2 * n]
        errors = [
            [((table["estimate"] - pooled) ** 2).sum() for table in tables]
            for pooled, tables in paper_runs(sizes, 500)
        ]
        closed, refined = 100 * np.mean(errors, axis=0)
        row(str(sizes)[1:-1], f"{closed:.3g}", f"{refined:.3g}", f"{closed / refined:.0f}")
    heading("Coverage, 50 sites of 60 (300 runs)", *PAPER.terms)
    held = [
        [(table["lower"] < TRUTH) & (table["upper"] > TRUTH) for table in tables]
        for _, tables in paper_runs([60] * 50, 300)
    ]
    for label, shares in zip(("Closed forms", "Refined"), np.mean(held, axis=0), strict=True):
        row(label, *(f"{share:.1%}" for share in shares))


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if len(sys.argv) > 1 else None
    heading("Data", "Sites", "Closed forms", "Warned", "Refined", "Its sds are off by")
    for case in (*(real_data(folder) if folder else ()), *other_data()):
        distances(*case)
    repeated()
