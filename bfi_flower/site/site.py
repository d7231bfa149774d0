"""The site's step: rows, disclosure rules, local fit, signature and seal."""

import logging
from collections.abc import Callable
from typing import Protocol

import numpy as np
import pandas as pd

from bfi_flower.crypto.keys import SiteKey
from bfi_flower.crypto.roster import Roster
from bfi_flower.disclosure.anchors import has_rare_pair
from bfi_flower.disclosure.approvals import Approvals
from bfi_flower.disclosure.fingerprint import Fingerprint, Labelled, Readable, number_for
from bfi_flower.disclosure.ledger import Ledger, Release
from bfi_flower.disclosure.patients import hash_ids
from bfi_flower.disclosure.witness import Witness, default_witness
from bfi_flower.errors import StudyError
from bfi_flower.files import StrPath
from bfi_flower.payload.manifest import Manifest
from bfi_flower.result import Result, record_of
from bfi_flower.site.own_terms import site_terms
from bfi_flower.site.release import permitted_answer, sealed_payload
from bfi_flower.site.row_sets import RowSet, further_row_sets, main_row_set
from bfi_flower.site.share import leaves_rules_to_trustee
from bfi_flower.site.site_file import SiteFile
from bfi_flower.study.sections import Column
from bfi_flower.study.study import Study
from bfi_flower.tables.cells import meaning
from bfi_flower.tables.plan_rows import study_rows
from bfi_flower.tables.read import Data
from bfi_flower.tables.rows import Rows
from bfi_flower.text import fold

log = logging.getLogger("bfi_flower.site")
DataFunction = Callable[[], Data]


class Answering(Protocol):
    """What a transport needs of a site."""

    @property
    def name(self) -> str: ...

    def answer(self, digest: str) -> bytes: ...


class Site:
    """A real site. Data, policy and approvals come from its own file, never from a message."""

    def __init__(self, path: StrPath, data: DataFunction | None = None) -> None:
        self.config, self._data = SiteFile.load(path), data
        assert self.config.ledger and self.config.approvals
        self.name, self.key = self.config.name, SiteKey.load(self.config.key)
        witness = self.config.witness or default_witness(self.config.key, self.config.ledger)
        self.ledger = Ledger(self.config.ledger, Witness(witness))
        self.approvals = Approvals(self.config.approvals)

    @property
    def has_data(self) -> bool:
        return bool(self._data or self.config.data)

    def answer(self, digest: str) -> bytes:
        return self.release(self.approvals.require(digest))

    def release(self, study: Study) -> bytes:
        self.approvals.require(study.digest)
        roster, rows = self.roster(study), self.rows(study)

        def make_payload() -> bytes:
            manifest = Manifest(study)
            answer = permitted_answer(manifest, self.name, rows, self.config.policy)
            for caution in rows.cautions:
                log.warning("%s", caution)
            for note in answer.notes():
                log.info("%s", note)
            for line in answer.withholdings():
                log.warning("%s", line)
            return sealed_payload(roster, manifest, self.name, rows, answer, self.key)

        return self.ledger.release(self.planned(roster, rows), make_payload)

    def terms(self, result: Result) -> pd.DataFrame:
        """This site's per-site terms, if its rows are still those that it answered with."""
        rows = self.rows(result.study)
        self.ledger.confirm_sent(record_of(result).digest, self.fingerprint(result.study, rows))
        return site_terms(result, self.name, rows)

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
        )

    def id_column(self, study: Study) -> str | None:
        """The site's own choice comes first, since the ledger's comparisons rest on it."""
        return self.config.id or study.id

    def planned(self, roster: Roster, rows: Rows) -> Release:
        sender = f"{self.name} {self.key.public.fingerprint}"
        study = roster.study
        more = {name: self._print(study, each) for name, each in further_row_sets(study, rows)}
        policy = self.config.policy
        judges_anchor = study.is_follow_up and not leaves_rules_to_trustee(study, policy)
        rare = judges_anchor and has_rare_pair(study, rows.values, policy.min_cell)
        return Release(roster, sender, self.fingerprint(study, rows), policy.min_rows, more, rare)

    def fingerprint(self, study: Study, rows: Rows) -> Fingerprint:
        return self._print(study, main_row_set(study, rows))

    def _print(self, study: Study, rows: RowSet) -> Fingerprint:
        """Under the site's own column names, and whatever the order of the study's levels."""
        values: dict[str, Readable] = {}
        for name in rows.values:
            x: Readable = rows.values[name]
            if levels := study.columns.get(name, Column()).levels:
                codes = [number_for(m) if isinstance(m, str) else m for m in map(meaning, levels)]
                x = Labelled(rows.values[name], np.array(codes))
            local = self._local_name(name)
            values[name if local in values else local] = x
        id_column = self.id_column(study)
        if rows.ids is None or id_column is None:
            return Fingerprint.of(values)
        ids = hash_ids(rows.ids, self._local_name(id_column), self.key.first)
        return Fingerprint.of(values, ids)

    def _local_name(self, name: str) -> str:
        return fold(self.config.rename.get(name, name))
