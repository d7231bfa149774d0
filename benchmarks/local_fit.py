"""`fit_site` beside its peers: python benchmarks/local_fit.py [PART ...]

The parts are binomial, poisson, gaussian, formula and cox. Each contender starts from the same
DataFrame, and gives the estimate and its covariance. A peer is timed with its best solver, at the
loosest of its tolerances that comes within 1e-4 standard errors of our estimate.
"""

import sys
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from common import arrays, best_times, heading, outcome, row
from glum import GeneralizedLinearRegressor
from lifelines import CoxPHFitter
from scipy.special import expit
from sklearn import linear_model

from bfi_flower import Study, fit_site

FLAT = 1e-10
LARGE = 1_000_000
Fit = tuple[np.ndarray, np.ndarray]  # the coefficients and their covariance
Peer = Callable[[float], Fit]  # from a tolerance


def study_of(family: str, formula: str, columns: dict | None = None) -> Study:
    prior = {"precision": FLAT}
    return Study(name="b", family=family, formula=formula, columns=columns or {}, prior=prior)


def ours(study: Study, frame: pd.DataFrame) -> Fit:
    fit = fit_site(study, frame)
    kept = slice(-1 if study.family == "gaussian" else None)  # without the error variance
    return fit.theta_hat[kept], np.linalg.inv(fit.A_hat)[kept, kept]


def split(frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The covariates and the outcome, with no copy where pandas can do without."""
    return frame.iloc[:, 1:].to_numpy(), frame["y"].to_numpy()


def with_covariance(family: str, X: np.ndarray, y: np.ndarray, model) -> Fit:
    """For the peers that give none, by the quickest plain NumPy."""
    beta = np.append(model.intercept_, model.coef_)
    eta = beta[0] + X @ beta[1:]
    if family == "gaussian":
        root, scaled, variance = np.ones(len(y)), X, np.mean((y - eta) ** 2)
    else:
        root = np.exp(eta / 2) if family == "poisson" else np.sqrt((p := expit(eta)) * (1 - p))
        scaled, variance = X * root[:, None], 1.0
    edge = root @ scaled
    H = np.block([[root @ root, edge], [edge[:, None], scaled.T @ scaled]])
    return beta, variance * np.linalg.inv(H)


def by_statsmodels(family: str, frame: pd.DataFrame, tol: float) -> Fit:
    X, y = split(frame)
    X = np.column_stack([np.ones(len(y)), X])
    if family == "gaussian":
        fit = sm.OLS(y, X).fit()
    else:
        fit = (sm.Logit if family == "binomial" else sm.Poisson)(y, X).fit(disp=0, tol=tol)
    return fit.params, fit.cov_params()


def by_sklearn(solver: str, family: str, frame: pd.DataFrame, tol: float) -> Fit:
    if family == "gaussian":
        model = linear_model.Ridge(FLAT, solver="cholesky")
    elif family == "poisson":
        model = linear_model.PoissonRegressor(alpha=0, solver=solver, tol=tol)
    else:
        model = linear_model.LogisticRegression(C=1 / FLAT, solver=solver, tol=tol)
    X, y = split(frame)
    return with_covariance(family, X, y, model.fit(X, y))


def by_glum(family: str, frame: pd.DataFrame, tol: float) -> Fit:
    X, y = split(frame)
    model = GeneralizedLinearRegressor(family=family, alpha=0, gradient_tol=tol)
    return with_covariance(family, X, y, model.fit(X, y))


PEERS: dict[str, list[Callable[..., Fit]]] = {
    "statsmodels": [by_statsmodels],
    "scikit-learn": [partial(by_sklearn, "lbfgs"), partial(by_sklearn, "newton-cholesky")],
    "glum": [by_glum],
}


def loosest(peer: Peer, truth: Fit) -> Callable[[], Fit] | None:
    """None if it never comes close. Sorting spares matching each peer's names of terms."""
    order = np.argsort(truth[0])
    estimate, sd = truth[0][order], np.sqrt(np.diag(truth[1]))[order]
    for tol in 10.0 ** -np.arange(3, 12):
        if np.max(np.abs(np.sort(peer(tol)[0]) - estimate) / sd) < 1e-4:
            return partial(peer, tol)
    return None


def shown(seconds: float) -> str:
    if seconds == np.inf:
        return "not close"
    return f"{seconds:.2f} s" if seconds > 0.3 else f"{seconds * 1000:.3g} ms"


def extra_memory(study: Study, frame: pd.DataFrame) -> str:
    tracemalloc.start()
    ours(study, frame)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return f"{peak / frame.memory_usage().sum():.0%}"


def frames(family: str) -> Iterator[tuple[str, pd.DataFrame]]:
    """As made from one array, row by row in memory, and as a reader of files makes them."""
    for n, d in ((200, 6), (10_000, 20), (LARGE, 50)):
        X, y = arrays(family, n, d, np.random.default_rng(0))
        X[:, 0] = y
        frame = pd.DataFrame(X, columns=["y", *(f"x{j}" for j in range(1, d))], copy=False)
        if n == LARGE:
            yield f"{n:,} x {d}, one block", frame
        columns = {name: x.to_numpy().copy() for name, x in frame.items()}
        if family != "gaussian":
            columns["y"] = y.astype(int)
        yield f"{n:,} x {d}", pd.DataFrame(columns, copy=False)


def numeric(family: str) -> None:
    for label, frame in frames(family):
        formula = f"y ~ {' + '.join(frame.columns[1:])}"
        study = study_of(family, formula)
        centred = study_of(
            family, formula, {x: {"center": 0.1, "scale": 1.1} for x in frame.columns[1:]}
        )
        truth = ours(study, frame)
        works = [partial(ours, each, frame) for each in (study, centred)]
        works += [loosest(partial(peer, family, frame), truth) for peer in chain(*PEERS.values())]
        times = iter(best_times(works))
        mine = [next(times), next(times)]
        others = [min(next(times) for _ in solvers) for solvers in PEERS.values()]
        row(
            family,
            label,
            " / ".join(map(shown, mine)),
            *map(shown, others),
            " / ".join(f"{min(others) / each:.1f}" for each in mine),
            extra_memory(centred, frame) if len(frame) == LARGE else "",
        )


def with_levels(n: int) -> tuple[pd.DataFrame, dict[str, list[str]]]:
    """Ten numbers and five categorical columns. With one interaction that is 50 terms."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({f"x{j}": rng.standard_normal(n) for j in range(1, 11)})
    eta, levels = frame.to_numpy() @ np.linspace(-0.4, 0.4, 10), {}
    for j, count in enumerate((3, 4, 6, 10, 15), 1):
        levels[f"c{j}"] = names = [f"level {k:02}" for k in range(count)]
        shares = 1 / np.arange(2, count + 2)
        codes = rng.choice(count, n, p=shares / shares.sum())
        eta += rng.normal(0, 0.3, count)[codes]
        frame[f"c{j}"] = pd.Categorical.from_codes(codes, names)
    return frame.assign(y=outcome("binomial", eta, rng).astype(int)), levels


def formula() -> None:
    heading("Logistic, with levels", "`fit_site`", "statsmodels", "glum", "Speed-up")
    for n in (10_000, LARGE):
        frame, levels = with_levels(n)
        text = f"y ~ {' + '.join(frame.columns[:-1])} + c1:c2"
        study = study_of("binomial", text, {c: {"levels": names} for c, names in levels.items()})
        for label, kind in (("categories", "category"), ("text", object)):
            table = frame.astype(dict.fromkeys(levels, kind))
            truth = ours(study, table)
            peers = [
                loosest(partial(peer, text, table), truth)
                for peer in (statsmodels_formula, glum_formula)
            ]
            mine, *others = best_times([partial(ours, study, table), *peers])
            size = f"{n:,} x {len(truth[0])}, as {label}"
            row(size, *map(shown, [mine, *others]), f"{min(others) / mine:.1f}")


def statsmodels_formula(text: str, frame: pd.DataFrame, tol: float) -> Fit:
    fit = smf.logit(text, frame).fit(disp=0, tol=tol)
    return fit.params.to_numpy(), fit.cov_params()


def glum_formula(text: str, frame: pd.DataFrame, tol: float) -> Fit:
    model = GeneralizedLinearRegressor(
        family="binomial", alpha=0, gradient_tol=tol, formula=text, drop_first=True, robust=False
    )
    model.fit(frame, store_covariance_matrix=True)
    return np.append(model.intercept_, model.coef_), model.covariance_matrix_


def cox(n: int = 100_000, d: int = 20) -> None:
    rng, names = np.random.default_rng(0), [f"x{j}" for j in range(d)]
    X = rng.standard_normal((n, d))
    death, end = rng.exponential(np.exp(-X @ np.linspace(-0.3, 0.3, d))), rng.exponential(2, n)
    frame = pd.DataFrame(X, columns=names)
    frame = frame.assign(stop=np.minimum(death, end), event=(death <= end) * 1)
    study = study_of("cox", f"Surv(stop, event) ~ {' + '.join(names)}")

    def theirs(tol: float) -> Fit:
        options = {"precision": tol, "r_precision": tol**2}
        fit = CoxPHFitter().fit(frame, "stop", "event", fit_options=options)
        return fit.params_.to_numpy(), fit.variance_matrix_

    a, b = best_times([partial(ours, study, frame), loosest(theirs, ours(study, frame))])
    heading("Cox", "`fit_site`", "lifelines", "Speed-up")
    row(f"{n:,} x {d}", shown(a), shown(b), f"{b / a:.0f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = sys.argv[1:] or ["binomial", "poisson", "gaussian", "formula", "cox"]
    if families := [part for part in parts if part not in ("formula", "cox")]:
        heading("Family", "Rows x terms", "`fit_site`", *PEERS, "Speed-up", "Extra memory")
    for name in families:
        numeric(name)
    for part in (formula, cox):
        if part.__name__ in parts:
            part()
