"""What [impute] makes of a study, and what it refuses."""

import numpy as np
import pytest
from impute_helpers import imputing, patients, with_gaps

from bfi_flower import BFIError, StudyError, combine, fit_site, simulate

pytestmark = pytest.mark.without_commitments

BAND = {"band": {"from": "pressure", "cuts": [0]}}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"listed": ["died"]}, "Outcomes are never imputed"),
        ({"listed": ["presure"]}, "no model uses.*pressure"),
        ({"listed": ["pressure", "pressure"]}, "stands twice"),
        ({"m": 1}, "impute.m"),
        ({"privacy": {"mode": "masked"}, "method": "bfi"}, 'Use mode = "trustee"'),
        ({"include": {"pressure": {"min": 0}}}, "decides who is in a model"),
        ({"derive": BAND, "models": {"high": {"include": {"band": [">=0"]}}}}, "'band' decides"),
        ({"derive": BAND, "formula": "died ~ band", "listed": ["pressure", "band"]}, "its source"),
        ({"formula": "Surv(a, b, event) ~ pressure + smoker", "family": "cox"}, "one row for each"),
        (
            {"models": {"later": {"formula": "event ~ pressure", "rows": "analysed"}}},
            "must know its outcome 'event'",
        ),
    ],
)
def test_what_cannot_work_is_refused_when_the_study_loads(keys, message):
    with pytest.raises(StudyError, match=message):
        imputing(**keys)


def test_an_imputation_model_has_the_outcomes_and_mirrors_an_interaction():
    survival = {"family": "cox", "formula": "Surv(time, event) ~ pressure + age"}
    study = imputing("died ~ pressure * sex", listed=["pressure"], models={"cox": survival})
    model = study.further["imputation of pressure"]
    wanted = {"died", "event", "sqrt(time)", "age", "sex[M]", "died:sex[M]"}
    assert {*model.terms} == {"Intercept", *wanted, "log_sigma2"}
    assert model.heterogeneity == {"Intercept": "site"}  # as the Cox model's baseline is
    assert list(study.models) == ["cox"]


@pytest.mark.parametrize("privacy", [{}, {"mode": "trustee"}])
def test_the_digest_covers_the_imputation(privacy):
    studies = [imputing(privacy=privacy, **x) for x in ({}, {"m": 6}, {"listed": ["pressure"]})]
    assert len({each.digest for each in [*studies, studies[0].replace(impute=None)]}) == 4


@pytest.mark.parametrize("privacy", [{}, {"mode": "trustee"}])
@pytest.mark.parametrize("complete", [0, 2])
def test_too_few_complete_rows_are_a_clear_error(privacy, complete):
    table = patients(each=40)
    table.loc[np.arange(len(table)) % 40 >= complete, "pressure"] = np.nan
    with pytest.raises(BFIError, match=r"too few complete rows|No row is complete"):
        simulate(imputing(privacy=privacy), table, site_column="site")


def test_without_any_gap_the_result_is_the_plain_one():
    table, study = patients(), imputing("score ~ age + pressure + smoker", "gaussian")
    result, plain = (
        simulate(x, table, site_column="site") for x in (study, study.replace(impute=None))
    )
    np.testing.assert_allclose(
        result.table()[["estimate", "sd"]], plain.table()[["estimate", "sd"]]
    )


def test_fits_by_hand_say_that_nothing_was_imputed():
    study = imputing(privacy={})
    fits = [fit_site(study, x, site) for site, x in with_gaps(patients()).groupby("site")]
    result = combine(study, fits)
    assert any("[impute] had no effect" in text for text in result.warnings)
    with pytest.raises(BFIError, match="Nothing was imputed"):
        result.imputation()


def test_confirm_beside_it_asks_for_no_further_round_and_says_so():
    study = imputing("score ~ age + pressure + smoker", "gaussian", confirm=2)
    result = simulate(study, with_gaps(patients(3), by="score"), site_column="site")
    assert (result.n, result.rounds, result.converged) == (450, 2, None)
    assert any("`confirm` had no effect" in text for text in result.warnings)
