"""The ServerApp, and the Flower App without code that `bfi-flower run` submits."""

import json
from pathlib import Path

from flwr.app import Context
from flwr.serverapp import Grid, ServerApp

from bfi_flower.coordinator.payload_files import Answer, default_folder, log_line
from bfi_flower.errors import StudyError, TooFewSitesError
from bfi_flower.flower.client import client_app
from bfi_flower.flower.strategy import BFIStrategy
from bfi_flower.study.study import Study

PYPROJECT = """
[project]
name = "bfi-flower"
version = "1.0.0"

[tool.flwr.app]
publisher = "bfi-flower"
components.serverapp = "bfi_flower.flower.apps:server"
components.clientapp = "bfi_flower.flower.apps:client"
config = { study-json = "", answered = "[]", wait = 120.0, timeout = 3600.0 }
"""

server = ServerApp()
client = client_app()


@server.main()
def main(grid: Grid, context: Context) -> None:
    """Only log text reaches a coordinator on another machine, so each answer is logged, sealed."""
    config = context.run_config
    folder = Path(str(config["payloads"])) if config.get("payloads") else None
    if config.get("study-json"):
        study = Study(**json.loads(str(config["study-json"])))
    elif config.get("study"):
        study = Study.load(str(config["study"]))
        folder = folder or default_folder(study)
    else:
        raise StudyError(
            "Name the study file on the SuperLink's machine: -c \"study='study.toml'\"."
        )
    key = str(config.get("key", "")) or None
    if bool(key) != bool(config.get("result")):
        raise StudyError(
            "To combine on the SuperLink's machine set both key and result; else neither."
        )
    sent = set(json.loads(str(config.get("answered", "[]"))))

    def announce(site: str, answer: Answer) -> None:
        print(log_line(site, answer), flush=True)
        if isinstance(answer, bytes):
            sent.add(site)

    strategy = BFIStrategy(
        study, key, payloads=folder, wait=float(config["wait"]), on_answer=announce
    )
    strategy._excuse(sent)
    strategy.start(grid, timeout=float(config["timeout"]))
    if strategy.result:
        strategy.result.save(str(config["result"]))
    elif folder:
        print(
            f"{len(sent)} of {len(study.sites)} sites sent a payload; they are sealed in {folder}."
        )
        if not sent:
            raise TooFewSitesError(
                "No site sent a payload. See that they are connected and approved."
            )
