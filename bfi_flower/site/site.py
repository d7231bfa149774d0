"""The site's step: rows, disclosure rules, local fit, signature and seal."""

import logging
from collections.abc import Callable
from typing import Protocol

from bfi_flower.briefing.refusals import Refusals
from bfi_flower.crypto.keys import SiteKey
from bfi_flower.crypto.roster import Roster
from bfi_flower.disclosure.approvals import Approvals
from bfi_flower.disclosure.fingerprint import Fingerprint
from bfi_flower.disclosure.ledger import Ledger
from bfi_flower.disclosure.witness import Witness, default_witness
from bfi_flower.errors import StudyError
from bfi_flower.files import StrPath
from bfi_flower.methods.tables.patient_sets import PatientSet
from bfi_flower.site.decision import Decider, Decision
from bfi_flower.site.discretion import told
from bfi_flower.site.rounds import answer_round, rows_as_imputed
from bfi_flower.site.row_sets import RowSets
from bfi_flower.site.site_file import SiteFile
from bfi_flower.study.rounds import Round
from bfi_flower.study.study import Study
from bfi_flower.study.views import TOP
from bfi_flower.tables.plan_rows import study_rows
from bfi_flower.tables.read import Data
from bfi_flower.tables.rows import Rows

log = logging.getLogger("bfi_flower.site")
DataFunction = Callable[[], Data]


class Answering(Protocol):
    """What a transport needs of a site."""

    @property
    def name(self) -> str: ...

    def answer(self, digest: str) -> bytes: ...

    def follow_up(self, asked: Round) -> bytes: ...


class Site:
    """A real site. Data, policy and approvals come from its own file, never from a message."""

    def __init__(self, path: StrPath, data: DataFunction | None = None) -> None:
        self.config, self._data = SiteFile.load(path), data
        assert self.config.ledger and self.config.approvals
        self.name, self.key = self.config.name, SiteKey.load(self.config.key)
        witness = self.config.witness or default_witness(self.config.key, self.config.ledger)
        self.ledger = Ledger(self.config.ledger, Witness(witness))
        self.approvals = Approvals(self.config.approvals)
        self.refusals = Refusals(self.config.ledger)

    @property
    def has_data(self) -> bool:
        return bool(self._data or self.config.data)

    def answer(self, digest: str) -> bytes:
        with self.refusals.noting(digest):
            return self._release(self.approvals.require(digest))

    def follow_up(self, asked: Round) -> bytes:
        """One of the follow-ups that an approved study has declared."""
        with self.refusals.noting(asked.of):
            return answer_round(asked, self.approvals, self._decider, self.rows)

    def release(self, study: Study) -> bytes:
        with self.refusals.noting(study.digest, study.name):
            self.approvals.require(study.digest)
            return self._release(study)

    def _release(self, study: Study) -> bytes:
        decider = self._decider(study)
        decision = decider.decide(lambda: self.rows(study))
        if decision.rows and decision.payload and not decision.is_repeat:
            for caution in decision.rows.cautions:
                log.warning("%s", caution)
            for note in decision.answer.notes():
                log.info("%s", note)
            for line in decision.answer.withholdings():
                log.warning("%s", line)
        for line in told(decision.hidden):
            log.warning("%s", line)
        return decider.carry_out(decision)

    def decide(self, study: Study) -> Decision:
        """What `release` would do, approval aside."""
        return self._decider(study).decide(lambda: self.rows(study))

    def roster(self, study: Study) -> Roster:
        roster = Roster(study)
        roster.check_site(self.name, self.key.public)
        return roster

    def rows(self, study: Study) -> Rows:
        config = self.config
        data = self._data() if self._data else config.data
        if data is None:
            raise StudyError(
                'The site file names no data. Add data = "export.csv", or pass --data.'
            )
        return study_rows(
            study,
            data,
            options=config.read,
            rename=config.rename,
            recode=config.recode,
            id_column=self.id_column(study),
            convert=config.convert,
            min_patients=config.policy.min_rows,
        )

    def completed(self, digest: str, rows: Rows) -> Rows:
        """The table that was fitted in the second round of [impute], from the first's rows."""
        return rows_as_imputed(self.approvals.require(digest), self.approvals, self._decider, rows)

    def id_column(self, study: Study) -> str | None:
        """The site's own choice comes first, since the ledger's comparisons rest on it."""
        return self.config.id or study.id

    def fingerprint(self, study: Study, rows: Rows) -> Fingerprint:
        """Of the main model's rows."""
        sets = RowSets(study, rows, self.key, self.id_column(study), self.config.rename)
        return sets.fingerprint(PatientSet(TOP))

    def _decider(self, study: Study) -> Decider:
        roster, config, ids = self.roster(study), self.config, self.id_column(study)
        return Decider(roster, self.name, self.key, config.policy, self.ledger, ids, config.rename)
