"""The accuracy of docs/polynomial.md: python benchmarks/polynomial.py [PART ...] [--shared DIR]

All goes through `simulate` in trustee mode, under the default rules. A distance is the largest over
the terms from the MAP of all patients, in its standard errors. The parts are `main`, `further`,
`coverage` and `warning`.
"""

import argparse
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from common import Sites, heading, row
from polynomial_cases import Case, further_cases, main_cases, raw
from polynomial_data import PAPER, TRUTH, hard_federation, paper_federation

from bfi_flower import BFIError, Study, simulate
from bfi_flower.result import record_of

_WARNINGS = ("half a standard error from the pooled fit", "could not be refined")
_BANDS = [0, 0.1, 0.25, 0.5, 1, np.inf]


class Measured(NamedTuple):
    distance: float
    sd_error: float
    closed_forms: float  # their distance
    degree: int | None  # none for an exact fit
    warned: bool
    left_out: int  # patients

    def __str__(self) -> str:
        lost = f", without {self.left_out} patients" if self.left_out else ""
        return f"{self.distance:.2g} ({self.sd_error:.1%}){lost}"


def measure(study: Study, sites: Sites) -> Measured:
    result = simulate(study, sites, compare=True)
    record, table = record_of(result), result.comparison()
    closed = np.nan if record.closed_form is None else record.closed_form
    return Measured(
        distance=table["distance"].max(),
        sd_error=(result.bse / table["pooled_sd"] - 1).abs().max(),
        closed_forms=((closed - table["pooled"]) / table["pooled_sd"]).abs().max(),
        degree=record.ladder.degree if record.ladder else None,
        warned=any(words in each for each in result.warnings for words in _WARNINGS),
        left_out=record.pooled_n - result.n,
    )


def accuracy(cases: Iterable[Case], also_raw: bool) -> None:
    more = ["With no `center` or `scale`"] * also_raw
    heading("Data", "Sites", "Closed forms", "Refined", *more, "Degree", "Warned")
    for label, study, sites in cases:
        found = [measure(each, sites) for each in ([study, raw(study)] if also_raw else [study])]
        warned = "yes" if any(each.warned for each in found) else "no"
        closed, degree = found[0].closed_forms, found[0].degree
        closed = "" if np.isnan(closed) else f"{closed:.3g}"
        row(label, len(sites), closed, *found, degree or "exact", warned)


def coverage(runs: int) -> None:
    heading(f"Coverage, 50 sites of 60 ({runs} runs)", *PAPER.terms, "Warned")
    held, warned = [], []
    for seed in range(runs):
        result = simulate(PAPER, paper_federation(seed))
        table = result.table()
        held.append((table["lower"] < TRUTH) & (table["upper"] > TRUTH))
        warned.append(any(words in each for each in result.warnings for words in _WARNINGS))
    row("Trustee, refined", *(f"{share:.1%}" for share in (*np.mean(held, 0), np.mean(warned))))


def warning(runs: int) -> None:
    found = []
    for seed in range(runs):
        try:
            found.append(measure(*hard_federation(seed)))
        except BFIError as error:
            print(f"Seed {seed}: {error}")
    table = pd.DataFrame(found)
    bands = pd.cut(table["distance"], _BANDS)
    heading("Warned, by true distance", *map(str, bands.cat.categories))
    for label, rows in (*table.groupby("degree"), ("any", table)):
        warned = rows["warned"].groupby(bands, observed=False)
        row(f"Degree {label}", *(f"{each.sum()} of {len(each)}" for _, each in warned))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["main", "further", "coverage", "warning"])
    parser.add_argument("--shared", type=Path, default=Path(__file__).parents[2] / "shared")
    parser.add_argument("--runs", type=int, default=500)
    args = parser.parse_args()
    parts = {
        "main": partial(accuracy, main_cases(args.shared), also_raw=True),
        "further": partial(accuracy, further_cases(args.shared), also_raw=False),
        "coverage": partial(coverage, args.runs),
        "warning": partial(warning, args.runs),
    }
    for name in args.parts:
        parts[name]()


if __name__ == "__main__":
    main()
