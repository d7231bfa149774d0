"""A site's memory, time and ledger over twenty studies of 500,000 patients with ids.

Each `site fit` is a process of its own. Run: python benchmarks/ledger.py [ROWS] [sealed|trustee]
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import tomlkit

from bfi_flower import Study
from bfi_flower.crypto.keys import CoordinatorKey, SiteKey, TrusteeKey
from bfi_flower.disclosure.approvals import Approvals

STUDIES = 20


def set_up(folder: Path, rows: int) -> SiteKey:
    rng, key = np.random.default_rng(0), SiteKey.generate()
    table = pd.DataFrame(rng.normal(size=(rows, 4)).round(3), columns=list("abcd"))
    table["y"] = rng.binomial(1, 1 / (1 + np.exp(1 - table.a)))
    table.assign(mrn=np.arange(rows)).to_csv(folder / "export.csv", index=False)
    (folder / "site.key").write_text(key.line())
    settings = {"name": "north", "key": "site.key", "data": "export.csv", "id": "mrn"}
    (folder / "site.toml").write_text(tomlkit.dumps(settings))
    return key


def fit(folder: Path) -> tuple[float, float]:
    """The peak memory in MB, and the seconds of CPU."""
    words = ["site", "fit", "study.toml", "--config", "site.toml", "--out", "north.bfi"]
    process = subprocess.Popen(
        [sys.executable, "-m", "bfi_flower", *words], cwd=folder, stderr=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    return usage.ru_maxrss / 1024, usage.ru_utime + usage.ru_stime


def main(rows: int, mode: str) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        keys = {
            "north": set_up(folder, rows),
            "east": SiteKey.generate(),
            "south": SiteKey.generate(),
        }
        parties = {
            "sites": {site: {"key": key.public.line()} for site, key in keys.items()},
            "coordinator": {"key": CoordinatorKey.generate().public.line()},
            "trustee": {"key": TrusteeKey.generate().public.line()} if mode == "trustee" else {},
        }
        model = {"family": "binomial", "formula": "y ~ a + b + c + d", "privacy": {"mode": mode}}
        for k in range(1, STUDIES + 1):
            study = Study(name=f"study {k}", **model, **parties)
            (folder / "study.toml").write_text(tomlkit.dumps(study.settings()))
            Approvals(folder / "north.approvals.jsonl").approve(study)
            memory, seconds = fit(folder)
            size = (folder / "north.ledger.jsonl").stat().st_size / 1e6
            if k in (1, 2, STUDIES):
                print(f"Study {k}: {memory:.0f} MB, {seconds:.1f} s, a ledger of {size:.2f} MB")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 500_000, sys.argv[2] if sys.argv[2:] else "sealed")
