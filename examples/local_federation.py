"""Bring up a SuperLink and three hospitals on this machine, run a study, and clean up.

python examples/local_federation.py
"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from loopback import Loopback

SITES = ("north", "east", "south")
STUDY = """name = "loopback"
family = "binomial"
formula = "died ~ age + treated"
columns.age = { center = 70, scale = 10 }
"""


def prepare(federation: Loopback) -> Path:
    """Everyone makes a key, the coordinator writes the study, and each steward approves it."""
    rng, study = np.random.default_rng(0), federation.folder("coordinator") / "study.toml"
    for site in SITES:
        age, treated = rng.normal(70, 10, 500).round(), rng.integers(2, size=500)
        died = rng.binomial(1, 1 / (1 + np.exp(1 - 0.05 * (age - 70) + 0.5 * treated)))
        table = pd.DataFrame({"died": died, "age": age, "treated": treated})
        table.to_csv(federation.folder(site) / "export.csv")
        federation.bfi_flower(site, "site", "init", site, "--data", "export.csv")

    study.write_text(STUDY)
    public = [federation.folder(site) / f"{site}.pub" for site in SITES]
    federation.bfi_flower("coordinator", "keygen", "coordinator", "--out", "coordinator")
    federation.bfi_flower("coordinator", "enrol", study, "coordinator.pub", *public)
    for site in SITES:
        federation.bfi_flower(site, "site", "approve", study, "--config", f"{site}.toml", "--yes")
        federation.register(site)
    return study


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, Loopback(Path(folder)) as federation:
        print("The SuperLink is starting. Making keys and approving the study ...", flush=True)
        study = prepare(federation)
        for site in SITES:
            federation.serve(site)
        print("Three hospitals are joining. Running the round ...", flush=True)
        command = ["run", study, "--key", "coordinator.key", *federation.link_flags()]
        print(federation.bfi_flower("coordinator", *command))


if __name__ == "__main__":
    main()
