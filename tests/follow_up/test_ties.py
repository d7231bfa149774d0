"""A Cox model's baseline where many events fall on the same visit, against Efron's hazard."""

import numpy as np
import pandas as pd
import pytest
from helpers import FLAT, combined, hospitals, study
from numpy.testing import assert_allclose

from bfi_flower import fit_site, simulate
from bfi_flower.methods.anchored.release.baseline import TIES, BaselineHazard

VISITS = [0.5, 1.0, 1.5]


def by_visit(count, n):
    sites = hospitals("cox", count, n)
    return {name: rows.assign(t=np.ceil(rows.t * 2) / 2) for name, rows in sites.items()}


def survfit(rows, beta, efron):
    """Survival at the visits for x = 0, by the definition in Therneau and Grambsch."""
    risk, steps = np.exp(beta * rows.x), []
    for t in VISITS:
        tied = risk[(rows.t == t) & (rows.y == 1)]
        gone = np.arange(len(tied)) / len(tied) * efron
        steps.append((1 / (risk[rows.t >= t].sum() - gone * tied.sum())).sum())
    return np.exp(-np.cumsum(steps))


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_the_baseline_follows_the_studys_method_for_ties(ties):
    sites = by_visit(1, 300)
    model = study("cox", "Surv(t, y) ~ x", prior=FLAT, survival={"ties": ties})
    result = combined(combined(model, sites).follow_up(times=VISITS), sites)
    expected = survfit(pd.concat(sites), result.study.anchor["x"], ties == "efron")
    assert_allclose(result.predict(pd.DataFrame({"x": [0.0]})).prediction, expected, atol=1e-5)


@pytest.mark.parametrize("mode", ["sealed", "masked", "trustee"])
def test_in_each_mode(mode):
    sites, settings = by_visit(3, 300), {"anchor": {"x": 0.45}, "describe": {"times": VISITS}}
    result = simulate(study("cox", "Surv(t, y) ~ x", privacy={"mode": mode}, **settings), sites)
    found = result.predict(pd.DataFrame({"x": [0.0]})).prediction
    assert_allclose(found, survfit(pd.concat(sites), 0.45, True), atol=0.003)


def test_ties_across_tiny_sites():
    sites = by_visit(40, 5)
    model = study("cox", "Surv(t, y) ~ x", privacy={"mode": "trustee"}, anchor={"x": 0.45})
    result = combined(combined(model, sites).follow_up(times=VISITS), sites)
    found = result.predict(pd.DataFrame({"x": [0.0]})).prediction
    assert_allclose(found, survfit(pd.concat(sites), result.params["x"], True), atol=1e-4)


def test_ties_between_the_studys_times():
    sites = by_visit(1, 2000)
    model = study("cox", "Surv(t, y) ~ x", anchor={"x": 0.45}, describe={"times": [1.5]})
    found = combined(model, sites).predict(pd.DataFrame({"x": [0.0]})).prediction
    assert_allclose(
        found, survfit(sites["s0"], 0.45, True)[-1], atol=0.015
    )  # Breslow's is 0.07 off


@pytest.mark.parametrize("time", [0.7, VISITS[1]])
def test_two_tied_patients_do_not_show(time):
    rows = hospitals("cox", 1)["s0"]
    rows.loc[:1, ["t", "y"]] = time, 1
    model = study("cox", "Surv(t, y) ~ x", anchor={"x": 0.5}, describe={"times": VISITS})
    field = BaselineHazard().fields(model)[-1]
    numbers = fit_site(model, rows).sums[TIES]
    assert field.protect(numbers, 1).any() and not field.protect(numbers, 3).any()
