"""The whole path at scale: python benchmarks/scale.py [PART ...]

The parts are site, unused, rounds, refined and commands. `site` needs 4 GB of temporary disk space.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pyarrow.csv
import pyarrow.parquet
from common import COMMAND, federation, heading, row

import bfi_flower
from bfi_flower import combine, fit_site
from bfi_flower.crypto.keys import CoordinatorKey, SiteKey, write_pair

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


def release(folder: Path, formula: str, table: Path) -> tuple[float, float]:
    """`site fit` under the default rules, by a new site, so that its ledger serves nothing."""
    home = Path(tempfile.mkdtemp(dir=folder))
    study, site = home / "study.toml", ("--config", home / "site.toml")
    key = CoordinatorKey.generate().public.line()
    study.write_text(f'name="b"\nfamily="binomial"\nformula="{formula}"\ncoordinator.key="{key}"')
    write_pair(SiteKey.generate(), home / "a")
    (home / "site.toml").write_text('name="a"\nkey="a.key"\nwitness="a.witness"')
    measured(*COMMAND, "site", "approve", study, *site, "--yes")
    return measured(*COMMAND, "site", "fit", study, *site, "--data", table, "--out", home / "a.bfi")


def export(folder: Path, n: int, d: int) -> tuple[str, dict[str, Path]]:
    """A formula, and one table in both formats. Arrow writes a CSV many times as fast as pandas."""
    study, sites = federation([n], d)
    table = pyarrow.Table.from_pandas(sites.pop("0").round(6))
    paths = {"Parquet": folder / "a.parquet", "CSV": folder / "a.csv"}
    pyarrow.parquet.write_table(table, paths["Parquet"])
    pyarrow.csv.write_csv(table, paths["CSV"])
    return study.formula, paths


def site() -> None:
    heading("Table", "Format", "`site fit`", "Peak memory", "Over the used columns")
    for n, d in ((1_000_000, 20), (10_000_000, 20)):
        with tempfile.TemporaryDirectory() as name:
            formula, paths = export(Path(name), n, d)
            for kind, path in paths.items():
                runs = [release(Path(name), formula, path) for _ in range(2)]
                seconds, peak = min(runs)[0], max(peak for _, peak in runs)
                share = f"{peak * 1e6 / (8 * n * d):.2f}"
                row(f"{n:,} x {d}", kind, f"{seconds:.1f} s", f"{peak:,.0f} MB", share)


def unused() -> None:
    heading("5 columns of a CSV of 1,000,000 rows", "`site fit`", "Peak memory")
    for d in (5, 50):
        with tempfile.TemporaryDirectory() as name:
            path = export(Path(name), 1_000_000, d)[1]["CSV"]
            seconds, peak = min(
                release(Path(name), "y ~ x1 + x2 + x3 + x4", path) for _ in range(2)
            )
            row(f"The file has {d}", f"{seconds:.1f} s", f"{peak:.0f} MB")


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
    for part in (site, unused, rounds, refined, commands):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
