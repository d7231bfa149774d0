"""The local fit beside its peers: python benchmarks/local_fit.py [FAMILY ...]

Each starts from the same arrays and gives the estimate and the Hessian. A peer is timed at the
loosest of its tolerances that comes within 1e-4 standard errors of the converged estimate.
"""

import sys
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm
from common import arrays, best_time, heading, row
from glum import GeneralizedLinearRegressor
from lifelines import CoxPHFitter
from sklearn import linear_model

from bfi_flower.models.cox import Cox
from bfi_flower.models.families import FAMILIES
from bfi_flower.models.gaussian import Gaussian
from bfi_flower.models.solver import fit_map

FLAT = 1e-10
Fit = tuple[np.ndarray, np.ndarray]


def ours(family: str, X: np.ndarray, y: np.ndarray) -> Fit:
    d = X.shape[1]
    if family != "gaussian":
        return fit_map(FAMILIES[family].glm(X, y), FLAT * np.eye(d))
    theta, A = fit_map(Gaussian.from_rows(X, y), FLAT * np.eye(d + 1))
    return theta[:d], A[:d, :d]


def with_hessian(family: str, X: np.ndarray, y: np.ndarray, beta: np.ndarray) -> Fit:
    """For the peers that give no Hessian, by the quickest plain NumPy."""
    eta = X @ beta
    if family == "gaussian":
        return beta, X.T @ X / np.mean((y - eta) ** 2)
    scaled = X * np.sqrt(FAMILIES[family].glm.cumulant(eta)[2])[:, None]
    return beta, scaled.T @ scaled


def by_statsmodels(family: str, X: np.ndarray, y: np.ndarray, tol: float) -> Fit:
    if family == "gaussian":
        fit = sm.OLS(y, X).fit()
    else:
        fit = (sm.Logit if family == "binomial" else sm.Poisson)(y, X).fit(disp=0, tol=tol)
    return fit.params, fit.cov_params()


def by_sklearn(solver: str, family: str, X: np.ndarray, y: np.ndarray, tol: float) -> Fit:
    if family == "gaussian":
        model = linear_model.Ridge(FLAT, solver="cholesky", fit_intercept=False, copy_X=False)
    elif family == "poisson":
        model = linear_model.PoissonRegressor(alpha=0, solver=solver, tol=tol, fit_intercept=False)
    else:
        model = linear_model.LogisticRegression(
            C=1 / FLAT, solver=solver, tol=tol, fit_intercept=False
        )
    return with_hessian(family, X, y, model.fit(X, y).coef_.ravel())


def by_glum(family: str, X: np.ndarray, y: np.ndarray, tol: float) -> Fit:
    model = GeneralizedLinearRegressor(
        family=family, alpha=0, fit_intercept=False, gradient_tol=tol
    )
    return with_hessian(family, X, y, model.fit(X, y).coef_)


PEERS: dict[str, list[Callable[..., Fit]]] = {
    "statsmodels": [by_statsmodels],
    "scikit-learn": [partial(by_sklearn, "lbfgs"), partial(by_sklearn, "newton-cholesky")],
    "glum": [by_glum],
}


def peer_time(peer: Callable[[float], Fit], truth: Fit) -> float:
    sd = np.sqrt(np.diag(np.linalg.inv(truth[1])))
    for tol in 10.0 ** -np.arange(3, 12):
        if np.max(np.abs(peer(tol)[0] - truth[0]) / sd) < 1e-4:
            return best_time(partial(peer, tol))
    return np.inf


def shown(seconds: float) -> str:
    return f"{seconds:.2f} s" if seconds > 0.3 else f"{seconds * 1000:.3g} ms"


def glm_rows(family: str) -> None:
    for n, d in ((200, 6), (10_000, 20), (1_000_000, 50)):
        X, y = arrays(family, n, d, np.random.default_rng(0))
        tracemalloc.start()
        truth = ours(family, X, y)
        memory = tracemalloc.get_traced_memory()[1] / X.nbytes
        tracemalloc.stop()
        mine, product = (
            best_time(partial(ours, family, X, y), 3),
            best_time(partial(np.dot, X.T, X)),
        )
        others = [
            min(peer_time(partial(peer, family, X, y), truth) for peer in solvers)
            for solvers in PEERS.values()
        ]
        extras = [f"{mine / product:.1f}", f"{memory:.0%}"] if n > 10_000 else ["", ""]
        row(
            family,
            f"{n:,} x {d}",
            *map(shown, [mine, *others]),
            f"{min(others) / mine:.1f}",
            *extras,
        )


def cox_row(n: int = 100_000, d: int = 20) -> None:
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, d))
    death, end = rng.exponential(np.exp(-X @ np.linspace(-0.3, 0.3, d))), rng.exponential(2, n)
    stop, event = np.minimum(death, end), (death <= end) * 1.0
    frame = pd.DataFrame(X).assign(stop=stop, event=event)

    def mine() -> Fit:
        return fit_map(Cox(X, stop, event), FLAT * np.eye(d))

    def theirs(tol: float) -> Fit:
        options = {"precision": tol, "r_precision": tol**2}
        fit = CoxPHFitter().fit(frame, "stop", "event", fit_options=options)
        return fit.params_.to_numpy(), fit.variance_matrix_

    a, b = best_time(mine), peer_time(theirs, mine())
    heading("Cox", "bfi_flower", "lifelines", "Speed-up")
    row(f"{n:,} x {d}", shown(a), shown(b), f"{b / a:.0f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    families = sys.argv[1:] or ["binomial", "poisson", "gaussian", "cox"]
    heading("Family", "Rows x terms", "bfi_flower", *PEERS, "Speed-up", "X'X times", "Extra memory")
    for name in families:
        cox_row() if name == "cox" else glm_rows(name)
