"""The pooled result, against Rubin's rules on full fits of the very tables that the sites made."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from impute_helpers import imputing, patients, watch_imputations, with_gaps

from bfi_flower import Result, combine, fit_site, pool_imputations, simulate

pytestmark = pytest.mark.without_commitments

RIGHT = "age + pressure + smoker"
SURVIVAL = f"Surv(time, event) ~ {RIGHT}"
SEALED = {"privacy": {}}


def played(study, table, **options):
    return simulate(study, table, site_column="site", **options)


def by_rubin(fits):
    estimates = np.array([fit.params for fit in fits])
    within = np.mean([np.asarray(fit.cov_params()) for fit in fits], axis=0)
    return estimates.mean(axis=0), within + (1 + 1 / len(fits)) * np.cov(estimates.T)


@pytest.mark.parametrize(
    ("family", "outcome", "fit"),
    [
        ("binomial", "died", lambda x: smf.logit(f"died ~ {RIGHT}", x).fit(disp=0)),
        ("gaussian", "score", lambda x: smf.ols(f"score ~ {RIGHT}", x).fit()),
    ],
)
def test_it_is_what_statsmodels_gives_by_rubins_rules(monkeypatch, family, outcome, fit):
    table, completed = with_gaps(patients(), by=outcome), watch_imputations(monkeypatch)
    result = played(imputing(f"{outcome} ~ {RIGHT}", family), table)
    estimate, cov = by_rubin([fit(each) for each in completed(table)])
    order, sd = ["Intercept", "smoker[yes]", "age", "pressure"], np.sqrt(np.diag(cov))
    assert result.n == len(table)
    assert np.abs((result.params[order] - estimate) / sd).max() < 0.1
    assert np.abs(result.bse[order] / sd - 1).max() < 0.1
    contrast = result.contrast({"age": 1, "pressure": 1})["sd"].iloc[0]
    assert contrast == pytest.approx(np.sqrt(cov[2:, 2:].sum()), rel=0.1)
    found = result.imputation()
    assert ((found["estimate"] - found["complete_case_estimate"]).abs() / found["sd"]).max() > 2


@pytest.mark.filterwarnings("ignore:In . of 4 imputations")
@pytest.mark.parametrize(
    "keys",
    [
        {"formula": SURVIVAL, "family": "cox"},
        {"formula": SURVIVAL, "family": "weibull"},
        {"formula": f"grade ~ {RIGHT}", "family": "ordinal", "errors": "robust"},
        {"formula": f"visits ~ {RIGHT}", "family": "negative-binomial"},
        {"formula": "died ~ rcs(pressure, -1, 0, 1) + smoker * sex + age"},
        {"heterogeneity": {"Intercept": "site"}, "method": "bfi", **SEALED},
        {"formula": f"score ~ {RIGHT}", "family": "gaussian", **SEALED}
        | {"heterogeneity": {"Intercept": "random"}},
    ],
    ids=["cox", "weibull", "robust ordinal", "counts", "spline", "own terms", "random"],
)
def test_it_is_what_the_studys_own_method_gives_for_each_table(monkeypatch, keys):
    table = with_gaps(patients(3, 300, site_sd=0.4))
    study, completed = imputing(**keys, m=4), watch_imputations(monkeypatch)
    result, plain = played(study, table), study.replace(impute=None)
    found = result.table()
    assert any("model of hazards" in each for each in result.warnings) == ("Surv" in study.formula)
    each = [[fit_site(plain, x, site) for site, x in t.groupby("site")] for t in completed(table)]
    wanted = pool_imputations([combine(plain, fits) for fits in each])
    assert ((found["estimate"] - wanted["estimate"]) / wanted["sd"]).abs().max() < 0.25
    assert (found["sd"] / wanted["sd"] - 1).abs().max() < 0.12


def test_it_finds_the_effects_within_sites_that_differ_and_lack_a_column():
    table = patients(6, 500)
    site = table["site"].str[1].astype(int)
    table["pressure"] += np.array([-2, 0, 2, 1, -1, 0])[site]
    table["score"] += np.array([1, -1, -2, 2, 0, 1])[site]
    gaps = with_gaps(table, ["pressure", "stage"], "score")
    gaps["pressure"], gaps["stage"] = (
        gaps["pressure"].mask(site == 0),
        gaps["stage"].mask(site == 1),
    )
    formula, own = "score ~ age + pressure + stage", {"Intercept": "site"}
    study = imputing(formula, "gaussian", listed=["pressure", "stage"], heterogeneity=own)
    result, whole = played(study, gaps), played(study.replace(impute=None), table)
    assert result.n == len(table)
    assert ((result.params - whole.params) / result.bse).abs().max() < 2


def test_derived_columns_follow_the_imputed_value_which_keeps_to_its_range(monkeypatch):
    table = patients()
    table["weight"] = np.clip(80 + 12 * table["pressure"], 60, 100)
    table["height"] = np.random.default_rng(0).normal(1.7, 0.1, len(table))
    derive = {
        "bmi": {"value": "weight / height^2"},
        "band": {"from": "bmi", "cuts": [27]},
        "late": {"from": "stage", "levels": {"yes": ["III"], "no": ["I", "II"]}},
        "risky": {"any": {"stage": ["II"], "weight": {"min": 90}}},
    }
    columns = {"weight": {"range": [60, 100]}, "late": {"levels": ["no", "yes"]}}
    study = imputing(
        "died ~ age + bmi + band + late + risky",
        listed=["weight", "stage"],
        derive=derive,
        columns=columns,
    )
    gaps, completed = with_gaps(table, ["weight", "stage"]), watch_imputations(monkeypatch)
    gaps.loc[:19, "height"] = np.nan  # which is not imputed
    assert played(study, gaps).n == len(table) - 20
    for _, x in completed.seen:
        assert (
            60 < x["weight"].mean() < 100 and (x["weight"] >= 60).all() and x["weight"].max() <= 100
        )
        np.testing.assert_allclose(x["bmi"], x["weight"] / x["height"] ** 2)
        np.testing.assert_array_equal(x["band"], x["bmi"] >= 27)
        np.testing.assert_array_equal(x["late"], x["stage"] == 2)
        np.testing.assert_array_equal(x["risky"], (x["stage"] == 1) | (x["weight"] >= 90))
    assert study.replace(name="again").derive.keys() == study.derive.keys()


def test_columns_that_follow_from_each_other_or_describe_sites_do_no_harm():
    table = patients(4, 300).assign(dead=lambda x: x["died"], large=lambda x: x["site"] < "s2")
    models = {
        "again": {"formula": "dead ~ rcs(age, -1, 0, 1) + pressure + large"},
        "other knots": {"formula": "died ~ rcs(age, -1.5, 0.5, 1.5) + pressure"},
    }
    keys = {"heterogeneity": {"Intercept": "random"}, "models": models, **SEALED}
    study = imputing(**keys, columns={"large": {"levels": [False, True]}})
    result = played(study, with_gaps(table), policy="none")
    assert abs(result.params["pressure"] - 0.6) < 2 * result.bse["pressure"] < 0.25


def test_a_column_in_huge_units_is_pointed_out():
    table = with_gaps(patients(), by="score").assign(pressure=lambda x: 1e6 * x["pressure"])
    for columns, warns in (({}, True), ({"pressure": {"scale": 1e6}}, False)):
        result = played(imputing(f"score ~ {RIGHT}", "gaussian", columns=columns), table)
        assert any("weakens their imputation" in text for text in result.warnings) == warns


@pytest.mark.parametrize("listed", ["doubled", "pressure"])
def test_a_hospital_may_lack_the_source_of_a_derived_column(listed):
    derive = {"doubled": {"value": "2 * pressure"}}
    study = imputing("score ~ age + doubled", "gaussian", listed=[listed], derive=derive)
    tables = dict(list(patients().groupby("site")))
    result = simulate(study, tables | {"s0": tables["s0"].drop(columns="pressure")})
    assert result.n == 600 and result.imputation().attrs["gaps"] == {listed: 150}
    assert any("'pressure' at s0. Its values are imputed" in text for text in result.warnings)


def test_a_column_whose_logarithm_is_taken_stays_positive():
    table = patients().assign(crp=lambda x: np.exp(1.5 * x["pressure"]))
    study = imputing("died ~ age + log(crp)", listed=["crp"])
    assert played(study, with_gaps(table, ["crp"])).n == len(table)


def test_a_seed_repeats_and_another_differs():
    study, table = imputing(f"score ~ {RIGHT}", "gaussian"), with_gaps(patients(), by="score")
    first, again, other = (played(study, table, seed=seed).params for seed in (1, 1, 2))
    np.testing.assert_allclose(first, again, rtol=1e-6)
    assert (first - other).abs().max() > 1e-3


@pytest.fixture(scope="module")
def plan():
    table = with_gaps(patients())
    table.loc[:14, "age"] = np.nan
    study = imputing(
        f"died ~ {RIGHT} + sex",
        privacy={"mode": "trustee", "noise": 1},
        describe={"by": "sex", "columns": ["pressure", "smoker"]},
        models={"crude": {"formula": "died ~ sex"}, "men": {"include": {"sex": ["M"]}}},
    )
    with pytest.MonkeyPatch.context() as patch:
        from bfi_flower.crypto.commitments import add_commitments

        patch.setattr("bfi_flower.crypto.commitments.commit", lambda *_: add_commitments([]))
        return played(study, table), table[table["age"].notna()]


def test_each_model_of_a_plan_counts_the_incomplete_patients(plan):
    result, analysed = plan
    assert list(result.models) == ["crude", "men"] and result.rounds == 2
    assert result.n == result.models["crude"].n == len(analysed) == result.flow()["analysed"]
    assert result.flow()["incomplete_by_column"]["age"] == result.flow()["incomplete"] == 15
    assert result.models["men"].n == (analysed["sex"] == "M").sum()
    assert result.models["crude"].imputation()["missing_information"].max() == 0
    assert result.models["men"].imputation().loc["pressure", "missing_information"] > 0.01
    found = result.imputation().attrs
    assert found["gaps"] == analysed[["pressure", "smoker"]].isna().sum().to_dict()
    assert found["complete_cases"] == len(analysed.dropna())


def test_table_one_shows_what_was_observed(plan):
    result, analysed = plan
    overall = result.table_one()["overall"]
    assert overall["pressure", "missing"] == analysed["pressure"].isna().sum()
    assert overall["pressure", "mean"] == pytest.approx(analysed["pressure"].mean(), abs=0.01)
    assert overall["smoker", "n[yes]"] == (analysed["smoker"] == "yes").sum()


def test_the_file_and_the_report_hold_the_imputation(plan, tmp_path):
    result, analysed = plan
    result.save(tmp_path / "result.json")
    loaded = Result.load(tmp_path / "result.json")
    pd.testing.assert_frame_equal(loaded.imputation(), result.imputation())
    assert loaded.to_json() == result.to_json()
    loaded.to_html(tmp_path / "report.html")
    page = " ".join((tmp_path / "report.html").read_text().split())
    gaps = f"{analysed['pressure'].isna().sum()}"
    assert f"pressure ({gaps})" in page and "missing at random" in page and "in 2 rounds" in page
    assert f"Complete cases, n = {len(analysed.dropna())}" in page
    assert "Beside the complete cases, in men" in loaded.summary()
    assert loaded.follow_up().impute is None
