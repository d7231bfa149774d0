"""How far trustee mode lies from the fit on all patients: python benchmarks/survey.py [PART ...]

All goes through `simulate` under the default rules. A distance is the largest over the terms, in
the pooled fit's standard errors. The parts are `stroke`, which has the named models of the stroke
trial; and the survey's three sets of seeds, `tuning`, `reported` and `fresh`.
Beside each result stands that of a two-stage meta-analysis.
"""

import argparse
import os
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
from common import Sites, heading, row
from stroke_trial import Case, stroke_cases
from survey_models import FRESH, REPORTED, TUNING, draw
from two_stage import two_stage

from bfi_flower import BFIError, PrivacyError, Result, Study, combine, fit_site, simulate
from bfi_flower.crypto import commitments

WARNINGS = (
    "may lie off the pooled fit",
    "than this mode can measure",
    "only the trustee's start",
    "hardly more than in a Poisson",
)
FAR, ERROR_FAR, NEAR = 0.5, 0.25, 0.15


def survey_cases(seeds: Iterable[int], shared: Path) -> Iterator[Case]:
    for seed in seeds:
        table, study, sites = draw(seed, shared)
        yield f"{seed} {table}", study, sites


@contextmanager
def without_commitments() -> Iterator[None]:
    """They change no number, and take most of the time. A patch reaches no worker process."""
    with (
        patch.object(commitments, "commit", lambda *_: commitments.add_commitments([])),
        patch.dict(os.environ, OMP_NUM_THREADS="1"),
    ):
        yield


def measure(name: str, study: Study, sites: Sites, noise: float) -> dict[str, object]:
    """One model's figures. If it has no result, the reason is under `refused` or `failed`."""
    found = {"model": name, "family": study.family, "sites": len(sites)}
    found |= {"terms": len(study.terms), "refused": None, "failed": None}
    if noise:
        study = study.replace(privacy={"mode": "trustee", "noise": noise})
    try:
        result = simulate(study, sites, compare=True)
    except BFIError as error:
        return found | {"refused" if isinstance(error, PrivacyError) else "failed": str(error)}
    table, (effects, lost) = result.comparison(), two_stage(study, sites)
    pooled = table.loc[effects.index]
    return found | {
        "distance": table["distance"].max(),
        "error": worst_error(study, sites, result),
        "warned": any(words in text for text in result.warnings for words in WARNINGS),
        "effects": pooled["distance"].max(),
        "two_stage": ((effects - pooled["pooled"]) / pooled["pooled_sd"]).abs().max(),
        "lost": lost,
        "stratified": not study.model.level[~study.own].any(),
    }


def worst_error(study: Study, sites: Sites, result: Result) -> float:
    """The largest share by which a standard error is off the pooled fit's."""
    table = result.comparison()
    errors = table["pooled_sd"]
    if study.errors != "model":  # the comparison has the model's own
        at = study.replace(anchor=table["pooled"].to_dict(), privacy={}, method="bfi")
        errors = combine(at, [fit_site(at, rows, name) for name, rows in sites.items()]).bse
    return (result.bse / errors - 1).abs().max()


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
        row(label, len(rows), *_spread(rows["distance"]), rows["warned"].sum())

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

    # Only where each site has its own intercept or baseline do both methods aim at the same fit.
    heading("The covariates' effects", "Number", "Median", "90th percentile", "Worst")
    for label, rows in (("all", found), ("stratified", found[found["stratified"].astype(bool)])):
        row(f"One round, {label} models", len(rows), *_spread(rows["effects"]))
        row(f"Two stages, {label} models", len(rows), *_spread(rows["two_stage"]))
    row("Share of patients that two stages lose", len(found), *_spread(found["lost"]))


def _spread(figures: pd.Series) -> list[str]:
    return [f"{x:.2f}" for x in figures.quantile([0.5, 0.9, 1])]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["stroke", "reported"])
    parser.add_argument("--shared", type=Path, default=Path(__file__).parents[2] / "shared")
    parser.add_argument("--family", help="only the models of this family")
    parser.add_argument("--noise", type=float, default=0, help="as under [privacy]")
    parser.add_argument("--csv", type=Path, help="a file for each model's figures")
    args = parser.parse_args()
    parts = {
        "stroke": (stroke_cases(args.shared), show_each),
        "tuning": (survey_cases(TUNING, args.shared), show_summary),
        "reported": (survey_cases(REPORTED, args.shared), show_summary),
        "fresh": (survey_cases(FRESH, args.shared), show_summary),
    }
    tables = []
    for name in args.parts:
        (cases, show), began = parts[name], time.process_time()
        chosen = (case for case in cases if args.family in (None, case[1].family))
        with without_commitments():
            tables.append(pd.DataFrame(measure(*case, args.noise) for case in chosen))
        show(tables[-1])
        print(f"\nThat took {time.process_time() - began:.0f} s of CPU.")
    if args.csv:
        pd.concat(tables).to_csv(args.csv, index=False)


if __name__ == "__main__":
    main()
