"""How `confirm = 3` ends on the survey's models: python benchmarks/confirm.py [STEP]

All goes through `simulate` under the default rules and without noise. With STEP only each STEP-th
model of the survey is run. A model with a random intercept cannot be confirmed, and is left out.
"""

import argparse
import time
from pathlib import Path

import pandas as pd
from common import heading, row
from survey import without_commitments, worst_error
from survey_models import MODELS, draw

from bfi_flower import BFIError, simulate

NEAR, ERROR_NEAR = 0.1, 0.05


def measure(seed: int, shared: Path) -> dict[str, object]:
    _, study, sites = draw(seed, shared)
    found = {"seed": seed, "family": study.family, "sites": len(sites), "terms": len(study.terms)}
    if study.random.any():
        return found | {"outcome": "has a random intercept"}
    try:
        with without_commitments():
            result = simulate(study.replace(confirm=3), sites, compare=True)
    except BFIError as error:
        return found | {"outcome": "has no first result", "why": str(error)}
    return found | {
        "outcome": "converged" if result.converged else "says that it has not converged",
        "follow-ups": result.rounds - 1,
        "distance": result.comparison()["distance"].max(),
        "error": worst_error(study, sites, result),
        "why": "" if result.converged else next(x for x in result.warnings if "The fit " in x),
    }


def show(found: pd.DataFrame) -> None:
    heading("Outcome", "Models")
    for outcome, count in found["outcome"].value_counts().items():
        row(outcome, count)
    converged = found[found["outcome"] == "converged"]
    heading("Converged after", "Models", "Median distance", "Worst", "Worst standard error")
    for count, rows in converged.groupby("follow-ups"):
        distances = (f"{x:.3f}" for x in rows["distance"].quantile([0.5, 1]))
        row(f"{count:.0f}", len(rows), *distances, f"{rows['error'].max():.1%}")
    off = (converged["distance"] > NEAR) | (converged["error"] > ERROR_NEAR)
    print(f"\nConverged, but over {NEAR} away or with an error {ERROR_NEAR:.0%} off: {off.sum()}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("step", nargs="?", type=int, default=1)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--last", type=int, default=MODELS - 1, help="the last seed")
    parser.add_argument("--shared", type=Path, default=Path(__file__).parents[2] / "shared")
    parser.add_argument("--csv", type=Path, help="a file for each model's figures, as they come")
    args, found, began = parser.parse_args(), [], time.process_time()
    for seed in range(args.first, args.last + 1, args.step):
        found.append(measure(seed, args.shared))
        if args.csv:
            pd.DataFrame(found).to_csv(args.csv, index=False)
    show(pd.DataFrame(found))
    print(f"That took {time.process_time() - began:.0f} s of CPU.")


if __name__ == "__main__":
    main()
