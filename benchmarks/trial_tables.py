"""How far a trial's tables are from those of the pooled rows (docs/methods/accuracy.md).

With the folder of the public data as its argument, it runs the stroke trial's 466 hospitals.
Without one, it runs generated trials: each figure is then the worst of ten data sets.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import heading, row, switch_off_commitments
from statsmodels.duration.survfunc import CumIncidenceRight

from bfi_flower import Result, Study, simulate

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from helpers import warned
from survival_helpers import against_kaplan_meier
from trial_helpers import pooled_log_rank, quantile_errors, run, trial, with_overall

SEEDS = 10
FEDERATIONS = [("trustee", 1, 150, 3), ("trustee", 1, 400, 8), ("trustee", 1, 3000, 6)]
FEDERATIONS += [("sealed", 0, 240, 6), ("sealed", 0, 1500, 3)]
SHAPES = {
    "age": lambda rng, n: rng.normal(68, 11, n).round(),
    "crp": lambda rng, n: rng.lognormal(2, 1, n),
    "pressure": lambda rng, n: 10 * rng.normal(15, 2.5, n).round(),
    "score": lambda rng, n: rng.negative_binomial(2, 0.2, n),
    "temperature": lambda rng, n: rng.normal(37, 0.7, n).round(1),
    "change": lambda rng, n: rng.normal(-3, 8, n),
    "weight": lambda rng, n: rng.normal(3400, 500, n).round(),
}
CAUSES = ["alive", "stroke", "other"]
LEVELS = {
    "RXASP": ["N", "Y"],
    "SEX": ["F", "M"],
    "RCONSC": ["F", "D", "U"],
    "RATRIAL": ["N", "Y"],
    "STYPE": ["TACS", "PACS", "POCS", "LACS", "OTH"],
}
MEDIANS, OUTCOMES = ["AGE", "RSBP", "RDELAY"], ["ID14", "H14", "ISC14", "PE14", "TRAN14", "poor"]


def generated(mode: str, noise: int, n: int, sites: int) -> list[str]:
    """Each cell has the largest error, the largest without a warning, and the share warned of."""
    quantiles, curves, tests, points = [], [], [], []
    for seed in range(SEEDS):
        rng = np.random.default_rng(seed)
        rows = trial(n, sites, seed).assign(**{k: draw(rng, n) for k, draw in SHAPES.items()})
        describe = {"medians": list(SHAPES), "times": [180, 365]}
        result = run(rows, mode, noise, "Surv(t, died) ~ arm", family="cox", describe=describe)
        table, life = result.table_one(), result.life_table(fine=True)
        for name in (name for name in SHAPES if (table.loc[name, "patients"] == n).all()):
            error = quantile_errors(table, rows, name).max()
            quantiles.append((error, warned(result, "quartiles", name)))
        if (life["patients"] == n).all():  # otherwise a site withheld it, and the result warns
            for group, part in with_overall(rows).items():
                error = against_kaplan_meier(life.loc[group], part.t, part.died)[0].max()
                curves.append((error, warned(result, "half a standard error")))
                points.append(len(life.loc[group]))
            theirs = pooled_log_rank(rows.t, rows.arm, rows.died == 1, 365).test_statistic
            error = abs(np.sqrt(result.log_rank()["statistic"].iloc[0]) - np.sqrt(theirs))
            tests.append((error, warned(result, "log-rank")))
    return [*map(summary, (quantiles, curves, tests)), f"{np.median(points):.0f}"]


def summary(found: list[tuple[float, bool]]) -> str:
    errors, is_warned = np.array(found).T
    return f"{errors.max():.2f}; {(errors * (1 - is_warned)).max():.2f}; {is_warned.mean():.0%}"


def stroke_trial(shared: Path) -> tuple[Result, pd.DataFrame]:
    rows = pd.read_csv(shared / "data/ist-wide.csv")
    of_stroke = rows[["DEAD1", "DEAD2", "DEAD3"]].any(axis=1)
    rows["cause"] = np.select([rows.DIED == 0, of_stroke], CAUSES[:2], CAUSES[2])
    columns = {name: {"levels": levels} for name, levels in (LEVELS | {"cause": CAUSES}).items()}
    study = Study(
        name="stroke trial",
        family="binomial",
        formula="ID14 ~ RXASP + AGE",
        method="refined",
        privacy={"mode": "trustee", "noise": 1},
        derive={"poor": {"any": {"OCCODE": [1, 2]}}},
        columns=columns | {"OCCODE": {"missing": [0, 9]}, "AGE": {"center": 70, "scale": 10}},
        describe={
            "by": "RXASP",
            "columns": list(LEVELS)[1:],
            "medians": MEDIANS,
            "outcomes": OUTCOMES,
            "times": [14, 30, 90, 180],
        },
        models={
            "six months": {"formula": "poor ~ RXASP", "rows": "own"},
            "stroke": {
                "family": "cox",
                "formula": "Surv(TD, cause) ~ RXASP",
                "survival": {"cause": "stroke"},
                "rows": "own",
            },
        },
    )
    poor = rows.OCCODE.isin([1, 2]).where(rows.OCCODE.between(1, 4))
    return simulate(study, rows, site_column="HOSPNUM"), rows.assign(poor=poor.astype(float))


def check_stroke_trial(result: Result, rows: pd.DataFrame) -> None:
    table, outcomes, life = result.table_one(), result.outcomes(), result.life_table(fine=True)
    counts, curves, errors = [], [], []
    for group, part in with_overall(rows, "RXASP").items():
        for name in list(LEVELS)[1:]:
            counts += [
                table.loc[(name, f"n[{x}]"), group] - (part[name] == x).sum() for x in LEVELS[name]
            ]
        for name in OUTCOMES:
            counts += [
                *outcomes.loc[(name, group), ["events", "n"]]
                - part[name].agg(["sum", "count"]).to_numpy()
            ]
        timed, ours = part.dropna(subset="TD"), life.loc[group]
        theirs = CumIncidenceRight(timed.TD.to_numpy(), timed.cause.map(CAUSES.index).to_numpy())
        at = np.searchsorted(theirs.times, ours.index, "right") - 1
        for cause, risk, sd in zip(CAUSES[1:], theirs.cinc, theirs.cinc_se, strict=True):
            curves += [*((ours[f"incidence[{cause}]"] - risk[at]) / sd[at]).dropna()]
            errors += [*(ours[f"incidence_sd[{cause}]"] / sd[at] - 1).dropna()]
    quantiles = np.concatenate([quantile_errors(table, rows, x, "RXASP") for x in MEDIANS])
    heading("Figure", "How many", "Largest difference")
    row("Counts", len(counts), f"{np.abs(counts).max():.0f}")
    row("Quantiles, in sds", len(quantiles), f"{quantiles.max():.3f}")
    row("Incidences, in standard errors", len(curves), f"{np.abs(curves).max():.3f}")
    row("Their standard errors", len(errors), f"{np.abs(errors).max():.1%}")
    heading("Log-rank test", "p", "Pooled p")
    timed = rows.dropna(subset="TD")
    for event, p in result.log_rank()["p"].items():
        has_event = timed.cause == event if event in CAUSES else timed.DIED == 1
        theirs = pooled_log_rank(timed.TD, timed.RXASP, has_event, 180)
        row(event, f"{p:.4f}", f"{theirs.p_value:.4f}")
    print({name: model.n for name, model in result.models.items()}, result.flow()["sites"], "sites")


if __name__ == "__main__":
    warnings.filterwarnings("ignore", module="statsmodels")  # where the last patient has an event
    switch_off_commitments()
    if sys.argv[1:]:
        check_stroke_trial(*stroke_trial(Path(sys.argv[1])))
    else:
        heading("Federation", "Quantile, sds", "Curve, SEs", "Log-rank z", "Points")
        for each in FEDERATIONS:
            row("{0}, {2:,} at {3} sites".format(*each).capitalize(), *generated(*each))
