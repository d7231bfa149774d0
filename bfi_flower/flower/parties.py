"""The parties of a simulation, with throwaway keys: without ledgers, or with real ones."""

import logging
from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

from flwr.clientapp import ClientApp

from bfi_flower.coordinator.inbox import Inbox
from bfi_flower.coordinator.payload_files import deliver
from bfi_flower.coordinator.rounds import concluded_rounds
from bfi_flower.crypto.keys import CoordinatorKey, SiteKey, TrusteeKey, write_pair
from bfi_flower.disclosure.history import History, KeptSum
from bfi_flower.disclosure.silence import check_no_site_is_silenced
from bfi_flower.errors import PrivacyError
from bfi_flower.files import write_atomic
from bfi_flower.flower.client import answering
from bfi_flower.flower.grid import LocalGrid
from bfi_flower.flower.strategy import BFIStrategy
from bfi_flower.models.row_sums import single_threaded_blas
from bfi_flower.result import Result
from bfi_flower.site.simulated import Node, Question, QuestionWithLedgers, Reply
from bfi_flower.study.rounds import Round, RoundStudy
from bfi_flower.study.rules import Policy
from bfi_flower.study.study import Study
from bfi_flower.tables.rows import Rows
from bfi_flower.tables.sites import Sites
from bfi_flower.trustee.opening import opening_for
from bfi_flower.trustee.trustee import Trustee
from bfi_flower.workers import Workers

log = logging.getLogger("bfi_flower.simulation")  # the result names each refusal already
log.addHandler(logging.NullHandler())
_LARGE_SITE = 5_000_000  # numbers in its table


class Parties:
    """The same keys serve all studies of a simulation. The ledgers lie in `folder`, if any."""

    def __init__(
        self, policy: str | Mapping[str, Any], seed: int, folder: Path | None, workers: Workers
    ) -> None:
        self.rules, self._policy = Policy.model_validate(policy), policy
        self.seed, self.folder, self.workers = seed, folder, workers
        self.coordinator, self.trustee_key = CoordinatorKey.generate(), TrusteeKey.generate()
        self.keys: dict[str, SiteKey] = defaultdict(SiteKey.generate)
        self.rows: dict[str, dict[str, Rows]] = defaultdict(dict)  # by site and by digest
        self.trustee: Trustee | None = None
        if folder:
            write_pair(self.trustee_key, folder / "trustee")
            write_atomic(folder / "trustee.toml", 'key = "trustee.key"\npolicy.preset = "none"\n')
            self.trustee = Trustee(folder / "trustee.toml")

    def enrolled(self, study: Study, sites: Sites) -> Study:
        """The study with these keys, and with the sites that have data as its roster."""
        priors = {
            name: x
            for name, x in study.prior.site_precision.items()
            if name in sites.rows or name not in study.sites
        }
        trustee = {"key": self.trustee_key.public.line(), "policy": self._trustee_policy(study)}
        study = study.replace(
            **({"trustee": trustee} if study.has_trustee else {}),
            coordinator={"key": self.coordinator.public.line()},
            sites={
                name: sites.attributes[name] | {"key": self.keys[name].public.line()}
                for name in sites.rows
            },
            prior={**study.prior.model_dump(), "site_precision": priors},
        )
        check_no_site_is_silenced(study)
        return study

    def _trustee_policy(self, study: Study) -> str | dict[str, Any]:
        """The rules that were asked for. By default a study keeps its own, if they are stricter."""
        policy = self._policy
        if policy == "default" and study.trustee.rules.at_least_as_strict_as(Policy()):
            return study.trustee.policy
        return policy if isinstance(policy, str) else dict(policy)


class Play:
    """One enrolled study, which every party has approved, through all its rounds."""

    def __init__(self, parties: Parties, study: Study, rows: Mapping[str, Rows]) -> None:
        self.parties, self.study = parties, study
        for name, each in rows.items():
            parties.rows[name][study.digest] = each
        self.nodes = [Node(name, parties.keys[name], parties.rows[name]) for name in rows]
        self._rounds: tuple[Round, ...] = ()  # the follow-ups so far
        self._kept: list[KeptSum] = []

    def result(self) -> Result:
        if self.parties.trustee and self.study.has_trustee:
            self.parties.trustee.approve(self.study)
        inbox = Inbox(self.study, self.parties.coordinator)
        self._ask_sites(inbox)
        self._ask_trustee(inbox)
        return concluded_rounds(inbox, self._follow_up, seed=self.parties.seed)

    def _follow_up(self, inbox: Inbox) -> None:
        self._ask_sites(inbox)
        try:
            if not inbox.missing:
                self._ask_trustee(inbox)
        except PrivacyError as refusal:
            inbox.refuse_opening(refusal.code)

    def _ask_sites(self, inbox: Inbox) -> None:
        study = inbox.study
        nodes = [node for node in self.nodes if node.name in study.sites]
        replies, early = self._replies(study, nodes), dict[str, Reply]()

        def reply_of(node: Node) -> Reply:
            """The replies come in any order, and each is kept only until its node is asked."""
            while node.name not in early:
                reply = next(replies)
                early[reply.name] = reply
            reply = early.pop(node.name)
            if not isinstance(study, RoundStudy):
                node.hidden, node.refusal = reply.hidden, reply.error
            return reply

        app = answering(lambda context: reply_of(nodes[context.node_id]), ClientApp(), log)
        strategy = BFIStrategy(study, wait=0, on_answer=partial(deliver, inbox))
        with single_threaded_blas():
            strategy.start(LocalGrid([app] * len(nodes)))
        if isinstance(study, RoundStudy):
            self._rounds += (study.round,)

    def _replies(self, study: Study, nodes: list[Node]) -> Iterator[Reply]:
        """A large site stays in this process, since it needs much memory and has threads."""
        parties, large, small = self.parties, list[Node](), list[Node]()
        asked = self.study, study, self._rounds, parties.rules, parties.seed
        folder = parties.folder
        question = QuestionWithLedgers(*asked, folder) if folder else Question(*asked)
        for node in nodes:
            cells = sum(rows.n * len(rows.values) for rows in node.rows.values())
            (large if cells > _LARGE_SITE else small).append(node)
        return chain(map(question, large), parties.workers.share_out(question, small))

    def _ask_trustee(self, inbox: Inbox) -> None:
        if not (request := inbox.request()):
            return
        parties, study = self.parties, inbox.study
        seed = parties.seed + (study.round.number << 64 if isinstance(study, RoundStudy) else 0)
        if parties.trustee:
            inbox.add(parties.trustee.open(request, seed))
            return
        history = History(kept=self._kept)
        opened = opening_for(inbox.roster, request, parties.trustee_key, history, seed=seed)
        self._kept = opened.kept
        inbox.add(opened.sealed)
