import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import FLAT, combined, patients, study
from numpy.testing import assert_allclose

from bfi_flower import StudyError, simulate

SCALES = {"x": {"center": 40, "scale": 5}, "w": {"scale": 3}, "z": {"center": 0.5}}


def table(family="gaussian", seed=0):
    rows = patients(family, 400, seed)
    return rows.assign(x=50 + 9 * rows.x, w=4 + 2 * patients(n=400, seed=seed + 9).x)


def model(right, family="gaussian", **settings):
    columns = {k: v for k, v in (SCALES | {"g": {"levels": list("abc")}}).items() if k in right}
    left = "Surv(t, y)" if family == "cox" else "y"
    return study(
        family, f"{left} ~ {right}", columns=columns, prior=FLAT, descriptives=True, **settings
    )


def z_scores(rows, names):
    return rows.assign(**{k: (rows[k] - rows[k].mean()) / rows[k].std() for k in names})


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize(
    "right", ["x * w", "x * w * z", "g * x", "x + I(x^2) + I(x^3)", "(x + I(x^2)) * w", "0 + g + x"]
)
def test_equal_to_a_refit_on_z_scores(family, right):
    rows = table(family)
    ours = combined(model(right, family), {"a": rows}).standardized()
    scored = z_scores(rows, "xwy" if family == "gaussian" else "xw")
    link = getattr(sm.families, family.capitalize())()
    theirs = smf.glm(f"y ~ {right.replace('^', '**')}", scored, family=link).fit(tol=1e-12)
    if family == "gaussian":
        theirs = theirs.model.fit(scale=theirs.deviance / len(rows))
    expected = pd.DataFrame({"estimate": theirs.params, "sd": theirs.bse})
    expected.index = [k.replace(" ** ", "^").replace("[T.", "[") for k in expected.index]
    assert_allclose(ours.loc[expected.index, ["estimate", "sd"]], expected, atol=1e-6)


def test_cox_and_splines():
    rows = table("cox")
    scored = z_scores(rows, "xw").assign(xw=lambda d: d.x * d.w)
    theirs = sm.PHReg(rows.t, scored[["x", "w", "xw"]], rows.y).fit()
    ours = combined(model("x * w", "cox"), {"a": rows}).standardized()
    assert_allclose(ours.estimate, theirs.params, atol=1e-6)

    rows = table().assign(x=lambda d: 50 + 9 * z_scores(d, "x").x)
    ours = combined(model("rcs(x, 41, 50, 59)"), {"a": rows}).standardized()
    refit = study("gaussian", "y ~ rcs(x, -1, 0, 1)", columns={}, prior=FLAT)
    assert_allclose(ours, combined(refit, {"a": z_scores(rows, "xy")}).table()[:-1], atol=1e-6)


def test_per_site_terms():
    sites = {"a": table(), "b": table(seed=1)}
    varying = model("x * w", heterogeneity={"Intercept": "site", "x": "site"})
    ours = simulate(varying, sites, method="refined").standardized()
    rows = z_scores(pd.concat(sites, names=["s"]).reset_index(level=0), "xwy")
    theirs = smf.ols("y ~ 0 + s + s:x + w + x:w", rows).fit()
    assert_allclose(ours.estimate, theirs.params, atol=1e-6)


@pytest.mark.parametrize(
    ("right", "by", "term"),
    [("x + x:w", {}, "x:w"), ("x + I(x^3)", {}, "I(x^3)"), ("x", {"x": "site"}, "x")],
)
def test_a_term_that_would_change_the_model_is_refused(right, by, term):
    result = combined(model(right, heterogeneity=by), {"a": table(), "b": table(seed=1)})
    with pytest.raises(StudyError) as refusal:
        result.standardized()
    assert str(refusal.value).startswith(f"{term} cannot be standardised")
    assert str(refusal.value) in result.summary()


def test_descriptives_are_all_as_recorded():
    rows = table()
    found = combined(model("x * w + I(x^2) + I(w^2)"), {"a": rows}).descriptives()
    expected = rows.assign(**{"I(w^2)": rows.w**2})[["x", "w", "I(w^2)", "y"]]
    assert_allclose(found, expected.agg(["mean", "std"]).T)
