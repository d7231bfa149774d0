"""A trustee's noise is in all of a follow-up's errors, and leaves its figures consistent."""

import numpy as np
import pandas as pd
import pytest
from helpers import hospitals, study
from numpy.testing import assert_allclose

from bfi_flower import simulate

NOISY = {"mode": "trustee", "noise": 1}


@pytest.mark.parametrize(("family", "left"), [("binomial", "y"), ("cox", "Surv(t, y)")])
def test_an_effects_table_agrees_with_the_coefficients(family, left):
    trial = {"column": "z", "probability": 0.5}
    result = simulate(
        study(family, f"{left} ~ z", privacy=NOISY, treatment=trial), hospitals(family)
    )
    assert result.treatment_effect().sd.iloc[-1] == pytest.approx(result.bse["z"])


def test_robust_errors_agree_and_a_long_step_is_cut():
    anchor = {"Intercept": -0.1, "x": 0.5, "z": -3.0}
    model = study(formula="y ~ x + z", privacy=NOISY, anchor=anchor, errors="robust")
    result = simulate(model, hospitals())
    assert_allclose(result.validation()["robust_sd"], result.bse)
    assert result.validation()["cut_short"] and result.params["z"] < 2.5


def test_a_baseline_with_ties():
    sites = {k: rows.assign(t=np.ceil(rows.t * 2) / 2) for k, rows in hospitals("cox").items()}
    model = study("cox", "Surv(t, y) ~ x", anchor={"x": 0.45}, describe={"times": [1.0, 1.5]})
    exact, noisy = (
        simulate(model.replace(privacy=each), sites).predict(pd.DataFrame({"x": [0.0]})).prediction
        for each in ({"mode": "trustee"}, NOISY)
    )
    assert 0 < np.abs(noisy - exact).max() < 0.01
