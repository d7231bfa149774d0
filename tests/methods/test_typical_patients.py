"""The bend that is read from one Hessian, against the likelihood of the rows themselves."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bfi_flower.methods.typical_patients import TypicalPatients


def poisson(X, theta):
    rates = np.exp(X @ theta)
    return rates.sum(), rates @ X, X.T * rates @ X


@pytest.mark.parametrize("declared", [True, False])
@pytest.mark.parametrize("seed", range(3))
def test_for_one_factor_the_bent_parabola_is_the_likelihood(seed, declared):
    rng = np.random.default_rng(seed)
    X = np.eye(5)[rng.choice(5, 300, p=[0.6, 0.3, 0.05, 0.05, 0])]  # nobody has the last level
    X[:, 0] = 1
    theta, step = rng.normal(0, 0.2, 5), rng.normal(size=5)
    value, gradient, H = poisson(X, theta)
    patients = TypicalPatients.of(H, np.full(5, declared), np.eye(5)[0])
    more = patients.beyond_parabola(step, np.ones(4))
    parabola = value + step @ (gradient + H @ step / 2), gradient + H @ step, H
    for plain, bend, exact in zip(parabola, more, poisson(X, theta + step), strict=True):
        assert_allclose(plain + bend, exact, atol=1e-8)


def test_levels_that_overlap_never_take_more_than_the_hessian_holds():
    rng = np.random.default_rng(0)
    a, b = rng.random((2, 200)) < [[0.1], [0.5]]
    X = np.column_stack([np.ones(200), a, b, a & b, a, rng.normal(70, 10, 200)])
    H = poisson(X, np.zeros(6))[2]
    places, rows, weights = TypicalPatients.of(H, np.arange(6) < 5, np.eye(6)[0])
    assert list(places) == [3, 1, 2, 0]  # neither the repeated column nor the number
    assert np.linalg.eigvalsh(H - rows.T * weights @ rows).min() > -1e-8


@pytest.mark.parametrize("move", [-3.0, -0.3, 1.0])
def test_a_weight_keeps_its_least_share_and_the_derivatives_are_those_of_the_value(move):
    patients = TypicalPatients.of(np.array([[8.0]]), np.array([True]), np.ones(1))
    below, at, above = (
        patients.beyond_parabola(np.array([move + h]), np.array([0.9]), least=0.5)
        for h in (-1e-5, 0, 1e-5)
    )
    assert 8 + at[2][0, 0] == pytest.approx(8 * max(np.exp(0.9 * move), 0.5))
    for k in range(2):
        assert_allclose(np.ravel(above[k] - below[k]) / 2e-5, np.ravel(at[k + 1]), rtol=1e-6)
