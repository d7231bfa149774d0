"""Robust errors for the per-site terms that a masked result lacks. Nothing here leaves a site."""

import numpy as np

from bfi_flower.inference.fit import OWN_ROBUST
from bfi_flower.inference.posterior import part
from bfi_flower.models.by_patient import by_patient
from bfi_flower.models.lazy_matrix import Matrix
from bfi_flower.models.linalg import Array
from bfi_flower.payload.fields import Numbers
from bfi_flower.study.anchor import bounded_likelihood
from bfi_flower.study.design import Values
from bfi_flower.study.study import Study


def own_robust_variances(study: Study, values: Values, X: Matrix, theta: Array) -> Numbers:
    """Their sandwich variances at θ, given the other terms, if the study asks for robust errors."""
    own = study.hidden_terms
    if study.errors != "robust" or not own.any():
        return {}
    likelihood = bounded_likelihood(study, values, np.asarray(X))
    scores = by_patient(values).sums(likelihood.scores(theta).gradients[:, own])
    H = part(likelihood.derivatives(theta)[2] + study.combined_prior, own, own)
    return {OWN_ROBUST: (np.linalg.lstsq(H, scores.T)[0] ** 2).sum(axis=1)}
