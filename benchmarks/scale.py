"""The whole path at scale: python benchmarks/scale.py [site] [rounds] [refined] [commands]"""

import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import pandas as pd
from common import best_time, federation, heading, row

import bfi_flower
from bfi_flower import combine, fit_site
from bfi_flower.crypto.keys import CoordinatorKey, SiteKey, write_pair

COMMAND = [sys.executable, "-m", "bfi_flower"]
# A child's peak memory starts at its parent's, so a small process stands in between.
MEASURE = (
    "import resource, subprocess, sys, time; began = time.perf_counter();"
    "subprocess.run(sys.argv[1:], check=True, capture_output=True);"
    "print(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


def measured(*command: str | Path) -> tuple[float, float]:
    """A whole process's seconds, and its peak memory in MB."""
    seconds, peak = subprocess.check_output([sys.executable, "-c", MEASURE, *command]).split()
    return float(seconds), float(peak) * 1024 / 1e6


def release(folder: Path, formula: str) -> tuple[float, float]:
    """`site fit` with a new ledger, so that nothing is served from it."""
    study, site = folder / "study.toml", ("--config", folder / "site.toml")
    key = CoordinatorKey.generate().public.line()
    study.write_text(f'name="b"\nfamily="binomial"\nformula="{formula}"\ncoordinator.key="{key}"')
    (folder / "a.ledger.jsonl").unlink(missing_ok=True)
    measured(*COMMAND, "site", "approve", study, *site, "--yes")
    return measured(*COMMAND, "site", "fit", study, *site, "--out", folder / "a.bfi")


def site() -> None:
    heading("CSV to sealed payload", "`site fit`", "`pandas.read_csv`", "Peak memory / matrix")
    for n in (100_000, 1_000_000):
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            study, sites = federation([n], 50)
            sites.pop("0").round(6).to_csv(folder / "a.csv", index=False)
            write_pair(SiteKey.generate(), folder / "a")
            (folder / "site.toml").write_text('name="a"\nkey="a.key"\ndata="a.csv"')
            reading = f"{best_time(partial(pd.read_csv, folder / 'a.csv')):.1f} s"
            seconds, peak = min(release(folder, study.formula) for _ in range(2))
            row(f"{n:,} x 50", f"{seconds:.1f} s", reading, f"{peak:.0f} / {n * 400 / 1e6:.0f} MB")
            if n == 1_000_000:
                few_columns(folder, "The same file, 5 columns used")
                pd.read_csv(folder / "a.csv", usecols=range(5)).to_csv(
                    folder / "a.csv", index=False
                )
                few_columns(folder, "A file of only those 5")


def few_columns(folder: Path, label: str) -> None:
    seconds, peak = min(release(folder, "y ~ x1 + x2 + x3 + x4") for _ in range(2))
    row(label, f"{seconds:.1f} s", "", f"{peak:.0f} MB")


def rounds() -> None:
    heading("Encrypted simulated round, 20 terms, 200 rows a site", "Time", "Result file")
    own = {"Intercept": "site"}
    cases = {
        f"{count:,} sites with their own intercepts, {mode}": federation(
            [200] * count, 20, heterogeneity=own, privacy={"mode": mode}
        )
        for count, mode in ((1000, "sealed"), (10_000, "sealed"), (200, "masked"))
    }
    seconds, sizes = dict.fromkeys(cases, float("inf")), {}
    for label in [*cases] * 3:  # in turns, so that a slow minute of the machine spares no size
        began = time.perf_counter()
        result = bfi_flower.simulate(*cases[label])
        seconds[label] = min(seconds[label], time.perf_counter() - began)
        sizes[label] = len(result.to_json()) / 1e6
    for label in cases:
        row(label, f"{seconds[label]:.1f} s", f"{sizes[label]:.2f} MB")


def refine_once(count: int, rows: int, d: int) -> None:
    study, sites = federation([rows] * count, d, method="refined")
    fits = [fit_site(study, frame, name) for name, frame in sites.items()]
    combine(study, fits)


def refined() -> None:
    heading("Refining (whole process)", "Time", "Peak memory")
    for count, rows, d in ((188, 90, 7), (20, 300, 40), (20, 2000, 40)):
        code = f"import sys; sys.path.insert(0, {str(Path(__file__).parent)!r}); import scale;"
        command = sys.executable, "-c", f"{code}scale.refine_once({count}, {rows}, {d})"
        seconds, peak = min(measured(*command) for _ in range(2))
        row(f"{count} sites of {rows:,} rows, {d} terms", f"{seconds:.1f} s", f"{peak:.0f} MB")


def commands() -> None:
    heading("Command", "Time")
    for argument in ("--help", "demo"):
        row(
            f"`bfi-flower {argument}`",
            f"{min(measured(*COMMAND, argument)[0] for _ in range(3)):.2f} s",
        )


if __name__ == "__main__":
    print(f"{os.cpu_count()} cores")
    for part in (site, rounds, refined, commands):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
