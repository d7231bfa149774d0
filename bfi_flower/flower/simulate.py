"""The encrypted Flower round on one machine, with throwaway keys."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from flwr.clientapp import ClientApp

from bfi_flower.coordinator.absence import Loss, absences
from bfi_flower.coordinator.compare import comparators
from bfi_flower.crypto.keys import CoordinatorKey, SiteKey
from bfi_flower.crypto.roster import Roster
from bfi_flower.errors import PrivacyError, StudyError
from bfi_flower.flower.client import answering
from bfi_flower.flower.grid import LocalGrid
from bfi_flower.flower.strategy import BFIStrategy
from bfi_flower.result import Result, record_of
from bfi_flower.results.caution import Caution, Rank
from bfi_flower.results.record import Record
from bfi_flower.site.release import SimulatedSite
from bfi_flower.study.rules import Policy
from bfi_flower.study.settings import validating
from bfi_flower.study.study import Study
from bfi_flower.tables.read import Data
from bfi_flower.tables.sites import Sites, read_tables, split_table
from bfi_flower.tables.table import ReadOptions

log = logging.getLogger("bfi_flower.simulation")  # the result names each refusal already
log.addHandler(logging.NullHandler())


class _Watched:
    """A simulated site, and the columns for which its rules refused. No real site tells those."""

    def __init__(self, site: SimulatedSite) -> None:
        self.name, self._site = site.name, site
        self.refused_columns: list[str] = []

    def answer(self, digest: str) -> bytes:
        try:
            return self._site.answer(digest)
        except PrivacyError as refusal:
            failed = refusal.verdicts
            self.refused_columns = [name for verdict in failed for name in verdict.columns]
            raise


def simulate(
    study: Study,
    data: Mapping[str, Data] | Data,
    *,
    site_column: str | None = None,
    policy: str | Mapping[str, Any] = "default",
    method: str | None = None,
    compare: bool = False,
    read: Mapping[str, Any] | None = None,
) -> Result:
    """Run the study on a table for each site, or on one table split by `site_column`.

    A table is a DataFrame or a file. `policy` and `read` are as [policy] and [read] in a site
    file. `compare` also fits all patients pooled, refused or not, for `result.comparison()`.
    """
    with validating("The policy"):
        rules = Policy.model_validate(policy)
    study = study.replace(method=method) if method else study
    if isinstance(data, Mapping) and site_column is None:
        tables = {str(name): table for name, table in data.items()}
        if not tables or len(tables) < len(data):
            raise StudyError("Give at least one site, and each site a name of its own.")
        sites = read_tables(study, tables, ReadOptions.of(read))
    elif site_column is not None and not isinstance(data, Mapping):
        sites = split_table(study, data, site_column, ReadOptions.of(read))
    else:
        raise StudyError("Pass either {site: table}, or one table and site_column=.")

    key, keys = CoordinatorKey.generate(), {name: SiteKey.generate() for name in sites.rows}
    absent = [name for name in study.sites if name not in keys]
    priors = {name: x for name, x in study.prior.site_precision.items() if name not in absent}
    study = study.replace(
        coordinator={"key": key.public.line()},
        sites={name: sites.attributes[name] | {"key": keys[name].public.line()} for name in keys},
        prior={**study.prior.model_dump(), "site_precision": priors},
    )
    roster = Roster(study)
    nodes = [
        _Watched(SimulatedSite(name, keys[name], sites.rows[name], roster, rules)) for name in keys
    ]
    app = answering(lambda context: nodes[context.node_id], ClientApp(), log)
    strategy = BFIStrategy(study, key, wait=0)
    strategy.start(LocalGrid([app] * len(nodes)))
    assert strategy.result

    columns = {node.name: node.refused_columns for node in nodes if node.refused_columns}
    record = _with_hindsight(record_of(strategy.result), sites, columns, absent)
    policy_name = rules.preset if rules == Policy(preset=rules.preset) else "custom"
    record = replace(record, route="simulated", policy=policy_name)
    if compare:
        comparison, pooled_n = comparators(record, sites.rows)
        record = replace(record, comparison=comparison, pooled_n=pooled_n)
    return Result(record)


def _with_hindsight(
    record: Record, sites: Sites, columns: Mapping[str, list[str]], absent: list[str]
) -> Record:
    """Add what no coordinator could know, since it takes the rows of every site."""
    study, model = record.study, record.study.model
    loss = Loss(record.n, {name: sites.rows[name].n for name in record.left_out}, columns)
    left_out = record.left_out | dict.fromkeys(absent, "no data")
    cautions = [Caution(Rank.INPUT, text) for text in sites.cautions]
    cautions += absences(study, left_out, loss)
    cautions += [each for each in record.cautions if each.rank != Rank.LEFT_OUT]
    cautions += [Caution(Rank.DOUBTFUL, text) for text in sites.notes]
    events = None
    if model.family.outcome == "binary":
        events = sum(int(sites.rows[name].values[model.outcome].sum()) for name in record.included)
    return replace(
        record,
        left_out=left_out,
        cautions=cautions,
        refused=sum(loss.patients.values()),
        binary_events=events,
    )
