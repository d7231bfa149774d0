"""The coordinator's second step: combine once, from the sites' fits or from plain arrays."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bfi_flower.coordinator.absence import absences, added_nothing, by_reason, turned_away
from bfi_flower.coordinator.evidence import evidence_of_fits
from bfi_flower.coordinator.method import fitted
from bfi_flower.coordinator.uncertainty import with_noise_in_errors
from bfi_flower.errors import DataError, FitError, TooFewSitesError
from bfi_flower.inference.fit import SiteFit
from bfi_flower.methods.evidence import Evidence
from bfi_flower.methods.size import EVENTS, summed_sizes
from bfi_flower.models.linalg import Array
from bfi_flower.recipe import for_fits_at_hand, recipe_for
from bfi_flower.result import Result
from bfi_flower.results.caution import Caution, Rank
from bfi_flower.results.record import MAIN_MODEL_ONLY, Record, Route
from bfi_flower.study.plan import Describe
from bfi_flower.study.study import Study
from bfi_flower.tables.cautions import ROWS_AS_PATIENTS, recurrence_caution
from bfi_flower.text import counted, listing, natural_key


@dataclass
class Attendance:
    """Who is not in the result, and why."""

    left_out: dict[str, str] = field(default_factory=dict)
    rejections: list[str] = field(default_factory=list)
    route: Route = "plain"
    fewest: int | None = None  # sites for a result, in the place of the study's min_sites

    def require(self, study: Study, count: int) -> None:
        needed = self.fewest or study.min_sites or (2 if len(study.sites) > 1 else 1)
        if count < needed:
            raise TooFewSitesError(
                self.explain(
                    f"There is no result: {counted(count, 'site')} gave a usable answer, and the "
                    f"study needs {needed} (min_sites). Resolve what is listed, and run again."
                )
            )

    def explain(self, headline: str) -> str:
        absent = [
            f"Left out {listing(names, 20)} ({reason})."
            for reason, names in by_reason(self.left_out).items()
        ]
        return "\n  ".join([headline, *absent, *self.rejections[:20]])


def combine(study: Study, fits: Iterable[SiteFit], *, method: str | None = None) -> Result:
    """Combine the sites' fits into one `Result`.

    Args:
        study: The study under which the fits were made.
        fits: One fit from `fit_site` for each site.
        method: "bfi" or "refined", in the place of the study's own method.

    Raises DataError for a fit of another study or for two fits of one site, and TooFewSitesError if
    there are fewer fits than the study needs.

    >>> fits = [fit_site(study, rows, site=name) for name, rows in patients.groupby("hospital")]
    >>> combine(study, fits).params.round(2).to_dict()
    {'Intercept': 0.07, 'age': 0.64, 'treated': -0.32}
    """
    by_site, release = dict[str, SiteFit](), recipe_for(study).release
    for fit in fits:
        if fit.site in by_site:
            raise DataError(f"Two fits are from site {fit.site!r}. Give each its own site=.")
        try:
            release.check(fit)
        except DataError as error:
            raise DataError(f"The fit of site {fit.site!r} cannot be used: {error}.") from None
        by_site[fit.site] = fit
    attendance = Attendance({site: "no fit" for site in study.sites if site not in by_site})
    attendance.require(study, len(by_site))
    ordered = [by_site[site] for site in sorted(by_site, key=natural_key)]
    study = for_fits_at_hand(study)
    evidence = evidence_of_fits(study, ordered, recipe_for(study, method))
    record = concluded(study, evidence, attendance, method)
    if study.models or study.describe != Describe():
        text = f"No further model and no table of [describe] is given. {MAIN_MODEL_ONLY}"
        cautions = [*record.cautions, Caution(Rank.DOUBTFUL, text)]
        withheld = dict.fromkeys(study.models, MAIN_MODEL_ONLY)
        record = replace(record, cautions=cautions, withheld=withheld)
    return Result(record)


def concluded(
    study: Study, evidence: Evidence, attendance: Attendance, method: str | None
) -> Record:
    try:
        found = fitted(study, evidence, recipe_for(study, method).method)
    except np.linalg.LinAlgError:
        raise FitError(
            "The sites' numbers give no fit together: a term is not determined, or a site sent "
            "wild numbers. Drop or merge rare terms, and centre and scale the columns."
        ) from None
    posterior, cautions = with_noise_in_errors(found.pop("posterior"), evidence)
    study.model.check_pooled(posterior.layout, posterior.theta)
    found["provisional"] = [*found.get("provisional", ()), *cautions]
    if study.follow_ups and attendance.route == "plain":
        key = "[impute]" if study.impute else "`confirm`"
        text = f"Fits that are combined by hand take one round, so {key} had no effect."
        cautions.append(Caution(Rank.DOUBTFUL, text + " Use `simulate`, or run the study."))
    cautions += absences(study, attendance.left_out) + turned_away(attendance.rejections)
    if study.model.is_start_stop and not study.id:
        cautions.append(Caution(Rank.INPUT, ROWS_AS_PATIENTS))
    recurs = evidence.events > evidence.n > 0  # only a site can tell of fewer recurrences
    cautions += [Caution(Rank.INPUT, text) for text in recurrence_caution(study, recurs)]
    cautions += added_nothing(len(evidence.sites), evidence.senders)
    return Record(
        study=study,
        digest=study.digest,
        method=method or study.method,
        route=attendance.route,
        posterior=evidence.for_all_sites(study, posterior),
        n=evidence.n,
        events=evidence.events,
        left_out=attendance.left_out,
        cautions=cautions + found.pop("cautions"),
        moments=evidence.moments,
        binary_events=_binary_events(study, evidence),
        subgroup_sizes=summed_sizes(evidence.sums, evidence.n),
        senders=None if evidence.senders == len(evidence.sites) else evidence.senders,
        **found,
    )


def _binary_events(study: Study, evidence: Evidence) -> int | None:
    """The events of a binomial outcome, where the sites sent their number, or X'y."""
    if not study.model.has_binary_outcome:
        return None
    if evidence.sums and all(EVENTS in each for each in evidence.sums):
        return round(sum(each[EVENTS][0] for each in evidence.sums))
    constant = study.model.design.constant
    sent = [fit.moments.Xty for fit in evidence.fits if fit.moments and fit.moments.Xty is not None]
    if not constant or len(sent) < len(evidence.sites):
        return None
    return round(sum(Xty[constant].sum() for Xty in sent))


def combine_arrays(
    theta_hats: Sequence[ArrayLike],
    A_hats: Sequence[ArrayLike],
    Lambdas: Sequence[ArrayLike],
    *,
    combined_precision: Any = None,
    terms: Sequence[str] | None = None,
    sites: Sequence[str] | Mapping[str, Mapping[str, Any]] | None = None,
    n: Sequence[int] | None = None,
    heterogeneity: Mapping[str, str] | None = None,
) -> Result:
    """Combine the sites' fits of any parametric model by the closed forms, and return a `Result`.

    Args:
        theta_hats: Each site's posterior mode.
        A_hats: Each site's curvature of the negative log posterior there, prior included.
        Lambdas: Each site's prior precision: a matrix, or a number for that times the identity.
        combined_precision: The prior precision of the combined fit. By default it is the Lambda
            that all sites share.
        terms: The names of the parameters. By default they are theta1, theta2 and so on.
        sites: The names of the sites, or a mapping from each name to the site's attributes.
        n: Each site's number of patients.
        heterogeneity: The terms that differ between sites, as under [heterogeneity] in a study.

    >>> from bfi_flower import combine_arrays
    >>> combine_arrays([[1.0], [2.0]], [[[30.0]], [[10.0]]], [0.01, 0.01]).params.round(2).to_dict()
    {'theta1': 1.25}
    """
    count = len(theta_hats)
    names = [str(site) for site in (range(1, count + 1) if sites is None else sites)]
    sizes = [0] * count if n is None else n
    if not count or {len(A_hats), len(Lambdas), len(names), len(sizes)} != {count}:
        raise DataError("Give one theta_hat, A_hat and Lambda, and any name and n, for each site.")
    thetas = [_array(theta) for theta in theta_hats]
    d = thetas[0].size
    priors = [each if each.ndim else each * np.eye(d) for each in map(_array, Lambdas)]
    if combined_precision is None:
        if not all(np.array_equal(prior, priors[0]) for prior in priors):
            raise DataError("The sites' Lambdas differ. Pass combined_precision= as well.")
        combined_precision = priors[0]
    terms = [f"theta{j}" for j in range(1, d + 1)] if terms is None else terms
    if len(set(terms)) != d or any("`" in term for term in terms):
        raise DataError(f"Give {d} different term names, without backticks.")
    study = Study(
        name="arrays",
        family="custom",
        formula="`(outcome)` ~ 0" + "".join(f" + `{term}`" for term in terms),
        prior={"combined_precision": combined_precision},
        heterogeneity=heterogeneity or {},
        sites=sites if isinstance(sites, Mapping) else {},
    )
    fits = [
        SiteFit(
            name, study.terms, theta, _array(A), prior, int(size), model_digest=study.model_digest
        )
        for name, theta, A, prior, size in zip(names, thetas, A_hats, priors, sizes, strict=True)
    ]
    return combine(study, fits)


def _array(values: ArrayLike) -> Array:
    try:
        return np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise DataError("theta_hat, A_hat and Lambda must be arrays of numbers.") from None
