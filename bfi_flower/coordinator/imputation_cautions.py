"""The warnings of an imputed result."""

from collections.abc import Iterator, Sequence

from bfi_flower.methods.imputed.tables import FROZEN, HELD_BACK, NOT_FILLED
from bfi_flower.payload.blocks import PLAN, Sum
from bfi_flower.results.caution import Caution, Rank
from bfi_flower.results.record import Record
from bfi_flower.study.imputation_models import FLAT, imputation_models, left_out_of_imputation
from bfi_flower.study.study import Study
from bfi_flower.text import counted, listing

_MOST_PRIOR = 0.005  # of a linear imputation model's curvature
_MANY_EVENTS = 0.25  # as a share of the patients
_NOT_CONFIRMED = (
    "`confirm` had no effect, since the imputation is the study's only follow-up. To see how near "
    "one round comes to the pooled fit, run the study without [impute]."
)
_NO_FOLLOW_UP = (
    "A follow-up study takes only the complete rows, so it cannot correct an imputed result. To "
    "see how near one round comes here, run the study with confirm in the place of [impute]."
)


def about_imputation(first: Record, second: Record, sums: Sequence[Sum]) -> Iterator[Caution]:
    """From the results of the two rounds, and what is open of the second."""
    if first.study.confirm:
        yield Caution(Rank.DOUBTFUL, _NOT_CONFIRMED)
    yield from _about_sites(sums)
    yield from _about_imputation_models(first)
    yield from _about_terms(first.study)
    yield from _about_hazards(second)
    if any(each.step and each.step.in_doubt for each in (second, *second.models.values())):
        yield Caution(Rank.NOTE, _NO_FOLLOW_UP)


def _about_sites(sums: Sequence[Sum]) -> Iterator[Caution]:
    flagged: dict[str, list[str]] = {HELD_BACK: [], FROZEN: []}
    for each in sums:
        for flag, sites in flagged.items():
            if count := round(each.share.get((PLAN, NOT_FILLED), {flag: [0]})[flag][0]):
                is_named = len(each.sites) == 1
                sites.append(each.sites[0] if is_named else counted(count, "site"))
    if sites := flagged[HELD_BACK]:
        text = (
            f"The incomplete patients of {listing(sites, 20)} are left out, since as a group "
            "they fail the site's rules. That can bias the result. With a trustee the rules "
            "apply to those of all sites together."
        )
        yield Caution(Rank.DOUBTFUL, text)
    if sites := flagged[FROZEN]:
        text = (
            f"At {listing(sites, 20)} a column was imputed only once, since its imputations "
            "would differ in too few patients. So the errors are somewhat too small. With a "
            "trustee that rule applies to all sites together."
        )
        yield Caution(Rank.DOUBTFUL, text)


def _about_imputation_models(first: Record) -> Iterator[Caution]:
    for name in imputation_models(first.study):
        fit = first.models[name]
        if FLAT * fit.study.model.family.dispersion(fit.posterior.theta) > _MOST_PRIOR * fit.n:
            text = (
                f"The values of {fit.study.model.outcome} are so large that the prior weakens "
                "their imputation. Give the column a scale near its sd under [columns]."
            )
            yield Caution(Rank.FAR_OFF, text)
        for caution in fit.cautions:
            if caution.rank == Rank.FAR_OFF:
                yield Caution(Rank.DOUBTFUL, f"In the {name}: {caution.text}")


def _about_terms(study: Study) -> Iterator[Caution]:
    if bent := _not_linear(study):
        text = (
            f"The imputation only approximates a bend or an interaction of {listing(bent)}, "
            "which therefore comes out somewhat too weak. Compare the complete cases."
        )
        yield Caution(Rank.NOTE, text)
    further = {name: study.further[name] for name in study.models}
    for name, columns in left_out_of_imputation(study, further).items():
        text = (
            f"The imputation does not use {listing(columns)}, which only the model {name!r} "
            "has. In that model it is adjusted less fully for the imputed columns."
        )
        yield Caution(Rank.NOTE, text)


def _about_hazards(record: Record) -> Iterator[Caution]:
    """The imputation models suit a hazard well only while events are few."""
    if record.study.model.times and record.events > _MANY_EVENTS * record.n:
        text = (
            "Many patients have the event, and the imputation only approximates a model of "
            f"hazards. So the effect of {listing(record.study.filled)} can come out up to about "
            "a tenth too weak."
        )
        yield Caution(Rank.NOTE, text)


def _not_linear(study: Study) -> list[str]:
    """The imputed columns that a model has in a spline, a power or an interaction."""
    formulas = (x.model.formula for x in (study, *map(study.further.__getitem__, study.models)))
    factors = (
        factor
        for formula in formulas
        for term in formula.terms
        for factor in term
        if len(term) > 1 or factor.kind in ("rcs", "power")
    )
    return list(dict.fromkeys(x.column for x in factors if x.column in study.filled))
