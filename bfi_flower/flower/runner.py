"""`bfi-flower run`: the round on a real federation, with the private key on this machine alone."""

import json
from collections.abc import Callable
from pathlib import Path

from bfi_flower.coordinator.inbox import Inbox
from bfi_flower.coordinator.payload_files import answers_in_log, deliver, save_payload
from bfi_flower.errors import REASONS, BFIError
from bfi_flower.flower.apps import PYPROJECT
from bfi_flower.flower.private import SuperLink, build_fab


def collect(
    inbox: Inbox,
    link: SuperLink,
    folder: Path,
    wait: float,
    timeout: float,
    say: Callable[[str], None],
) -> None:
    """Ask the sites that `inbox` lacks, and save each payload in `folder` as it arrives."""
    sites = inbox.roster.sites
    by_file = [site for site in sites if inbox.has(site)]
    if len(by_file) == len(sites):
        return
    config: dict[str, str | float] = {
        "study-json": json.dumps(inbox.study.settings()),
        "answered": json.dumps(by_file),
        "wait": wait,
        "timeout": timeout,
    }
    with link.running(build_fab(PYPROJECT), config) as run_id:
        say(f"Started run {run_id}. Waiting for {len(sites) - len(by_file)} of {len(sites)} sites.")
        for line in link.log_lines(run_id):
            if "A node gave no BFI answer" in line:
                say("A node gave no BFI answer; its own log says why.")
            for site, answer in answers_in_log(line):
                if site in by_file:
                    continue
                if isinstance(answer, bytes):
                    save_payload(folder, site, answer)
                deliver(inbox, site, answer)
                status = "answered" if inbox.has(site) else "sent a payload that was turned away"
                status = status if isinstance(answer, bytes) else REASONS.get(answer, "failed")
                say(f"[{sum(map(inbox.has, sites))}/{len(sites)}] {site} {status}")
        if failure := link.failure(run_id):
            raise BFIError(
                f"Run {run_id} failed on the SuperLink: {failure} Check that bfi-flower is "
                "installed there, and that it runs with --disable-runtime-dependency-installation. "
                f"Payloads that arrived are in {folder}."
            )
