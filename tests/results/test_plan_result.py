"""Prediction under a plan and under random effects, and result files with all their parts."""

import io

import numpy as np
import pandas as pd
import pytest
from helpers import cli, combined, hospitals, study
from numpy.testing import assert_allclose
from scipy.special import expit

from bfi_flower import DataError, Result, simulate

SITES = {name: rows.assign(age=20 + np.arange(200) % 60) for name, rows in hospitals().items()}
PLAN = {
    "formula": "y ~ x + g",
    "include": {"age": {"min": 30}, "g": ["a", "b"]},
    "describe": {"by": "g", "columns": ["x", "z"]},
    "models": {"crude": {"formula": "y ~ x"}, "oldest": {"include": {"x": {"min": 2.7}}}},
}
NEW = pd.DataFrame({"x": [1.0] * 3, "g": ["b", "b", "c"], "age": [50, 20, 50]})


@pytest.fixture(scope="module")
def planned():
    return simulate(study(**PLAN, privacy={"mode": "trustee"}), SITES)


@pytest.fixture(scope="module")
def random():
    return combined(study(heterogeneity={"Intercept": "random"}), hospitals(count=6, shift=0.4))


def by_command(result, rows, *options):
    result.save("r.json")
    rows.to_csv("new.csv", index=False)
    done = cli("predict", "r.json", "new.csv", *options)
    assert done.status == 0, done.err
    return pd.read_csv(io.StringIO(done.out), index_col="row"), done.err


def test_an_ineligible_row_gets_no_prediction(planned, caplog):
    expected = [expit(planned.params.sum()), np.nan, np.nan]
    assert_allclose(planned.predict(NEW).prediction, expected)
    assert "2 ineligible rows" in caplog.text and "age is at least 30" in caplog.text
    table, said = by_command(planned, NEW)
    assert_allclose(table.prediction, expected)
    assert "ineligible" in said


def test_a_model_needs_only_its_own_columns(planned, caplog):
    crude = planned.models["crude"]
    assert_allclose(crude.predict(NEW[["x"]]).prediction, expit(crude.params.sum()))
    assert "hold only where age is at least 30" in caplog.text
    table, _ = by_command(planned, NEW[["x"]], "--model", "crude")
    assert_allclose(table.prediction, expit(crude.params.sum()))


def test_a_known_site_has_its_effect_and_a_new_one_a_wider_interval(random):
    rows = pd.DataFrame({"x": 0.0, "z": 0, "g": "a", "at": ["s5", "elsewhere"]})
    table = random.predict(rows, site_column="at")
    eta = random.params["Intercept"] + np.array([random.site_effects().estimate["s5"], 0])
    assert_allclose(table.prediction, expit(eta))
    ends = random.random_effects().loc["Intercept", ["prediction_lower", "prediction_upper"]]
    assert_allclose(table.loc[1, ["lower", "upper"]], expit(ends))
    assert_allclose(random.predict(rows).loc[0], table.loc[1])
    assert_allclose(by_command(random, rows, "--site-column", "at")[0], table)
    with pytest.raises(DataError, match="Spell it 's5'"):
        random.predict(rows, site="S5")


def unchanged(result):
    result.save("r.json")
    loaded = Result.load("r.json")
    return (loaded.to_json(), loaded.summary()) == (result.to_json(), result.summary())


def test_every_part_survives_the_file(planned, random):
    assert planned.withheld.keys() == {"oldest"}
    assert unchanged(planned) and unchanged(planned.models["crude"]) and unchanged(random)


@pytest.mark.parametrize("policy", ["default", "strict"])
def test_a_trustees_result_is_whole_and_holds_no_key(policy):
    model = study(
        "exponential",
        "Surv(t, y) ~ x",
        method="refined",
        errors="robust",
        privacy={"mode": "trustee", "noise": 1},
        describe={"times": [0.7, 1.5]},
    )
    result = simulate(model, hospitals("exponential", 5), policy=policy)
    assert result.study.trustee.key and "-public-" in result.study.trustee.key
    assert unchanged(result) and "-public-" not in result.to_json()
    assert Result.load("r.json").study.trustee.policy == policy


def test_a_treatment_study_is_drafted_from_its_keys():
    propensity = combined(study(formula="z ~ x", columns={}), SITES)
    treatment = {"column": "z", "propensity": "z ~ x"}
    keys = {"name": "t", "family": "binomial", "formula": "y ~ z", "treatment": treatment}
    assert propensity.follow_up(keys).anchor == propensity.params.to_dict()
