"""Checks that a study's sections fit together, when it is loaded and before any site works."""

from collections import Counter

import numpy as np

from bfi_flower import limits
from bfi_flower.errors import StudyError
from bfi_flower.families.gaussian import Gaussian
from bfi_flower.study.definition import Definition
from bfi_flower.study.sections import Trustee
from bfi_flower.text import listing, suggest

MIN_MASKED_SITES = 3


def check_study(study: Definition) -> None:
    _check_sites(study)
    _check_priors(study)
    _check_heterogeneity(study)
    if study.hides_sites:
        _check_masked(study)
    if not study.has_trustee and study.trustee != Trustee():
        raise StudyError(
            '[trustee] needs mode = "trustee" under [privacy]. Add it, or remove both.'
        )


def check_site_name(name: object) -> None:
    usable = (
        isinstance(name, str) and name.strip() and name == name.encode(errors="replace").decode()
    )
    if not usable or len(str(name).encode()) > limits.MAX_SITE_NAME_BYTES:
        raise StudyError(
            f"{str(name)[:40]!r} cannot name a site. Use text of 1 to "
            f"{limits.MAX_SITE_NAME_BYTES} bytes."
        )


def _check_sites(study: Definition) -> None:
    for site in study.sites:
        check_site_name(site)
    keys = [
        study.coordinator.key,
        study.trustee.key,
        *(entry.get("key") for entry in study.sites.values()),
    ]
    if any(key and "SECRET" in key.partition(":")[0] for key in keys):
        raise StudyError(
            "The study holds a private key. Put the line of the .pub file there, and make a new "
            "key if this study has been shared."
        )


def _check_priors(study: Definition) -> None:
    if study.model.r_bfi and not isinstance(study.model.family, Gaussian):
        raise StudyError('variance = "r-bfi" is for the gaussian family only. Remove it.')
    for site in study.prior.site_precision:
        if study.sites and site not in study.sites:
            raise StudyError(
                f"site_precision names {site!r}, which is no site. {suggest(site, study.sites)}"
            )
        study.site_prior(site)
    by = np.array([by or "" for by in study.varies_by])
    if study.combined_prior[by[:, None] != by].any():
        raise StudyError(
            "The combined prior ties together terms that vary differently across sites, which "
            "the closed forms do not allow. Set a combined_precision with zeros between them."
        )


def _check_heterogeneity(study: Definition) -> None:
    if {"key", ""} & {*study.heterogeneity.values(), *study.site_covariates}:
        raise StudyError('A term varies by "site", or by a site attribute other than "key".')
    if study.site_covariates and (study.hides_sites or not study.own.any()):
        raise StudyError(
            "site_covariates draws a line through per-site terms. It needs sealed mode and, "
            'under [heterogeneity], a line such as Intercept = "site".'
        )
    for name in study.site_covariates:
        for site, entry in study.sites.items():
            if name in entry:
                study.number(site, name)
    if any("key" in entry for entry in study.sites.values()):  # a roster, not a simulation's
        for name in (*study.groupings, *study.site_covariates):
            for site in study.sites:
                study.attribute(site, name)


def _check_masked(study: Definition) -> None:
    if study.own.all():
        raise StudyError(
            f"In {study.privacy.mode} mode some term must be shared. Shorten [heterogeneity]."
        )
    if study.pairwise and len(study.sites) > limits.MAX_MASKED_SITES:
        raise StudyError(
            f'Masked mode takes at most {limits.MAX_MASKED_SITES:,} sites. Use mode = "trustee".'
        )
    if not any("key" in entry for entry in study.sites.values()):
        return
    cells = Counter(
        tuple(study.attribute(site, by) for by in study.groupings) for site in study.sites
    )
    for cell, count in cells.items():
        if count < MIN_MASKED_SITES:
            where = f"the group {listing(cell)}" if cell else "the roster"
            raise StudyError(
                f"{study.privacy.mode.capitalize()} mode needs at least {MIN_MASKED_SITES} sites "
                f"in each sum, but {where} has {count}. "
                'Add sites, merge groups, or use mode = "sealed".'
            )
