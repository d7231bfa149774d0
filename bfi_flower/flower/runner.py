"""`bfi-flower run`: the round on a real federation, with the private key on this machine alone."""

import base64
import json
from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path

from bfi_flower.coordinator.inbox import Inbox
from bfi_flower.coordinator.payload_files import (
    add_saved,
    answers_in_log,
    deliver,
    reuse_notice,
    save_payload,
)
from bfi_flower.coordinator.unlocking import Unlocking
from bfi_flower.errors import REASONS, BFIError
from bfi_flower.files import write_atomic
from bfi_flower.flower.apps import PYPROJECT
from bfi_flower.flower.courier import NO_BFI_ANSWER
from bfi_flower.flower.private.control import SuperLink, build_fab
from bfi_flower.flower.trustee_call import Roles, roles_in, trustee_answer_in
from bfi_flower.payload.reasons import Answer
from bfi_flower.study.rounds import RoundStudy


@dataclass
class Runner:
    """Fills `inbox`. All that arrives is saved in `folder` first, so a kill loses nothing.

    `agrees` is asked before an opening that leaves sites out, with a text that names them.
    """

    inbox: Inbox
    link: SuperLink
    folder: Path
    wait: float
    timeout: float
    say: Callable[[str], None]
    agrees: Callable[[str], bool]
    _roles: Roles = field(default_factory=dict, init=False)

    def run(self) -> None:
        if saved := add_saved(self.inbox, self.folder):
            self.say(f"Warning: {reuse_notice(saved, self.folder)}")
        if self.inbox.missing:
            self._ask_sites()
        Unlocking(self.inbox, self.folder, self._ask_trustee, self.say, self.agrees).run()

    def follow_up(self, inbox: Inbox) -> None:
        """Go on to one of the study's follow-ups. If the link fails, the last result stands."""
        assert isinstance(inbox.study, RoundStudy)
        self.inbox, asked = inbox, inbox.study.round
        self.say(f"Follow-up {asked.number}.")
        add_saved(inbox, self.folder)
        try:
            if inbox.missing:
                path = self.folder / f"follow-up-{asked.number}.txt"
                write_atomic(path, asked.to_bytes())
                self.say(f"A site that answers by file takes {path} in the place of the study.")
                self._ask_sites()
            if not inbox.missing:
                Unlocking(inbox, self.folder, self._ask_trustee, self.say).run()
        except BFIError as error:
            self.say(f"Warning: {error}")

    def _ask_sites(self) -> None:
        sites = self.inbox.roster.sites
        held = {site for site in sites if self.inbox.has(site)}
        self.say(
            f"Waiting for {len(sites) - len(held)} of {len(sites)} sites. One that is away, has "
            f"not approved or fails is asked again for {self.wait:g} seconds (--wait)."
        )
        study = json.dumps(self.inbox.study.settings())
        config = {"study-json": study, "answered": json.dumps(sorted(held))}
        with closing(self._log_of_run(config)) as lines:
            for line in lines:
                self._roles |= roles_in(line)
                answers = answers_in_log(line)
                for site, answer in answers:
                    if site not in held:
                        self._take(site, answer)
                if answers and not self.inbox.missing:
                    return  # only the key could tell, so the ServerApp may still be waiting

    def _take(self, site: str, answer: Answer) -> None:
        if isinstance(answer, bytes):
            save_payload(self.folder, site, answer)
        deliver(self.inbox, site, answer)
        if isinstance(answer, str):
            status = REASONS.get(answer, "failed")
        else:
            status = "answered" if self.inbox.has(site) else "sent a payload that was turned away"
        everyone = len(self.inbox.roster.sites)
        self.say(f"[{everyone - len(self.inbox.missing)}/{everyone}] {site} {status}")

    def _ask_trustee(self, request: bytes) -> Generator[Answer, None, None]:
        self.say("Asking the trustee to open the sum.")
        config = {
            "request": base64.b64encode(request).decode(),
            "roles": json.dumps(list(self._roles.items())),
        }
        with closing(self._log_of_run(config)) as lines:
            for line in lines:
                if (answer := trustee_answer_in(line)) is not None:
                    yield answer

    def _log_of_run(self, config: dict[str, str]) -> Generator[str, None, None]:
        """Start the ServerApp, and follow its log. Closing this stops the run."""
        patience = {"wait": self.wait, "timeout": self.timeout}
        with self.link.running(build_fab(PYPROJECT), {**config, **patience}) as run_id:
            self.say(f"Started run {run_id}.")
            for line in self.link.log_lines(run_id):
                if NO_BFI_ANSWER in line:
                    self.say(f"{NO_BFI_ANSWER}; its own log says why.")
                yield line
            if failure := self.link.failure(run_id):
                raise BFIError(
                    f"Run {run_id} failed on the SuperLink: {failure} Check that this version of "
                    "bfi-flower is installed there, and that it runs with "
                    "--disable-runtime-dependency-installation. Payloads that arrived are in "
                    f"{self.folder}, and another `run` goes on from them."
                )
