"""Follow-up studies under the default rules, against R on the pooled rows."""

import json
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, warned

from bfi_flower import Study, simulate


@pytest.fixture
def pooled(shared):
    return json.loads((shared / "reference/r-pooled.json").read_text())


def follow_up_of(terms, shared, sites, **settings):
    """In trustee mode, from an anchor about as far off as a refined result is."""
    anchor = {
        name: estimate + 0.2 * sd * (-1) ** j
        for j, (name, (estimate, sd)) in enumerate(terms.items())
    }
    study = Study.load(shared / "studies/ist.toml")
    study = study.replace(anchor=anchor, privacy={"mode": "trustee"}, **settings)
    result = simulate(study, pd.read_csv(shared / "data/ist.csv"), site_column=sites)
    assert not result.left_out
    for name, (estimate, sd) in terms.items():
        assert abs(result.params[name] - estimate) < 0.02 * sd
    return result


def test_the_stroke_trials_logistic_model(shared, pooled):
    expected = pooled["ist-logistic"]
    found = follow_up_of(expected["terms"], shared, "COUNTRY").validation()
    for name, tolerance in {"auc": 0.005, "brier": 1e-4, "log_likelihood": 0.1}.items():
        assert found[name] == pytest.approx(expected[name], abs=tolerance)


def test_the_stroke_trials_hazards_are_not_proportional(shared, pooled):
    expected = pooled["ist-cox-by-HOSPNUM"]
    formula = "Surv(TD, DIED) ~ AGE + SEX + RSBP + RCONSC + RXASP"
    result = follow_up_of(expected["terms"], shared, "HOSPNUM", family="cox", formula=formula)
    found = result.validation()["proportional_hazards"].chi2.to_dict()
    assert found == pytest.approx(expected["zph_identity_chisq"], rel=0.05, abs=0.05)
    assert warned(result, "not proportional for AGE, RCONSC")


@pytest.mark.parametrize("mode", ["sealed", "masked", "trustee"])
def test_the_weighted_effect(shared, pooled, mode):
    rows, expected = pd.read_csv(shared / "data/confounded.csv"), pooled["confounded-iptw"]
    common = {"name": "effect", "family": "binomial", "privacy": {"mode": mode}}
    propensity = simulate(Study(formula="treatment ~ x1 + x2", **common), rows, site_column="site")
    treatment = {"column": "treatment", "propensity": "treatment ~ x1 + x2"}
    anchor = propensity.params.to_dict()
    study = Study(formula="y ~ treatment", treatment=treatment, anchor=anchor, **common)
    effects = simulate(study, rows, site_column="site").treatment_effect()

    estimate, sd = expected["terms"]["treatment"]
    assert np.log(effects.estimate["odds_ratio"]) == pytest.approx(estimate, abs=0.05 * sd)
    assert effects.sd["odds_ratio"] == pytest.approx(sd, rel=0.02)
    difference = effects.loc["risk_difference"]
    assert abs(difference.estimate - expected["risk_difference"]) < 0.05 * difference.sd


def test_the_example(capsys):
    runpy.run_path(str(ROOT / "examples/validate_model.py"), run_name="__main__")
    assert "Apparent AUC 0.7" in capsys.readouterr().out
    assert "Calibration, by group" in Path("validation.html").read_text(encoding="utf-8")
