"""BFIStrategy: one message to each site, one reply from each, one combination."""

import hashlib
import logging
from collections.abc import Callable, Collection, Iterable
from functools import partial
from pathlib import Path

import numpy as np
from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Result as FlowerResult
from flwr.serverapp.strategy import Strategy

from bfi_flower.coordinator.inbox import Inbox
from bfi_flower.coordinator.payload_files import (
    add_files,
    add_saved,
    deliver,
    is_labelled,
    reuse_notice,
    save_payload,
)
from bfi_flower.coordinator.rounds import concluded_rounds
from bfi_flower.coordinator.unlocking import Unlocking
from bfi_flower.crypto.keys import CoordinatorKey
from bfi_flower.crypto.roster import Roster
from bfi_flower.errors import StudyError
from bfi_flower.files import StrPath
from bfi_flower.flower import wire
from bfi_flower.flower.courier import Courier, read
from bfi_flower.flower.trustee_call import Roles, ask_trustee
from bfi_flower.limits import MAX_PAYLOAD_BYTES
from bfi_flower.payload.reasons import Answer
from bfi_flower.result import Result
from bfi_flower.study.rounds import RoundStudy
from bfi_flower.study.study import Study

log = logging.getLogger("bfi_flower.strategy")
_DEFAULT_TIMEOUT = 3600
# A steward can mend these while the round waits: by approving, freeing the disk or fixing a file.
_NOT_READY = ("not_approved", "bad_data", "bad_setup", "internal")


class BFIStrategy(Strategy):
    """A Flower strategy that asks the sites for their part of `study`, and combines the answers.

    Call `start(grid)` in a ServerApp. Afterwards `result` holds the Result.

    key: the coordinator's .key file. Without it nothing is opened, and `result` stays None.
    payloads: a folder in which each payload is saved, still sealed, as it arrives. With the key,
        those that an earlier run saved there count, and their sites are not asked again.
    files: payloads of sites that answered by file; the round does not wait for those.
    wait: the seconds to wait for sites that are not connected yet.
    keep_asking: whether a site that has not approved, or that failed, is asked again until `wait`
        is over. Otherwise its first answer stands.
    on_answer: called with each site's name, and its sealed payload or its reason code.

    In trustee mode, and with the key, the trustee's node is asked after the sites. `payloads` then
    keeps the request and the opening too. Give it, since a site enters only one sum.

    With the key, `aggregate_train` also runs the follow-ups of a study that has `confirm`. To
    Flower all that is still one round.
    """

    def __init__(
        self,
        study: Study,
        key: StrPath | CoordinatorKey | None = None,
        *,
        payloads: StrPath | None = None,
        files: Iterable[StrPath] = (),
        wait: float = 120.0,
        keep_asking: bool = False,
        on_answer: Callable[[str, Answer], None] | None = None,
    ) -> None:
        self.study, self._wait, self._on_answer = study, wait, on_answer
        self._keep_asking = keep_asking
        self.result: Result | None = None
        self._folder = None if payloads is None else Path(payloads)
        self._inbox: Inbox | None = None
        paths = [Path(file) for file in files]
        if key is not None:
            key = key if isinstance(key, CoordinatorKey) else CoordinatorKey.load(key)
            self._inbox = Inbox(study, key)
            add_files(self._inbox, paths, self._folder)
            if self._folder and (saved := add_saved(self._inbox, self._folder)):
                log.warning("%s", reuse_notice(saved, self._folder))
        elif paths or (payloads is None and on_answer is None):
            raise StudyError(
                "Pass key= to open payloads, or only payloads= to collect them sealed."
            )
        if self._inbox and study.has_trustee and payloads is None:
            log.warning(
                "Pass payloads= to keep the payloads and the trustee's opening. Without them no "
                "late site can be added, and a run that is killed may not be repeatable."
            )
        self._begin(self._inbox)
        self._roles: Roles = {}
        self._grid: Grid | None = None
        self._timeout: float = _DEFAULT_TIMEOUT
        self._courier = Courier(wait, self._timeout)
        self._started = False

    def _begin(self, inbox: Inbox | None) -> None:
        """Start to collect one round: the study's first, or one of its follow-ups."""
        roster = inbox.roster if inbox else Roster(self.study)
        self._inbox, self._asked = inbox, roster.study
        self._excused = {site for site in roster.sites if inbox and inbox.has(site)}
        self._awaited = set(roster.sites) - self._excused  # no payload of these is proven
        self._silent = set(self._awaited)  # and no last word has come in the name of these
        self._received: set[tuple[str, bytes]] = set()
        self._codes: dict[str, str] = {}  # the latest reason code in each site's name
        if isinstance(roster.study, RoundStudy):
            self._excused.update(roster.study.absent)

    def summary(self) -> None:
        """Log the study's name, digest and number of sites."""
        study = self.study
        log.info("BFI study %r (%s), %d sites", study.name, study.digest[:16], len(study.sites))

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> list[Message]:
        """One request for each connected node that has not had it, or lost it in a restart."""
        _one_round(server_round)
        self._grid = grid
        study = self._asked
        follow_up = study.round if isinstance(study, RoundStudy) else None
        return [
            wire.request(node, study.digest, self._excused, self._courier.ttl, follow_up)
            for node in self._courier.due(grid)
        ]

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        """Take in any further replies, and combine. Raises TooFewSitesError where it cannot."""
        _one_round(server_round)
        for reply in replies:
            self._receive(reply)
        if (first := self._inbox) is None:
            return None, None
        self._have_opened(first)
        try:
            self.result = result = concluded_rounds(first, self._follow_up)
        finally:
            if self._inbox is not first:
                self._begin(first)
        arrays = {"theta": Array(np.array(result.params)), "sd": Array(np.array(result.bse))}
        return ArrayRecord(arrays), MetricRecord({"sites": len(result.included), "n": result.n})

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> list[Message]:
        """Nothing: BFI has no evaluation round."""
        return []

    def aggregate_evaluate(self, server_round: int, replies: Iterable[Message]) -> None:
        """Nothing: BFI has no evaluation round."""

    def start(
        self,
        grid: Grid,
        initial_arrays: ArrayRecord | None = None,
        num_rounds: int = 1,
        timeout: float = _DEFAULT_TIMEOUT,
        train_config: ConfigRecord | None = None,
        evaluate_config: ConfigRecord | None = None,
        evaluate_fn: Callable[[int, ArrayRecord], MetricRecord | None] | None = None,
    ) -> FlowerResult:
        """Run the round: ask each node as it connects, until the roster has answered.

        The initial arrays and the configs are never sent, since the study fixes everything.
        """
        _one_round(num_rounds)
        _one_round(1 + self._started)
        self._started, self._grid, self._timeout = True, grid, timeout
        self.summary()
        self._collect(grid)

        outcome = FlowerResult()
        arrays, metrics = self.aggregate_train(1, [])
        if arrays is not None and metrics is not None:
            outcome.arrays, outcome.train_metrics_clientapp[1] = arrays, metrics
            if evaluate_fn and (evaluation := evaluate_fn(1, arrays)) is not None:
                outcome.evaluate_metrics_serverapp[1] = evaluation
        return outcome

    def _collect(self, grid: Grid) -> None:
        self._courier = Courier(self._wait, self._timeout)
        for _, reply in self._courier.replies(
            grid,
            lambda: self.configure_train(1, ArrayRecord(), ConfigRecord(), grid),
            proven=lambda: not self._awaited,
            heard=lambda: not self._silent,
        ):
            self._receive(reply)

    def _follow_up(self, inbox: Inbox) -> None:
        if self._folder:
            add_saved(inbox, self._folder)
        self._begin(inbox)
        if self._grid is not None:
            self._collect(self._grid)
        if not inbox.missing:
            self._have_opened(inbox)

    def _have_opened(self, inbox: Inbox) -> None:
        if (grid := self._grid) is not None:
            ask = partial(
                ask_trustee, grid, roles=self._roles, wait=self._wait, timeout=self._timeout
            )
            Unlocking(inbox, self._folder, ask, warn=partial(log.warning, "%s")).run()

    def _note_role(self, node: int, is_trustee: bool) -> None:
        self._roles[node] = is_trustee

    def _excuse(self, sites: Collection[str]) -> None:
        """Neither ask nor wait for these sites."""
        self._excused.update(sites)
        self._awaited.difference_update(sites)
        self._silent.difference_update(sites)

    def _receive(self, reply: Message) -> None:
        content = read(reply)
        self._note_role(reply.metadata.src_node_id, wire.claims_trustee(reply))
        if content is None or content.site is None or content.site in self._excused:
            return
        site, answer = content.site, content.answer
        if len(answer) > MAX_PAYLOAD_BYTES:
            answer = "too_large"
        if isinstance(answer, bytes):
            mark = site, hashlib.sha256(answer).digest()
            if mark in self._received:  # from a node that came back under a new id
                return
            self._received.add(mark)
            if self._folder:
                save_payload(self._folder, site, answer)
        if self._keep_asking and answer in _NOT_READY and site in self._silent:
            self._courier.ask_later(reply.metadata.src_node_id)
        elif isinstance(answer, str) or is_labelled(answer, self._asked, site):
            self._silent.discard(site)
        if isinstance(answer, str):
            if self._codes.get(site) == answer:
                return
            self._codes[site] = answer
        if self._on_answer:
            self._on_answer(site, answer)
        if self._inbox:
            deliver(self._inbox, site, answer)
            if self._inbox.has(site):
                self._awaited.discard(site)


def _one_round(count: int) -> None:
    if count != 1:
        raise StudyError(
            "BFI takes exactly one round of Flower's, which holds any follow-ups of `confirm`. Use "
            "num_rounds=1, and a new BFIStrategy for each run."
        )
