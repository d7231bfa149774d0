"""A refined fit in trustee mode: what the trustee works out, and what the coordinator makes of it.

The trustee has the sums of the sites' parabolas, and chooses one of three ways:

- It picks a start, at which the polynomial's gradient and Hessian are opened.
- Where a table of counts holds all patients, the start is the exact estimate, and it works out the
  gradient and Hessian itself.
- It fits a linear model with a random intercept itself.

What it hands on for each sum of sites is a mapping from the names below to flat arrays.
"""

from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass, fields

import numpy as np
from scipy.special import chdtri

from bfi_flower.errors import FitError
from bfi_flower.inference.closed_form import closed_form, misfit, shared_prior
from bfi_flower.inference.joint import joint_map
from bfi_flower.inference.layout import Layout
from bfi_flower.inference.posterior import Posterior
from bfi_flower.inference.random_effects import RandomEffects
from bfi_flower.methods.polynomial.cell_counts import CellTable
from bfi_flower.methods.polynomial.doubt import Size
from bfi_flower.methods.polynomial.mixed_linear import restricted_minimum
from bfi_flower.methods.polynomial.opened import Opened, derivatives_at
from bfi_flower.methods.polynomial.release import CELLS, EXPOSURE, PARABOLA, POLYNOMIAL
from bfi_flower.methods.polynomial.site_sd import Minimum, RandomIntercept, best_sd
from bfi_flower.methods.polynomial.sizes import by_sd, header, shared_terms
from bfi_flower.methods.polynomial.start import Start, choose_starts
from bfi_flower.methods.polynomial.step import OneStep, one_step
from bfi_flower.methods.polynomial.vector import grid
from bfi_flower.models.linalg import Array, inverse
from bfi_flower.study.study import Study

Sums = Mapping[str, Array]

# What the trustee hands on, beside a `Start` and an `Opened`. These three are of all sums so far.
CLOSED_FORM, MISFIT, PATIENTS_SO_FAR = "closed form", "misfit", "patients so far"
_LARGEST_START = 1e30


@dataclass(frozen=True, eq=False)
class LinearResult:
    """The fit of all sums together, over the layout's names. It replaces any earlier one."""

    estimate: Array  # its last term is log s²
    hessian: Array  # the inverse of its covariance, so the prior is in it
    random: Array  # the five fields of a `RandomIntercept`; the upper end may be infinite


def reml_fit(
    study: Study, layout: Layout, parabolas: Sequence[Array]
) -> tuple[Minimum, RandomIntercept]:
    """From one summed `parabola` for each site of the layout. No such study has "r-bfi"."""
    at_knots = np.array([by_sd(study, each) for each in parabolas]).swapaxes(0, 1)
    minima = [restricted_minimum(layout, study.shared_prior, sums) for sums in at_knots]
    return best_sd(grid(study), minima, in_error_sds=True)


def fit_mixed_linear(study: Study, layout: Layout, parabolas: Sequence[Array]) -> LinearResult:
    """The trustee's fit, as it hands it on."""
    best, random = reml_fit(study, layout, parabolas)
    posterior = best.posterior
    return LinearResult(posterior.theta, inverse(posterior.cov), np.array(astuple(random), float))


def as_reported(study: Study, layout: Layout, result: LinearResult) -> OneStep:
    """The coordinator's result, in the form that the other families give it."""
    try:
        cov = inverse(result.hessian)
    except np.linalg.LinAlgError:
        raise FitError(
            "The opened curvature is not positive definite. Drop collinear terms, or add patients."
        ) from None
    posterior = Posterior.without_own(layout, result.estimate, cov)
    sd, lower, upper, p, beyond_grid = map(float, result.random)
    random, zero = RandomIntercept(sd, lower, upper, p, bool(beyond_grid)), np.zeros(len(cov))
    return OneStep(posterior, random, zero, zero, zero)


def cell_table(sums: Sums) -> CellTable:
    patients, with_event, events = sums[CELLS].reshape(3, -1)
    return CellTable(patients, with_event, events, sums.get(EXPOSURE, patients))


def has_all_patients(sums: Sums) -> bool:
    """Whether the sum has a table of counts, and every patient is in it."""
    return CELLS in sums and cell_table(sums).patients.sum() == sums["n"][0]


def chosen(
    study: Study, layout: Layout, sums: Sequence[Sums], from_counts: bool
) -> list[Start | tuple[Start, Opened]]:
    """For each sum, the trustee's part of the fit. Raises FitError where there is none.

    `layout` has one site for each sum, and no per-site terms.
    """
    Lambda = study.shared_prior
    if not from_counts:
        return list(choose_starts(study, layout, Lambda, [each[PARABOLA] for each in sums]))
    tables = [cell_table(each).likelihood(study) for each in sums]
    estimate = joint_map(layout, tables, Lambda, np.zeros(len(layout.names))).theta
    found: list[Start | tuple[Start, Opened]] = []
    for table, theta in zip(tables, estimate[layout.index], strict=True):
        _, gradient, hessian = table.derivatives(theta)
        found.append((Start.exact(theta), Opened(np.zeros(1), gradient[None], hessian)))
    return found


def closed_forms(
    study: Study, layout: Layout, sums: Sequence[Sums]
) -> tuple[Posterior, float] | None:
    """The closed forms and their misfit under a site's own prior, where the sums give them."""
    if not all("quadratic" in each for each in sums):
        return None
    M = np.array([each["quadratic"] for each in sums])
    priors = study.combined_prior, study.site_prior(layout.sites[0])
    combined, of_a_site = (shared_prior(each, study.own) for each in priors)
    try:
        untied = closed_form(layout, M, of_a_site)
        return closed_form(layout, M, combined), misfit(untied, M, of_a_site)
    except FitError:
        return None


def as_numbers(*parts: Start | Opened | LinearResult) -> dict[str, Array]:
    """Flat and finite, as an opening holds them."""
    return {
        _name(type(part), field): np.nan_to_num(np.ravel(getattr(part, field)))
        for part in parts
        for field in _fields(type(part))
    }


def start_in(study: Study, numbers: Sums) -> Start:
    """Raises LookupError or ValueError if the numbers are not those of a start for this study."""
    found = {field: numbers[_name(Start, field)] for field in _fields(Start)}
    knots = len(grid(study))
    found["points"] = found["points"].reshape(knots, shared_terms(study))
    if len(found["weights"]) != knots or not found["weights"].any():
        raise ValueError("the weights are not those of the grid")
    if len(found["events"]) != header(study) - 1:
        raise ValueError("the counts are not those of the barrier")
    if not all((np.abs(each) < _LARGEST_START).all() for each in found.values()):
        raise ValueError("the start is out of range")
    return Start(**found)


def without_rules(study: Study, layout: Layout, sums: Sequence[Sums]) -> list[dict[str, Array]]:
    """The sums as a trustee would hand them on, for one who holds the polynomials too."""
    of_all = {PATIENTS_SO_FAR: np.sum([each["n"] for each in sums], axis=0)}
    if closed := closed_forms(study, layout, sums):
        of_all |= {CLOSED_FORM: closed[0].theta, MISFIT: np.array([closed[1]])}
    if POLYNOMIAL not in sums[0]:
        of_all |= as_numbers(fit_mixed_linear(study, layout, [x[PARABOLA] for x in sums]))
        return [{**each, **of_all} for each in sums]
    found, choices = [], chosen(study, layout, sums, all(map(has_all_patients, sums)))
    for each, choice in zip(sums, choices, strict=True):
        if isinstance(choice, Start):
            choice = choice, derivatives_at(study, choice, each[POLYNOMIAL])
        found.append({**each, **of_all, **as_numbers(*choice)})
    return found


def is_from_counts(numbers: Sums) -> bool:
    """Whether the trustee fitted this sum exactly, so that its start has no errors to compare."""
    return not len(numbers.get(_name(Start, "errors"), ()))


def of_all_sums(sums: Sequence[Sums]) -> Sums:
    """The numbers of the opening that covers just these sums; none if no opening does."""
    patients = sum(each["n"][0] for each in sums)
    return next((each for each in sums if each[PATIENTS_SO_FAR][0] == patients), {})


def refined_fit(
    study: Study, layout: Layout, Lambda: Array, sums: Sequence[Sums], size: Size
) -> OneStep:
    """The coordinator's result, from what the trustee handed on for each sum."""
    d, count = shared_terms(study), len(layout.names)
    try:
        if _name(LinearResult, "estimate") in sums[0]:
            estimate, hessian, random = _parts(LinearResult, of_all_sums(sums))
            linear = LinearResult(estimate.reshape(count), hessian.reshape(count, count), random)
            return as_reported(study, layout, linear)
        starts = [start_in(study, each) for each in sums]
        derivatives = [
            Opened(values, gradients.reshape(-1, d), hessian.reshape(d, d))
            for values, gradients, hessian in (_parts(Opened, each) for each in sums)
        ]
        return one_step(study, layout, Lambda, starts, derivatives, size)
    except (LookupError, ValueError):
        raise FitError(
            "The openings do not hold this model's fit. Combine with all the openings of the "
            "study, and ask the trustee again for any that is lost."
        ) from None


def random_effects(
    study: Study, posterior: Posterior, found: RandomIntercept, sites: int, patients: int
) -> RandomEffects:
    """A random intercept as a result holds it."""
    layout, term = posterior.layout, study.terms[int(np.argmax(study.random))]
    between_sites = layout.among(np.array(study.terms)[study.random])
    return RandomEffects(
        (term,),
        sd=np.array([found.sd]),
        lower=np.array([found.lower]),
        upper=np.array([min(found.upper, np.finfo(float).max)]),
        statistic=chdtri(1, np.clip(2 * np.nan_to_num([found.p]), 1e-300, 1.0)),
        df=np.where(between_sites, sites - 1.0, patients - len(layout.names)),
    )


def _parts(kind: type, numbers: Sums) -> list[Array]:
    return [numbers[_name(kind, field)] for field in _fields(kind)]


def _fields(kind: type) -> Sequence[str]:
    return Opened._fields if kind is Opened else [field.name for field in fields(kind)]


def _name(kind: type, field: str) -> str:
    prefix = {Start: "start", Opened: "opened", LinearResult: "linear"}[kind]
    return f"{prefix} {field}"
