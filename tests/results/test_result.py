import missing_covariate
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import FLAT, combined, hospitals, patients, study
from numpy.testing import assert_allclose

from bfi_flower import (
    DataError,
    Result,
    StudyError,
    combine_arrays,
    impute,
    pool_imputations,
    simulate,
)


@pytest.fixture(scope="module")
def pair():
    rows = patients(n=500)
    theirs = smf.glm("y ~ x + z + g", rows, family=sm.families.Binomial()).fit(tol=1e-13)
    return combined(study(prior=FLAT), {"a": rows}), theirs


def test_wald_tests_and_contrasts_equal_statsmodels(pair):
    ours, theirs = pair
    joint = theirs.wald_test("g[T.b] = 0, g[T.c] = 0", scalar=True)
    for hypothesis in ("g", ["g[b]", "g[c]", "g[b]"], np.eye(5)[3:]):
        assert_allclose(ours.wald_test(hypothesis), [joint.statistic, 2, joint.pvalue], rtol=1e-6)
    single = theirs.t_test("x - 2 * z").summary_frame().iloc[0]
    assert_allclose(ours.contrast({"x": 1, "z": -2}).iloc[0, :2], single.iloc[:2], rtol=1e-6)
    assert ours.wald_test("x", ours.params["x"] + ours.bse["x"]).statistic == pytest.approx(1)
    assert ours.ratios().ratio["x"] == pytest.approx(np.exp(theirs.params["x"]))
    with pytest.raises(StudyError, match="no term 'q'"):
        ours.wald_test("q")


def test_predictions_equal_statsmodels(pair):
    ours, theirs = pair
    rows = patients(n=20, seed=5).drop(columns="y").set_axis(range(100, 120))
    expected = theirs.get_prediction(rows).summary_frame()[
        ["mean", "mean_ci_lower", "mean_ci_upper"]
    ]
    assert_allclose(ours.predict(rows), expected, atol=1e-7)
    rows.loc[103, "g"] = None
    assert ours.predict(rows).isna().all(axis=1).pipe(lambda gaps: list(gaps.index[gaps])) == [103]


def test_per_site_predictions_in_recorded_units():
    rows = pd.concat(hospitals("gaussian", shift=1), names=["site"]).reset_index(level=0)
    columns = {"y": {"center": 3, "scale": 2}}
    model = study(
        "gaussian", "y ~ x", columns=columns, prior=FLAT, heterogeneity={"Intercept": "site"}
    )
    ours = simulate(model, rows, site_column="site", method="refined")
    ols = smf.ols("y ~ site + x", rows).fit()
    for observation in (False, True):
        theirs = ols.get_prediction(rows).conf_int(obs=observation)
        found = ours.predict(rows, site_column="site", observation=observation)
        assert_allclose(found.upper, theirs[:, 1], atol=1e-6)
    with pytest.raises(StudyError, match="say where the patients are"):
        ours.predict(rows)
    with pytest.raises(DataError, match="'west' is unknown"):
        ours.predict(rows, site="west")
    assert_allclose(ours.against_reference("s0").estimate[1:] * 2, ols.params[1:3])


def test_descriptives_and_the_standardised_scale():
    sites = {
        k: d.assign(x=50 + 9 * d.x + 4 * int(k[1]), y=7 * d.y)
        for k, d in hospitals("gaussian").items()
    }
    columns = {"x": {"center": 40, "scale": 5}, "g": {"levels": list("abc")}}
    ours = simulate(
        study("gaussian", columns=columns, prior=FLAT, descriptives=True, method="refined"), sites
    )
    rows = pd.concat(sites)
    assert_allclose(
        ours.descriptives().loc[["x", "z", "y"]], rows[["x", "z", "y"]].agg(["mean", "std"]).T
    )
    rows[["x", "y"]] = (rows[["x", "y"]] - rows[["x", "y"]].mean()) / rows[["x", "y"]].std()
    theirs = combined(study("gaussian", prior=FLAT), {"all": rows}, method="refined").table()[:-1]
    assert_allclose(ours.standardized(), theirs, atol=1e-7)
    with pytest.raises(StudyError, match="descriptives = true"):
        combined(study(), hospitals()).descriptives()


@pytest.mark.parametrize(
    "model",
    [
        study(
            method="refined", descriptives=True, heterogeneity={"Intercept": "site", "x": "site"}
        ),
        study("weibull", privacy={"mode": "masked"}),
        study("gaussian", "y ~ 1", heterogeneity={"Intercept": "site", "log_sigma2": "site"}),
    ],
)
def test_a_saved_result_is_whole(model):
    sites = hospitals(model.family)
    result = simulate(model, sites, compare=True)
    result.save("r.json")
    loaded = Result.load("r.json")
    assert (loaded.to_json(), loaded.summary()) == (result.to_json(), result.summary())
    assert loaded.cov_params().equals(result.cov_params())
    assert loaded.predict(sites["s1"], site="s1").equals(result.predict(sites["s1"], site="s1"))
    loaded.to_html("r.html")


def test_rubins_rules():
    results = [combine_arrays([[estimate]], [[[4.0]]], [1e-12]) for estimate in (1, 2, 3)]
    pooled = pool_imputations(results).iloc[0]
    assert_allclose(
        [pooled.estimate, pooled.sd**2, pooled.df], [2, 0.25 + 4 / 3, 2 * (1 + 0.25 * 3 / 4) ** 2]
    )


def test_the_imputation_recipe_is_unbiased_and_honest():
    runs = [
        missing_covariate.with_imputation(missing_covariate.hospitals(seed), "south", 8).loc["bmi"]
        for seed in range(40)
    ]
    runs = pd.DataFrame(runs)
    assert runs.estimate.mean() == pytest.approx(0.5, abs=0.02)
    assert ((runs.lower < 0.5) & (runs.upper > 0.5)).mean() >= 0.85


def test_imputing_levels_keeps_what_was_recorded():
    rows = patients(n=2000).assign(y=lambda d: d.y.map({0: "no", 1: "yes"}))
    model = combined(study(formula="y ~ x", columns={"y": {"levels": ["no", "yes"]}}), {"a": rows})
    filled = impute(model, rows.assign(y=rows.y.where(rows.index < 100)), seed=0)
    assert list(filled.y[:100]) == list(rows.y[:100])
    assert (filled.y == "yes").mean() == pytest.approx((rows.y == "yes").mean(), abs=0.05)


def test_a_model_without_covariates_predicts_one_row_for_a_file(tmp_path):
    rows = patients()
    rows.to_csv(tmp_path / "a.csv", index=False)
    result = combined(study("binomial", "y ~ 1", prior=FLAT), {"a": rows})
    predicted = result.predict(tmp_path / "a.csv").prediction
    assert predicted.to_dict() == pytest.approx({"all": rows.y.mean()})
    with pytest.raises(DataError, match=r"absent\.csv"):
        result.predict(tmp_path / "absent.csv")
