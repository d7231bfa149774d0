"""`[privacy] noise`: its size, what it leaves exact, and what the errors say of it."""

import numpy as np
import pandas as pd
import pytest
from helpers import COLUMNS, hospitals, study, warned
from numpy.testing import assert_allclose
from trustee_helpers import TRUSTEE, Round

from bfi_flower import PrivacyError, StudyError, simulate
from bfi_flower.disclosure.noise import Noise
from bfi_flower.recipe import manifest_for

pytestmark = pytest.mark.without_commitments

NOISY = TRUSTEE | {"noise": 1}
ANCHOR = {"Intercept": -0.4, "x": 0.5, "z": -0.4, "g[b]": 0.3, "g[c]": 0.6}
EFFECTS = {name: x for name, x in ANCHOR.items() if name != "Intercept"}
TREATED = {
    "treatment": {"column": "z", "propensity": "z ~ x"},
    "anchor": {"Intercept": 0, "x": 0.1},
}
OWN = {"Intercept": "site"}


def test_the_noise_has_the_size_of_one_patient():
    root = np.array([[30.0, 0, 0], [2000, 400, 0], [10, -3, 0.01]])
    H, whiten = root @ root.T, np.linalg.inv(root)
    noise = Noise(2.0, events=50, rows=400, key=b"")
    gradients = np.array([whiten @ noise.in_gradient(H) for _ in range(3000)])
    hessians = np.array([whiten @ noise.in_hessian(H) @ whiten.T for _ in range(3000)])
    assert_allclose(np.cov(gradients.T) * 50 / 4, np.eye(3), atol=0.08)
    # The sum of the variances of W + W' is the same in every rotation: 4 d + d (d - 1).
    assert_allclose(hessians.var(axis=0).sum(), (2 * np.sqrt(3) / 400) ** 2 * 18, rtol=0.05)


@pytest.mark.parametrize(
    ("family", "method", "formula"),
    [
        ("binomial", "refined", "y ~ x + z"),
        ("binomial", "refined", "y ~ z + g"),
        ("binomial", "bfi", "y ~ x + z"),
        ("gaussian", "refined", "y ~ x + z"),
        ("weibull", "refined", "Surv(t, y) ~ x"),
    ],
)
def test_the_errors_grow_by_the_variance_that_the_noise_adds(family, method, formula):
    sites, model = hospitals(family, n=60), study(family, formula, method=method, privacy=TRUSTEE)
    exact = simulate(model.replace(privacy=TRUSTEE), sites)
    noisy = [
        simulate(model.replace(privacy=TRUSTEE | {"noise": 2}), sites, seed=k) for k in range(8)
    ]
    y = pd.concat(sites.values()).y
    m = {"binomial": min(y.sum(), (1 - y).sum()), "gaussian": len(y), "weibull": y.sum()}[family]
    moved = np.array([(each.params - exact.params) / exact.bse for each in noisy])
    assert 0.5 < np.sqrt((moved**2).mean() * m) / 2 < 1.6
    widened = np.mean([(each.bse / exact.bse) ** 2 - 1 for each in noisy])
    assert abs(widened - 4 / m) < 0.025


def opened_numbers(model, sites):
    played = Round(model, sites)
    played.open(sites)
    (found,) = played.inbox.sums()
    return manifest_for(played.study), found.share


@pytest.mark.parametrize(
    ("family", "settings"),
    [
        ("binomial", {"method": "refined", "errors": "robust", "descriptives": True,
                      "describe": {"by": "g", "columns": ["x"]}}),
        ("poisson", {"errors": "robust"}),
        ("gaussian", {"method": "refined", "errors": "robust", "heterogeneity": OWN}),
        ("gaussian", {"method": "refined", "heterogeneity": {"Intercept": "random"}}),
        ("binomial", {"anchor": ANCHOR}),
        ("gaussian", {"anchor": ANCHOR | {"log_sigma2": 0.0}}),
        ("cox", {"anchor": EFFECTS, "describe": {"times": [0.5, 1.0]}}),
        ("gaussian", {"formula": "y ~ z", **TREATED}),
        ("cox", {"formula": "Surv(t, y) ~ z", **TREATED}),
    ],
)  # fmt: skip
def test_counts_stay_exact_and_no_other_number_does(family, settings):
    sites = hospitals(family, count=10, n=40)
    model = study(family, privacy=TRUSTEE, **settings)
    (manifest, exact), (_, noisy) = (
        opened_numbers(model.replace(privacy=privacy), sites) for privacy in (TRUSTEE, NOISY)
    )
    assert exact.keys() == noisy.keys()
    for block in (each for each in manifest.sent if each.key in exact):
        for field in block.fields:
            before, after = exact[block.key][field.name], noisy[block.key][field.name]
            if field.whole:
                assert (before == after).all(), field.name
            elif field.name != "site risks":  # a test statistic, to two digits
                same = np.isclose(before, after, rtol=1e-9, atol=0) & (before % 1 != 0)
                assert not same.any(), field.name
    for name in ("opened gradients", "opened hessian", "start points", "linear estimate"):
        if name in exact["", "fit"]:
            assert not np.isclose(exact["", "fit"][name], noisy["", "fit"][name], 1e-8, 0).any()


def test_table_one_keeps_its_counts_and_moves_its_means_by_about_one_patient():
    sites, columns = hospitals(), COLUMNS | {"z": {"levels": [0, 1]}}
    model = study(privacy=NOISY, columns=columns, describe={"columns": ["x", "z"]})
    rows, tables = (
        pd.concat(sites.values()),
        [simulate(model, sites, seed=k).table_one() for k in range(6)],
    )
    means = np.array([table.loc[("x", "mean")].iloc[0] for table in tables])
    assert 0.3 < np.sqrt(((means - rows.x.mean()) ** 2).mean()) * len(rows) / rows.x.std() < 2
    assert all(table.loc["z"].equals(tables[0].loc["z"]) for table in tables)


def test_a_simulation_repeats_itself_unless_the_seed_differs():
    model, sites = study(privacy=NOISY, method="refined"), hospitals(n=60)
    first, again, other = (simulate(model, sites, seed=k).params for k in (0, 0, 1))
    assert_allclose(first, again, rtol=1e-10)
    assert (first != other).all()


def test_noise_that_swamps_few_events_is_warned_of_and_then_refused():
    sites = hospitals(n=25)
    assert warned(
        simulate(study(privacy=TRUSTEE | {"noise": 3}, method="refined"), sites), "noise may"
    )
    with pytest.raises(PrivacyError, match=r"noise would swamp.*too few events"):
        simulate(study(privacy=TRUSTEE | {"noise": 30}, method="refined"), sites)


def test_strict_rules_ask_for_noise_and_only_a_trustee_can_add_it():
    with pytest.raises(PrivacyError, match="min_noise"):
        simulate(study(privacy=TRUSTEE), hospitals(), policy="strict")
    assert simulate(study(privacy=NOISY), hospitals(), policy="strict").n == 600
    with pytest.raises(StudyError, match="only a trustee"):
        study(privacy={"noise": 1})
