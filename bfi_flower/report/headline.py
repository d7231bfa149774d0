"""A result in one line."""

from bfi_flower.recipe import channel_of
from bfi_flower.results.record import CLOSED_FORMS, Record
from bfi_flower.study.exact_fits import is_mixed_linear
from bfi_flower.text import counted


def headline(record: Record) -> str:
    study = record.study
    facts = [
        study.family,
        _method(record),
        counted(record.site_count, "site"),
        record.n and counted(record.n, "patient" if study.id else "row"),
        record.event_count and counted(record.event_count, "event"),
        record.imputation and counted(record.imputation.m, "imputation"),
        channel_of(study).in_headline,
    ]
    return ", ".join(str(fact) for fact in facts if fact)


def _method(record: Record) -> str:
    if record.study.treatment:
        return "weighted treatment effect"
    if record.follow_up and (confirmation := record.confirmation):
        outcome = "confirmed in" if confirmation.converged else "not converged after"
        return f"{outcome} {confirmation.rounds} rounds"
    if record.follow_up:
        return "follow-up at an anchor"
    if is_mixed_linear(record.study) and not record.ladder:
        return "exact REML"
    fell_back = record.ladder and record.ladder.degree == CLOSED_FORMS
    return "refined" if record.method == "refined" and not fell_back else "BFI closed forms"
