"""Holds each figure of examples/stroke_trial.toml against the pooled rows of the stroke trial.

    python benchmarks/trial_report.py DATA.csv [--site-column COUNTRY] [--seeds 5] [--json FILE]

It exits with 1 if a figure misses its target. Each seed is another draw of the trustee's noise.
"""

import argparse
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from common import heading, row, switch_off_commitments
from statsmodels.duration.survfunc import CumIncidenceRight, SurvfuncRight
from statsmodels.miscmodels.ordinal_model import OrderedModel

from bfi_flower import Result, Study, simulate

STUDY = Study.load(Path(__file__).parents[1] / "examples/stroke_trial.toml")
COVARIATES = "RXASP + AGE + RSBP + bend + drowsy"
ARMS = "N", "Y"


def pooled_rows(path: Path) -> pd.DataFrame:
    """The study's derived columns, made again with pandas."""
    rows = pd.read_csv(path)
    state, of_stroke = rows.OCCODE.where(rows.OCCODE.between(1, 4)), rows.filter(regex="DEAD[123]")
    return rows.assign(
        poor=(state <= 2).astype(float).where(state.notna()),
        state=5 - state,
        heparin=np.where(rows.RXHEP == "N", "no", "yes"),
        drowsy=np.where(rows.RCONSC == "F", "no", "yes"),
        band=np.where(rows.AGE < 75, "<75", ">=75"),
        delay=pd.cut(rows.RDELAY, [-1, 12, 24, 48], labels=["<13", "13-25", ">=25"]).astype(str),
        cause=np.where(of_stroke.any(axis=1), 1, 2 * rows.DIED),
        bend=bend(rows.RSBP),
    )


def bend(pressure: np.ndarray) -> np.ndarray:
    """With the pressure itself, this spans the restricted cubic spline of the study's knots."""
    low, middle, high = (np.maximum(pressure - knot, 0) ** 3 for knot in (120, 160, 200))
    return (low - 2 * middle + high) / 1e5


def groups(rows: pd.DataFrame) -> dict[str, pd.DataFrame]:
    return {"overall": rows} | {arm: rows[rows["RXASP"] == arm] for arm in ARMS}


def counts(result: Result, rows: pd.DataFrame) -> Iterator[float]:
    """The error of each count in the flow, Table 1, the outcomes, the subgroups and the curves."""
    table, outcomes, flow = result.table_one(), result.outcomes(), result.flow()
    analysed = rows.dropna(subset="poor")
    yield from (flow["rows"] - len(rows), flow["analysed"] - len(analysed))
    for group, part in groups(rows).items():
        for name in STUDY.describe.columns:
            yield table.loc[(name, "n"), group] - part[name].count()
            yield table.loc[(name, "missing"), group] - part[name].isna().sum()
            for level in STUDY.columns[name].levels or ():
                yield table.loc[(name, f"n[{level}]"), group] - (part[name] == level).sum()
        for name in STUDY.describe.outcomes:
            yield outcomes.loc[(name, group), "events"] - part[name].sum()
            yield outcomes.loc[(name, group), "n"] - part[name].count()
        for end, line in result.life_table().loc[group].iterrows():
            yield line["remaining"] - (part["TD"] > end).sum()
    for arm in ARMS:
        yield flow["groups"][arm]["analysed"] - (analysed["RXASP"] == arm).sum()
    for (name, level), n in result.subgroups()["n"].items():
        yield n - (analysed[name] == level).sum()


def quartiles(result: Result, rows: pd.DataFrame) -> Iterator[float]:
    for group, part in groups(rows).items():
        for name in STUDY.describe.medians:
            ours = result.table_one().loc[name, group][["q1", "median", "q3"]].to_numpy()
            yield from (ours - part[name].quantile([0.25, 0.5, 0.75])) / part[name].std()


def interactions(result: Result, rows: pd.DataFrame) -> Iterator[float]:
    for name in result.study.describe.subgroups:
        fit = smf.logit(f"{result.study.model.outcome} ~ {COVARIATES} + RXASP * {name}", rows).fit(
            disp=0
        )
        p = fit.wald_test_terms(scalar=True).table.pvalue[f"RXASP:{name}"]
        yield result.subgroups().loc[name, "p_interaction"].iloc[0] - p


def effects_by_level(result: Result, rows: pd.DataFrame) -> Iterator[float]:
    others = COVARIATES.removeprefix("RXASP + ")
    for name in STUDY.describe.subgroups:
        within = rows.dropna(subset=name)
        levels = STUDY.columns[name].levels
        treated = {
            f"in{k}": (within[name] == x) & (within.RXASP == "Y") for k, x in enumerate(levels)
        }
        terms = [others, name, *treated]
        fit = smf.logit(f"poor ~ {' + '.join(terms)}", within.assign(**treated)).fit(disp=0)
        names = [f"{term}[T.True]" for term in treated]
        ours = result.subgroups().loc[name, "estimate"].to_numpy()
        yield from (ours - fit.params[names]) / fit.bse[names]


def effects_of_aspirin(result: Result, rows: pd.DataFrame) -> Iterator[float]:
    known = rows.dropna(subset="poor")
    ordinal = OrderedModel.from_formula(f"state ~ {COVARIATES}", known, distr="logit")
    fits = [
        (result, smf.logit(f"poor ~ {COVARIATES}", known).fit(disp=0)),
        (result.models["unadjusted"], smf.logit("poor ~ RXASP", known).fit(disp=0)),
        (result.models["ordinal"], ordinal.fit(method="bfgs", maxiter=500, disp=0)),
    ]
    for ours, fit in fits:
        yield (ours.params["RXASP[Y]"] - fit.params["RXASP[T.Y]"]) / fit.bse["RXASP[T.Y]"]


def spline(result: Result, rows: pd.DataFrame) -> Iterator[float]:
    curve = result.curve("RSBP", [100, 120, 140, 180, 200, 220], reference=160)
    fit, x = smf.logit(f"poor ~ {COVARIATES}", rows).fit(disp=0), curve.index.to_numpy()
    R, names = np.column_stack([x - 160, bend(x) - bend(np.array(160))]), ["RSBP", "bend"]
    errors = np.sqrt(np.diag(R @ fit.cov_params().loc[names, names].to_numpy() @ R.T))
    yield from (curve["estimate"] - R @ fit.params[names]) / errors


def curves(result: Result, rows: pd.DataFrame) -> Iterator[float]:
    """At every time that the report draws, for survival and for each cause."""
    for group, part in groups(rows.dropna(subset="TD")).items():
        ours = result.life_table(fine=True).loc[group]
        free, by_cause = (
            SurvfuncRight(part.TD, part.cause > 0),
            CumIncidenceRight(part.TD, part.cause),
        )
        pooled = {"survival": (free.surv_times, free.surv_prob, free.surv_prob_se)}
        for k, cause in enumerate(["stroke", "other"]):
            pooled[f"incidence[{cause}]"] = by_cause.times, by_cause.cinc[k], by_cause.cinc_se[k]
        for name, (times, estimate, error) in pooled.items():
            told = ours[name].dropna()
            at = np.searchsorted(times, told.index, side="right") - 1
            yield from (told - estimate[at]) / error[at]


CHECKS = [
    ("Counts", counts, 0),
    ("Medians and quartiles, in SDs", quartiles, 0.1),
    ("p-values of interaction", interactions, 0.05),
    ("Survival and incidence, in SEs", curves, 0.2),
    ("The spline's curve, in SEs", spline, 0.2),
    ("Effects by subgroup, in SEs", effects_by_level, None),
    ("Effects of aspirin, in SEs", effects_of_aspirin, None),
]


def other_outcomes(path: Path, site_column: str, rows: pd.DataFrame, outcomes: list[str]) -> None:
    """The same subgroups for rarer events, but for STYPE, whose last level has hardly any."""
    subgroups = [name for name in STUDY.describe.subgroups if name != "STYPE"]
    heading("Outcome", "Events", "Error of each p-value of interaction", "Warnings on accuracy")
    for outcome in outcomes:
        study = STUDY.replace(
            formula=STUDY.formula.replace("poor", outcome),
            describe={"by": "RXASP", "subgroups": subgroups},
            models={},
        )
        result = simulate(study, path, site_column=site_column)
        errors = ", ".join(f"{abs(x):.3f}" for x in interactions(result, rows))
        doubts = sum("off the pooled fit" in text for text in result.warnings)
        row(outcome, f"{rows[outcome].sum():,}", errors, doubts)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--site-column", default="HOSPNUM")
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--json", type=Path, help="Where to save the first seed's result.")
    parser.add_argument("--result", type=Path, help="Check this saved result, and run nothing.")
    parser.add_argument("--outcomes", nargs="*", help="Also test the subgroups on these, as ID14.")
    options = parser.parse_args()
    switch_off_commitments()
    began, rows = time.perf_counter(), pooled_rows(options.data)
    results = [Result.load(options.result)] if options.result else []
    for seed in range(0 if results else options.seeds):
        results.append(simulate(STUDY, options.data, site_column=options.site_column, seed=seed))
    if options.json:
        results[0].save(options.json)
    print(f"{len(results[0].included)} sites, {time.perf_counter() - began:.0f} s")
    for warning in dict.fromkeys(text for each in results for text in each.warnings):
        print(f"Warning: {warning}")
    heading("Against the pooled rows", "Figures", "Largest error, by seed", "Target")
    missed = False
    for title, check, target in CHECKS:
        errors = np.abs([list(check(each, rows)) for each in results])
        largest = errors.max(axis=1)
        shown = ", ".join(f"{x:.3f}" for x in largest)
        row(title, errors.shape[1], shown, "" if target is None else target)
        missed |= target is not None and not (largest <= target).all()
    if options.outcomes:
        other_outcomes(options.data, options.site_column, rows, options.outcomes)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
