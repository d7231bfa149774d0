"""The local MAP fit of a site's rows, and how the coordinator reads and checks it."""

from dataclasses import dataclass, replace

import numpy as np

from bfi_flower.errors import DataError, FitError
from bfi_flower.inference.fit import SiteFit
from bfi_flower.inference.influence import LEANING, prior_share
from bfi_flower.methods.release import Release
from bfi_flower.methods.robust.own_terms import own_robust_variances
from bfi_flower.methods.stand_in.release import moments_in, moments_of
from bfi_flower.models.lazy_matrix import Matrix
from bfi_flower.models.linalg import Array, Mask, inverse
from bfi_flower.payload.fields import Numbers
from bfi_flower.study.design import Values
from bfi_flower.study.study import Study
from bfi_flower.text import listing


@dataclass(frozen=True)
class LocalRelease(Release):
    """The statistics of a first study, which are taken at the site's own estimate."""

    needs_estimate: bool = True  # if not, a site whose own fit fails still sends the rest
    largest: float = np.inf  # the largest curvature that the channel can carry

    def check(self, fit: SiteFit) -> None:
        super().check(fit)
        check_local_fit(self.study, fit)

    def _evaluate(self, prior: SiteFit, values: Values, X: Matrix) -> SiteFit:
        study = self.study
        fit = replace(prior, moments=moments_of(study.moment_columns, values, X))
        try:
            theta, A, leaning = _estimate(study, values, X, fit.Lambda, self.largest)
        except FitError:
            if self.needs_estimate:
                raise
            fit.theta_hat[-1] = float(study.model.r_bfi)
            return fit  # it then adds nothing to the closed forms
        note = (
            f"The fit is finite, but {listing(np.array(study.terms)[leaning])} lean on the "
            "prior here (separation, no events, an absent level or a constant column)."
        )
        notes = (*fit.notes, note) if leaning.any() else fit.notes
        sums = own_robust_variances(study, values, X, theta)
        return replace(fit, theta_hat=theta, A_hat=A, notes=notes, sums=sums)


def check_local_fit(study: Study, fit: SiteFit) -> None:
    fit.validate()
    study.model.family.check_estimate(fit.theta_hat)


def _estimate(
    study: Study, values: Values, X: Matrix, Lambda: Array, largest: float
) -> tuple[Array, Array, Mask]:
    """theta_hat, A_hat, and which terms lean on the prior."""
    theta, A = study.model.family.fit(study.model.observations(values, X), Lambda)
    if not np.isfinite(A).all():
        raise FitError("The fit's curvature overflows. Centre and scale the columns and times.")
    if not (np.abs(A) < largest).all():
        raise FitError("The fit's curvature is too large to mask. Centre and scale the columns.")
    try:
        return theta, A, prior_share(inverse(A), Lambda) > LEANING
    except np.linalg.LinAlgError:
        raise FitError("The fit's curvature is singular. Centre and scale the columns.") from None


def fit_in(study: Study, site: str, values: Numbers) -> SiteFit:
    """A model's fit, from the fields of its blocks."""
    Lambda = study.site_prior(site)
    if not np.array_equal(values["Lambda"], Lambda):
        raise DataError("its Lambda is not the study's prior")
    fit = SiteFit(
        site=site,
        terms=study.terms,
        theta_hat=values["theta_hat"],
        A_hat=values["A_hat"],
        Lambda=Lambda,
        n=int(values["n"][0]),
        events=int(values.get("events", [0])[0]),
        moments=moments_in(study.moment_columns, values),
        model_digest=study.model_digest,
        sums=values,
    )
    check_local_fit(study, fit)
    return fit


def check_numbers(study: Study, site: str, values: Numbers) -> None:
    """Raise DataError unless one site can have sent these fields for the model."""
    n, events = values["n"][0], values.get("events", [0.0])[0]
    most = 1e12 if study.model.is_start_stop else n  # events can recur
    if not (1 <= n <= 1e12 and 0 <= events <= most and n % 1 == events % 1 == 0):
        raise DataError("its counts are impossible")
    if "theta_hat" in values:
        fit_in(study, site, values)
