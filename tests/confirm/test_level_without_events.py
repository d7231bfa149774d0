"""The next anchor of a level without events does not follow the blur in its gradient."""

import numpy as np
import pytest
from helpers import study
from scipy.optimize import root
from scipy.special import expit

from bfi_flower.methods.anchored.estimate.outlook import outlook
from bfi_flower.methods.anchored.estimate.step import Step

X = np.array([[1.0, 0.0], [1.0, 1.0]])
PATIENTS, EVENTS = np.array([900, 20]), np.array([90, 0])


def gradient(theta):
    return X.T @ (PATIENTS * expit(X @ theta) - EVENTS)


@pytest.mark.parametrize("blur", [-0.02, 0.0, 0.02])
def test_the_anchor_is_the_pooled_estimate_despite_the_blur(blur):
    model = study(formula="y ~ g", columns={"g": {"levels": ["a", "b"]}})
    best = root(lambda theta: gradient(theta) + model.combined_prior @ theta, [-2, -4]).x
    anchor = best + np.array([0, 0.1])
    risks = expit(X @ anchor)
    H = X.T * (PATIENTS * risks * (1 - risks)) @ X
    blurred = gradient(anchor) + blur * H[1] / np.sqrt(H[1, 1])
    at = model.replace(anchor=dict(zip(model.terms, anchor, strict=True)))
    sums = {"n": PATIENTS.sum(keepdims=True), "gradient": blurred, "hessian": H}
    found = outlook(Step(at, at.layout(["all"]), [sums], 0), 0)
    assert found.anchor[1] == pytest.approx(best[1], abs=0.02)
