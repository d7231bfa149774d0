"""The main road's speed against its targets: python benchmarks/main_road.py [PART ...]

The parts are hospitals, plan, site, cox, ids and local. All but `local` time whole commands by the
clock, in trustee mode with `refined`, noise, commitments and the default rules. Memory is that of
a command and its workers together, which is read from Linux's /proc. `hospitals` and `plan` need
the stroke trial (--shared), `ids` 1 GB of temporary disk space, and `local` the extra `bench`.
"""

import argparse
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from functools import partial
from itertools import chain, pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow.csv
import tomlkit
from common import COMMAND, best_times, federation, heading, row

from bfi_flower import Study
from bfi_flower.cores import cores
from bfi_flower.crypto.keys import CoordinatorKey, SiteKey, TrusteeKey, write_pair
from bfi_flower.site.site import Site

MAIN_ROAD = {"method": "refined", "privacy": {"mode": "trustee", "noise": 1}}


class Run(NamedTuple):
    seconds: float
    megabytes: float


def memory(pid: int | str) -> float:
    """The peak of a process, plus those of its children that are alive now, in MB."""
    with suppress(OSError, IndexError):  # it has ended
        peak = Path(f"/proc/{pid}/status").read_text().split("VmHWM:")[1].split()[0]
        children = [x.read_text().split() for x in Path(f"/proc/{pid}").glob("task/*/children")]
        return int(peak) * 1024 / 1e6 + sum(map(memory, chain(*children)))
    return 0.0


def run(*arguments: str | Path) -> Run:
    with tempfile.TemporaryFile("w+") as said:
        began, peak = time.perf_counter(), 0.0
        process = subprocess.Popen([*COMMAND, *arguments], stdout=said, stderr=said)
        with ThreadPoolExecutor(1) as thread:
            ended = thread.submit(lambda: (process.wait(), time.perf_counter()))
            while not wait([ended], timeout=0.25).done:  # a look at /proc takes time too
                peak = max(peak, memory(process.pid))
        seconds = ended.result()[1] - began
        if process.returncode:
            said.seek(0)
            raise SystemExit(said.read())
    return Run(seconds, peak)


def judged(what: str, measured: str, target: str, is_met: bool) -> None:
    row(what, measured, target, "yes" if is_met else "NO")


def saved(study: Study, folder: Path) -> Path:
    path = folder / f"{study.name}.toml"
    path.write_text(tomlkit.dumps(study.settings()))
    return path


def hospitals(folder: Path, shared: Path) -> None:
    sealed = Study.load(shared / "studies/ist.toml")
    paths = [saved(each, folder) for each in (sealed, sealed.replace(name="road", **MAIN_ROAD))]
    data = shared / "data/ist.csv", "--site-column", "HOSPNUM"
    turns = [[run("simulate", path, *data).seconds for path in paths] for _ in range(2)]
    closed, road = np.min(turns, axis=0)
    measured = f"{road:.1f} s, {road / closed:.1f} times the sealed closed forms' {closed:.1f} s"
    judged("`simulate`, logistic, 466 hospitals", measured, "4 times", road <= 4 * closed)


def plan(folder: Path, shared: Path) -> None:
    path = Path(__file__).with_name("main_road_plan.toml")
    seconds, peak = run("simulate", path, shared / "data/ist-wide.csv", "--site-column", "HOSPNUM")
    what = f"`simulate`, a plan of {1 + len(Study.load(path).models)} models, 466 hospitals"
    judged(what, f"{seconds:.0f} s", "90 s", seconds < 90)
    judged("The same, memory", f"{peak:,.0f} MB", "1,000 MB", peak < 1000)


def exported(table: pd.DataFrame, folder: Path) -> Path:
    """Arrow writes a CSV many times as fast as pandas."""
    options = pyarrow.csv.WriteOptions(quoting_style="needed")
    rounded = pyarrow.Table.from_pandas(table.round(6))
    pyarrow.csv.write_csv(rounded, folder / "export.csv", options)
    return folder / "export.csv"


def site_fit(study: Study, data: Path) -> list[str | Path]:
    """The command's arguments for a new site that has approved, so its ledger serves nothing."""
    home = Path(tempfile.mkdtemp(dir=data.parent))
    keys = {name: SiteKey.generate() for name in "abc"}
    study = study.replace(
        **MAIN_ROAD,
        coordinator={"key": CoordinatorKey.generate().public.line()},
        trustee={"key": TrusteeKey.generate().public.line()},
        sites={name: {"key": key.public.line()} for name, key in keys.items()},
    )
    write_pair(keys["a"], home / "a")
    (config := home / "site.toml").write_text('name = "a"\nkey = "a.key"\nwitness = "a.witness"')
    Site(config).approvals.approve(study)
    options = "--config", config, "--data", data, "--out", home / "a.bfi"
    return ["site", "fit", saved(study, home), *options]


def best_site_fit(study: Study, data: Path, turns: int) -> Run:
    return min(run(*site_fit(study, data)) for _ in range(turns))


def logistic_table(n: int, d: int) -> tuple[Study, pd.DataFrame]:
    study, tables = federation([n], d)
    return study, tables["0"]


def cox_table(n: int, d: int) -> tuple[Study, pd.DataFrame]:
    study, table = logistic_table(n, d + 1)  # a Cox model has no intercept
    table["t"] = 0.001 + np.random.default_rng(1).exponential(np.exp(-table["x1"] / 2 - table["y"]))
    return study.replace(family="cox", formula=study.formula.replace("y", "Surv(t, y)", 1)), table


def table_with_ids(n: int) -> tuple[Study, pd.DataFrame]:
    """The ids are text, in no order."""
    study, table = logistic_table(n, 5)
    numbers = pd.Series(np.random.default_rng(1).permutation(n), dtype="int64[pyarrow]")
    return study.replace(id="mrn"), table.assign(mrn="P" + numbers.astype("string[pyarrow]"))


def one_site(make: Callable, n: int, d: int, target: int, folder: Path, shared: Path) -> None:
    study, table = make(n, d)
    seconds, peak = best_site_fit(study, exported(table, folder), turns=3)
    what = f"`site fit`, {study.family}, a CSV of {n:,} x {d}"
    judged(what, f"{seconds:.1f} s, {peak:,.0f} MB", f"{target} s", seconds < target)


def ids(folder: Path, shared: Path) -> None:
    seconds = {}
    for n in (100_000, 1_000_000, 10_000_000):
        study, table = table_with_ids(n)
        seconds[n] = best_site_fit(study, exported(table, folder), 1 + (n < 10**7)).seconds
    for few, many in pairwise(seconds):
        ratio = seconds[many] / seconds[few]
        measured = f"{seconds[many]:.1f} s, {ratio:.1f} times the {seconds[few]:.1f} s of {few:,}"
        judged(f"`site fit` with `id`, a CSV of {many:,} x 5", measured, "11 times", ratio <= 11)


def local(folder: Path, shared: Path) -> None:
    """As in local_fit.py, which has more cases. statsmodels is far behind on the large table."""
    from local_fit import PEERS, loosest, ours, shown, study_of

    warnings.simplefilter("ignore")
    for n, d in ((10_000, 20), (1_000_000, 50)):
        made, table = logistic_table(n, d)
        frame = pd.DataFrame({name: x.to_numpy().copy() for name, x in table.items()}, copy=False)
        study = study_of("binomial", made.formula)
        truth = ours(study, frame)
        peers = chain(*(x for name, x in PEERS.items() if n < 10**6 or name != "statsmodels"))
        works = [loosest(partial(peer, "binomial", frame), truth) for peer in peers]
        mine, *others = best_times([partial(ours, study, frame), *works], turns=3)
        measured = f"{shown(mine)}, {min(others) / mine:.1f} times as fast as the best peer"
        judged(f"`fit_site`, binomial, {n:,} x {d}", measured, "ahead", mine < min(others))


PARTS: dict[str, Callable[[Path, Path], None]] = {
    "hospitals": hospitals,
    "plan": plan,
    "site": partial(one_site, logistic_table, 1_000_000, 50, 12),
    "cox": partial(one_site, cox_table, 100_000, 20, 3),
    "ids": ids,
    "local": local,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART")
    parser.add_argument("--shared", type=Path, default=Path(__file__).parents[2] / "shared")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"There is no part {unknown.pop()!r}.")
    print(f"{cores()} cores")
    heading("What", "Measured", "Target", "Met")
    for name in args.parts or PARTS:
        with tempfile.TemporaryDirectory() as folder:
            PARTS[name](Path(folder), args.shared)


if __name__ == "__main__":
    main()
