"""A large table's design is never built whole. Nothing may follow from that but the memory used."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from bfi_flower import Study, fit_site
from bfi_flower.disclosure.policy import judge, judge_fit
from bfi_flower.methods.release import design_matrix
from bfi_flower.models import row_sums
from bfi_flower.models.lazy_matrix import LazyMatrix
from bfi_flower.recipe import fit_rows
from bfi_flower.study import design
from bfi_flower.study.rules import Policy
from bfi_flower.tables.rows import load_rows

NUMBERS = list("abcdefgh")
COLUMNS = {
    "u": {"levels": [0, 1, 2]},
    "v": {"levels": [0, 1, 2, 3]},
    "b": {"center": 0.5, "scale": 2},
    "c": {"center": 1e9},
}
FORMULAS = [
    "a + b + c + d + e + f + g + h",
    "0 + u + h + g + f + e + a",
    "e + a + u * v + d + f + g + u:b + I(b^2) + log(t)",
    "u:v + rcs(a, -1, 0, 1) + offset(b)",
]
LAYOUTS = {
    "by rows": lambda t: pd.DataFrame(np.ascontiguousarray(t), columns=t.columns, copy=False),
    "by columns": lambda t: pd.DataFrame(np.asfortranarray(t), columns=t.columns, copy=False),
    "apart": lambda t: pd.DataFrame({name: x.copy() for name, x in t.items()}, copy=False),
    "reversed": lambda t: LAYOUTS["by rows"](t[::-1])[::-1],
    "every other": lambda t: LAYOUTS["by columns"](t.loc[t.index.repeat(2)])[::2],
}


@pytest.fixture
def all_large(monkeypatch):
    """Any table counts as large, and is worked on in threads."""
    monkeypatch.setattr(design, "_MOST_WHOLE_CELLS", 0)
    monkeypatch.setattr(row_sums, "_BLOCK_CELLS", 1)


def table(n=4500):
    rng = np.random.default_rng(0)
    t = pd.DataFrame(rng.normal(size=(n, len(NUMBERS))), columns=NUMBERS)
    t["y"] = rng.random(n) < 1 / (1 + np.exp(-t.a + 0.5 * t.c))
    t = t.assign(u=rng.integers(3, size=n), v=rng.integers(4, size=n), t=rng.gamma(3, size=n))
    return t.assign(c=t.c + 1e9).astype(float)


def study(terms, family="binomial", outcome="y", **settings):
    columns = {name: each for name, each in COLUMNS.items() if name in terms.replace("rcs", "")}
    formula = f"{outcome} ~ {terms}"
    return Study(name="s", family=family, formula=formula, columns=columns, **settings)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("terms", FORMULAS)
def test_it_is_the_design_matrix_in_any_layout(all_large, terms, layout):
    frame, plan, rng = LAYOUTS[layout](table()), study(terms), np.random.default_rng(1)
    rows = load_rows(plan.model, frame)
    X, whole = design_matrix(plan, rows), plan.model.design.matrix(rows.values, rows.n)
    theta, r = rng.normal(size=whole.shape[1]), rng.normal(size=rows.n)
    assert isinstance(X, LazyMatrix)
    np.testing.assert_array_equal(np.asarray(X), whole)
    for chosen in (slice(4000, 5000), slice(None, None, 7), rng.integers(rows.n, size=4400)):
        np.testing.assert_array_equal(X[chosen], whole[chosen])
    for j, column in enumerate(whole.T):
        np.testing.assert_array_equal(X.column(j), column)
    np.testing.assert_allclose(X @ theta, whole @ theta, atol=1e-11)
    np.testing.assert_allclose(r @ X, r @ whole, atol=1e-10)
    rough = X.rough_products(slice(100, 700))
    np.testing.assert_allclose(rough.times(theta), whole[100:700] @ theta, atol=1e-5)
    np.testing.assert_allclose(rough.sums(r[100:700]), r[100:700] @ whole[100:700], atol=1e-3)


@pytest.mark.parametrize("layout", ["by rows", "apart"])
@pytest.mark.parametrize(
    ("family", "peer"), [("binomial", sm.Logit), ("poisson", sm.Poisson), ("gaussian", sm.OLS)]
)
def test_its_fit_is_that_of_statsmodels_and_leaves_the_frame_alone(all_large, family, peer, layout):
    frame = LAYOUTS[layout](table())
    fit = fit_site(study(FORMULAS[0], family, prior={"precision": 1e-12}), frame)
    X = sm.add_constant(frame[NUMBERS].assign(b=(frame.b - 0.5) / 2, c=frame.c - 1e9))
    truth = peer(frame.y, X).fit(disp=0)
    np.testing.assert_allclose(fit.theta_hat[:9], truth.params, atol=1e-9)
    sd = np.sqrt(np.diag(np.linalg.inv(fit.A_hat)))[:9]
    freedom = (1 - 9 / fit.n) ** 0.5 if family == "gaussian" else 1
    np.testing.assert_allclose(sd, truth.bse * freedom, rtol=1e-5)
    pd.testing.assert_frame_equal(frame, table())


def test_a_linear_fit_loses_no_digits_where_its_sample_misleads(all_large):
    frame = table()
    frame.loc[1:20, "u"], frame.loc[21:, "u"], frame.loc[0, "u"] = 1, 0, 0
    frame["y"] = frame.a + 1e4 * frame.u + 0.1 * frame.d
    fit = fit_site(study("a + u", "gaussian", prior={"precision": 1e-20}), frame)
    truth = sm.OLS(frame.y, sm.add_constant(frame[["a", "u"]])).fit()
    assert np.exp(fit.theta_hat[-1]) == pytest.approx(truth.ssr / fit.n, rel=1e-10)


@pytest.mark.parametrize(
    "settings",
    [
        {"method": "refined", "descriptives": True},
        {"errors": "robust"},
        {"family": "gaussian", "errors": "robust", "privacy": {"mode": "masked"}},
        {"family": "weibull", "outcome": "Surv(t, y)"},
        {"family": "cox", "outcome": "Surv(t, y)"},
    ],
)
@pytest.mark.parametrize("outlier", [0, 1e4])
def test_the_rules_and_the_released_sums_are_those_of_the_whole_matrix(
    all_large, settings, outlier
):
    plan, frame = study("a + b + d + e + f + u * v + u:a", **settings), table()
    frame.loc[4321, "d"] = outlier
    rows, found = load_rows(plan.model, frame), []
    for X in (design_matrix(plan, rows), plan.model.design.matrix(rows.values, rows.n)):
        fit = fit_rows(plan, "a", rows, X)
        before = judge(Policy(), plan, rows.values, X)
        verdicts = before + judge_fit(Policy(), plan, rows.values, X, fit)
        moments = [fit.moments.mean, fit.moments.cov, fit.moments.Xty] if fit.moments else []
        found.append((verdicts, [fit.theta_hat, fit.A_hat, *fit.sums.values(), *moments]))
        assert all(verdict.passed for verdict in before) == (not outlier)
    assert found[0][0] == found[1][0]
    for lazy, whole in zip(found[0][1], found[1][1], strict=True):
        np.testing.assert_allclose(lazy, whole, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("layout", ["by rows", "apart"])
def test_a_large_frame_is_not_copied(layout):
    rng, names = np.random.default_rng(0), [f"x{j}" for j in range(30)]
    frame = pd.DataFrame(rng.normal(size=(200_000, 30)), columns=names)
    frame = LAYOUTS[layout](frame.assign(y=rng.integers(2, size=len(frame)) * 1.0))
    columns = {name: {"center": 0.1, "scale": 2} for name in names}
    plan = Study(name="s", family="binomial", formula=f"y ~ {' + '.join(names)}", columns=columns)
    tracemalloc.start()
    fit_site(plan, frame)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.9 * frame.memory_usage().sum()
