"""The sites of a simulation. Their replies can be worked out in any order, and in any process."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from bfi_flower.channels.manifest import Manifest
from bfi_flower.crypto.keys import SiteKey
from bfi_flower.crypto.roster import Roster
from bfi_flower.disclosure.approvals import Approvals
from bfi_flower.disclosure.findings import LedgerError
from bfi_flower.disclosure.ledger import Ledger
from bfi_flower.disclosure.witness import Witness
from bfi_flower.models.row_sums import single_threaded_blas
from bfi_flower.recipe import manifest_for
from bfi_flower.site.decision import Decider
from bfi_flower.site.discretion import Discretion, Hidden
from bfi_flower.site.release import SimulatedSite
from bfi_flower.site.rounds import Evaluation, answer_round, check_aim, rows_again, rows_for
from bfi_flower.study.rounds import Round, RoundStudy
from bfi_flower.study.rules import Policy
from bfi_flower.study.study import Study
from bfi_flower.tables.rows import Rows


@dataclass
class Node:
    """One site in one study. It also notes why it refused, which no real site tells."""

    name: str
    key: SiteKey
    rows: Mapping[str, Rows]  # by the digest of this study, and of each one played before it
    hidden: Hidden = field(default_factory=dict)  # why it added nothing to the first round
    refusal: Exception | None = None  # of the first round

    @property
    def refused_columns(self) -> list[str]:
        return [x for verdict in getattr(self.refusal, "verdicts", ()) for x in verdict.columns]

    @property
    def ledger_finding(self) -> str | None:
        return self.refusal.finding.text if isinstance(self.refusal, LedgerError) else None


@dataclass
class Reply:
    """A site's reply to one round, worked out before the round's message reaches it."""

    name: str
    payload: bytes = b""
    error: Exception | None = None
    hidden: Hidden = field(default_factory=dict)

    def answer(self, asked: object) -> bytes:
        if self.error:
            raise self.error
        return self.payload

    follow_up = answer


@dataclass
class Question:
    """One round, as all sites get it. Calling it gives the reply of a site without a ledger."""

    approved: Study
    study: Study  # the same, or one of its follow-ups
    earlier: tuple[Round, ...]  # the follow-ups before this one
    rules: Policy
    seed: int  # of the imputations

    def __call__(self, node: Node) -> Reply:
        try:
            with single_threaded_blas():
                if isinstance(self.study, RoundStudy):
                    return Reply(node.name, self._follow_up(node, self.study.round))
                return self._answer(node)
        except Exception as error:
            return Reply(node.name, error=error)

    def __reduce__(self) -> tuple[Any, ...]:
        """Without the roster and the manifest, which each process makes for itself."""
        return type(self), tuple(getattr(self, each.name) for each in fields(self))

    @cached_property
    def _roster(self) -> Roster:
        return Roster(self.study)

    @cached_property
    def _manifest(self) -> Manifest:
        return manifest_for(self.study)

    def _answer(self, node: Node) -> Reply:
        site = self._site(node)
        return Reply(node.name, site.answer(self.study.digest), hidden=site.hidden)

    def _follow_up(self, node: Node, asked: Round) -> bytes:
        site = self._site(node)

        def rows() -> Rows:
            again = rows_again(self.approved, site.rows, node.hidden)
            return rows_for(self._manifest, node.name, again, self.rules, self._secret(node))

        payload = Discretion(self.study, self.rules, site.payload).answer(rows)
        *earlier, now = (Evaluation(self.approved, x, site.rows) for x in (*self.earlier, asked))
        check_aim(now, earlier, node.name, self.rules)
        return payload

    def _secret(self, node: Node) -> bytes:
        return repr((self.seed, node.name)).encode()

    def _site(self, node: Node) -> SimulatedSite:
        rows = node.rows[self.approved.digest]
        return SimulatedSite(node.name, node.key, rows, self._roster, self.rules, self._manifest)


@dataclass
class QuestionWithLedgers(Question):
    """Each site decides as a real one does, and remembers the earlier studies in `folder`."""

    folder: Path

    def _answer(self, node: Node) -> Reply:
        if self.study.follow_ups:
            Approvals(self._path(node, "approvals")).approve(self.study)
        decider = self._decider(node, self.study)
        decision = decider.decide(lambda: node.rows[self.study.digest])
        return Reply(node.name, decider.carry_out(decision), hidden=decision.hidden)

    def _follow_up(self, node: Node, asked: Round) -> bytes:
        approvals, decider = Approvals(self._path(node, "approvals")), partial(self._decider, node)
        secret = self._secret(node)
        return answer_round(asked, approvals, decider, lambda x: node.rows[x.digest], secret)

    def _decider(self, node: Node, study: Study) -> Decider:
        ledger = Ledger(self._path(node, "ledger"), Witness(self._path(node, "witness")))
        roster = self._roster if study.digest == self.study.digest else Roster(study)
        return Decider(roster, node.name, node.key, self.rules, ledger, study.id)

    def _path(self, node: Node, kind: str) -> Path:
        return self.folder / f"{node.key.public.raw.hex()[:32]}.{kind}"
