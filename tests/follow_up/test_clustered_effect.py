"""A treatment effect clustered by site has CR2 errors, with Bell and McCaffrey's df."""

import numpy as np
import pandas as pd
import pytest
from helpers import FLAT, combined, patients, study
from numpy.testing import assert_allclose

from bfi_flower import Result

SIZES = [15, 15, 20, 20, 25, 30, 30, 40, 50, 60, 120, 200]


def trial(family, formula="y ~ z"):
    return study(family, formula, errors="cluster", treatment={"column": "z", "probability": 0.5})


def unequal(family):
    return {f"s{k}": patients(family, n, k, k % 3 * 0.3) for k, n in enumerate(SIZES)}


def test_a_mean_difference_against_the_definition():
    sites = unequal("gaussian")
    rows = pd.concat(sites)
    X, y = np.column_stack([np.ones(len(rows)), rows.z]), rows.y.to_numpy()
    bread = np.linalg.inv(X.T @ X)
    rest, columns = np.eye(len(y)) - X @ bread @ X.T, []
    for at in np.split(np.arange(len(y)), np.cumsum(SIZES)[:-1]):
        values, vectors = np.linalg.eigh(rest[np.ix_(at, at)])
        columns.append(rest[:, at] @ (vectors / np.sqrt(values)) @ vectors.T @ X[at] @ bread[1])
    G = np.array(columns)
    spectrum = np.linalg.eigvalsh(G @ G.T)

    combined(trial("gaussian"), sites).save("result.json")
    result = Result.load("result.json")
    for found in (result.treatment_effect().loc["mean_difference"], result.table().loc["z"]):
        assert found.sd == pytest.approx(np.linalg.norm(G @ y))
        assert found.df == pytest.approx(spectrum.sum() ** 2 / (spectrum**2).sum())


@pytest.mark.parametrize("family", ["binomial", "poisson", "exponential", "cox"])
def test_a_ratio_has_the_interval_of_a_first_studys_model(family):
    sites = unequal(family)
    formula = "y ~ z" if family in ("binomial", "poisson") else "Surv(t, y) ~ z"
    effect = combined(trial(family, formula), sites)
    model = study(family, formula, errors="cluster", prior=FLAT, anchor=effect.params.to_dict())
    columns = ["estimate", "sd", "df"]
    expected = combined(model, sites).table().loc["z"]
    assert_allclose(effect.table().loc["z", columns], expected[columns], rtol=0.06)
    ratio = effect.treatment_effect().iloc[-1]
    assert_allclose(np.log([ratio.lower, ratio.upper]), effect.conf_int().loc["z"])
