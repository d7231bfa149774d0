"""Which family, method, mode and errors go together.

A study that `recipe.py` has no recipe for is refused here, when it loads, with the nearest settings
that work. These checks stand apart from recipe.py so that loading a study imports no method.
"""

import numpy as np

from bfi_flower import limits
from bfi_flower.errors import StudyError
from bfi_flower.families.custom import Custom
from bfi_flower.families.gaussian import Gaussian
from bfi_flower.families.glm import CanonicalGLM
from bfi_flower.study.definition import Definition
from bfi_flower.study.exact_fits import is_mixed_linear
from bfi_flower.study.varying_terms import LEVEL_TERMS
from bfi_flower.text import listing


def check_combination(study: Definition) -> None:
    _check_errors(study)
    if study.random.any():
        _check_random(study)
        _check_random_mode(study)
    if study.method == "refined":
        _check_refined(study)


def _check_refined(study: Definition) -> None:
    family, use_bfi = study.model.family, 'Use method = "bfi"'
    is_linear = isinstance(family, Gaussian)
    if isinstance(family, Custom):
        raise StudyError(f'method = "refined" does not cover the {study.family} family. {use_bfi}.')
    if study.is_follow_up:  # its sums are exact under either method
        return
    if not (is_linear or isinstance(family, CanonicalGLM) or study.has_trustee):
        raise StudyError(
            f'method = "refined" does not cover the {study.family} family in this mode. Use '
            'mode = "trustee", or method = "bfi".'
        )
    if study.pairwise and not is_linear:
        raise StudyError(
            f"A refined {study.family} fit needs each site's own moments, which masked mode "
            f'hides. Use mode = "trustee" or "sealed", or method = "bfi".'
        )
    if study.pairwise and study.own.any():
        raise StudyError(
            "An exact fit with per-site terms cannot be had from one masked sum, since a site "
            'would need the pooled variance first. Use mode = "trustee" or "sealed", or '
            "groups of sites."
        )
    if not is_linear and len(study.terms) > limits.MAX_REFINED_TERMS:
        raise StudyError(
            f"Refining takes at most {limits.MAX_REFINED_TERMS} terms. {use_bfi}, or drop some."
        )


def _check_errors(study: Definition) -> None:
    if study.errors == "model":
        return
    if study.model.r_bfi or isinstance(study.model.family, Custom):
        raise StudyError(f'errors = "{study.errors}" needs a built-in family, without "r-bfi".')
    if study.errors == "cluster" and study.hides_sites:
        raise StudyError(
            "Errors clustered by site need each site's own numbers, which this mode hides. Use "
            'errors = "robust", Intercept = "random" in trustee mode, or mode = "sealed".'
        )
    if study.errors == "cluster" and study.own.any():
        raise StudyError(
            f"Errors cannot be clustered by site while {_names(study, study.own)} varies by site. "
            'Use errors = "robust", or remove errors and make it "random".'
        )
    if study.is_exact and study.own[-1]:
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
    if (study.random != study.model.level).any():
        raise StudyError(
            'In trustee mode only the Intercept, or the whole log_rate, can be "random". Let the '
            'other terms vary by "site", or use mode = "sealed".'
        )
    if is_mixed_linear(study) and study.varies_by[-1]:
        raise StudyError(
            "In trustee mode a linear model with a random intercept needs one variance for all "
            'sites. Take the variance out of [heterogeneity], or use mode = "sealed".'
        )
    if (~study.own).sum() > limits.MAX_RANDOM_TERMS:
        raise StudyError(
            f"In trustee mode a model with a random intercept can have "
            f'{limits.MAX_RANDOM_TERMS} terms. Drop some, or use mode = "sealed".'
        )


def _names(study: Definition, chosen: np.ndarray) -> str:
    return listing(np.array(study.terms)[chosen])
