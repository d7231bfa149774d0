"""Generated data and timing, shared by the benchmarks."""

import os
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

from bfi_flower import Study
from bfi_flower.crypto import commitments

os.environ.update(FLWR_TELEMETRY_ENABLED="0", FLWR_DISABLE_UPDATE_CHECK="1")
COMMAND = [sys.executable, "-m", "bfi_flower"]
Sites = dict[str, pd.DataFrame]
IST_COVARIATES = "AGE + SEX + RSBP + RCONSC + RXASP"
IST_COLUMNS = {
    "AGE": {"center": 72, "scale": 12},
    "RSBP": {"center": 160, "scale": 28},
    "SEX": {"levels": ["F", "M"]},
    "RCONSC": {"levels": ["F", "D", "U"]},
    "RXASP": {"levels": ["N", "Y"]},
}


def switch_off_commitments() -> None:
    """They change no number, and take half the time. A worker would make them, so none starts."""
    commitments.commit = lambda *_: commitments.add_commitments([])
    os.environ["OMP_NUM_THREADS"] = "1"


def best_times(works: Sequence[Callable[[], object] | None], turns: int = 6) -> list[float]:
    """Each one's quickest run; infinite for None. They take turns, so that a slow minute of the
    machine spares none. One that is far behind a rival sits out after two turns.
    """
    best = [float("inf")] * len(works)
    for turn in range(turns):
        for k, work in enumerate(works):
            if work is None or (turn > 1 and best[k] > 8 * min(best)):
                continue
            time.sleep(0.3)  # for other libraries' threads to come to rest
            spent = 0.0
            while spent < 0.2:
                began = time.perf_counter()
                work()
                seconds = time.perf_counter() - began
                best[k], spent = min(best[k], seconds), spent + seconds
    return best


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def heading(*cells: str) -> None:
    print()
    row(*cells)
    print("|" + "---|" * len(cells))


def outcome(family: str, eta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    if family == "gaussian":
        return eta + rng.normal(size=len(eta))
    return (rng.poisson(np.exp(eta)) if family == "poisson" else rng.binomial(1, expit(eta))) * 1.0


def arrays(family: str, n: int, d: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """An intercept and d - 1 standard normal columns, with effects of a usual size."""
    X = rng.standard_normal((n, d))
    X[:, 0] = 1
    return X, outcome(family, X @ (np.linspace(-1, 1, d) * 1.7 / np.sqrt(d)), rng)


def federation(
    sizes: Iterable[int], d: int, seed: int = 0, **settings: object
) -> tuple[Study, Sites]:
    rng, names = np.random.default_rng(seed), [f"x{j}" for j in range(1, d)]
    sites = {}
    for site, n in enumerate(sizes):
        X, y = arrays("binomial", n, d, rng)
        sites[str(site)] = pd.DataFrame(np.column_stack([y, X[:, 1:]]), columns=["y", *names])
    return Study(
        name="bench", family="binomial", formula=f"y ~ {' + '.join(names)}", **settings
    ), sites


def split(path: Path, column: str, fewest: int = 0) -> Sites:
    groups = pd.read_csv(path).groupby(column)
    return {str(site): rows for site, rows in groups if len(rows) >= fewest}
