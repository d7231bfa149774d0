"""Which terms of a model can vary between sites, and which of them is its level."""

from collections.abc import Sequence

from bfi_flower.errors import StudyError
from bfi_flower.families.cox import Cox
from bfi_flower.study.definition import RANDOM, Definition

LEVEL_TERMS = ("Intercept", "log_rate")  # what shifts the outcome of all of a site's patients


def level_position(terms: Sequence[str]) -> int | None:
    return next((j for j, term in enumerate(terms) if term in LEVEL_TERMS), None)


def check_varying_terms(study: Definition) -> None:
    """Raise StudyError if [heterogeneity] names terms that the family cannot let vary so.

    Call it before anything else reads how the study's terms vary between sites.
    """
    _check_survival_intercept(study)
    _check_together(study)


def _check_survival_intercept(study: Definition) -> None:
    family = study.model.family
    if study.heterogeneity.get("Intercept") != RANDOM or "Intercept" in study.terms:
        return
    if isinstance(family, Cox):
        raise StudyError(
            "A Cox model has no intercept: each site has a baseline hazard of its own already. "
            'Remove the line, or use family = "weibull" with log_rate = "random".'
        )
    if "log_rate" in study.model.term_groups:
        raise StudyError(f'The {family.name} family has no Intercept. Use log_rate = "random".')


def _check_together(study: Definition) -> None:
    """An ordinal model's cuts must stay in order at each site, so none can vary by itself."""
    model, name = study.model, study.model.family.together
    if not name:
        return
    remedy = f'Under [heterogeneity] write {name} = "site", or a site attribute that groups them.'
    if "Intercept" in study.heterogeneity and "Intercept" not in study.terms:
        raise StudyError(f"The {study.family} family has its {name}s for an Intercept. {remedy}")
    further = slice(len(model.design.names), None)
    if study.random[further].any():
        raise StudyError(f"The {name}s of the {study.family} family cannot be random. {remedy}")
    if set(study.varies_by[further]) != {study.heterogeneity.get(name)}:
        raise StudyError(f"The {name}s can vary between sites only all together. {remedy}")
