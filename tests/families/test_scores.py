"""Each row's gradient and weight, against the row's own likelihood, statsmodels and lifelines."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from lifelines import CoxPHFitter
from numpy.testing import assert_allclose

from bfi_flower.families.likelihoods.least_squares import LeastSquares
from bfi_flower.families.likelihoods.partial import PartialLikelihood
from bfi_flower.models.solver import fit_map

N = 40
rng = np.random.default_rng(0)
X, OFFSET = rng.normal(size=(N, 2)), rng.normal(size=N) / 3
EVENT, COUNT = (rng.random(N) < 0.7).astype(float), rng.poisson(2, N).astype(float)
STOP = rng.integers(1, 9, N) / 4
ENTRY = STOP * rng.random(N) * (rng.random(N) < 0.5)
BETA = np.array([0.4, -0.7])


def test_sufficient_statistics_have_no_scores():
    summed = LeastSquares.from_cross_products(N, LeastSquares.from_rows(X, COUNT).cross_products())
    with pytest.raises(TypeError, match="holds no rows"):
        summed.scores(np.zeros(3))


def test_breslow_scores_match_statsmodels():
    entry = ENTRY + 1e-9
    oracle = sm.PHReg(STOP, X, EVENT, entry=entry, ties="breslow").score_residuals(BETA)
    ours = PartialLikelihood(X, STOP, EVENT, entry, efron=False).scores(BETA).gradients
    assert_allclose(-ours, np.nan_to_num(oracle), atol=1e-10)


def test_scores_without_ties_give_the_robust_errors_of_lifelines():
    stop = STOP + np.linspace(0, 0.1, N)
    table = pd.DataFrame(X, columns=["a", "b"]).assign(t=stop, e=EVENT)
    oracle = CoxPHFitter().fit(table, "t", "e", robust=True)
    cox, theta = PartialLikelihood(X, stop, EVENT), oracle.params_.to_numpy()
    influence = cox.scores(theta).gradients @ np.linalg.inv(cox.derivatives(theta)[2])
    assert_allclose(np.linalg.norm(influence, axis=0), oracle.standard_errors_, rtol=1e-6)


@pytest.mark.parametrize("steepness", [1, 30])
def test_efron_scores_follow_their_definition(steepness):
    theta = BETA * steepness
    gradients, expected = np.zeros((N, 2)), np.zeros(N)
    for time in np.unique(STOP[EVENT > 0]):
        died = (time == STOP) * EVENT
        for f in np.arange(died.sum()) / died.sum():
            chance = np.exp(X @ theta + OFFSET) * ((time > ENTRY) * (time <= STOP) - f * died)
            chance /= chance.sum()
            gradients += (chance - died / died.sum())[:, None] * (X - chance @ X)
            expected += chance
    cox = PartialLikelihood(X, STOP, EVENT, ENTRY, OFFSET)
    assert_allclose(cox.scores(theta).gradients, gradients, atol=1e-8)
    assert_allclose(cox.scores(theta).weights, expected, atol=1e-8)
    assert_allclose(gradients.sum(axis=0), cox.derivatives(theta)[1], atol=1e-8)


def test_cox_rows_without_an_event_have_no_score():
    assert not PartialLikelihood(X, STOP, 0 * EVENT).scores(BETA).gradients.any()


def test_row_weights_under_efrons_ties_are_those_of_lifelines():
    weights = 0.5 + np.arange(N) % 3
    table = pd.DataFrame(X, columns=["a", "b"]).assign(t=STOP, e=EVENT, w=weights)
    oracle = CoxPHFitter().fit(table, "t", "e", weights_col="w", robust=True)
    cox = PartialLikelihood(X, STOP, EVENT, weights=weights)
    assert_allclose(fit_map(cox, np.zeros((2, 2)))[0], oracle.params_, atol=1e-5)
    assert cox.derivatives(oracle.params_.to_numpy())[0] == pytest.approx(-oracle.log_likelihood_)


def test_the_events_that_compare_two_groups_are_counted():
    group = ((STOP < 1.3) & (X[:, 0] > 0)) * 1.0
    both = [len(set(group[(time > ENTRY) & (time <= STOP)])) == 2 for time in STOP[EVENT > 0]]
    assert 0 < sum(both) < len(both)
    assert PartialLikelihood(X, STOP, EVENT, ENTRY).events_comparing(group) == sum(both)
