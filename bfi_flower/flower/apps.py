"""The ServerApp, and the Flower App without code that `bfi-flower run` submits."""

import base64
import json
from pathlib import Path

from flwr.app import Context, UserConfig
from flwr.serverapp import Grid, ServerApp

from bfi_flower.coordinator.payload_files import default_folder, log_line
from bfi_flower.errors import StudyError, TooFewSitesError
from bfi_flower.flower.client import client_app
from bfi_flower.flower.strategy import BFIStrategy
from bfi_flower.flower.trustee_call import ask_trustee, role_line, trustee_line
from bfi_flower.payload.reasons import Answer
from bfi_flower.study.rounds import RoundStudy
from bfi_flower.study.study import Study

PYPROJECT = """
[project]
name = "bfi-flower"
version = "1.0.0"

[tool.flwr.app]
publisher = "bfi-flower"
components.serverapp = "bfi_flower.flower.apps:server"
components.clientapp = "bfi_flower.flower.apps:client"

[tool.flwr.app.config]
study-json = ""
answered = "[]"
request = ""
roles = "[]"
wait = 120.0
timeout = 3600.0
"""

server = ServerApp()
client = client_app()


@server.main()
def main(grid: Grid, context: Context) -> None:
    """Only log text reaches a coordinator on another machine, so each answer is logged, sealed."""
    if context.run_config.get("request"):
        _call_trustee(grid, context.run_config)
    else:
        _ask_sites(grid, context.run_config)


def _call_trustee(grid: Grid, config: UserConfig) -> None:
    """Only the coordinator's key can make a request, so `run` brings it in a run of its own."""
    request, roles = base64.b64decode(str(config["request"])), json.loads(str(config["roles"]))
    wait, timeout = float(config["wait"]), float(config["timeout"])
    for answer in ask_trustee(grid, request, dict(roles), wait, timeout):
        print(trustee_line(answer), flush=True)


class _LoggingRoles(BFIStrategy):
    def _note_role(self, node: int, is_trustee: bool) -> None:
        super()._note_role(node, is_trustee)
        if self.study.has_trustee:
            print(role_line(node, is_trustee), flush=True)


def _ask_sites(grid: Grid, config: UserConfig) -> None:
    folder = Path(str(config["payloads"])) if config.get("payloads") else None
    study: Study
    if config.get("study-json"):
        settings = json.loads(str(config["study-json"]))
        study = RoundStudy(**settings) if "round" in settings else Study(**settings)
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

    strategy = _LoggingRoles(
        study,
        key,
        payloads=folder,
        wait=float(config["wait"]),
        keep_asking=True,
        on_answer=announce,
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
