"""The encrypted Flower round on one machine, with throwaway keys."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from bfi_flower.coordinator.absence import Loss, absences, added_nothing, hidden_failures
from bfi_flower.coordinator.compare import comparators
from bfi_flower.coordinator.imputing import with_advice
from bfi_flower.errors import BFIError, PrivacyError, StudyError, TooFewSitesError
from bfi_flower.flower.parties import Parties, Play
from bfi_flower.methods.robust.count_variance import variance_notes
from bfi_flower.result import Result, record_of
from bfi_flower.results.caution import Caution, Rank
from bfi_flower.results.plan import PlanTables
from bfi_flower.results.record import Record
from bfi_flower.study.advice import poisson_remedy
from bfi_flower.study.merging import level_counts, merging_advice, rare_level_advice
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
from bfi_flower.text import counted, listing, some_sites
from bfi_flower.workers import Workers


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
    after: Study | Iterable[Study] = (),
) -> Result:
    """Play the whole encrypted study on this machine, and return its `Result`.

    Each simulated site applies the disclosure rules, and may refuse as a real one would.

    A study that takes more than a few seconds runs on all cores, with the same result as on one.
    A script needs no `if __name__ == "__main__"` for that. To use fewer cores, set the environment
    variable OMP_NUM_THREADS.

    Args:
        study: The study. Its keys, if it has any, are replaced by throwaway ones.
        data: A table for each site by name, or one table with `site_column`. A table is a
            DataFrame or the path of a file.
        site_column: The column that names each row's site.
        policy: The sites' disclosure rules: a preset's name, or the keys of [policy].
        method: "bfi" or "refined", in the place of the study's own method.
        compare: Also fit all patients pooled, refused or not, for `result.comparison()`.
        read: How to read the files, as under [read] in a site file.
        seed: The seed of the trustee's noise and of the imputations, so that a call repeats.
        after: Studies to play first on the same tables, with the ledgers of the sites and the
            trustee. This shows what a real federation would then refuse.

    >>> result = simulate(study, patients, site_column="hospital", compare=True)
    >>> result.comparison()[["estimate", "pooled"]].round(2).loc["age"].to_dict()
    {'estimate': 0.64, 'pooled': 0.64}
    """
    with validating("The policy"):
        rules = Policy.model_validate(policy)
    study = study.replace(method=method) if method else study
    if compare and study.treatment:
        raise StudyError(
            "A weighted treatment effect has no pooled fit to compare. Drop --compare."
        )
    if compare and study.impute:
        raise StudyError(
            "An imputed result has no pooled fit to compare, and stands beside the complete cases "
            "already. Drop --compare."
        )
    earlier = [after] if isinstance(after, Study) else list(after)
    if not all(isinstance(each, Study) for each in earlier):
        raise StudyError("after= takes studies. Read each file with Study.load.")
    read_sites = partial(_read_sites, data, site_column, ReadOptions.of(read))
    sites = read_sites(study)
    absent = [name for name in study.sites if name not in sites.rows]
    ledgers = TemporaryDirectory(prefix="bfi-flower-") if earlier else nullcontext()
    with ledgers as folder, Workers() as workers:
        parties = Parties(policy, seed, Path(folder) if folder else None, workers)
        notes = [x for each in earlier for x in _play_earlier(parties, each, read_sites)]
        study = parties.enrolled(study, sites)
        play = Play(parties, study, sites.rows)
        try:
            result = play.result()
        except TooFewSitesError as error:
            texts = (each.text for each in _ledger_refusals(play))
            advice = _merging(play, sites)
            raise TooFewSitesError("\n  ".join([str(error), *texts, *advice])) from None
        except PrivacyError as error:
            if error.code == "small_cell":
                error.args = ("\n  ".join([str(error), *_merging(play, sites)]),)
            raise with_advice(study, error) from None

    columns = {node.name: node.refused_columns for node in play.nodes if node.refused_columns}
    record = _with_hindsight(record_of(result), sites, columns, absent)
    silent = hidden_failures({node.name: node.hidden for node in play.nodes})
    silent += _ledger_refusals(play) + notes
    silent += added_nothing(len(record.included), record.senders)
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


def _read_sites(
    data: Mapping[str, Data] | Data, site_column: str | None, options: ReadOptions, study: Study
) -> Sites:
    if isinstance(data, Mapping) and site_column is None:
        tables = {str(name): table for name, table in data.items()}
        if not tables or len(tables) < len(data):
            raise StudyError("Give at least one site, and each site a name of its own.")
        return read_tables(study, tables, options)
    if site_column is not None and not isinstance(data, Mapping):
        return split_table(study, data, site_column, options)
    raise StudyError("Pass either {site: table}, or one table and site_column=.")


def _play_earlier(
    parties: Parties, study: Study, read_sites: Callable[[Study], Sites]
) -> list[Caution]:
    """A study that gives no result is told of, and stays in the ledgers as far as it got."""
    try:
        sites = read_sites(study)
    except BFIError as error:
        raise type(error)(f"For the earlier study {study.name!r}: {error}") from None
    try:
        Play(parties, parties.enrolled(study, sites), sites.rows).result()
    except BFIError as error:
        text = f"The earlier study {study.name!r} gave no result. {str(error).splitlines()[0]}"
        return [Caution(Rank.NOTE, text)]
    return []


def _merging(play: Play, sites: Sites) -> list[str]:
    """The lines that would merge rare levels. In a real study only the party that refuses knows."""
    study = play.study
    counts = level_counts(study, (rows.values for rows in sites.rows.values()))
    if refused := Counter(name for node in play.nodes for name in node.refused_columns):
        names = (name for name, _ in refused.most_common() if name in counts)
        return list(filter(None, (merging_advice(study, name, counts[name]) for name in names)))
    return rare_level_advice(study, counts, study.trustee.rules.min_cell)


def _ledger_refusals(play: Play) -> list[Caution]:
    """What the stewards would read, of which a real coordinator gets only a code."""
    found = {node.name: text for node in play.nodes if (text := node.ledger_finding)}
    if not found:
        return []
    site, finding = next(iter(found.items()))
    text = f"The ledger refuses at {some_sites(list(found))}. At {site}: {finding}"
    return [Caution(Rank.LEFT_OUT, text)]


def _with_hindsight(
    record: Record, sites: Sites, columns: Mapping[str, list[str]], absent: list[str]
) -> Record:
    """Add what no coordinator could know, since it takes the rows of every site."""
    study, model = record.study, record.study.model
    lost = {name: sites.rows[name] for name in record.left_out}
    levels = level_counts(study, (rows.values for rows in sites.rows.values() if columns))
    loss = Loss(record.n, {name: rows.patients for name, rows in lost.items()}, columns, levels)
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
    events = record.binary_events  # of an imputed result, which has more patients than these rows
    if model.has_binary_outcome and not record.imputation:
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
