"""What the report says of single sites, of refusals, and of the errors."""

import numpy as np
import pytest
from helpers import COLUMNS, combined, hospitals, patients, study
from pages import page

from bfi_flower import simulate
from bfi_flower.report.numbers import interval, ratio_interval
from bfi_flower.report.site_figures import caterpillars, panels
from bfi_flower.result import record_of
from bfi_flower.results.curves import typical_patient


def test_an_absent_level_is_not_drawn():
    sites = hospitals()
    sites["s1"] = sites["s1"].query("g != 'c'")
    result = combined(study(), sites)
    ax = panels(record_of(result))[1].axes[0]
    drawn, own = ax.lines[0].get_xdata(), result.site_estimates("g[c]").estimate
    assert (ax.get_title(), ax.get_xlabel()) == ("g: c vs a", "Odds ratio")
    assert np.isnan(drawn[1]) and np.allclose(drawn[[0, 2]], np.exp(own[["s0", "s2"]]))
    assert min(ax.get_xlim()) > 0.05 and max(ax.get_xlim()) < 50


def test_many_refusals_are_counted():
    sites = hospitals() | {f"tiny{k}": patients(n=5, seed=k) for k in range(12)}
    result = simulate(study(), sites)
    shown = page(result, sites=False)
    assert shown.row("Sites left out", "All") == ["12"]
    for text in (shown.text, result.summary()):
        assert "tiny3" not in text and "(min_rows)" in text
    assert "At the 12 sites left out: 60" in shown.text


def test_random_effects_with_their_caterpillar():
    model = study(heterogeneity={"Intercept": "random"})
    result = combined(model, hospitals(count=5, shift=-0.5))
    cell = interval(*result.random_effects().iloc[0, :3])
    public = page(result, sites=False)
    assert public.row("Random site effects", "Intercept")[0] == cell and cell in result.summary()
    assert "normal site effects" in public.text and "Student's t" in public.text
    assert "shrunken" not in public.text
    ax, effects = caterpillars(record_of(result))[0].axes[0], result.site_effects().estimate
    assert list(ax.lines[0].get_xdata()) == sorted(effects)
    assert ax.get_yticklabels()[0].get_text() == effects.idxmin()


def test_robust_errors_the_dispersion_and_the_degree_are_stated():
    model = study("poisson", "y ~ x", errors="robust", privacy={"mode": "trustee"})
    result = simulate(model, hospitals("poisson"), method="refined")
    for text in (page(result).text, result.summary()):
        assert "robust (sandwich)" in text and f"dispersion is {result.dispersion:.2f}" in text
        assert "polynomials of degree 4" in text and "credible" not in text


def test_a_refined_fit_with_a_trustee_says_what_it_rests_on():
    model = study(privacy={"mode": "trustee"}, method="refined")
    stepped, counted = (simulate(model.replace(formula=f"y ~ {x}"), hospitals()) for x in "xg")
    assert f"{record_of(stepped).step.length:.2f} standard errors from the" in stepped.summary()
    assert "one Newton step" in page(stepped).text
    assert "from the pooled counts" in counted.summary() and "Newton" not in page(counted).text


def test_a_follow_up_claims_no_local_fits():
    sites = hospitals()
    result = combined(combined(study(), sites).follow_up(), sites)
    shown = page(result)
    assert "follow-up at an anchor" in result.summary() and "one Newton step" in shown.text
    assert not any(x in shown.text for x in ("closed forms", "Heterogeneity", "Each site fitted"))
    assert shown.row("Performance by site", "s1")[0] == "200"


@pytest.mark.parametrize(
    "settings", [{}, {"descriptives": True}, {"describe": {"columns": ["x", "z", "g"]}}]
)
def test_a_typical_patient_has_common_values(settings):
    sites = hospitals("weibull")
    for rows in sites.values():
        rows.loc[:120, ["g", "z"]] = "b", 1
        rows["x"] += 5
    record = record_of(simulate(study("weibull", **settings), sites))
    assert typical_patient(record, record) == {"x": pytest.approx(5, abs=0.3), "z": 1, "g": 1}


def test_two_columns_with_one_label_keep_their_rows():
    columns = COLUMNS | {"x": {"label": "Dose"}, "z": {"label": "Dose"}}
    result = combined(study(columns=columns), hospitals())
    labels = [label.get_text() for label in result.plot().get_yticklabels()]
    assert labels[:2] == ["Dose [x]", "Dose [z]"]


@pytest.mark.parametrize(
    ("numbers", "text"),
    [
        ((1.236, 1.1, 1.39), "1.24 (1.10 to 1.39)"),
        ((1.0031, 1.0012, 1.005), "1.003 (1.001 to 1.005)"),
        ((0.02, 0.0004, 1.1), "0.0200 (0.0004 to 1.1000)"),
        ((3.0, 0.0, np.inf), "3.00 (0.00 to ∞)"),
    ],
)
def test_a_ratio_keeps_the_digits_that_matter(numbers, text):
    assert ratio_interval(*numbers) == text


def test_a_line_through_the_sites_stands_beside_the_pooled_fit():
    sites = hospitals()
    beds = {name: {"beds": 100 + k**2} for k, name in enumerate(sites)}
    asked = study(heterogeneity={"Intercept": "site"}, sites=beds, site_covariates=["beds"])
    result = simulate(asked, sites, compare=True)
    without_line = simulate(asked.replace(site_covariates=[]), sites, compare=True)
    assert result.comparison().equals(without_line.comparison())
    assert "Line through the sites' Intercept" in result.summary()
