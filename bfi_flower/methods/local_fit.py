"""The local MAP fit of a site's rows."""

from dataclasses import replace

import numpy as np

from bfi_flower.errors import DataError, FitError
from bfi_flower.inference.fit import SiteFit
from bfi_flower.inference.influence import LEANING, prior_share
from bfi_flower.methods.anchored.release.fit import anchored_fit
from bfi_flower.methods.stand_in.release import moments_of
from bfi_flower.models.gaussian import Gaussian, fit_r_bfi
from bfi_flower.models.lazy_matrix import Matrix
from bfi_flower.models.linalg import Array, Mask, inverse
from bfi_flower.models.solver import fit_map
from bfi_flower.payload.catalogue import further_sums
from bfi_flower.study.lazy_design import matrix_for
from bfi_flower.study.model import Model
from bfi_flower.study.study import Study
from bfi_flower.tables.eligibility import criteria_text
from bfi_flower.tables.rows import Rows, dropped_note
from bfi_flower.text import listing

_LARGEST_MASKED = 1e28  # with room for its products with the estimate


def design_matrix(study: Study, rows: Rows) -> Matrix:
    if rows.all_ineligible:
        raise DataError(
            f"No patient in the table is eligible ({criteria_text(study)}). If some should be, "
            "check the spelling and units of those columns.",
            code="no_rows",
        )
    if not rows.n:
        why = " ".join(dropped_note([rows])) or "Check the export."
        raise DataError(f"The table has no complete rows. {why}", code="no_rows")
    return matrix_for(study.model.design, rows.values, rows.n)


def fit_rows(study: Study, site: str, rows: Rows, X: Matrix) -> SiteFit:
    rows, X = _joined(study.model, rows, X)
    if study.is_follow_up:
        return anchored_fit(study, site, rows, np.asarray(X))
    model, Lambda = study.model, study.site_prior(site)
    try:
        theta, A, leaning = _estimate(study, rows, X, Lambda)
    except FitError:
        if not (study.has_trustee and study.method == "refined"):
            raise
        # Its polynomial or cross-products need no estimate, so it adds none to the closed forms.
        theta, A, leaning = np.zeros(len(Lambda)), Lambda, np.zeros(len(Lambda), dtype=bool)
        theta[-1] = float(model.r_bfi)
    notes = dropped_note([rows])
    if leaning.any():
        notes.append(
            f"The fit is finite, but {listing(np.array(model.terms)[leaning])} lean on the prior "
            "here (separation, no events, an absent level or a constant column)."
        )
    fit = SiteFit(
        site=site,
        terms=model.terms,
        theta_hat=theta,
        A_hat=A,
        Lambda=Lambda,
        n=rows.patients,
        events=int(rows.values[model.outcome].sum()) if model.is_survival else 0,
        moments=moments_of(study.moment_columns, rows.values, X),
        model_digest=study.model_digest,
        notes=tuple(notes),
    )
    sums = further_sums(study, rows.values, X, fit)
    return replace(fit, sums=sums) if sums else fit


def _joined(model: Model, rows: Rows, X: Matrix) -> tuple[Rows, Matrix]:
    """Join a patient's consecutive rows where no event and no change of a covariate parts them.

    The likelihood stays the same. So now do the approximations to it, however an export was split.
    """
    values, spells = rows.values, model.spells(rows.values)
    if not spells.repeats:
        return rows, X
    start, stop = (values[name] for name in model.times)
    order = np.lexsort([start, spells.index])
    begins = spells.entries_and_exits(start, stop)[0][order]
    begins[1:] |= values[model.outcome][order[:-1]] > 0
    first, last = order[begins], order[np.append(begins[1:], True)]
    values = {name: x[last] for name, x in values.items()} | {model.times[0]: start[first]}
    return replace(rows, values=values, n=len(last), ids=None, cohort=None), np.asarray(X)[last]


def _estimate(study: Study, rows: Rows, X: Matrix, Lambda: Array) -> tuple[Array, Array, Mask]:
    """theta_hat, A_hat, and which terms lean on the prior."""
    likelihood = study.model.likelihood(rows.values, X)
    if study.model.r_bfi and isinstance(likelihood, Gaussian):
        theta, A = fit_r_bfi(likelihood, Lambda)
    else:
        theta, A = fit_map(likelihood, Lambda)
    if not np.isfinite(A).all():
        raise FitError("The fit's curvature overflows. Centre and scale the columns and times.")
    if study.has_trustee and not (np.abs(A) < _LARGEST_MASKED).all():
        raise FitError("The fit's curvature is too large to mask. Centre and scale the columns.")
    try:
        return theta, A, prior_share(inverse(A), Lambda) > LEANING
    except np.linalg.LinAlgError:
        raise FitError("The fit's curvature is singular. Centre and scale the columns.") from None
