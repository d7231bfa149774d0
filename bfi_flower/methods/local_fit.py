"""The local MAP fit of a site's rows."""

from dataclasses import dataclass

import numpy as np

from bfi_flower.errors import FitError
from bfi_flower.inference.fit import SiteFit
from bfi_flower.inference.influence import LEANING, prior_share
from bfi_flower.methods.release import Release
from bfi_flower.methods.stand_in.release import moments_of
from bfi_flower.models.lazy_matrix import Matrix
from bfi_flower.models.linalg import Array, Mask, inverse
from bfi_flower.study.study import Study
from bfi_flower.tables.rows import Rows, dropped_note
from bfi_flower.text import listing


@dataclass(frozen=True)
class LocalRelease(Release):
    """The statistics of a first study, which are taken at the site's own estimate."""

    needs_estimate: bool = True  # if not, a site whose own fit fails still sends the rest
    largest: float = np.inf  # the largest curvature that the channel can carry

    def check(self, fit: SiteFit) -> None:
        super().check(fit)
        check_local_fit(self.study, fit)

    def _evaluate(self, site: str, rows: Rows, X: Matrix) -> SiteFit:
        study, model, Lambda = self.study, self.study.model, self.study.site_prior(site)
        try:
            theta, A, leaning = _estimate(study, rows, X, Lambda, self.largest)
        except FitError:
            if self.needs_estimate:
                raise
            # It then adds nothing to the closed forms.
            theta, A, leaning = np.zeros(len(Lambda)), Lambda, np.zeros(len(Lambda), dtype=bool)
            theta[-1] = float(model.r_bfi)
        notes = dropped_note([rows])
        if leaning.any():
            notes.append(
                f"The fit is finite, but {listing(np.array(model.terms)[leaning])} lean on the "
                "prior here (separation, no events, an absent level or a constant column)."
            )
        return SiteFit(
            site=site,
            terms=model.terms,
            theta_hat=theta,
            A_hat=A,
            Lambda=Lambda,
            n=rows.patients,
            events=model.timed_events(rows.values),
            moments=moments_of(study.moment_columns, rows.values, X),
            model_digest=study.model_digest,
            notes=tuple(notes),
        )


def check_local_fit(study: Study, fit: SiteFit) -> None:
    fit.validate()
    study.model.family.check_estimate(fit.theta_hat)


def _estimate(
    study: Study, rows: Rows, X: Matrix, Lambda: Array, largest: float
) -> tuple[Array, Array, Mask]:
    """theta_hat, A_hat, and which terms lean on the prior."""
    theta, A = study.model.family.fit(study.model.observations(rows.values, X), Lambda)
    if not np.isfinite(A).all():
        raise FitError("The fit's curvature overflows. Centre and scale the columns and times.")
    if not (np.abs(A) < largest).all():
        raise FitError("The fit's curvature is too large to mask. Centre and scale the columns.")
    try:
        return theta, A, prior_share(inverse(A), Lambda) > LEANING
    except np.linalg.LinAlgError:
        raise FitError("The fit's curvature is singular. Centre and scale the columns.") from None
