"""The curve of a spline or a power, and its joint tests, against statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import FLAT, combined, hospitals, study
from numpy.testing import assert_allclose
from pages import Page, page

from bfi_flower import StudyError, simulate

SITES = hospitals("gaussian")
for rows in SITES.values():
    rows["age"] = 60 + 10 * rows.x
    rows["y"] += 0.1 * rows.x**2
ROWS = pd.concat(SITES)
AGE = {"center": 60, "scale": 10, "label": "Age", "unit": "years"}
COLUMNS = {"age": AGE, "g": {"levels": list("abc")}}


def bend(x):
    """Harrell's second column for the knots 50, 60 and 70, but for its scale."""
    first, second, third = (np.maximum(x - knot, 0) ** 3 for knot in (50, 60, 70))
    return (first - 2 * second + third) / 1000


def fit(formula, **settings):
    settings = {"columns": COLUMNS, "prior": FLAT, "method": "refined"} | settings
    return combined(study("gaussian", formula, **settings), SITES)


def difference(pooled, ages, reference, **others):
    def design(x):
        return pooled.get_prediction(pd.DataFrame({"age": x, **others})).predicted_mean

    return design(ages) - design([reference])


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("rcs(age, 50, 60, 70)", "age + bend(age)"),
        ("age + I(age^2) + I(age^3)", "age + I(age**2) + I(age**3)"),
        ("log(age)", "np.log(age)"),
    ],
)
def test_the_curve_and_its_errors_are_the_pooled_ones(ours, theirs):
    table = fit(f"y ~ z + {ours}").curve("age", [40, 55, 80], reference=55)
    pooled = smf.ols(f"y ~ {theirs} + z", ROWS).fit()
    grid = smf.ols(f"age ~ {theirs} + z", pd.DataFrame({"age": [40.0, 55, 80], "z": 0})).exog
    expected = pooled.t_test((grid - grid[1])[[0, 2]])
    assert_allclose(table.estimate[[40, 80]], expected.effect, atol=1e-6)
    assert_allclose(table.sd[[40, 80]], expected.sd, rtol=1e-4)
    assert table.loc[55].eq(0).all() and table.attrs["reference"] == 55


def test_a_curve_that_interacts_is_given_and_drawn_for_each_level():
    result = fit("y ~ g * rcs(age, 50, 60, 70)")
    pooled = smf.ols("y ~ g * (age + bend(age))", ROWS).fit()
    for at, level in ((None, "a"), ({"g": "c"}, "c")):
        table = result.curve("age", at=at)
        assert_allclose(table.estimate, difference(pooled, table.index, 60, g=level), atol=1e-6)
    assert all(f"g = {level}" in page(result).text for level in "ac")


def timed(formula, **settings):
    sites = {name: rows.assign(age=60 + 10 * rows.x) for name, rows in hospitals("cox").items()}
    return simulate(study("cox", f"Surv(t, y) ~ {formula}", **settings), sites)


@pytest.mark.parametrize(
    "result",
    [
        lambda: fit("y ~ age + I(age^2)", columns={}),
        lambda: fit("y ~ z + log(age)", columns={}),
        lambda: timed("age + I(age^2)"),
        lambda: timed("age", descriptives=True),
        lambda: timed("age", describe={"medians": ["age"]}, columns={"age": {"range": [0, 120]}}),
    ],
)
def test_the_default_grid_is_where_the_patients_are(result):
    grid = result().curve("age").index
    assert 35 < grid[0] < 47 and 75 < grid[-1] < 87


def test_where_nothing_tells_the_values_a_declared_range_does():
    with pytest.raises(StudyError, match="declare its range"):
        timed("log(age)").curve("age")
    declared = timed("log(age)", columns={"age": {"range": [0, 200]}})
    assert declared.curve("age").index[[0, -1]].tolist() == [2, 200]


def test_one_joint_test_stands_in_the_place_of_the_ratios():
    sites = {name: rows.assign(y=(rows.y > 0) * 1) for name, rows in SITES.items()}
    result = combined(study(formula="y ~ z + rcs(age, 50, 60, 70)", columns=COLUMNS), sites)
    shown, test = page(result), result.wald_test("rcs(age)")
    assert shown.row("Coefficients", "Age (spline)")[0] == f"χ² = {test.statistic:.1f} on 2 df"
    assert f"straight line gives p = {result.pvalues['rcs(age)[2]']:.3f}" in shown.text
    assert "Effect of Age" in shown.tables
    ratios = result.ratios().ratio
    for text in (shown.text, result.summary(), Page(result._repr_html_()).text):
        assert f"{test.statistic:.1f}" in text and "Age (spline)" in text
        assert not any(f"{ratios['rcs(age)[1]']:.{k}f} (" in text for k in (2, 3))
    assert [label.get_text() for label in result.plot().get_yticklabels()] == ["z"]
    curve = result.curve("age")
    assert_allclose(curve.ratio_upper, np.exp(curve.upper))


def test_a_curve_that_differs_by_site_is_explained():
    result = fit("y ~ age + I(age^2)", heterogeneity={"age": "site"})
    assert "No curve is drawn. The effect of 'age' differs between sites" in page(result).text


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"column": "g"}, "no numeric covariate"),
        ({"column": "agee"}, "Did you mean 'age'"),
        ({"column": "age", "values": [-1, 5]}, "above zero"),
        ({"column": "age", "values": ["old"]}, "finite numbers"),
        ({"column": "age", "at": {"g": "a"}}, "does not interact"),
    ],
)
def test_a_faulty_request_names_its_fix(arguments, words):
    with pytest.raises(StudyError, match=words):
        fit("y ~ log(age) + g + z").curve(**arguments)
