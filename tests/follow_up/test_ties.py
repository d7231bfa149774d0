"""A Cox model's baseline where many events fall on the same visit, against Efron's hazard."""

import numpy as np
import pandas as pd
import pytest
from helpers import FLAT, combined, hospitals, study
from numpy.testing import assert_allclose

from bfi_flower import fit_site, simulate
from bfi_flower.payload.anchored.baseline import TIES, BaselineHazard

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
@pytest.mark.parametrize(("count", "tolerance"), [(1, 1e-5), (3, 0.002)])
def test_the_baseline_follows_the_studys_method_for_ties(ties, count, tolerance):
    sites = by_visit(count, 300)
    model = study("cox", "Surv(t, y) ~ x", prior=FLAT, survival={"ties": ties})
    result = combined(combined(model, sites).follow_up(times=VISITS), sites)
    expected = survfit(pd.concat(sites), result.study.anchor["x"], ties == "efron")
    assert_allclose(result.predict(pd.DataFrame({"x": [0.0]})).prediction, expected, atol=tolerance)


@pytest.mark.parametrize("mode", ["sealed", "masked", "trustee"])
def test_in_each_mode(mode):
    sites, settings = by_visit(3, 300), {"anchor": {"x": 0.45}, "describe": {"times": VISITS}}
    result = simulate(study("cox", "Surv(t, y) ~ x", privacy={"mode": mode}, **settings), sites)
    found = result.predict(pd.DataFrame({"x": [0.0]})).prediction
    assert_allclose(found, survfit(pd.concat(sites), 0.45, True), atol=0.003)


def test_two_tied_patients_do_not_show():
    rows = hospitals("cox", 1)["s0"]
    rows.loc[:1, ["t", "y"]] = 0.7, 1
    model = study("cox", "Surv(t, y) ~ x", anchor={"x": 0.5}, describe={"times": VISITS})
    field = BaselineHazard().fields(model)[-1]
    numbers = fit_site(model, rows).sums[TIES]
    assert numbers.any() and not field.protect(numbers, 3).any()
