"""Which errors and random effects go with which mode, method and family."""

from collections.abc import Sequence

import numpy as np

from bfi_flower.errors import StudyError
from bfi_flower.families.cox import Cox
from bfi_flower.families.custom import Custom
from bfi_flower.families.gaussian import Gaussian
from bfi_flower.study.definition import RANDOM, Definition
from bfi_flower.text import listing

LEVEL_TERMS = ("Intercept", "log_rate")  # what shifts the outcome of all of a site's patients


def level_position(terms: Sequence[str]) -> int | None:
    return next((j for j, term in enumerate(terms) if term in LEVEL_TERMS), None)


def check_uncertainty(study: Definition) -> None:
    """Raise StudyError if the errors or random effects do not suit the rest of the study.

    Call it before anything else reads how the study's terms vary between sites.
    """
    _check_survival_intercept(study)
    _check_together(study)
    _check_errors(study)
    if study.random.any():
        _check_random(study)
        _check_random_mode(study)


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


def _check_errors(study: Definition) -> None:
    if study.errors == "model":
        return
    if study.model.r_bfi or isinstance(study.model.family, Custom):
        raise StudyError(f'errors = "{study.errors}" needs a built-in family, without "r-bfi".')
    if study.errors == "cluster" and study.masked:
        raise StudyError(
            "Errors clustered by site need each site's own numbers, which this mode hides. Use "
            'errors = "robust", Intercept = "random" in trustee mode, or mode = "sealed".'
        )
    if study.errors == "cluster" and study.own.any():
        raise StudyError(
            f"Errors cannot be clustered by site while {_names(study, study.own)} varies by site. "
            'Use errors = "robust", or remove errors and make it "random".'
        )
    exact = (
        isinstance(study.model.family, Gaussian)
        and study.method == "refined"
        and not study.is_follow_up
    )
    if exact and study.has_trustee and study.own[-1]:
        raise StudyError(
            "Robust errors of an exact linear fit cannot be had from a sum while the variance is "
            'per site. Share the variance, which robust errors allow for, or use mode = "sealed".'
        )


def _check_random(study: Definition) -> None:
    if study.errors != "model":
        raise StudyError(
            f'Random effects do not go with errors = "{study.errors}". Remove them, or set '
            'errors = "model". To allow for both the sites and a wrong variance, use '
            'errors = "cluster" alone.'
        )
    if study.model.r_bfi:
        raise StudyError('Random effects do not go with variance = "r-bfi". Remove that setting.')
    if isinstance(study.model.family, Gaussian) and study.random[-1]:
        raise StudyError(f'The error variance cannot be random. Use {study.terms[-1]} = "site".')


def _check_random_mode(study: Definition) -> None:
    if study.pairwise:
        raise StudyError(
            'Random effects cannot be had from a masked sum. Use mode = "sealed", or for a random '
            'intercept mode = "trustee" with method = "refined".'
        )
    if not study.has_trustee:
        if (study.random & np.equal(study.model.term_groups, "log_rate")).sum() > 1:
            raise StudyError(
                'A random log_rate that shifts all pieces alike needs mode = "trustee". Use '
                'that, or another family, or log_rate = "site".'
            )
        return
    slopes = study.random & ~np.isin(study.model.term_groups, LEVEL_TERMS)
    if slopes.any():
        raise StudyError(
            f"In trustee mode only Intercept or log_rate can be random, not "
            f'{_names(study, slopes)}. Use mode = "sealed", or share it.'
        )
    if study.method != "refined":
        raise StudyError('A random effect in trustee mode needs method = "refined". Set it.')


def _names(study: Definition, chosen: np.ndarray) -> str:
    return listing(np.array(study.terms)[chosen])
