"""The coordinator's second step: combine once."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bfi_flower.channels.manifest import EVENTS
from bfi_flower.channels.sealed import check_fit
from bfi_flower.coordinator.absence import absences, added_nothing, by_reason, turned_away
from bfi_flower.coordinator.method import fitted
from bfi_flower.coordinator.noise import with_noise_in_errors
from bfi_flower.errors import DataError, FitError, StudyError, TooFewSitesError
from bfi_flower.inference.fit import SiteFit
from bfi_flower.inference.uncertainty import Uncertainty
from bfi_flower.methods.anchored.estimate import conclude_follow_up
from bfi_flower.methods.evidence import Evidence, sealed_evidence, summed_evidence
from bfi_flower.result import Result
from bfi_flower.results.caution import Caution, Rank
from bfi_flower.results.record import Record, Route
from bfi_flower.study.study import Study
from bfi_flower.tables.cautions import ROWS_AS_PATIENTS, recurrence_caution
from bfi_flower.text import counted, listing, natural_key, suggest


@dataclass
class Attendance:
    """Who is not in the result, and why."""

    left_out: dict[str, str] = field(default_factory=dict)
    rejections: list[str] = field(default_factory=list)
    route: Route = "plain"

    def require(self, study: Study, count: int) -> None:
        needed = study.min_sites or (2 if len(study.sites) > 1 else 1)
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
    by_site: dict[str, SiteFit] = {}
    for fit in fits:
        if fit.site in by_site:
            raise DataError(f"Two fits are from site {fit.site!r}. Give each its own site=.")
        try:
            check_fit(study, fit)
        except DataError as error:
            raise DataError(f"The fit of site {fit.site!r} cannot be used: {error}.") from None
        by_site[fit.site] = fit
    attendance = Attendance({site: "no fit" for site in study.sites if site not in by_site})
    attendance.require(study, len(by_site))
    ordered = [by_site[site] for site in sorted(by_site, key=natural_key)]
    if study.has_trustee and (study.method == "refined" or study.is_follow_up):
        study = study.replace(privacy={"mode": "trustee"}) if study.privacy.noise else study
        evidence = summed_evidence(study, ordered, check_method(study, method) == "refined")
        return Result(concluded(study, evidence, attendance, method))
    if study.masked:  # fits that are at hand are not hidden
        study = study.replace(privacy={}, trustee={})
    return Result(concluded(study, sealed_evidence(study, ordered), attendance, method))


def check_method(study: Study, method: str | None) -> str:
    """The method to use, if the payloads of this study allow it."""
    method = method or study.method
    if method not in ("bfi", "refined"):
        raise StudyError(f"There is no method {method!r}. {suggest(method, ['bfi', 'refined'])}")
    if method == "refined" != study.method and study.replace(method=method).digest != study.digest:
        raise StudyError(
            'A refined fit needs more than these sites sent. Set method = "refined" in the study, '
            "and ask the sites again."
        )
    if method != study.method and (study.is_exact or (study.has_trustee and study.random.any())):
        raise _only_refined()
    return method


def _only_refined() -> StudyError:
    return StudyError(
        'These sums give the refined fit only. For the closed forms, set method = "bfi" in the '
        "study, and ask the sites again."
    )


def concluded(
    study: Study, evidence: Evidence, attendance: Attendance, method: str | None
) -> Record:
    method = check_method(study, method)
    if method != "refined" and evidence.is_fitted_with_trustee:
        raise _only_refined()
    try:
        found = (
            _followed_up(study, evidence) if study.is_follow_up else fitted(study, evidence, method)
        )
    except np.linalg.LinAlgError:
        raise FitError(
            "The sites' numbers give no fit together: a term is not determined, or a site sent "
            "wild numbers. Drop or merge rare terms, and centre and scale the columns."
        ) from None
    posterior, cautions = with_noise_in_errors(found.pop("posterior"), evidence)
    found["provisional"] = [*found.get("provisional", ()), *cautions]
    if study.confirm and attendance.route == "plain":
        text = "Fits that are combined by hand take one round, so `confirm` had no effect."
        cautions.append(Caution(Rank.DOUBTFUL, text + " Use `simulate`, or run the study."))
    cautions += absences(study, attendance.left_out) + turned_away(attendance.rejections)
    if study.model.is_start_stop and not study.id:
        cautions.append(Caution(Rank.INPUT, ROWS_AS_PATIENTS))
    recurs = evidence.events > evidence.n > 0  # only a site can tell of fewer recurrences
    cautions += [Caution(Rank.INPUT, text) for text in recurrence_caution(study, recurs)]
    senders = None
    if study.masked:  # from one site for each sum, back to all sites
        layout, count = study.layout(evidence.sites).without_own(), len(evidence.sites)
        gain, own_cov = np.empty((count, 0, len(layout.terms))), np.empty((count, 0, 0))
        posterior = replace(posterior, layout=layout, gain=gain, own_cov=own_cov)
        senders = round(sum(each["sites"][0] for each in evidence.sums))
        cautions += added_nothing(study, len(evidence.sites), senders)
    return Record(
        study=study,
        digest=study.digest,
        method=method,
        route=attendance.route,
        posterior=posterior,
        n=evidence.n,
        events=evidence.events,
        left_out=attendance.left_out,
        cautions=cautions + found.pop("cautions"),
        moments=evidence.moments,
        binary_events=_binary_events(study, evidence),
        senders=None if senders == len(evidence.sites) else senders,
        **found,
    )


def _followed_up(study: Study, evidence: Evidence) -> dict[str, Any]:
    posterior, follow_up, cautions = conclude_follow_up(study, evidence)
    uncertainty = Uncertainty(df=np.array(follow_up.df) if follow_up.df else None)
    return {
        "posterior": posterior,
        "cautions": cautions,
        "follow_up": follow_up,
        "uncertainty": uncertainty,
    }


def _binary_events(study: Study, evidence: Evidence) -> int | None:
    """The events of a binomial outcome, where the sites sent their number, or X'y."""
    if study.model.family.outcome != "binary":
        return None
    if evidence.sums and all(EVENTS in each for each in evidence.sums):
        return round(sum(each[EVENTS][0] for each in evidence.sums))
    constant = study.model.design.constant
    sent = [fit.moments.Xty for fit in evidence.fits if fit.moments and fit.moments.Xty is not None]
    if not constant or len(sent) < len(evidence.sites):
        return None
    return round(sum(Xty[constant].sum() for Xty in sent))
