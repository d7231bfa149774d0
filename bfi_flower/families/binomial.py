"""Logistic regression: b(η) = log(1 + exp η)."""

import numpy as np
from scipy.special import expit

from bfi_flower.families.binary import Binary, logit_link
from bfi_flower.families.glm import CanonicalGLM
from bfi_flower.models.linalg import Array


class Binomial(Binary, CanonicalGLM):
    name, title, ratio = "binomial", "a logistic regression", "odds ratio"

    def cumulant(self, eta: Array) -> tuple[Array, Array, Array]:
        odds = np.exp(-np.abs(eta))  # of the less likely outcome, so nothing overflows
        likelier = 1 / (1 + odds)
        b = np.maximum(eta, 0) - np.log(likelier)
        mean = likelier * np.maximum(odds, eta > 0)  # np.where takes as long as all the rest
        return b, mean, odds * likelier * likelier

    def mean(self, eta: Array) -> Array:
        return expit(eta)

    def link(self, mean: Array) -> tuple[Array, Array]:
        return logit_link(mean)

    def log_odds(self, eta: Array) -> Array:
        return eta
