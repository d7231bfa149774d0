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
    rng, text = np.random.default_rng(0), STUDY
    for name in ("coordinator", *SITES):
        role = "site" if name in SITES else "coordinator"
        federation.run(name, "bfi-flower", "keygen", role, "--out", name)
        key = (federation.folder(name) / f"{name}.pub").read_text().strip()
        text += f'[{f"sites.{name}" if name in SITES else name}]\nkey = "{key}"\n'
    study = federation.folder("coordinator") / "study.toml"
    study.write_text(text)

    for site in SITES:
        age, treated = rng.normal(70, 10, 500).round(), rng.integers(2, size=500)
        died = rng.binomial(1, 1 / (1 + np.exp(1 - 0.05 * (age - 70) + 0.5 * treated)))
        folder = federation.folder(site)
        pd.DataFrame({"died": died, "age": age, "treated": treated}).to_csv(folder / "export.csv")
        (folder / "site.toml").write_text(
            f'name = "{site}"\nkey = "{site}.key"\ndata = "export.csv"\n'
        )
        federation.run(
            site, "bfi-flower", "site", "approve", study, "--config", "site.toml", "--yes"
        )
        federation.register(site)
    return study


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, Loopback(Path(folder)) as federation:
        print("The SuperLink is starting. Making keys and approving the study ...", flush=True)
        study = prepare(federation)
        for site in SITES:
            federation.serve(site)
        print("Three hospitals are joining. Running the round ...", flush=True)
        command = ["bfi-flower", "run", study, "--key", "coordinator.key", *federation.link_flags()]
        print(federation.run("coordinator", *command))


if __name__ == "__main__":
    main()
