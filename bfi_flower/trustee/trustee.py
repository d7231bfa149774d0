"""A real trustee. Its key, rules and approvals come from its own file, never from a request."""

from pathlib import Path
from typing import Self

from bfi_flower.briefing.refusals import Refusals
from bfi_flower.channels.trustee.messages import requested_digest, requested_round
from bfi_flower.crypto.keys import TrusteeKey
from bfi_flower.crypto.roster import Roster
from bfi_flower.disclosure.approvals import Approvals
from bfi_flower.disclosure.findings import Finding
from bfi_flower.disclosure.history import History
from bfi_flower.disclosure.openings import Opened, Openings
from bfi_flower.disclosure.silence import check_no_site_is_silenced
from bfi_flower.disclosure.verdict import failed, judge_noise
from bfi_flower.disclosure.witness import Witness, default_witness
from bfi_flower.errors import PrivacyError, StudyError
from bfi_flower.files import StrPath
from bfi_flower.study.rounds import Round, round_study
from bfi_flower.study.rules import Policy
from bfi_flower.study.settings import Section, load_toml, validating
from bfi_flower.study.study import Study
from bfi_flower.trustee.opening import opening_for
from bfi_flower.trustee.rounds import check_round


class TrusteeFile(Section):
    """Paths are relative to the file. `policy` is the least that a study's rules must ask."""

    key: Path
    ledger: Path = Path("trustee.ledger.jsonl")
    approvals: Path = Path("trustee.approvals.jsonl")
    witness: Path | None = None
    policy: Policy = Policy()

    @classmethod
    def load(cls, path: StrPath) -> Self:
        with validating(f"The trustee's file {path}"):
            config = cls.model_validate(load_toml(path))
        folder = Path(path).absolute().parent
        paths = {name: each for name, each in config if isinstance(each, Path)}
        return config.model_copy(
            update={name: folder / each.expanduser() for name, each in paths.items()}
        )


class Trustee:
    def __init__(self, path: StrPath) -> None:
        self.config = config = TrusteeFile.load(path)
        self.key = TrusteeKey.load(config.key)
        witness = Witness(config.witness or default_witness(config.key, config.ledger))
        self.ledger, self.approvals = Openings(config.ledger, witness), Approvals(config.approvals)
        self.refusals = Refusals(config.ledger)

    def findings(self, study: Study) -> list[Finding]:
        """What the ledger holds against this study, as far as that is known before a request."""
        return self.ledger.findings(self._roster(study))

    def approve(
        self, study: Study, override: str | None = None, finding: Finding | None = None
    ) -> None:
        """Approving again, with more sites in the roster, lets those join late.

        `override` is the reason to accept `finding`, which by default is the first of `findings`.
        """
        finding = finding or next(iter(self.findings(study)), None)
        self.approvals.approve(study)
        if override:
            self.ledger.override(study.digest, finding, override)

    def open(self, request: bytes, seed: int | None = None) -> bytes:
        """The opening, or a PrivacyError. The same request always gets the same bytes.

        `seed` settles the noise, for a simulation only.
        """
        with self.refusals.noting(""):
            digest, asked = requested_digest(request), requested_round(request)
        digest = asked.of if asked else digest
        with self.refusals.noting(digest):
            return self._open(request, digest, asked, seed)

    def _open(self, request: bytes, digest: str, asked: Round | None, seed: int | None) -> bytes:
        study = self.approvals.find(digest)
        if study is None:
            raise PrivacyError(
                f"The trustee has not approved the study with digest {digest[:16]!r}. Run "
                "`bfi-flower trustee approve` on it.",
                code="not_approved",
            )
        # A study that was approved before a rotation names the key of that time.
        named = Roster(study).trustee
        key = next((each for each in self.key.history if each.public == named), self.key)
        roster = self._roster(round_study(study, asked) if asked else study, key)

        def opener(history: History) -> Opened:
            check_round(roster, request, key, self.approvals, self.ledger, history)
            again = not asked and self.ledger.other_anchor(roster)
            return opening_for(roster, request, key, history, second_anchor=again, seed=seed)

        return self.ledger.open(roster, request, opener)

    def _roster(self, study: Study, key: TrusteeKey | None = None) -> Roster:
        if not study.has_trustee:
            raise StudyError(
                'This study has no trustee. It needs mode = "trustee" under [privacy].'
            )
        roster = Roster(study)
        if roster.trustee != (key or self.key).public:
            raise PrivacyError(
                f"The study names the trustee {roster.trustee.fingerprint}, but your key is "
                f"{self.key.public.fingerprint}. Send the coordinator your .pub file."
            )
        if not study.trustee.rules.at_least_as_strict_as(self.config.policy):
            raise PrivacyError(
                "The study's rules under [trustee] are weaker than [policy] in the trustee's file. "
                "Ask the coordinator for rules as strict, or change yours.",
                code="not_approved",
            )
        verdicts = judge_noise(self.config.policy, study) + judge_noise(study.trustee.rules, study)
        for verdict in failed(verdicts):
            raise PrivacyError(
                f"The rules ask for {verdict.rule}, but {verdict.finding}. Ask the coordinator to "
                "raise `noise` under [privacy].",
                code=verdict.code,
            )
        check_no_site_is_silenced(study)
        return roster
