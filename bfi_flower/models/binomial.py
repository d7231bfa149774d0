"""Logistic regression: b(η) = log(1 + exp η)."""

import numpy as np

from bfi_flower.models.glm import GLM
from bfi_flower.models.linalg import Array


class Binomial(GLM):
    @staticmethod
    def cumulant(eta: Array) -> tuple[Array, Array, Array]:
        odds = np.exp(-np.abs(eta))  # of the less likely outcome, so nothing overflows
        likelier = 1 / (1 + odds)
        b = np.maximum(eta, 0) - np.log(likelier)
        mean = likelier * np.maximum(odds, eta > 0)  # np.where takes as long as all the rest
        return b, mean, odds * likelier * likelier

    def null_predictor(self) -> float:
        events = self.y.sum()
        offset = 0.0 if self.offset is None else self.offset.mean()
        return float(np.log((events + 0.5) / (len(self.y) - events + 0.5)) - offset)
