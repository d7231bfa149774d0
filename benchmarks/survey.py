"""How far trustee mode lies from the fit on all patients: python benchmarks/survey.py [PART ...]

All goes through `simulate` under the default rules. A distance is the largest over the terms, in
the pooled fit's standard errors. The parts are `stroke`, which has the named models of the stroke
trial, and the survey's two halves, `tuning` and `reported`. A family with seeds of its own has
two halves too, such as `ordinal-tuning` and `ordinal`.
"""

import argparse
import time
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from common import Sites, heading, row
from stroke_trial import Case, stroke_cases
from survey_models import FURTHER, REPORTED, TUNING, draw

from bfi_flower import BFIError, PrivacyError, Study, combine, fit_site, simulate

WARNINGS = (
    "may lie off the pooled fit",
    "than this mode can measure",
    "hardly more than in a Poisson",
)
FAR, ERROR_FAR, NEAR = 0.5, 0.25, 0.15


def survey_cases(seeds: Iterable[int], shared: Path) -> Iterator[Case]:
    for seed in seeds:
        table, study, sites = draw(seed, shared)
        yield f"{seed} {table}", study, sites


def measure(cases: Iterable[Case], noise: float) -> pd.DataFrame:
    """A row for each model. One with no result has its reason under `refused` or `failed`."""
    found = []
    for name, study, sites in cases:
        each = {"model": name, "family": study.family, "sites": len(sites)}
        each |= {"terms": len(study.terms), "refused": None, "failed": None}
        if noise:
            study = study.replace(privacy={"mode": "trustee", "noise": noise})
        try:
            result = simulate(study, sites, compare=True)
        except BFIError as error:
            each["refused" if isinstance(error, PrivacyError) else "failed"] = str(error)
        else:
            table = result.comparison()
            each["distance"] = table["distance"].max()
            each["error"] = (result.bse / _pooled_errors(study, sites, table) - 1).abs().max()
            each["warned"] = any(words in text for text in result.warnings for words in WARNINGS)
        found.append(each)
    return pd.DataFrame(found)


def _pooled_errors(study: Study, sites: Sites, table: pd.DataFrame) -> pd.Series:
    """The comparison has the model's own errors. Robust ones are taken at its pooled estimate."""
    if study.errors == "model":
        return table["pooled_sd"]
    at = study.replace(anchor=table["pooled"].to_dict(), privacy={}, method="bfi")
    return combine(at, [fit_site(at, rows, name) for name, rows in sites.items()]).bse


def show_each(found: pd.DataFrame) -> None:
    heading("Model", "Sites", "Terms", "Distance", "Worst standard error", "Warned")
    for each in found.itertuples():
        figures = f"{each.distance:.2g}", f"{each.error:.1%}", "yes" if each.warned else "no"
        if np.isnan(each.distance):
            figures = "no result", "", ""
        row(each.model, each.sites, each.terms, *figures)


def show_summary(found: pd.DataFrame) -> None:
    refused, failed = found["refused"].count(), found["failed"].count()
    print(f"\nOf {len(found)} models the rules refused {refused}, and {failed} had no result.")
    found = found.dropna(subset="distance").astype({"warned": bool})
    heading("Models", "Number", "Median", "90th percentile", "Worst", "Warned")
    by_size = pd.cut(found["sites"], [0, 15, 60, np.inf], labels=["4 to 15", "16 to 60", "over 60"])
    groups = [
        ("All", found),
        ("Without a warning", found[~found["warned"]]),
        *found.groupby("family"),
        *((f"{size} sites", rows) for size, rows in found.groupby(by_size, observed=True)),
    ]
    for label, rows in groups:
        figures = (f"{x:.2f}" for x in rows["distance"].quantile([0.5, 0.9, 1]))
        row(label, len(rows), *figures, rows["warned"].sum())

    far = (found["distance"] > FAR) | (found["error"] > ERROR_FAR)
    near = found["distance"] < NEAR
    heading("Results", "Warned")
    for label, among in (
        (f"Over {FAR} away, or with a standard error {ERROR_FAR:.0%} off", far),
        (f"Under {NEAR} away", near),
        (f"Under {NEAR} away, with no standard error {ERROR_FAR:.0%} off", near & ~far),
        ("The rest", ~far & ~near),
    ):
        row(label, f"{found['warned'][among].sum()} of {among.sum()}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["stroke", "reported"])
    parser.add_argument("--shared", type=Path, default=Path(__file__).parents[2] / "shared")
    parser.add_argument("--noise", type=float, default=0, help="as under [privacy]")
    parser.add_argument("--csv", type=Path, help="a file for each model's figures")
    args = parser.parse_args()
    parts = {
        "stroke": (stroke_cases(args.shared), show_each),
        "tuning": (survey_cases(TUNING, args.shared), show_summary),
        "reported": (survey_cases(REPORTED, args.shared), show_summary),
    }
    for family, seeds in FURTHER.items():
        parts[f"{family}-tuning"] = survey_cases(seeds[::2], args.shared), show_summary
        parts[family] = survey_cases(seeds[1::2], args.shared), show_summary
    tables = []
    for name in args.parts:
        (cases, show), began = parts[name], time.process_time()
        tables.append(measure(cases, args.noise))
        show(tables[-1])
        print(f"\nThat took {time.process_time() - began:.0f} s of CPU.")
    if args.csv:
        pd.concat(tables).to_csv(args.csv, index=False)


if __name__ == "__main__":
    main()
