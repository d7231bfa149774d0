import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from bfi_flower.disclosure.leverage import Leverage


def test_leverage_is_the_hat_matrix_whatever_the_units_and_the_redundant_columns():
    rng = np.random.default_rng(0)
    X, w = rng.normal(size=(9000, 30)), rng.exponential(size=9000)
    hat = sm.OLS(w, X * np.sqrt(w)[:, None]).fit().get_influence().hat_matrix_diag
    parts = [X * np.logspace(-100, 100, 30), X[:, 0] - X[:, 1], np.zeros(9000)]
    assert_allclose(Leverage(parts, w).of_patients(), hat, rtol=1e-8)


@pytest.mark.parametrize("size", [1.0, 1e-10])
def test_the_bound_for_a_large_table_misses_no_row(size):
    X = np.random.default_rng(1).normal(size=(50_000, 3))
    exact, bounds = Leverage([X]).of_patients(), Leverage([X]).of_patients(exact_above=0.3)
    assert (exact < bounds).all()
    for twin in (X[:, 0].copy(), np.zeros(len(X))):
        twin[12_345] += size  # a row that the sample skips
        assert Leverage([X, twin]).of_patients(exact_above=0.3)[12_345] > 0.99
