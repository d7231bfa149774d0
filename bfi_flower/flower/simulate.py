"""The encrypted Flower round on one machine, with throwaway keys."""

import logging
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from flwr.clientapp import ClientApp

from bfi_flower.channels.manifest import Manifest
from bfi_flower.coordinator.absence import Loss, absences, added_nothing, hidden_failures
from bfi_flower.coordinator.compare import comparators
from bfi_flower.coordinator.inbox import Inbox
from bfi_flower.coordinator.payload_files import deliver
from bfi_flower.crypto.keys import CoordinatorKey, SiteKey, TrusteeKey
from bfi_flower.crypto.roster import Roster
from bfi_flower.disclosure.silence import check_no_site_is_silenced
from bfi_flower.errors import PrivacyError, StudyError
from bfi_flower.flower.client import answering
from bfi_flower.flower.grid import LocalGrid
from bfi_flower.flower.strategy import BFIStrategy
from bfi_flower.methods.robust.count_variance import poisson_remedy, variance_notes
from bfi_flower.models.row_sums import single_threaded_blas
from bfi_flower.result import Result, record_of
from bfi_flower.results.caution import Caution, Rank
from bfi_flower.results.plan import PlanTables
from bfi_flower.results.record import Record
from bfi_flower.site.release import SimulatedSite
from bfi_flower.study.rules import Policy
from bfi_flower.study.settings import validating
from bfi_flower.study.study import Study
from bfi_flower.study.views import TOP
from bfi_flower.tables.eligibility import criteria_text
from bfi_flower.tables.plan_rows import model_rows
from bfi_flower.tables.read import Data
from bfi_flower.tables.rows import Rows
from bfi_flower.tables.sites import Sites, read_tables, split_table
from bfi_flower.tables.table import ReadOptions
from bfi_flower.text import counted, listing
from bfi_flower.trustee.opening import SimulatedTrustee

log = logging.getLogger("bfi_flower.simulation")  # the result names each refusal already
log.addHandler(logging.NullHandler())


class _Watched:
    """A simulated site, and the columns for which its rules refused. No real site tells those."""

    def __init__(self, site: SimulatedSite) -> None:
        self.name, self._site = site.name, site
        self.refused_columns: list[str] = []

    @property
    def hidden(self) -> Mapping[str, Exception]:
        return self._site.hidden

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
    seed: int = 0,
) -> Result:
    """Run the study on a table for each site, or on one table split by `site_column`.

    A table is a DataFrame or a file. `policy` and `read` are as [policy] and [read] in a site
    file. `compare` also fits all patients pooled, refused or not, for `result.comparison()`.
    `seed` settles the trustee's noise, so the same call always gives the same result.
    """
    with validating("The policy"):
        rules = Policy.model_validate(policy)
    study = study.replace(method=method) if method else study
    if compare and study.treatment:
        raise StudyError(
            "A weighted treatment effect has no pooled fit to compare. Drop --compare."
        )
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
    trustee_key, parties = TrusteeKey.generate(), {}
    if study.has_trustee:
        parties["trustee"] = {
            "key": trustee_key.public.line(),
            "policy": _trustee_policy(study, policy),
        }
    study = study.replace(
        **parties,
        coordinator={"key": key.public.line()},
        sites={name: sites.attributes[name] | {"key": keys[name].public.line()} for name in keys},
        prior={**study.prior.model_dump(), "site_precision": priors},
    )
    roster, manifest = Roster(study), Manifest(study)
    check_no_site_is_silenced(study)
    nodes = [
        _Watched(SimulatedSite(name, keys[name], sites.rows[name], roster, rules, manifest))
        for name in keys
    ]
    app = answering(lambda context: nodes[context.node_id], ClientApp(), log)
    inbox = Inbox(study, key)
    strategy = BFIStrategy(study, wait=0, on_answer=partial(deliver, inbox))
    with single_threaded_blas():
        strategy.start(LocalGrid([app] * len(nodes)))
    if request := inbox.request():
        inbox.add(SimulatedTrustee(trustee_key, roster, seed).open(request))

    columns = {node.name: node.refused_columns for node in nodes if node.refused_columns}
    record = _with_hindsight(record_of(inbox.conclude()), sites, columns, absent)
    silent = hidden_failures({node.name: node.hidden for node in nodes})
    silent += added_nothing(study, len(record.included), record.senders)
    record = replace(record, cautions=[*record.cautions, *silent])
    rules = study.trustee.rules if study.has_trustee else rules
    policy_name = rules.preset if rules == Policy(preset=rules.preset) else "custom"

    def finished(name: str, model: Record) -> Record:
        rows = {site: model_rows(study, name, each) for site, each in sites.rows.items()}
        refused = sum(rows[site].patients for site in model.left_out if site in rows)
        model = replace(model, route="simulated", policy=policy_name, refused=refused)
        if not compare:
            return model
        comparison, pooled_n = comparators(model, rows)
        return replace(model, comparison=comparison, pooled_n=pooled_n)

    models = {name: finished(name, model) for name, model in record.models.items()}
    return Result(replace(finished(TOP, record), models=models))


def _trustee_policy(study: Study, policy: str | Mapping[str, Any]) -> str | dict[str, Any]:
    """The rules that were asked for. By default a study keeps its own, if those are stricter."""
    if policy == "default" and study.trustee.rules.at_least_as_strict_as(Policy()):
        return study.trustee.policy
    return policy if isinstance(policy, str) else dict(policy)


def _with_hindsight(
    record: Record, sites: Sites, columns: Mapping[str, list[str]], absent: list[str]
) -> Record:
    """Add what no coordinator could know, since it takes the rows of every site."""
    study, model = record.study, record.study.model
    lost = {name: sites.rows[name] for name in record.left_out}
    loss = Loss(record.n, {name: rows.patients for name, rows in lost.items()}, columns)
    nobody = {name: rows for name, rows in lost.items() if rows.all_ineligible}
    left_out = record.left_out | dict.fromkeys(absent, "no data")
    cautions = [Caution(Rank.INPUT, text) for text in sites.cautions]
    cautions += absences(study, {x: why for x, why in left_out.items() if x not in nobody}, loss)
    cautions += _nobody_eligible(study, nobody)
    left_out |= dict.fromkeys(nobody, "no patient is eligible")
    cautions += [x for x in record.cautions if x.rank != Rank.LEFT_OUT and x not in cautions]
    cautions += [Caution(Rank.DOUBTFUL, text) for text in sites.notes]
    if found := variance_notes(study, sites.rows.values()):  # in the place of what it assumes
        cautions = [each for each in cautions if not each.text.endswith(poisson_remedy(study))]
        cautions += [Caution(Rank.FAR_OFF, text) for text in found]
    events = None
    if model.family.outcome == "binary":
        events = sum(int(sites.rows[name].values[model.outcome].sum()) for name in record.included)
    return replace(
        record,
        left_out=left_out,
        cautions=cautions,
        binary_events=events,
        plan=record.plan and _with_flow_of(record.plan, lost.values()),
    )


def _nobody_eligible(study: Study, sites: Mapping[str, Rows]) -> list[Caution]:
    if not sites:
        return []
    count = sum(rows.cohort.ineligible for rows in sites.values() if rows.cohort)
    whose = (
        f"{'their' if len(sites) > 1 else 'its'} {counted(count, 'patient' if study.id else 'row')}"
    )
    text = f"Left out {listing(sites)}: none of {whose} is eligible ({criteria_text(study)})."
    return [Caution(Rank.LEFT_OUT, text)]


def _with_flow_of(plan: PlanTables, left_out: Iterable[Rows]) -> PlanTables:
    """Add the ineligible and incomplete patients of the sites that sent no flow."""
    for cohort in (rows.cohort for rows in left_out if rows.cohort):
        if plan.ineligible is not None:
            plan = replace(plan, ineligible=plan.ineligible + cohort.ineligible)
        if plan.incomplete is not None:
            gaps = dict(Counter(plan.incomplete_by_column) + Counter(cohort.gaps))
            incomplete = plan.incomplete + cohort.incomplete
            plan = replace(plan, incomplete=incomplete, incomplete_by_column=gaps)
    return plan
