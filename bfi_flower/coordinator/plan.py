"""From what is open to the result: the main model, the further ones, and a plan's tables."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from bfi_flower.channels.manifest import Manifest
from bfi_flower.coordinator.combine import Attendance, concluded
from bfi_flower.coordinator.evidence import evidence_of
from bfi_flower.errors import BFIError
from bfi_flower.methods.evidence import Evidence
from bfi_flower.methods.tables.estimate import about_life_table, summed_life_table
from bfi_flower.methods.tables.release import (
    ELIGIBILITY,
    GAPS,
    SUBGROUP_GAPS,
    is_possible,
    table_block,
)
from bfi_flower.payload.blocks import PLAN, Key, Sum
from bfi_flower.payload.fields import FIT
from bfi_flower.payload.reasons import why_shut
from bfi_flower.result import Result
from bfi_flower.results.caution import Caution, Rank
from bfi_flower.results.plan import PlanTables, Summed
from bfi_flower.results.record import Record
from bfi_flower.study.plan_columns import arms, required_columns, subgroup_columns
from bfi_flower.study.rounds import RoundStudy
from bfi_flower.study.views import TOP
from bfi_flower.text import counted, listing, some_sites

WITHHELD = "withheld this model, under its rules or since it could not be fitted there"
_IMPOSSIBLE = "impossible"


def conclude_sums(
    manifest: Manifest, sums: Sequence[Sum], attendance: Attendance, method: str | None
) -> Result:
    record = _model(manifest, TOP, sums, attendance, method)
    if not manifest.study.is_plan:
        return Result(record)
    sums = [_without_impossible_tables(each) for each in sums]
    models, withheld = {}, {}
    for name in manifest.study.further:
        inherits = manifest.study.models[name].method is None
        try:
            models[name] = _model(manifest, name, sums, attendance, method if inherits else None)
        except BFIError as error:
            sent = any((name, FIT) in each.share for each in sums)
            withheld[name] = str(error).splitlines()[0] if sent else _why(sums, (name, FIT))
    if isinstance(manifest.study, RoundStudy):  # the first round has told of the plan
        return Result(replace(record, models=models, withheld=withheld))
    cautions = [*record.cautions, *about_models(record, models, withheld)]
    cautions += _about_subgroups(manifest, sums, record.n) + _about_tables(manifest, sums)
    plan = _tables(manifest, sums, record.senders)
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
        if not any(each is other for other in usable):
            code = each.shut.get((name, FIT))
            reason = f"the trustee kept its sum shut, as {why_shut(code)}" if code else WITHHELD
            left_out |= dict.fromkeys(each.sites, reason)
    attendance = replace(attendance, left_out=left_out)
    count = sum(len(each.sites) for each in usable)
    if not (study.has_trustee and count):  # the trustee has seen to min_sites
        attendance.require(study, count)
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
    texts = [f"The model {name!r} has no result. {why}" for name, why in withheld.items()]
    if unlike := [name for name, each in models.items() if each.included != main.included]:
        texts.append(
            f"Other sites stand in {listing(map(repr, unlike))} than in the main model, as some "
            "withheld a part. Compare these models with care."
        )
    cautions = [Caution(Rank.DOUBTFUL, text) for text in texts]
    said, further = {each.text for each in main.cautions}, dict[Caution, list[str]]()
    for name, record in models.items():
        for caution in record.cautions:
            if caution.text not in said and caution.rank not in (Rank.LEFT_OUT, Rank.NOTE):
                further.setdefault(caution, []).append(repr(name))
    return cautions + [Caution(c.rank, f"In {listing(n)}: {c.text}") for c, n in further.items()]


def _about_subgroups(manifest: Manifest, sums: Sequence[Sum], analysed: int) -> list[Caution]:
    """The flow counts those who lack a column of the main model. This counts a subgroup's."""
    key, asked, cautions = (PLAN, SUBGROUP_GAPS), _of_flow(sums), []
    sent = [each.share[key]["by column"] for each in asked if key in each.share]
    for k, column in enumerate(subgroup_columns(manifest.study)):
        if lacking := round(sum(counts[k] for counts in sent)):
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
        asked = _of_flow(sums) if block.name in (ELIGIBILITY, GAPS) else sums
        sent = [block.key in each.share for each in asked]
        if not all(sent):
            partly = any(sent) and block.name not in (ELIGIBILITY, GAPS)
            by_cause.setdefault((partly, _why(asked, block.key)), []).append(block.name)
    return [
        Caution(
            Rank.DOUBTFUL, f"{'Incomplete' if partly else 'Not given'}: {'; '.join(names)}. {why}"
        )
        for (partly, why), names in by_cause.items()
    ]


def _of_flow(sums: Sequence[Sum]) -> list[Sum]:
    return [each for each in sums if (TOP, FIT) in each.share]


def _tables(manifest: Manifest, sums: Sequence[Sum], with_rows: int | None) -> PlanTables:
    """`with_rows` counts the sites that have any, where others answered for the flow alone."""
    study, groups = manifest.study, len(arms(manifest.study)) + 1

    def summed(block: str) -> dict[str, np.ndarray]:
        sent = [each.share[PLAN, block] for each in sums if (PLAN, block) in each.share]
        return {name: np.sum([x[name] for x in sent], axis=0) for name in sent[0]} if sent else {}

    def whole(block: str) -> dict[str, np.ndarray]:
        return summed(block) if all((PLAN, block) in x.share for x in _of_flow(sums)) else {}

    def table(block: str, rows: int) -> Summed | None:
        """`rows` is the number of kinds of sum; a table of counts has the groups first already."""
        found = summed(block)
        if not found:
            return None
        numbers = found.get("sums", found.get("counts", np.empty(0)))
        numbers = numbers.reshape(rows, groups, -1).swapaxes(0, 1).reshape(groups, -1)
        sites = round(found[f"sites of {block}"][0])
        return Summed(min(sites, with_rows or sites), numbers)

    columns = {}
    for name in study.describe.columns:
        has_levels = name in study.columns and study.columns[name].levels
        if column := table(table_block(name), 1 if has_levels else 4):
            columns[name] = column
    tables = PlanTables(columns=columns, life=summed_life_table(study, sums, with_rows))
    if gaps := whole(GAPS):
        counts = zip(required_columns(study), gaps["by column"].tolist(), strict=True)
        by_column = {name: round(count) for name, count in counts if count}
        incomplete = round(gaps["incomplete"][0])
        tables = replace(tables, incomplete=incomplete, incomplete_by_column=by_column)
    if eligibility := whole(ELIGIBILITY):
        tables = replace(tables, ineligible=round(eligibility["ineligible"][0]))
    return tables
