"""What every family must pass. A family in `FAMILIES` is tested here without a further line.

`CLogLog` is no family of the product. It shows that one class is enough to add one, and that
nothing takes a canonical link for granted.
"""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import COLUMNS, SURVIVAL, combined, patients, study
from numpy.testing import assert_allclose
from scipy.special import exprel
from statsmodels.tools.numdiff import approx_fprime

from bfi_flower import StudyError, simulate
from bfi_flower.families import FAMILIES
from bfi_flower.families.binary import Binary
from bfi_flower.families.fine_gray import FineGray
from bfi_flower.families.hazard import ParametricHazard
from bfi_flower.families.inputs import Observations
from bfi_flower.families.survival import Survival
from bfi_flower.models.solver import Likelihood, fit_map
from bfi_flower.recipe import manifest_for
from bfi_flower.study.rounds import typical_round
from bfi_flower.tables.rows import load_rows

pytestmark = pytest.mark.without_commitments


class CLogLog(Binary):
    """The complementary log-log model: P(y = 1) = 1 - exp(-exp η)."""

    name, title, ratio = "cloglog", "a complementary log-log regression", "hazard ratio"

    def mean(self, eta):
        return -np.expm1(-np.exp(eta))

    def link(self, mean):
        hazard = -np.log1p(-mean)
        return np.log(hazard), 1 / (hazard * (1 - mean))

    def loss(self, eta, y):
        hazard = np.exp(np.clip(eta, -700, 700))
        pull, censored = 1 / exprel(hazard), (1 - y) * hazard  # pull is d log P / dη
        return (
            censored - y * np.log(-np.expm1(-hazard)),
            censored - y * pull,
            censored + y * np.maximum(pull * (pull + hazard - 1), 0),
        )


NAMES = [*(name for name in FAMILIES if name != "custom"), CLogLog.name]
every_family = pytest.mark.parametrize("name", NAMES)
ORDER = ["Intercept", "x", "z", "g[T.b]", "g[T.c]"]  # the terms, as statsmodels names them


@pytest.fixture(autouse=True)
def with_cloglog(monkeypatch):
    monkeypatch.setitem(FAMILIES, CLogLog.name, CLogLog)


def is_timed(name):
    return issubclass(FAMILIES[name], Survival)


def plan(name, right="x + z + g", left="Surv(t, y)", **settings):
    settings = {"survival": SURVIVAL.get(name, {}), "prior": {"precision": 1e-6}} | settings
    if name == FineGray.name:  # it takes no late entry, and 2 is its competing cause
        left, settings["columns"] = "Surv(t, y)", COLUMNS | {"y": {"levels": [0, 1, 2]}}
        settings["survival"] = settings["survival"] | {"cause": 1}
        settings.setdefault("errors", "model")
    if FAMILIES[name].is_ordered:
        settings["columns"] = COLUMNS | {"y": {"levels": list("0123")}}
    return study(name, f"{left if is_timed(name) else 'y'} ~ {right}", **settings)


def table(name, n, seed):
    """Rows with an outcome that the family draws itself, or with times of a rising hazard."""
    rows, rng = patients("cox", n, seed), np.random.default_rng([1, seed])
    if name == FineGray.name:
        rows["y"] *= 1 + (rng.random(n) < 0.3)
    if is_timed(name):
        return rows.assign(t=rows.t**0.7)
    eta = (0.5 * rows.x - 0.4 * rows.z + 0.3 * (rows.g == "c") - 0.4).to_numpy()
    if FAMILIES[name].is_ordered:
        return rows.assign(y=np.digitize(rng.logistic(eta), [-1.5, -0.5, 0.7]))
    return rows.assign(y=plan(name).model.family.draw(rng, eta, np.ones(n)))


def observed(model, rows):
    values = load_rows(model, rows).values
    return model.observations(values, model.design.matrix(values, len(rows)))


def small(name, **settings):
    """A family, its rows with an offset, ties and delayed entry, and a point far from their fit."""
    rows = table(name, 40, 0).assign(e=np.linspace(-1, 1, 40))
    rows["t"] = rows.t.round(1) + 0.1
    rows["s"] = rows.t * (rows.index % 3) / 3
    model = plan(name, "x + z + g + offset(e)", "Surv(s, t, y)", **settings).model
    theta = np.random.default_rng(1).normal(0, 0.4, len(model.terms))
    if model.family.is_ordered:
        theta[-3:] += [-1.5, 0, 1.5]
    return model.family, observed(model, rows), theta


WEIGHTS = np.arange(40.0) % 4  # a quarter of them are zero


def assert_same(ours, theirs):
    for one, other in zip(ours, theirs, strict=True):
        assert_allclose(one, other, rtol=1e-8, atol=1e-8)


@every_family
@pytest.mark.parametrize("weights", [None, WEIGHTS / 1.7], ids=["plain", "weighted"])
def test_the_derivatives_are_the_numerical_ones(name, weights):
    family, rows, theta = small(name)
    likelihood = family.likelihood(rows, weights)
    for order in (0, 1):
        numerical = approx_fprime(
            theta, lambda at, k=order: likelihood.derivatives(at)[k], centered=True
        )
        assert_allclose(likelihood.derivatives(theta)[order + 1], numerical, rtol=1e-6, atol=1e-6)
    assert_allclose(
        likelihood.scores(theta).gradients.sum(axis=0), likelihood.derivatives(theta)[1]
    )
    points = np.array([theta, -theta, theta / 2])
    assert_same(likelihood.surface()(points), Likelihood.surface(likelihood)(points))


def breslow(name):
    """Under Efron's rule two tied rows differ from one row of twice the weight."""
    return {"survival": {"ties": "breslow"}} if FAMILIES[name].setting == "ties" else {}


@every_family
def test_a_row_of_weight_two_counts_twice(name):
    family, rows, theta = small(name, **breslow(name))
    columns = (x.repeat(WEIGHTS.astype(int), axis=0) if np.ndim(x) else None for x in rows)
    repeated = Observations(*columns)
    weighted, plain = family.likelihood(rows, WEIGHTS), family.likelihood(repeated)
    assert_same(weighted.derivatives(theta), plain.derivatives(theta))
    assert_same(*(fit_map(each, np.eye(len(theta)))[:1] for each in (weighted, plain)))


@every_family
def test_a_score_is_what_the_gradient_gains_with_that_rows_weight(name):
    family, rows, theta = small(name, **breslow(name))
    gains = approx_fprime(np.ones(40), lambda w: family.likelihood(rows, w).derivatives(theta)[1])
    assert_allclose(family.likelihood(rows).scores(theta).gradients, gains.T, atol=1e-5)


@every_family
def test_the_rules_see_the_weights_that_the_fit_gives_its_rows(name):
    family, rows, theta = small(name)
    (_, gradient, H), p = family.likelihood(rows).derivatives(theta), rows.X.shape[1]
    residuals = family.residuals(rows, theta)
    assert_allclose(-residuals @ rows.X / np.sqrt(family.dispersion(theta)), gradient[:p])
    if weights := family.row_weights(rows, theta):
        assert_same(weights[:2], (family.likelihood(rows).scores(theta).weights, residuals))
    if not family.least_events:  # a partial likelihood also subtracts the means of its risk sets
        w = weights.curvature if weights else 1 / family.dispersion(theta)
        Z = np.hstack([rows.X, *(weights.baseline if weights else [])])
        assert_allclose((rows.X.T * w) @ Z, H[:p, : Z.shape[1]])


@every_family
def test_the_link_undoes_the_mean(name):
    family, eta = plan(name).model.family, np.linspace(-3, 1, 9)
    back, slope = family.link(family.mean(eta))
    assert_allclose(back, eta, atol=1e-12)
    assert_allclose((family.mean(eta + 1e-6) - family.mean(eta - 1e-6)) / 2e-6 * slope, 1, 1e-6)


@cache
def federation(name):
    """Four sites, and the fit on all their patients with its model-based and robust errors."""
    sites, model = {f"s{k}": table(name, 400, k) for k in range(4)}, plan(name).model
    each = [model.family.likelihood(observed(model, rows)) for rows in sites.values()]

    class Pooled(Likelihood):
        def derivatives(self, theta):
            return tuple(map(sum, zip(*(site.derivatives(theta) for site in each), strict=True)))

        def start(self, Lambda):
            return each[0].start(Lambda)

    theta, A = fit_map(Pooled(), 1e-6 * np.eye(len(model.terms)))
    cov = np.linalg.inv(A)
    influence = np.vstack([site.scores(theta).gradients for site in each]) @ cov
    return sites, theta, np.sqrt(np.diag(cov)), np.linalg.norm(influence, axis=0)


def distance(result, name):
    """The largest gap to the pooled fit in its standard errors, but for a variance from REML."""
    _, theta, sd, _ = federation(name)
    return np.abs((result.params - theta) / sd).drop("log_sigma2", errors="ignore").max()


@every_family
@pytest.mark.parametrize("mode", ["sealed", "masked", "trustee"])
@pytest.mark.parametrize(("method", "within"), [("bfi", 0.6), ("refined", 0.03)])
def test_each_recipe_is_near_the_pooled_fit_or_refused(name, mode, method, within):
    settings = {"method": method, "privacy": {"mode": mode}}
    also = {"sealed": ("gaussian", "binomial", "poisson"), "masked": ("gaussian",)}
    if method == "refined" and name not in also.get(mode, NAMES):
        with pytest.raises(StudyError, match='mode = "trustee"'):
            plan(name, **settings)
        return
    sites, _, sd, _ = federation(name)
    result = simulate(plan(name, **settings), sites)
    assert not result.left_out
    assert distance(result, name) < within
    assert_allclose(result.bse, sd, rtol=0.05 if method == "bfi" else 0.03)


@every_family
def test_robust_errors_are_those_of_the_pooled_sandwich(name):
    sites, _, _, robust = federation(name)
    p = len(plan(name).model.design.names)
    assert_allclose(combined(plan(name, errors="robust"), sites).bse[:p], robust[:p], rtol=0.03)


def follow_up(name, **settings):
    _, theta, sd, _ = federation(name)
    anchor = dict(zip(plan(name).terms, theta + 0.1 * sd * (-1) ** np.arange(len(sd)), strict=True))
    return plan(name, anchor=anchor, **settings)


@every_family
def test_a_follow_up_reaches_the_pooled_fit(name):
    sites, _, _, robust = federation(name)
    result = simulate(follow_up(name, errors="robust", privacy={"mode": "trustee"}), sites)
    assert distance(result, name) < 0.02
    assert_allclose(result.bse, robust, rtol=0.02)


@every_family
def test_predictions_follow_from_the_likelihood(name):
    sites, model = federation(name)[0], plan(name).model
    result, new = combined(plan(name), sites), sites["s0"][:3]
    theta, rows, family = result.params.to_numpy(), observed(model, new), model.family
    if isinstance(family, ParametricHazard):  # to survive is to be censored

        def chance(row):
            alone = observed(model, new[row : row + 1].assign(t=0.8, y=0))
            return np.exp(-family.likelihood(alone).derivatives(theta)[0])

        found = result.predict(new, times=[0.8])
        assert_allclose(found.prediction, [chance(row) for row in range(3)])
    elif family.is_ordered:
        each = (observed(model, new[i : i + 1].assign(y=k)) for i in range(3) for k in range(4))
        found = result.predict(new)
        losses = [family.likelihood(alone).derivatives(theta)[0] for alone in each]
        assert_allclose(-np.log(found.prediction), losses)
    else:
        found = result.predict(new)
        assert_allclose(found.prediction, family.mean(rows.predictor(theta)))
    if not (is_timed(name) or family.is_ordered):  # the score is zero where the outcome is its mean
        at_mean = rows._replace(y=found.prediction.to_numpy())
        assert_allclose(family.likelihood(at_mean).derivatives(theta)[1][:5], 0, atol=1e-9)
    assert ((found.lower < found.prediction) & (found.prediction < found.upper)).all()


@every_family
def test_a_steward_can_be_shown_what_its_follow_ups_send(name):
    fields = manifest_for(typical_round(plan(name, confirm=1))).releases[""].fields
    assert {"gradient", "hessian"} <= {field.name for field in fields}


@every_family
def test_the_summary_uses_the_familys_words(name):
    text = combined(plan(name), federation(name)[0]).summary()
    assert name in text
    assert (FAMILIES[name].ratio or "estimate") in text


def cloglog_of_statsmodels(rows, formula="y ~ x + z + g", **options):
    """Newton's method makes it use the observed information, as the product does."""
    family = sm.families.Binomial(sm.families.links.CLogLog())
    return smf.glm(formula, rows, family=family).fit(method="newton", tol=1e-12, **options)


def test_cloglog_has_the_fit_and_predictions_of_statsmodels():
    sites = federation("cloglog")[0]
    rows = pd.concat(sites.values(), ignore_index=True)
    theirs = cloglog_of_statsmodels(rows)
    ours = simulate(plan("cloglog", method="refined", privacy={"mode": "trustee"}), sites)
    assert np.abs((ours.params - theirs.params[ORDER].to_numpy()) / ours.bse).max() < 0.02
    assert_allclose(ours.bse, theirs.bse[ORDER], rtol=0.02)
    expected = theirs.get_prediction(rows[:5]).summary_frame().drop(columns="mean_se")
    assert_allclose(ours.predict(rows[:5]), expected, atol=2e-3)

    ours.to_html("report.html")
    page = Path("report.html").read_text(encoding="utf-8")
    assert "a complementary log-log regression" in page
    assert "hazard ratio" in page
    assert "odds" not in page
    assert "logistic" not in page


def test_cloglog_has_an_exact_fit_from_a_table_of_counts():
    sites = federation("cloglog")[0]
    theirs = cloglog_of_statsmodels(pd.concat(sites.values(), ignore_index=True), "y ~ g + z")
    ours = simulate(plan("cloglog", "g + z", method="refined", privacy={"mode": "trustee"}), sites)
    assert_allclose(ours.params, theirs.params, atol=1e-5)


@pytest.mark.parametrize("mode", ["sealed", "trustee"])
def test_cloglog_has_the_robust_errors_of_statsmodels_under_a_wrong_model(mode):
    rng = np.random.default_rng(0)
    sites = {f"s{k}": patients("binomial", 1500, k) for k in range(4)}
    for rows in sites.values():  # a ceiling on the risk, which the model does not have
        rows["y"] = rng.binomial(1, np.where(rows.x > 0, 0.7, 0.1))
    rows = pd.concat(sites.values(), ignore_index=True)
    robust = cloglog_of_statsmodels(rows, cov_type="HC0").bse[ORDER]
    assert robust["x"] > 1.15 * cloglog_of_statsmodels(rows).bse["x"]
    ours = simulate(plan("cloglog", errors="robust", privacy={"mode": mode}), sites)
    assert_allclose(ours.bse, robust, rtol=0.01)
    assert_allclose(combined(plan("cloglog", errors="robust"), {"all": rows}).bse, robust, 1e-6)


def test_a_follow_up_judges_cloglog_by_its_own_risks():
    sites, second = federation("cloglog")[0], follow_up("cloglog")
    rows = pd.concat(sites.values(), ignore_index=True)
    eta = observed(second.model, rows).predictor(np.array(list(second.anchor.values())))
    risk, y = 1 - np.exp(-np.exp(eta)), rows.y.to_numpy()
    slope = sm.Logit(y, sm.add_constant(np.log(risk / (1 - risk)))).fit(disp=0).params[1]
    found = combined(second, sites).validation()
    assert found["log_likelihood"] == pytest.approx(cloglog_of_statsmodels(rows).llf, abs=0.01)
    assert found["brier"] == pytest.approx(((y - risk) ** 2).mean())
    assert found["observed_expected"] == pytest.approx(y.sum() / risk.sum())
    assert found["calibration_slope"] == pytest.approx(slope, abs=0.005)


def test_a_treatment_effect_is_on_the_scale_of_the_link():
    sites = federation("cloglog")[0]
    rows = pd.concat(sites.values(), ignore_index=True)
    ours = combined(plan("cloglog", "z", treatment={"column": "z", "probability": 0.5}), sites)
    theirs = cloglog_of_statsmodels(rows, "y ~ z", cov_type="HC0")
    assert_allclose(ours.params, theirs.params, atol=1e-8)
    assert_allclose(ours.bse, theirs.bse, rtol=1e-6)
