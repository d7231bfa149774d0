"""`[survival] cause`: the other causes end follow-up, and nothing is called survival."""

from pathlib import Path

import numpy as np
import pytest
from competing_helpers import STATUS, TRUSTEE, by_site, cohort, of_stroke
from helpers import cli, combined, is_refused, study, warned
from numpy.testing import assert_allclose
from statsmodels.duration.hazard_regression import PHReg

from bfi_flower import DataError, PrivacyError, Study, StudyError, fit_site, simulate

pytestmark = pytest.mark.without_commitments
ROWS = cohort()


@pytest.mark.parametrize("cause", ["stroke", "other"])
@pytest.mark.parametrize(
    ("family", "setting", "settings"),
    [("cox", {}, {"errors": "robust"}), ("piecewise", {"cuts": [1]}, {}), ("weibull", {}, TRUSTEE)],
)
def test_it_is_the_fit_with_the_other_causes_censored(cause, family, setting, settings):
    plan = of_stroke(family, survival=setting | {"cause": cause}, **settings)
    plain = study(family, "Surv(t, y) ~ x + z", survival=setting, prior=plan.prior, **settings)
    rows = ROWS.assign(y=(ROWS.status == cause) * 1)
    ours, theirs = (simulate(each, rows, site_column="site") for each in (plan, plain))
    assert_allclose(ours.params, theirs.params, atol=0.02 * ours.bse.min())
    assert_allclose(ours.bse, theirs.bse, rtol=0.01)
    assert f"status = {cause}, in {rows.y.sum()} of 600" in ours.summary()
    assert "cause-specific hazard ratio" in ours.summary()


def test_a_plan_has_a_model_for_each_cause_and_each_can_be_confirmed():
    models = {
        "other": {"survival": {"cause": "other"}},
        "crude": {"formula": "Surv(t, status) ~ x"},
    }
    result = simulate(of_stroke(models=models, confirm=1, **TRUSTEE), ROWS, site_column="site")
    fits = {"stroke": result, "other": result.models["other"]}
    for cause, ours in fits.items():
        theirs = PHReg(ROWS.t, ROWS[["x", "z"]], ROWS.status == cause, strata=ROWS.site).fit()
        assert_allclose(ours.params, theirs.params, atol=0.02 * theirs.bse.min())
    assert "status = stroke" in result.models["crude"].summary()
    assert "status = other" in result.summary()  # in the table of models


@pytest.mark.parametrize("family", ["cox", "weibull"])
def test_one_causes_hazard_is_never_shown_as_survival(family):
    result = combined(of_stroke(family), by_site(ROWS))
    relative = np.exp(ROWS[["x", "z"]][:3] @ result.params[["x", "z"]])
    assert_allclose(result.predict(ROWS[:3]).prediction, relative)
    with pytest.raises(StudyError, match="neither survival nor risk"):
        result.predict(ROWS[:3], times=[1])
    result.to_html("report.html")
    assert "Fitted survival" not in Path("report.html").read_text(encoding="utf-8")


def test_a_follow_up_has_no_baseline_survival_and_is_of_the_same_cause():
    first = combined(of_stroke(), by_site(ROWS))
    with pytest.raises(StudyError, match="neither survival nor risk"):
        first.follow_up(of_stroke(), times=[1])
    with pytest.raises(StudyError, match="the cause stroke, and this one other"):
        first.follow_up(of_stroke(survival={"cause": "other"}))
    second = first.follow_up(of_stroke()).replace(describe={"times": [1, 2]})
    found = simulate(second, ROWS, site_column="site").validation()
    assert "proportional_hazards" in found and "baseline" not in found


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"survival": {}}, 'cause = "stroke"'),
        ({"survival": {"cause": "alive"}}, "censored first"),
        ({"survival": {"cause": "strok"}}, "Did you mean"),
        ({"columns": {}}, "which has none"),
        ({"family": "binomial", "formula": "status ~ x"}, "Surv"),
    ],
)
def test_a_wrong_cause_is_refused_with_the_fix(changes, words):
    with pytest.raises(StudyError, match=words):
        of_stroke().replace(**changes)


def test_a_censoring_that_is_not_the_first_level_is_pointed_out():
    plan = of_stroke(columns={"status": {"levels": ["other", "stroke", "alive"]}})
    assert warned(combined(plan, by_site(ROWS)), "alive as a cause")


def test_an_unknown_code_and_a_row_after_an_event_are_errors():
    with pytest.raises(DataError, match="as censored or as a cause"):
        fit_site(of_stroke(), ROWS.assign(status=ROWS.status.mask(ROWS.index == 0, "lost")), "a")
    rows = ROWS.assign(id=ROWS.index, start=0.0)
    rows.loc[600] = rows[rows.status == "other"].iloc[0]
    rows.loc[600, ["start", "t"]] = 9, 10
    with pytest.raises(DataError, match="first event ends"):
        fit_site(of_stroke(id="id").replace(formula="Surv(start, t, status) ~ x"), rows, "a")


@pytest.mark.parametrize("cause", ["stroke", "rare"])
def test_a_cause_of_one_patient_is_refused(cause):
    columns = {"status": {"levels": [*STATUS["status"]["levels"], "rare"]}}
    rows = ROWS.assign(status=ROWS.status.mask(ROWS.index == 0, "rare"))
    hostile = of_stroke(columns=columns, survival={"cause": cause})
    assert is_refused(hostile, by_site(rows))
    with pytest.raises(PrivacyError):
        simulate(hostile.replace(**TRUSTEE), rows, site_column="site")


def test_init_drafts_the_levels_with_censored_first():
    ROWS.replace({"status": {"alive": "none"}}).to_csv("rows.csv", index=False)
    command = "init", "rows.csv", "--formula", "Surv(t, status) ~ x", "--family", "piecewise"
    assert "--cause" in cli(*command).err
    assert cli(*command, "--cause", "stroke", "--out", "study.toml").status == 0
    drafted = Study.load("study.toml")
    assert (drafted.columns["status"].levels[0], drafted.survival.cause) == ("none", "stroke")
