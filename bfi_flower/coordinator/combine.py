"""The coordinator's second step: combine once."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from bfi_flower.coordinator.absence import absences, added_nothing, by_reason, turned_away
from bfi_flower.coordinator.evidence import evidence_of_fits
from bfi_flower.coordinator.method import fitted
from bfi_flower.coordinator.uncertainty import with_noise_in_errors
from bfi_flower.errors import DataError, FitError, TooFewSitesError
from bfi_flower.inference.fit import SiteFit
from bfi_flower.methods.evidence import Evidence
from bfi_flower.methods.size import EVENTS, summed_sizes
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
