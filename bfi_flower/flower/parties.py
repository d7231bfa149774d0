"""The parties of a simulation, with throwaway keys: without ledgers, or with real ones."""

import logging
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path
from typing import Any

from flwr.clientapp import ClientApp

from bfi_flower.coordinator.inbox import Inbox
from bfi_flower.coordinator.payload_files import deliver
from bfi_flower.coordinator.rounds import concluded_rounds
from bfi_flower.crypto.keys import CoordinatorKey, SiteKey, TrusteeKey, write_pair
from bfi_flower.crypto.roster import Roster
from bfi_flower.disclosure.approvals import Approvals
from bfi_flower.disclosure.findings import LedgerError
from bfi_flower.disclosure.history import History, KeptSum
from bfi_flower.disclosure.ledger import Ledger
from bfi_flower.disclosure.silence import check_no_site_is_silenced
from bfi_flower.disclosure.witness import Witness
from bfi_flower.errors import BFIError, PrivacyError
from bfi_flower.files import write_atomic
from bfi_flower.flower.client import answering
from bfi_flower.flower.grid import LocalGrid
from bfi_flower.flower.strategy import BFIStrategy
from bfi_flower.models.row_sums import single_threaded_blas
from bfi_flower.recipe import manifest_for
from bfi_flower.result import Result
from bfi_flower.site.decision import Decider
from bfi_flower.site.discretion import Discretion, Hidden
from bfi_flower.site.release import SimulatedSite
from bfi_flower.site.rounds import Evaluation, answer_round, check_aim, rows_again
from bfi_flower.study.rounds import Round, RoundStudy
from bfi_flower.study.rules import Policy
from bfi_flower.study.study import Study
from bfi_flower.tables.rows import Rows
from bfi_flower.tables.sites import Sites
from bfi_flower.trustee.opening import opening_for
from bfi_flower.trustee.trustee import Trustee

log = logging.getLogger("bfi_flower.simulation")  # the result names each refusal already
log.addHandler(logging.NullHandler())


class Parties:
    """The same keys serve all studies of a simulation. The ledgers lie in `folder`, if any."""

    def __init__(self, policy: str | Mapping[str, Any], seed: int, folder: Path | None) -> None:
        self.rules, self._policy = Policy.model_validate(policy), policy
        self.seed, self.folder = seed, folder
        self.coordinator, self.trustee_key = CoordinatorKey.generate(), TrusteeKey.generate()
        self.keys: dict[str, SiteKey] = defaultdict(SiteKey.generate)
        self.rows: dict[str, Mapping[str, Rows]] = {}  # by the digest of each study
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
        parties.rows[study.digest] = rows
        self.roster = Roster(study)  # of the round that is under way
        self.manifest_of = cache(lambda digest: manifest_for(self.roster.study))
        kind = _WithLedger if parties.folder else _Node
        self.nodes = [kind(self, name, each) for name, each in rows.items()]
        self._kept: list[KeptSum] = []

    def result(self) -> Result:
        if self.parties.trustee and self.study.has_trustee:
            self.parties.trustee.approve(self.study)
        inbox = Inbox(self.study, self.parties.coordinator)
        self._ask_sites(inbox)
        self._ask_trustee(inbox)
        return concluded_rounds(inbox, self._follow_up)

    def _follow_up(self, inbox: Inbox) -> None:
        self._ask_sites(inbox)
        try:
            if not inbox.missing:
                self._ask_trustee(inbox)
        except PrivacyError as refusal:
            inbox.refuse_opening(refusal.code)

    def _ask_sites(self, inbox: Inbox) -> None:
        self.roster = inbox.roster
        app = answering(lambda context: self.nodes[context.node_id], ClientApp(), log)
        strategy = BFIStrategy(inbox.study, wait=0, on_answer=partial(deliver, inbox))
        with single_threaded_blas():
            strategy.start(LocalGrid([app] * len(self.nodes)))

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


@dataclass
class _Node:
    """A site without a ledger. It also notes why it refused, which no real site tells."""

    play: Play
    name: str
    rows: Rows
    hidden: Hidden = field(default_factory=dict)  # why it added nothing to the first round
    refusal: BFIError | None = None  # of the first round
    _earlier: list[Evaluation] = field(default_factory=list)

    @property
    def refused_columns(self) -> list[str]:
        return [x for verdict in getattr(self.refusal, "verdicts", ()) for x in verdict.columns]

    @property
    def ledger_finding(self) -> str | None:
        return self.refusal.finding.text if isinstance(self.refusal, LedgerError) else None

    def answer(self, digest: str) -> bytes:
        try:
            return self._answer()
        except BFIError as error:
            self.refusal = error
            raise

    def _answer(self) -> bytes:
        site = self._site()
        payload = site.answer(self.play.study.digest)
        self.hidden = site.hidden
        return payload

    def follow_up(self, asked: Round) -> bytes:
        site, approved, study = self._site(), self.play.study, self.play.roster.study
        self._earlier.append(Evaluation(approved, asked, self.rows))
        rows = partial(rows_again, approved, self.rows, self.hidden)
        payload = Discretion(study, site.policy, site.payload).answer(rows)
        check_aim(self._earlier[-1], self._earlier[:-1], self.name, site.policy)
        return payload

    def _site(self) -> SimulatedSite:
        parties, roster = self.play.parties, self.play.roster
        manifest = self.play.manifest_of(roster.study.digest)
        key = parties.keys[self.name]
        return SimulatedSite(self.name, key, self.rows, roster, parties.rules, manifest)


class _WithLedger(_Node):
    """A site that decides as a real one does, and remembers the earlier studies."""

    def _answer(self) -> bytes:
        if self.play.study.confirm:
            self._approvals().approve(self.play.study)
        decider = self._decider(self.play.study)
        decision = decider.decide(lambda: self.rows)
        self.hidden = decision.hidden
        return decider.carry_out(decision)

    def follow_up(self, asked: Round) -> bytes:
        return answer_round(asked, self._approvals(), self._decider, self._read)

    def _read(self, study: Study) -> Rows:
        return self.play.parties.rows[study.digest][self.name]

    def _approvals(self) -> Approvals:
        return Approvals(self._path("approvals"))

    def _decider(self, study: Study) -> Decider:
        parties = self.play.parties
        ledger = Ledger(self._path("ledger"), Witness(self._path("witness")))
        roster = (
            self.play.roster if study.digest == self.play.roster.study.digest else Roster(study)
        )
        return Decider(roster, self.name, parties.keys[self.name], parties.rules, ledger, study.id)

    def _path(self, kind: str) -> Path:
        parties = self.play.parties
        assert parties.folder
        return parties.folder / f"{parties.keys[self.name].public.raw.hex()[:32]}.{kind}"
