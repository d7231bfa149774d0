from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import FLAT, hospitals, study
from numpy.testing import assert_allclose

from bfi_flower import simulate
from bfi_flower.report.labels import term_label
from bfi_flower.report.terminal import reference_table
from bfi_flower.result import record_of

COLUMNS = {
    "y": {"center": 3000, "scale": 1000, "unit": "g"},
    "x": {"center": 30, "scale": 10, "label": "Age", "unit": "years"},
    "g": {"levels": list("abc"), "label": "Group"},
}
SITES = {
    name: rows.assign(y=3200 + 400 * rows.y, x=30 + 6 * rows.x)
    for name, rows in hospitals("gaussian").items()
}
ROWS = pd.concat(SITES, names=["s"]).reset_index(level=0)


def fitted(**settings):
    model = study("gaussian", "y ~ g + x", columns=COLUMNS, prior=FLAT, **settings)
    return simulate(model, SITES, method="refined", compare=True)


def test_summary_csv_and_report_are_in_recorded_units():
    result, ols = fitted(), smf.ols("y ~ g + I(x - 30)", ROWS).fit()
    result.to_csv("r.csv")
    result.to_html("r.html")
    csv = pd.read_csv("r.csv", index_col="term")
    assert_allclose(csv.estimate, result.params)
    assert_allclose(csv.effect, [*(ols.params * [1, 1, 1, 10]), np.log(ols.scale)])
    assert_allclose(csv.effect_per_unit[:4], ols.params)
    assert_allclose(csv.effect_sd[:4], ols.bse * [1, 1, 1, 10])
    assert list(csv.loc["x", ["label", "estimate_unit"]]) == ["Age, per 10 years (g)", "1000 g"]
    for text in (result.summary(), Path("r.html").read_text(encoding="utf-8")):
        assert "Age, per 10 years (g)" in text and "Group: b vs a (g)" in text
        assert f"{10 * ols.params.iloc[3]:.4f}" in text
        assert f"{result.params['x']:.4f} " not in text.replace("<", " <")


def test_differences_between_sites_are_in_recorded_units():
    text = reference_table(record_of(fitted(heterogeneity={"Intercept": "site"})), "s0")
    ols = smf.ols("y ~ s + g + I(x - 30)", ROWS).fit()
    assert all(f"{x:.4f}" in text for x in ols.params[:3])


@pytest.mark.parametrize(
    ("right", "term", "label"),
    [
        ("0 + g + x", "g[b]", "Group: b"),
        ("g * x", "g[c]:x", "Group: c vs a * Age, per 10 years"),
        ("g + x + I(x^2)", "I(x^2)", "Age^2, per (10 years)^2"),
        ("g + log(x)", "log(x)", "log(Age in years)"),
        ("g + x + z", "z", "z"),
    ],
)
def test_labels(right, term, label):
    model = study(formula=f"y ~ {right}", columns=COLUMNS | {"y": {}}).model
    assert term_label(model, term) == label
