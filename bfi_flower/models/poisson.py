"""Poisson regression: b(η) = exp η."""

import numpy as np

from bfi_flower.models.glm import GLM
from bfi_flower.models.linalg import Array


class Poisson(GLM):
    @staticmethod
    def cumulant(eta: Array) -> tuple[Array, Array, Array]:
        mean = np.exp(eta)
        return mean, mean, mean

    def null_predictor(self) -> float:
        log_exposure = np.log(len(self.y))
        if self.offset is not None:
            top = self.offset.max()
            log_exposure = top + np.log(np.exp(self.offset - top).sum())
        return float(np.log(self.y.sum() + 0.5) - log_exposure)
