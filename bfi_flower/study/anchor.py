"""[anchor]: the public coefficients at which the sites of a follow-up study evaluate a model."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from bfi_flower.errors import StudyError
from bfi_flower.families.custom import Custom
from bfi_flower.families.negative_binomial import NegativeBinomial
from bfi_flower.families.poisson import Poisson
from bfi_flower.inference.layout import PER_SITE
from bfi_flower.models.lazy_matrix import Matrix
from bfi_flower.models.linalg import Array
from bfi_flower.models.solver import Likelihood
from bfi_flower.study.definition import Definition
from bfi_flower.study.design import Values
from bfi_flower.study.exact_fits import is_least_squares
from bfi_flower.study.formula import Factor
from bfi_flower.study.model import Model
from bfi_flower.study.once import once_per_study
from bfi_flower.text import listing, suggest


@once_per_study
def propensity_model(study: Definition) -> Model | None:
    """The model of who is treated; in a trial it has no covariates. None without [treatment].

    Its columns are read with those of the study's formula.
    """
    if study.treatment is None:
        return None
    formula = study.treatment.propensity or f"`{study.treatment.column}` ~ 1"
    try:
        return Definition(
            name=study.name,
            family="binomial",
            formula=formula,
            columns=study.columns,
            include=study.include,
        ).model
    except StudyError as error:
        raise StudyError(f"[treatment]: {error}") from None


def anchor_at(study: Definition, site: str, anchor: Mapping[str, float] | None = None) -> Array:
    """The anchor in the order of a site's terms. Its per-site terms are left at zero.

    A per-group term is `term@group`, or else `term` itself, which then serves every such group.
    `anchor` stands in the place of the study's own.
    """
    theta, anchor = np.zeros(len(study.terms)), anchor or study.anchor
    for j, (term, by) in enumerate(zip(study.terms, study.varies_by, strict=True)):
        if by == PER_SITE:
            continue
        name = term if by is None else f"{term}@{study.attribute(site, by)}"
        if name not in anchor and term not in anchor:
            raise StudyError(f"[anchor] lacks {name!r}, which site {site!r} needs. Add it.")
        theta[j] = anchor[name if name in anchor else term]
    return theta


def counted_likelihood(study: Definition, values: Values, X: Matrix) -> Likelihood:
    """Returns the likelihood with which a site's rows count, even if they are only one.

    Rows that a linear model fits perfectly have no variance of their own. Under a trustee they
    count as they do in a first study's polynomial. Elsewhere they raise FitError.
    """
    if study.own[-1] and not study.has_trustee:
        return study.model.likelihood(values, X)
    return bounded_likelihood(study, values, X)


def bounded_likelihood(study: Definition, values: Values, X: Matrix) -> Likelihood:
    """Returns the likelihood of any rows, with a bound on a variance of the site's own."""
    family, rows = study.model.family, study.model.observations(values, X)
    if study.own[-1]:  # one or two rows could fit a variance of their own perfectly
        return family.bounded(rows, study.combined_prior, study.own)[0]
    return family.likelihood(rows)


def anchor_digest_part(study: Definition) -> dict[str, Any] | None:
    """What shapes a site's sums in a follow-up, but in a first study only the combining."""
    return _shaping(study) if study.is_follow_up else None


def confirm_digest_part(study: Definition, further: Iterable[Definition]) -> list[Any] | None:
    """The number of follow-ups that an approval covers, and what shapes their sums."""
    return [study.follow_ups, *map(_shaping, [study, *further])] if study.follow_ups else None


def _shaping(study: Definition) -> dict[str, Any] | None:
    if not any(study.varies_by):
        return None
    return {
        "varies_by": study.varies_by,
        "own_prior": study.combined_prior[np.ix_(study.own, study.own)].tolist(),
        "groups": {
            site: [entry.get(by) for by in study.groupings]
            for site, entry in study.sites.items()
            if study.groupings and not study.has_trustee
        },
    }


def is_exact_from_any_anchor(study: Definition) -> bool:
    """Whether a follow-up's estimate and errors do not depend on its anchor."""
    return is_least_squares(study) and study.errors != "robust"


def why_no_follow_up(study: Definition) -> str | None:
    """Why a first study's model cannot be evaluated at its own result, if it cannot."""
    if isinstance(study.model.family, Custom):
        return "a follow-up needs a built-in family"
    if study.model.r_bfi:
        return 'a follow-up does not take variance = "r-bfi"'
    if study.random.any():
        return "a follow-up has no random terms"
    return "a follow-up needs a shared term" if study.own.all() else None


def check_anchor(study: Definition) -> None:
    if study.confirm and study.is_follow_up:
        raise StudyError("confirm is for a study without [anchor] or [treatment]. Remove it.")
    if study.confirm and not study.impute and (why := why_no_follow_up(study)):
        raise StudyError(
            f"This model cannot be confirmed, as {why}. Remove confirm, or change the model."
        )
    if not study.is_follow_up:
        if study.apparent is not None:
            raise StudyError("apparent is for a study with an [anchor]. Remove it.")
        return
    _check_settings(study)
    if study.treatment:
        _check_treatment(study)
    else:
        _check_names(study, study.model, study.varies_by)
        placed = [
            x for x, entry in study.sites.items() if all(by in entry for by in study.groupings)
        ]
        for site in placed if study.groupings else [""]:
            further = anchor_at(study, site)[len(study.model.design.names) :]
            if not study.own[-1] and (fault := study.model.family.fault(further)):
                raise StudyError(f"In [anchor] {fault}. Give them in rising order.")


def _check_settings(study: Definition) -> None:
    if isinstance(study.model.family, Custom):
        raise StudyError("A follow-up study needs a built-in family. Set one, or remove [anchor].")
    if study.model.r_bfi:
        raise StudyError(
            'A follow-up study takes the error variance as log_sigma2. Remove variance = "r-bfi".'
        )
    if study.random.any():
        raise StudyError(
            'A follow-up study has no random terms. Write "site" for them under [heterogeneity], '
            "so that each site fits its own, or remove the line."
        )
    if study.own.all():
        raise StudyError("A follow-up study needs a shared term. Shorten [heterogeneity].")
    for key in ("descriptives", "site_covariates"):
        if getattr(study, key):
            raise StudyError(f"{key} belongs in the first study. Remove it from the follow-up.")


def _check_names(study: Definition, model: Model, varies_by: tuple[str | None, ...]) -> None:
    varying = dict(zip(model.terms, varies_by, strict=True))
    given = set()
    for name in study.anchor:
        grouped = (term for term, by in varying.items() if by and name.startswith(f"{term}@"))
        term = name if name in varying else next(grouped, None)
        if term is None:
            raise StudyError(f"[anchor] names {name!r}, which is no term. {_hint(name, model)}")
        if varying[term] == PER_SITE:
            raise StudyError(
                f"[anchor] has {name!r}, but each site fits its own {term}. Remove it from "
                "[anchor], or from [heterogeneity] to hold all sites to one value."
            )
        given.add(term)
    if missing := [term for term, by in varying.items() if by != PER_SITE and term not in given]:
        variance = " log_sigma2 is the log of the residual variance; a rough value will do."
        raise StudyError(
            f"[anchor] lacks {listing(missing, 12)}. Give each term its coefficient, for the "
            "columns as [columns] centres and scales them, or 0 to leave it out of the model."
            + (variance if "log_sigma2" in missing else "")
        )


def _hint(name: str, model: Model) -> str:
    parts = zip(model.terms, model.term_groups, strict=True)
    if terms := [f'"{term}"' for term, group in parts if group == name]:
        return f"Write one line for each of {listing(terms, 12)}, with the quotes."
    return suggest(name, model.terms)


def _check_treatment(study: Definition) -> None:
    treatment, model, propensity = study.treatment, study.model, propensity_model(study)
    assert treatment and propensity
    model.family.check_treatment()
    if isinstance(model.family, NegativeBinomial):
        raise StudyError(
            f'[treatment] does not cover the {study.family} family. Use family = "poisson", whose '
            "errors there are robust to overdispersion."
        )
    if model.formula.crossed != ((Factor(treatment.column),),) or not model.formula.intercept:
        outcome = study.formula.partition("~")[0].strip()
        raise StudyError(
            f'With [treatment] the formula is "{outcome} ~ {treatment.column}". The weights adjust '
            "for covariates, so put those in propensity."
        )
    if model.formula.offsets and not isinstance(model.family, Poisson):
        raise StudyError("With [treatment] only a count takes an offset. Remove it.")
    if study.heterogeneity:
        raise StudyError("[treatment] gives one effect over all sites. Remove [heterogeneity].")
    if propensity.outcome != treatment.column:
        raise StudyError(f'The propensity formula must begin with "{treatment.column} ~".')
    outcomes = {factor.column for factor in model.formula.outcome}
    if late := sorted(outcomes.intersection(propensity.formula.covariates)):
        raise StudyError(f"The propensity formula holds the outcome {late[0]!r}. Remove it.")
    if treatment.propensity is None:
        if study.anchor:
            raise StudyError("A trial's known probability needs no [anchor]. Remove one of them.")
    elif not study.anchor:
        raise StudyError(
            "[treatment] needs the coefficients of its propensity model as [anchor]. Fit that "
            "model in a first study, and run: bfi-flower follow-up RESULT --study STUDY --out FILE"
        )
    else:
        _check_names(study, propensity, (None,) * len(propensity.terms))
