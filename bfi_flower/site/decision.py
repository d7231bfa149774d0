"""What a site does with a study: its rules, its ledger, and how it fails. Nothing is written."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from bfi_flower.channels.sketches import blocks_over
from bfi_flower.crypto.keys import SiteKey
from bfi_flower.crypto.roster import Roster
from bfi_flower.disclosure.anchors import has_rare_levels
from bfi_flower.disclosure.conflicts import Release
from bfi_flower.disclosure.findings import Finding, LedgerError
from bfi_flower.disclosure.ledger import Ledger
from bfi_flower.disclosure.silence import check_no_site_is_silenced
from bfi_flower.disclosure.verdict import enforce, judge_noise
from bfi_flower.errors import BFIError
from bfi_flower.methods.tables.patient_sets import PatientSet, patient_sets
from bfi_flower.models.row_sums import single_threaded_blas
from bfi_flower.recipe import channel_for
from bfi_flower.site.discretion import Discretion, Hidden, TooFewError
from bfi_flower.site.release import sealed_payload
from bfi_flower.site.row_sets import RowSets
from bfi_flower.site.share import Answer, Answerer, leaves_rules_to_trustee
from bfi_flower.study.rules import Policy
from bfi_flower.study.study import Study
from bfi_flower.study.views import TOP, models_of
from bfi_flower.tables.rows import Rows


@dataclass
class Decision:
    """Either `payload` leaves, or the code of `obstacle`."""

    payload: bytes | None = None
    obstacle: BFIError | None = None
    release: Release | None = None  # the payload, for the ledger
    is_repeat: bool = False  # the payload is one from the ledger
    rows: Rows | None = None  # as read, if they could be
    answer: Answer = field(default_factory=Answer)
    hidden: Hidden = field(default_factory=dict)
    is_failure: bool = False  # the obstacle turns on the site's data

    @property
    def finding(self) -> Finding | None:
        """What an override would accept."""
        errors = [self.obstacle, *self.hidden.values()]
        return next((each.finding for each in errors if isinstance(each, LedgerError)), None)


@dataclass
class Decider:
    """One site and one study. `rename` and `id_column` are as in the site file."""

    roster: Roster
    name: str
    key: SiteKey
    policy: Policy
    ledger: Ledger
    id_column: str | None = None
    rename: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.study, self.channel = self.roster.study, channel_for(self.roster)
        self._decision = Decision()

    def decide(self, read: Callable[[], Rows]) -> Decision:
        """What stands in the way whatever the data are comes first, so it tells nothing of them."""
        decision = self._decision = Decision()

        def remembered() -> Rows:
            decision.rows = read()
            return decision.rows

        try:
            self.ledger.whole_outline()
            try:
                with single_threaded_blas():
                    Discretion(self.study, self.policy, self._attempt).answer(remembered)
            except BFIError as error:
                decision.obstacle, decision.is_failure = error, error.code != "answered"
            if not decision.is_repeat:
                check_study(self.study, self.policy)
                self.ledger.check_failures(self.study)
        except BFIError as error:
            return Decision(obstacle=error, rows=decision.rows)
        return decision

    def carry_out(self, decision: Decision) -> bytes:
        """Put the decision on the record. Returns the payload, or raises the obstacle."""
        for error in decision.hidden.values():
            code = getattr(error, "code", "internal")
            counts = code not in ("no_rows", "answered")
            self.ledger.record_failure(self.study, code, hidden=True, counts=counts)
        if obstacle := decision.obstacle:
            if decision.is_failure:
                counts = self._counts_as_failure(obstacle)
                self.ledger.record_failure(self.study, obstacle.code, hidden=False, counts=counts)
            raise obstacle
        payload = decision.payload
        assert decision.release and payload
        return self.ledger.release(decision.release, lambda: payload)

    def _counts_as_failure(self, error: BFIError) -> bool:
        """A small site's rules refuse most studies. That counts only where patients are chosen."""
        by_the_rules = isinstance(error, TooFewError) or bool(getattr(error, "verdicts", ()))
        return not by_the_rules or any(each.include for each in models_of(self.study).values())

    def _attempt(self, rows: Rows, hidden: Hidden) -> None:
        decision = self._decision
        sets = RowSets(
            self.study, rows, self.key, self.id_column, self.rename, self.policy.min_cell
        )
        decision.hidden, decision.answer = hidden, Answer()
        decision.release = self._release(rows, sets, hidden, None)
        if stored := self.ledger.stored(decision.release):
            decision.payload, decision.is_repeat = stored, True
            return
        if TOP not in hidden:
            self._check_hidden_failures(rows)
            decision.answer = Answerer(self.channel.manifest, self.name, rows, self.policy).answer()
            decision.answer.require(self.study)
            decision.release = self._release(rows, sets, hidden, decision.answer)
        labels = {name: x.likely for name, x in self.ledger.permit(decision.release).items()}
        decision.payload = sealed_payload(
            self.channel, self.name, rows, decision.answer, self.key, sets.ids, labels
        )

    def _check_hidden_failures(self, rows: Rows) -> None:
        """After a run of hidden failures, small sets add nothing, whether they fail or not."""
        discretion = Discretion(self.study, self.policy, self._attempt)
        small = [
            each.name
            for each in patient_sets(self.study)
            if each.models and discretion.defers and discretion.is_small(rows, each)
            if each.members(self.study, rows).any()
        ]
        if small:
            self.ledger.check_failures(self.study, hiding=frozenset(small))

    def _release(
        self, analysed: Rows, sets: RowSets, hidden: Hidden, answer: Answer | None
    ) -> Release:
        study, policy = self.study, self.policy
        sender = f"{self.name} {self.key.public.fingerprint}"
        if TOP in hidden:
            nobody, top = sets.fingerprint(PatientSet(TOP)), frozenset([TOP])
            return Release(self.roster, sender, nobody, policy.min_rows, unsent=top, hidden=top)
        prints, pooled = sets.fingerprints, leaves_rules_to_trustee(study, policy)
        judges_anchor = bool(study.anchor) and not pooled
        return Release(
            self.roster,
            sender,
            next(iter(prints.values())),
            policy.min_rows,
            {each.name: x for each, x in prints.items() if each.name and each.group is None},
            judges_anchor and has_rare_levels(study, analysed.values, policy.min_cell),
            groups={each.name: x for each, x in prints.items() if each.group is not None},
            unsent=frozenset(each.name for each in prints if answer and _is_withheld(each, answer)),
            hidden=frozenset(hidden),
            pooled=pooled,
            min_cell=policy.min_cell,
            criteria={each.name: sets.criteria(each) for each in prints},
            unguarded={x.name: names for x in prints if (names := sets.unguarded(x))},
        )


def check_study(study: Study, policy: Policy) -> None:
    """The rules that need no data."""
    check_no_site_is_silenced(study)
    enforce(judge_noise(policy, study))


def _is_withheld(patients: PatientSet, answer: Answer) -> bool:
    return all(key in answer.withheld for key in blocks_over(patients))
