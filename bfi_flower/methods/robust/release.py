"""`errors = "robust"`: the sum of each patient's score times itself, the sandwich's meat."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from bfi_flower.errors import DataError
from bfi_flower.families.likelihoods.least_squares import LeastSquares
from bfi_flower.families.meat import Meat, standardised
from bfi_flower.inference.fit import SiteFit
from bfi_flower.inference.posterior import eliminate, elimination
from bfi_flower.limits import MAX_MAGNITUDE
from bfi_flower.models.by_patient import by_patient
from bfi_flower.models.lazy_matrix import Matrix
from bfi_flower.models.linalg import Array, Mask, damped
from bfi_flower.payload.cells import Label
from bfi_flower.payload.fields import Count, Field, Numbers, Statistic, Weighting
from bfi_flower.study.design import Values
from bfi_flower.study.study import Study
from bfi_flower.text import listing

_ALONE, _SUMMED = ("meat", "residuals"), ("summed_meat", "summed_residuals")


class ScoreProducts(Statistic):
    def fields(self, study: Study) -> list[Field]:
        return _fields(study, _ALONE, list(study.terms))

    def compute(self, study: Study, values: Values, X: Matrix, fit: SiteFit) -> Numbers:
        meat = _meat(study, values, X, fit)[0]
        return dict(zip(_ALONE, (meat.matrix, meat.residuals), strict=True))

    def weightings(self, study: Study) -> dict[str, Weighting]:
        def squared_residuals(values: Values, X: Matrix, fit: SiteFit) -> Array:
            return _meat(study, values, X, fit)[1]

        return {"the squared residuals": squared_residuals}

    def counts(self, study: Study, values: Values, X: Matrix) -> Iterator[Count]:
        """Where a study makes all fitted values alike, the meat gives Σ xx' over the events
        alone. So a level's only event, or only non-event, would show that patient's covariates.
        """
        model = study.model
        if not (rare := model.family.rare_outcomes):
            return
        patients, kinds = by_patient(values), max(len(rare), 2)
        kind = np.minimum(model.response(values), kinds - 1).astype(np.intp)  # a count as 0 or 1
        for name in model.formula.covariates:
            levels, level = np.unique(values[name], return_inverse=True)
            if model.columns[name].levels or len(levels) == 2:
                cells = patients.counts(kinds * level + kind, among=patients.telling(kind > 0))
                exposed = cells[np.isin(np.arange(len(cells)) % kinds, rare)]
                yield Label(f"the events of {model.outcome} at a value of {name}", name), exposed


class SummedScoreProducts(ScoreProducts):
    """What a site adds to a sum: on the scale of that sum's curvature, without per-site terms."""

    def fields(self, study: Study) -> list[Field]:
        return _fields(study, _SUMMED, np.array(study.terms)[~study.own].tolist())

    def compute(self, study: Study, values: Values, X: Matrix, fit: SiteFit) -> Numbers:
        """The site's own meat stays too, for those who combine such fits by hand."""
        meat = _meat(study, values, X, fit)[0]
        share = self._share(study, meat, values, X, fit)
        numbers = meat.matrix, meat.residuals, share.matrix, share.residuals
        return dict(zip(_ALONE + _SUMMED, numbers, strict=True))

    def _share(self, study: Study, meat: Meat, values: Values, X: Matrix, fit: SiteFit) -> Meat:
        return _without_own(meat, fit.A_hat - fit.Lambda, study.own, study.combined_prior)


@dataclass(frozen=True)
class LinearScoreProducts(SummedScoreProducts):
    """A linear model's meat is in the outcome's units, and the closed forms' curvature is not."""

    in_outcome_units: bool = False  # as its cross-products are

    def _share(self, study: Study, meat: Meat, values: Values, X: Matrix, fit: SiteFit) -> Meat:
        linear = cast(LeastSquares, study.model.likelihood_of_any_rows(values, X))
        if self.in_outcome_units:
            XtX = damped(np.pad(linear.XtX, (0, 1)), 1e-12)
            return _without_own(meat, XtX, study.own, np.diag(np.diag(XtX) == 0).astype(float))
        meat = standardised(meat, linear, fit.theta_hat[:-1], np.exp(fit.theta_hat[-1]))
        return super()._share(study, meat, values, X, fit)


def _meat(study: Study, values: Values, X: Matrix, fit: SiteFit) -> tuple[Meat, Array]:
    return study.model.family.meat(study.model.observations(values, X), fit.theta_hat, fit.Lambda)


def meat_in(study: Study, sums: Mapping[str, Array]) -> Meat:
    """From a site's fields, or from their sum under masks."""
    fields = (ScoreProducts() if _ALONE[0] in sums else SummedScoreProducts()).fields(study)
    if any(field.name not in sums for field in fields):
        raise DataError('it was not made under errors = "robust". Fit the site again with that')
    matrix, *rest = (np.asarray(sums[field.name], dtype=float) for field in fields)
    residuals = rest[0] if rest else np.zeros(3)
    fits = matrix.shape == (fields[0].width,) * 2 and residuals.shape == (3,)
    if not fits or not (np.abs(np.append(matrix, residuals)) < MAX_MAGNITUDE).all():
        raise DataError("its squared residuals are not finite. Leave it out, or ask it again")
    if residuals.min() < -1e-6:  # more than the rounding of a masked sum
        raise DataError("its squared residuals are negative. Leave it out, or ask it again")
    return Meat(matrix, *np.maximum(residuals, 0).tolist())


def _fields(study: Study, names: tuple[str, str], terms: list[str]) -> list[Field]:
    meaning = f"sums of products of {listing(terms, 50)}, weighted by the squared residuals"
    fields = [Field(names[0], meaning, width=len(terms), symmetric=True)]
    if study.model.measured or study.model.family.assumption:  # there is a dispersion to estimate
        meaning = "the sum of squared residuals, its degrees of freedom, and the fit's share of it"
        fields.append(Field(names[1], meaning, width=3))
    return fields


def _without_own(meat: Meat, H: Array, own: Mask, Lambda: Array) -> Meat:
    """The meat of the terms that are not per site, from the site's curvature and combined prior."""
    T = elimination(eliminate(H + Lambda * np.outer(own, own), own)[1], own)
    return replace(meat, matrix=T.T @ meat.matrix @ T)
