"""From what is open to the result: the main model, the further ones, and a plan's tables."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from bfi_flower.channels.manifest import Manifest
from bfi_flower.coordinator.combine import Attendance, concluded
from bfi_flower.coordinator.evidence import evidence_of
from bfi_flower.errors import BFIError
from bfi_flower.methods.evidence import Evidence
from bfi_flower.methods.tables.estimate import about_life_table
from bfi_flower.methods.tables.release import SUBGROUP_GAPS, is_of_flow, is_possible
from bfi_flower.methods.tables.sums import (
    about_tables,
    of_main_model,
    summed_tables,
    with_fallbacks,
)
from bfi_flower.payload.blocks import PLAN, Key, Sum
from bfi_flower.payload.fields import FIT
from bfi_flower.payload.reasons import why_shut
from bfi_flower.result import Result
from bfi_flower.results.caution import Caution, Rank
from bfi_flower.results.plan import PlanTables
from bfi_flower.results.record import Record
from bfi_flower.study.model_rows import of_other_outcomes, rows_setting
from bfi_flower.study.plan_columns import required_columns, subgroup_columns
from bfi_flower.study.plan_tables import fallbacks
from bfi_flower.study.rounds import is_confirming
from bfi_flower.study.study import Study
from bfi_flower.study.views import TOP
from bfi_flower.text import counted, listing, some_sites

WITHHELD = "withheld this model, under its rules or since it could not be fitted there"
_IMPOSSIBLE = "impossible"
_WITH_NOISE = 'mode = "trustee" with noise = 1'


def conclude_sums(
    manifest: Manifest, sums: Sequence[Sum], attendance: Attendance, method: str | None
) -> Result:
    record = _model(manifest, TOP, sums, attendance, method)
    if not manifest.study.is_plan:
        return Result(record)
    sums = [_without_impossible_tables(each) for each in sums]
    models, withheld = {}, {}
    for name in manifest.study.further:
        inherits = name in manifest.study.models and manifest.study.models[name].method is None
        try:
            models[name] = _model(manifest, name, sums, attendance, method if inherits else None)
        except BFIError as error:
            sent = any((name, FIT) in each.share for each in sums)
            withheld[name] = str(error).splitlines()[0] if sent else _why(sums, (name, FIT))
    if is_confirming(manifest.study):
        # the first round has told of the plan
        return Result(replace(record, models=models, withheld=withheld))
    cautions = [*record.cautions, *about_models(record, models, withheld)]
    sums, replaced = with_fallbacks(manifest.study, sums)
    cautions += _about_subgroups(manifest, sums, record.n) + _about_tables(manifest, sums)
    plan = summed_tables(manifest.study, sums, record.senders, replaced)
    cautions += about_tables(manifest.study, plan, replaced)
    cautions += _about_shared_gaps(manifest.study, plan)
    cautions += about_life_table(replace(record, plan=plan), sums)
    return Result(replace(record, cautions=cautions, plan=plan, models=models, withheld=withheld))


def _without_impossible_tables(found: Sum) -> Sum:
    bad = [key for key, x in found.share.items() if key[0] == PLAN and not is_possible(x)]
    share = {key: x for key, x in found.share.items() if key not in bad}
    return Sum(found.sites, share, {**found.shut, **dict.fromkeys(bad, _IMPOSSIBLE)})


def _model(
    manifest: Manifest, name: str, sums: Sequence[Sum], attendance: Attendance, method: str | None
) -> Record:
    study, left_out = manifest.models[name], dict(attendance.left_out)
    usable = [each for each in sums if (name, FIT) in each.share]
    for each in sums:
        if (name, FIT) not in each.share:
            code = each.shut.get((name, FIT))
            reason = f"the trustee kept its sum shut, as {why_shut(code)}" if code else WITHHELD
            left_out |= dict.fromkeys(each.sites, reason)
    attendance = replace(attendance, left_out=left_out)
    attendance.require(study, sum(len(each.sites) for each in usable))
    return concluded(study, _evidence(manifest, name, usable), attendance, method)


def _evidence(manifest: Manifest, name: str, sums: Sequence[Sum]) -> Evidence:
    study = manifest.models[name]
    numbers = [manifest.numbers_in(each.share, name) or {} for each in sums]
    evidence = evidence_of(study, [each.sites for each in sums], numbers)
    evidence.shut = {
        block: code for each in sums for (part, block), code in each.shut.items() if part == name
    }
    return evidence


def _why(sums: Sequence[Sum], key: Key) -> str:
    """Why a block is missing from some of the sums."""
    lacking = [each for each in sums if key not in each.share]
    if code := next((each.shut[key] for each in lacking if key in each.shut), None):
        if code == _IMPOSSIBLE:
            return "A site sent impossible counts for it."
        return f"The trustee kept it shut, as {why_shut(code)}."
    if any(len(each.sites) > 1 for each in lacking):
        return 'A site withheld it, which keeps a masked sum shut. Use mode = "trustee".'
    who = some_sites([each.sites[0] for each in lacking])
    return f'It was withheld at {who}. With mode = "trustee" the rules apply to the sum instead.'


def about_models(
    main: Record, models: Mapping[str, Record], withheld: Mapping[str, str]
) -> list[Caution]:
    texts = [
        f"The model {name!r} has no result. {why}{_remedy_for_gaps(main.study, name)}"
        for name, why in withheld.items()
    ]
    if unlike := [name for name, each in models.items() if each.included != main.included]:
        texts.append(
            f"Other sites stand in {listing(map(repr, unlike))} than in the main model, as some "
            "withheld a part. Compare these models with care."
        )
    cautions = [Caution(Rank.DOUBTFUL, text) for text in texts]
    said, further = {each.text for each in main.cautions}, dict[Caution, list[str]]()
    for name, record in models.items():
        untold = [Rank.LEFT_OUT, Rank.NOTE]
        if name in main.study.subgroup_models:  # it follows the main model, which has that advice
            untold.append(Rank.MODEL)
        for caution in record.cautions:
            if caution.text not in said and caution.rank not in untold:
                further.setdefault(caution, []).append(repr(name))
    return cautions + [Caution(c.rank, f"In {listing(n)}: {c.text}") for c, n in further.items()]


def _remedy_for_gaps(study: Study, name: str) -> str:
    """A model on rows of its own is mostly withheld for the few patients by whom those differ."""
    if rows_setting(study, name) == "shared":
        return ""
    if not (column := study.subgroup_models.get(name)):
        return ' If it differs from another model by a few gaps, give it rows = "shared".'
    remedy = f" If a few patients lack {column}, list its levels under [include]."
    return remedy if study.privacy.noise else f"{remedy} If many do, use {_WITH_NOISE}."


def _about_shared_gaps(study: Study, plan: PlanTables) -> Iterator[Caution]:
    """Tell where another model's outcome costs the main model patients, unless by choice."""
    shared = (x for x in of_other_outcomes(study) if rows_setting(study, x) == "shared")
    outcomes = {study.further[name].model.outcome for name in shared} - {*study.model.columns}
    gaps = plan.incomplete_by_column or {}
    if lost := [f"{name} ({count:,})" for name, count in gaps.items() if name in outcomes]:
        is_bound = study.impute or study.model.is_start_stop
        remedy = "a study for each outcome" if is_bound else _WITH_NOISE
        yield Caution(
            Rank.DOUBTFUL,
            "The main model leaves out the patients who lack another model's outcome: "
            f"{listing(lost, 20)}. To keep them, use {remedy}.",
        )


def with_models(
    main: Record, found: Record, models: Mapping[str, Record], withheld: Mapping[str, str]
) -> Record:
    """Replace the further models that `found` had, and so the warnings about them."""
    stale = about_models(replace(found, cautions=[]), found.models, found.withheld)
    main = replace(main, cautions=[each for each in main.cautions if each not in stale])
    cautions = main.cautions + about_models(main, models, withheld)
    return replace(main, models=models, withheld=withheld, cautions=cautions)


def _about_subgroups(manifest: Manifest, sums: Sequence[Sum], analysed: int) -> list[Caution]:
    """The flow counts those who lack a column of the main model. This counts a subgroup's."""
    key, asked, cautions = (PLAN, SUBGROUP_GAPS), of_main_model(sums), []
    sent = [each.share[key]["by column"] for each in asked if key in each.share]
    for k, column in enumerate(subgroup_columns(manifest.study)):
        lacking = round(sum(counts[k] for counts in sent))
        if lacking and column not in manifest.study.filled:
            sets = manifest.row_sets.items()
            names = [
                repr(x) for x, rows in sets if column in required_columns(manifest.study, rows)
            ]
            text = (
                f"{'At least ' if len(sent) < len(asked) else ''}{lacking:,} of "
                f"{counted(analysed, 'patient')} lack {column}, and so cannot be in the model "
                f"{listing(names)}. That can bias it, unless they are missing at random."
            )
            cautions.append(Caution(Rank.DOUBTFUL, text))
    return cautions


def _about_tables(manifest: Manifest, sums: Sequence[Sum]) -> list[Caution]:
    by_cause: dict[tuple[bool, str], list[str]] = {}
    for block in manifest.of_part(PLAN):
        if block.name in fallbacks(manifest.study):
            continue
        asked = of_main_model(sums) if is_of_flow(block.name) else sums
        sent = [block.key in each.share for each in asked]
        if not all(sent):
            partly = any(sent) and not is_of_flow(block.name)
            by_cause.setdefault((partly, _why(asked, block.key)), []).append(block.name)
    return [
        Caution(
            Rank.DOUBTFUL, f"{'Incomplete' if partly else 'Not given'}: {'; '.join(names)}. {why}"
        )
        for (partly, why), names in by_cause.items()
    ]
