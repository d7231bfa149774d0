"""How far the life table's cumulative incidence is from Aalen-Johansen (docs/methods/accuracy.md).

Each figure is over ten data sets, two causes, three times, and all patients and two groups.
"""

import os
import sys
import warnings
from pathlib import Path

import numpy as np
from common import heading, row

from bfi_flower import PrivacyError

os.environ.update(FLWR_TELEMETRY_ENABLED="0", FLWR_DISABLE_UPDATE_CHECK="1")
sys.path.append(str(Path(__file__).parents[1] / "tests"))
from competing_helpers import against_aalen_johansen, cohort, with_incidence

FEDERATIONS = [
    ("trustee", 300, 3),
    ("trustee", 1000, 3),
    ("trustee", 3000, 20),
    ("sealed", 1500, 3),
    ("sealed", 3000, 20),
]
SEEDS, TIMES = 10, [0.5, 1, 2]


def measured(mode: str, n: int, sites: int) -> list[str]:
    found, warned, unwarned = [], 0, [0.0]
    for seed in range(SEEDS):
        rows = cohort(n, seed, sites)
        try:
            result = with_incidence(rows, TIMES, mode)
            table = result.life_table()
        except PrivacyError:
            continue
        if (table["patients"] == n).all():  # otherwise a site withheld it, and the result warns
            found.append(against_aalen_johansen(table, rows).dropna())
            warned += any("half a standard error" in text for text in result.warnings)
            if not any("standard error" in text for text in result.warnings):
                unwarned.append(found[-1]["error"].max())
    distance, error = np.vstack(found).max(axis=0)
    given = sum(map(len, found)) / (SEEDS * 6 * len(TIMES))
    errors = f"{error:.1%} ({max(unwarned):.1%})"
    return [f"{distance:.2f}", errors, f"{given:.0%}", f"{warned} of {len(found)}"]


if __name__ == "__main__":
    warnings.filterwarnings("ignore", module="statsmodels")  # where the last patient has an event
    heading("Federation", "Largest distance", "Worst SE (unwarned)", "Values given", "Warned")
    for each in FEDERATIONS:
        row("{}, {:,} at {} sites".format(*each).capitalize(), *measured(*each))
