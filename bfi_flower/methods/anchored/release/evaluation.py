"""What all statistics of a follow-up share, and the rows as the anchor sees them."""

from abc import ABC, abstractmethod

import numpy as np

from bfi_flower.inference.fit import SiteFit
from bfi_flower.models.by_patient import by_patient
from bfi_flower.models.lazy_matrix import Matrix
from bfi_flower.models.linalg import Array, Mask
from bfi_flower.payload.fields import Numbers, Statistic
from bfi_flower.study.design import Values
from bfi_flower.study.model import Model
from bfi_flower.study.study import Study


class AnchoredStatistic(Statistic, ABC):
    """A statistic that is taken at the anchor. Its numbers add up over sites."""

    @abstractmethod
    def sums(self, study: Study, values: Values, X: Array, theta: Array) -> Numbers:
        """The numbers of its fields at θ: the anchor, with the site's own terms fitted."""

    def compute(self, study: Study, values: Values, X: Matrix, fit: SiteFit) -> Numbers:
        return self.sums(study, values, np.asarray(X), fit.theta_hat)


def follow_up_times(model: Model, values: Values) -> tuple[Array | None, Array]:
    """Each row's entry, if it has one, and its stop, as recorded."""
    return values[model.times[0]] if len(model.times) == 2 else None, values[model.times[-1]]


def cell_width(model: Model) -> int:
    return 4 * len(model.design.names) + sum(
        len(levels) for levels in covariate_levels(model).values()
    )


def cell_counts(model: Model, values: Values, X: Array, among: np.ndarray) -> Array:
    """In the rows where `among` is 1: how many patients have each level, and each value of a
    two-valued column. A column with more values gives large counts only.

    The study alone fixes the length, so these tables add up over sites.
    """
    patients, chosen = by_patient(values), among > 0
    sides = [X != 0, X != 1, X.min(axis=0) < X, X.max(axis=0) > X]
    by_side = [patients.any(side & chosen[:, None]).sum(axis=0) for side in sides]
    by_level = [
        patients.counts(values[name].astype(np.intp), len(levels), chosen)
        for name, levels in covariate_levels(model).items()
    ]
    return np.concatenate([*by_side, *by_level]).astype(float)


def outcome_groups(model: Model, values: Values) -> tuple[Mask, ...]:
    """The rows at each of an outcome's many levels; or else where it is not 0, and where not 1.

    The earlier rows of a patient who goes on to have an event are in no group.
    """
    y = model.response(values)
    if model.family.is_ordered:
        return tuple(y == k for k in range(len(model.outcome_levels)))
    telling = by_patient(values).telling(y)
    return y != 0, y != 1 if telling is None else telling & (y != 1)


def covariate_levels(model: Model) -> dict[str, tuple[str, ...]]:
    return {name: each for name in model.formula.covariates if (each := model.columns[name].levels)}
