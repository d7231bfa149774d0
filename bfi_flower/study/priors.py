"""Turns a study's precision settings into the prior precision matrices, Lambda."""

from typing import Any

import numpy as np

from bfi_flower.errors import StudyError
from bfi_flower.models.linalg import Array, is_positive_definite
from bfi_flower.study.model import Model
from bfi_flower.study.sections import DEFAULT_PRECISION


def precision_matrix(setting: Any, model: Model, where: str, base: Array | None = None) -> Array:
    """Return the matrix for a setting that is one number, a table by term, or a matrix.

    A term that a table leaves out takes the table's `default` entry, or else its value in `base`.
    """
    d = len(model.terms)
    if isinstance(setting, float):
        return setting * np.eye(d)
    if isinstance(setting, dict):
        by_term = dict(setting)
        values = np.full(d, DEFAULT_PRECISION) if base is None else np.diag(base).copy()
        if "default" in by_term and "default" not in model.formula.covariates:
            values[:] = by_term.pop("default")
        for name in sorted(by_term, key=model.terms.__contains__):  # a single term wins
            values[model.positions(name, where)] = by_term[name]
        return np.diag(values)
    Lambda = np.array(setting)
    if Lambda.shape != (d, d) or not is_positive_definite(Lambda):
        raise StudyError(
            f"{where} must be a symmetric, positive definite {d} by {d} matrix, in the order "
            f"{', '.join(model.terms)}."
        )
    if model.r_bfi and Lambda[-1, :-1].any():
        raise StudyError(f'With variance = "r-bfi", {where} must have zeros beside sigma2.')
    return (Lambda + Lambda.T) / 2
