"""How far the life table is from Kaplan-Meier, for awkward follow-up (docs/methods/accuracy.md).

Each figure is over ten data sets, and over the rows of all patients and of two groups.
"""

import os
import sys
from pathlib import Path

import numpy as np

from bfi_flower import PrivacyError

os.environ.update(FLWR_TELEMETRY_ENABLED="0", FLWR_DISABLE_UPDATE_CHECK="1")
sys.path.append(str(Path(__file__).parents[1] / "tests"))
from survival_helpers import SHAPES, distances, follow_up, with_life_table

FEDERATIONS = [("trustee", 300, 3), ("trustee", 3000, 20), ("sealed", 300, 3), ("sealed", 1500, 3)]
FEDERATIONS += [("sealed", 3000, 20)]
SEEDS = 10


def measured(shape: str, mode: str, n: int, sites: int) -> str:
    """The largest distance in standard errors, and the share of the times that have a row."""
    found, asked = [], 0
    for seed in range(SEEDS):
        rows, times = follow_up(shape, n, sites, seed)
        asked += 3 * len(times)
        try:
            table = with_life_table(rows, times, mode).life_table()
        except PrivacyError:
            continue
        if (table["patients"] == n).all():  # otherwise a site withheld it, and the result warns
            found += distances(table, rows).tolist()
    return f"{np.max(found):.2f} ({len(found) / asked:.0%})"


if __name__ == "__main__":
    print("| Follow-up |", " | ".join("{}, {:,} at {}".format(*each) for each in FEDERATIONS), "|")
    for shape in SHAPES:
        print(f"| {shape} |", " | ".join(measured(shape, *each) for each in FEDERATIONS), "|")
