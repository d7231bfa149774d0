"""Run the app in beside_fedavg/ on three stock SuperNodes on this machine, and clean up.

python examples/run_beside_fedavg.py
"""

import tempfile
from pathlib import Path

from local_federation import SITES, prepare
from loopback import Loopback, free_ports


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, Loopback(Path(folder)) as federation:
        study, payloads = prepare(federation), Path(folder) / "payloads"
        for site, port in zip(SITES, free_ports(len(SITES)), strict=True):
            node = f"--host 127.0.0.1 --port {port} --auth-supernode-private-key {site}.node.key"
            settings = [*node.split(), "--node-config", f"data='export.csv' bfi-site='{site}.toml'"]
            federation.start(site, "flower-supernode", *federation.link_flags(), *settings)
        print("Running a round of FedAvg, then the round of BFI ...", flush=True)
        app = Path(__file__).resolve().with_name("beside_fedavg")
        config = f"study='{study}' payloads='{payloads}'"
        log = federation.run("link", "flwr", "run", app, "--stream", "-c", config)
        print(*(line for line in log.splitlines() if "FedAvg after" in line), "", sep="\n")
        combine = ["combine", study, payloads, "--key", "coordinator.key"]
        print(federation.bfi_flower("coordinator", *combine))


if __name__ == "__main__":
    main()
