"""For docs/methods/speed.md: python benchmarks/polynomial_speed.py [PART ...] [--shared DIR]

Each figure is one run by the clock, with the process's CPU time in brackets. The parts are
`hospitals`, `sites` and `rows`; `more_rows` takes longer, and runs only where it is named.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import tomlkit
from common import federation, heading, row
from stroke_trial import BASELINES, DEATH, ist_sites, ist_study, with_trustee

from bfi_flower import Study, simulate
from bfi_flower.crypto.keys import CoordinatorKey, SiteKey, TrusteeKey, write_pair
from bfi_flower.site.site import Site


def timed(work: Callable[[], object]) -> np.ndarray:
    """Seconds by the clock, and of CPU with that of child processes."""
    began = np.array([time.perf_counter(), sum(os.times()[:4])])
    work()
    return np.array([time.perf_counter(), sum(os.times()[:4])]) - began


def shown(seconds: np.ndarray) -> str:
    return "{:.1f} s ({:.1f})".format(*seconds)


def hospitals(shared: Path) -> None:
    heading("`bfi-flower simulate`, 466 hospitals", "Whole process")
    outcomes = {"binomial": "ID14", "gaussian": "RDELAY", "poisson": "RDELAY"}
    outcomes |= dict.fromkeys(["cox", "weibull", *BASELINES], DEATH)
    with tempfile.TemporaryDirectory() as name:
        study, data = Path(name, "study.toml"), Path(name, "ist.csv")
        pd.concat(ist_sites(shared, "HOSPNUM").values()).to_csv(data, index=False)
        command = [sys.executable, "-m", "bfi_flower", "simulate", study, data]
        command += ["--site-column", "HOSPNUM"]
        for family, left in outcomes.items():
            study.write_text(tomlkit.dumps(ist_study(shared, family, left).settings()))
            run = partial(subprocess.run, command, check=True, capture_output=True)
            row(f"`{family}`", shown(timed(run)))


def sites() -> None:
    heading("`simulate`, logistic, 7 terms, 40 rows a site", "Time", "Ratio")
    seconds = {}
    for count in (10, 100, 1000):  # the first pays for the imports
        study, tables = federation([40] * count, 7)
        seconds[count] = timed(partial(simulate, with_trustee(study), tables))
    row("100 sites", shown(seconds[100]), "")
    row(
        "1,000 sites", shown(seconds[1000]), "{:.1f} ({:.1f})".format(*seconds[1000] / seconds[100])
    )


def release(family: str, n: int, d: int) -> None:
    """A real site's whole answer from a DataFrame: reading, ledger, tally, masks and seal."""
    study, tables = federation([n], d)
    table = tables.pop("0")
    if family != "binomial":
        rate = np.exp(table["x1"] / 2 + table["y"])
        table["t"] = np.random.default_rng(1).exponential(1 / rate)
        study = study.replace(family=family, formula=study.formula.replace("y", "Surv(t, y)", 1))
    keys = {name: SiteKey.generate() for name in "abc"}
    study = Study(
        **with_trustee(study).settings()
        | {
            "coordinator": {"key": CoordinatorKey.generate().public.line()},
            "trustee": {"key": TrusteeKey.generate().public.line()},
            "sites": {name: {"key": key.public.line()} for name, key in keys.items()},
        }
    )
    with tempfile.TemporaryDirectory() as name:
        write_pair(keys["a"], Path(name, "a"))
        Path(name, "site.toml").write_text('name = "a"\nkey = "a.key"')
        site = Site(Path(name, "site.toml"), lambda: table)
        site.approvals.approve(study)
        row(f"`{family}`, {n:,} x {d}", shown(timed(partial(site.release, study))))


def rows() -> None:
    heading("One site's answer", "Time")
    for family in ("binomial", "cox", "weibull"):
        release(family, 100_000, 20)
    release("binomial", 1_000_000, 50)


def more_rows() -> None:
    heading("One site's answer", "Time")
    for family in ("cox", "weibull"):
        release(family, 1_000_000, 50)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["hospitals", "sites", "rows"])
    parser.add_argument("--shared", type=Path, default=Path(__file__).parents[2] / "shared")
    args = parser.parse_args()
    print(f"{os.cpu_count()} cores")
    parts = {"hospitals": partial(hospitals, args.shared), "sites": sites}
    parts |= {"rows": rows, "more_rows": more_rows}
    for name in args.parts:
        parts[name]()


if __name__ == "__main__":
    main()
