"""Models whose covariates are all categorical are fitted from the pooled counts."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import FLAT, combined, hospitals, study
from numpy.testing import assert_allclose
from trustee_helpers import TRUSTEE, Round

from bfi_flower import simulate
from bfi_flower.result import record_of

pytestmark = pytest.mark.without_commitments

FAMILIES = {"binomial": sm.families.Binomial(), "poisson": sm.families.Poisson()}


def refined(family, formula, **settings):
    return study(family, formula, privacy=TRUSTEE, method="refined", prior=FLAT, **settings)


def assert_is_the_glm(result, pooled):
    assert record_of(result).step.degree == 0
    assert_allclose(sorted(result.params), sorted(pooled.params), atol=1e-6)
    assert_allclose(sorted(result.bse), sorted(pooled.bse), rtol=1e-5)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("terms", ["g", "z * g", "z + g", "1"])
def test_tiny_sites_give_the_pooled_fit(family, terms):
    sites = hospitals(family, count=12, n=30, shift=0.1)
    pooled = smf.glm(f"y ~ {terms}", pd.concat(sites.values()), family=FAMILIES[family]).fit(
        tol=1e-12
    )
    assert_is_the_glm(simulate(refined(family, f"y ~ {terms}"), sites), pooled)
    assert_is_the_glm(combined(refined(family, f"y ~ {terms}"), sites), pooled)


def test_rates_with_an_exposure_and_a_term_for_each_group():
    sites = {k: x.assign(years=np.exp(x.x / 2)) for k, x in hospitals("poisson", 6, 50).items()}
    groups = {name: {"kind": "ab"[k % 2]} for k, name in enumerate(sites)}
    model = refined(
        "poisson", "y ~ g + offset(log(years))", sites=groups, heterogeneity={"Intercept": "kind"}
    )
    rows = pd.concat([x.assign(**groups[name]) for name, x in sites.items()])
    pooled = smf.glm("y ~ 0 + kind + g", rows, family=FAMILIES["poisson"], exposure=rows.years)
    assert_is_the_glm(simulate(model, sites), pooled.fit(tol=1e-12))


def test_a_late_batch_is_as_good_as_exact():
    sites, model = hospitals(count=8, n=80), refined("binomial", "y ~ z + g")
    played, together = Round(model, sites), simulate(model, sites)
    played.open(list(sites)[:5])
    late = played.open(list(sites)[5:])
    assert (abs(late.params - together.params) < 0.05 * together.bse).all()


@pytest.mark.parametrize("change", ["a cell of two", "one event in a cell", "a third value"])
def test_the_polynomial_serves_where_the_counts_cannot(change):
    rows = pd.concat(hospitals().values(), ignore_index=True).assign(site=np.arange(600) % 4)
    cell = rows.index[(rows.z == 1) & (rows.g == "c")]
    if change == "a cell of two":
        rows = rows.drop(cell[2:])
    elif change == "one event in a cell":
        rows.loc[cell, "y"] = (cell == cell[0]) * 1
    else:
        rows.loc[cell, "z"] = 2
    result = simulate(refined("binomial", "y ~ z + g"), rows, site_column="site")
    assert record_of(result).step.degree == 4


@pytest.mark.parametrize("formula", ["poor ~ RCONSC", "TRAN14 ~ RXASP * heparin"])
def test_the_stroke_trial(shared, formula):
    rows = pd.read_csv(shared / "data/ist-wide.csv").query("OCCODE in (1, 2, 3, 4)")
    rows = rows.assign(poor=(rows.OCCODE <= 2) * 1, heparin=(rows.RXHEP != "N") * 1)
    columns = {"RCONSC": {"levels": ["D", "F", "U"]}, "RXASP": {"levels": ["N", "Y"]}}
    model = refined("binomial", formula, columns=columns)
    pooled = smf.glm(formula, rows, family=FAMILIES["binomial"]).fit(tol=1e-12)
    result = simulate(model, rows, site_column="COUNTRY")
    assert_is_the_glm(result, pooled)
