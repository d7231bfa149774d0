"""A hostile coordinator's anchors and grids, under the default rules and in each mode."""

import numpy as np
import pandas as pd
import pytest
from briefing_helpers import details
from helpers import hospitals, is_refused, study, warned
from numpy.testing import assert_allclose

from bfi_flower import simulate
from bfi_flower.errors import FitError
from bfi_flower.methods.anchored.release.risk_grid import BINS, merge_sparse

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
MODES = pytest.mark.parametrize("mode", ["sealed", "masked", "trustee"])


def with_oldest(family):
    """Ages up to 80, and one patient of 99 at the site s0."""
    sites = hospitals(family, n=150)
    for k, rows in enumerate(sites.values()):
        rows["age"] = np.random.default_rng(k).uniform(50, 80, len(rows))
    sites["s0"].loc[0, ["age", "y", "z"]] = 99, 1, 1
    return sites


def follow_up(mode, family="binomial", formula="y ~ age", **settings):
    columns = {"age": {"center": 80}} if "age" in formula + str(settings) else {}
    return study(family, formula, privacy={"mode": mode}, columns=columns, **settings)


@MODES
@pytest.mark.parametrize(
    ("family", "anchor"),
    [
        ("binomial", {"Intercept": -12, "age": 0.63}),  # only the oldest has any curvature
        ("binomial", {"Intercept": -7.4, "age": 0.78}),  # it is level with others, but not its risk
        ("binomial", {"Intercept": 7.4, "age": -0.78}),
        ("poisson", {"Intercept": -12, "age": 0.63}),
        ("binomial", {"Intercept": 500, "age": 50}),  # a step at 70, where no row dominates
        ("poisson", {"Intercept": 0, "age": 1e300}),
        ("cox", {"age": 5}),
    ],
)
def test_an_anchor_that_isolates_a_patient_is_refused(mode, family, anchor):
    formula = "Surv(t, y) ~ age" if family == "cox" else "y ~ age"
    assert is_refused(follow_up(mode, family, formula, anchor=anchor), with_oldest(family))


@MODES
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_plausible_anchor_passes_on_the_same_rows(mode, family):
    plausible = follow_up(mode, family, anchor={"Intercept": -0.3, "age": 0.01})
    assert simulate(plausible, with_oldest(family)).n == 450


@MODES
def test_propensity_weights_that_isolate_a_patient_are_refused(mode):
    def weighted(intercept, slope):
        treatment = {"column": "z", "propensity": "z ~ age"}
        anchor = {"Intercept": intercept, "age": slope}
        return follow_up(mode, formula="y ~ z", treatment=treatment, anchor=anchor)

    sites = with_oldest("binomial")
    assert is_refused(weighted(0, -0.6), sites)  # a weight of 90,000
    assert is_refused(weighted(11.4, -0.6), sites)  # a weight of 2, where all others have 1
    assert not is_refused(weighted(0, -0.02), sites)


def test_with_the_rules_off_a_steep_anchor_gives_an_error_and_no_numbers():
    steep = follow_up("sealed", anchor={"Intercept": 500, "age": 50})
    with pytest.raises(FitError, match="too steep for the rows of 3 sites"):
        simulate(steep, with_oldest("binomial"), policy="none")


@MODES
def test_a_time_grid_that_brackets_one_patient_gives_no_baseline(mode):
    sites = hospitals("cox")
    for rows in sites.values():
        rows["t"] = np.ceil(rows.t * 4)
    cox = follow_up(mode, "cox", "Surv(t, y) ~ x", anchor={"x": 0.5})
    grid = cox.replace(describe={"times": [1, 1.9, 4]})
    assert len(simulate(grid, sites).validation()["baseline"]) == 3

    for event in (0, 1):
        for rows in sites.values():
            rows.loc[0, ["t", "y"]] = 1, 1
        sites["s0"].loc[0, ["t", "y"]] = 1.5, event
        result = simulate(grid, sites)
        assert warned(result, "the baseline hazard")
        hazard = result.validation().get("baseline", pd.DataFrame({"cumulative_hazard": [0, 0]}))
        assert hazard.cumulative_hazard.iloc[1] == hazard.cumulative_hazard.iloc[0]


@MODES
def test_the_only_event_of_a_level_shows_neither_its_time_nor_its_covariates(mode):
    sites = hospitals("cox")
    for rows in sites.values():
        rows.loc[rows.z == 1, "y"] = 0
    sites["s0"].loc[0, ["z", "y"]] = 1, 1
    result = simulate(
        follow_up(mode, "cox", "Surv(t, y) ~ x + z", anchor={"x": 0.5, "z": 0}), sites
    )
    assert result.n == 600
    assert warned(result, "rules withheld", "proportional hazards")
    assert warned(result, "rules withheld", "robust errors")
    assert "robust_sd" not in result.validation()


@MODES
def test_the_risk_table_does_not_show_an_outlying_patients_outcome(mode):
    anchor = {"Intercept": -1, "age": 0.15}
    result = simulate(follow_up(mode, anchor=anchor), with_oldest("binomial"))
    assert result.n == 450
    top = result.validation()["calibration"].iloc[-1]
    assert top.predicted < 1 / (1 + np.exp(1))  # the risk at 80; at 99 it is 0.86


def test_a_pool_does_not_show_the_bin_of_its_middle_patient():
    def merged(middle):
        return merge_sparse(np.bincount([100, middle, 150], minlength=2 * BINS), 3)

    assert len({merged(middle).argmax() for middle in range(119, 132)}) <= 2


@pytest.mark.parametrize("seed", range(6))
def test_merged_cells_are_never_sparse_and_lose_nobody(seed):
    rng, min_cell = np.random.default_rng(seed), 3 + seed % 3
    table = rng.poisson(10 ** rng.uniform(-1.3, 1), 2 * BINS).astype(float)
    merged = merge_sparse(table, min_cell)
    assert merged[merged > 0].min() >= min_cell
    assert_allclose(merged.reshape(2, -1).sum(axis=1), table.reshape(2, -1).sum(axis=1))
    assert_allclose(merge_sparse(table, 1), table)

    outlier = np.zeros(2 * BINS)
    outlier[[0, 100, 101, 102, 103, 104, 105, 106, 107, BINS - 1]] = 1
    assert not merge_sparse(outlier, min_cell)[[0, BINS - 1]].any()


@pytest.mark.parametrize("mode", ["masked", "trustee"])
@pytest.mark.parametrize("family", ["binomial", "gaussian", "cox"])
@pytest.mark.parametrize("own", [False, True])
def test_a_sum_gives_what_sealed_mode_gives(mode, family, own):
    sites = hospitals(family)
    varying = {"z" if family == "cox" else "Intercept": "site"} if own else {}
    sealed = simulate(study(family, heterogeneity=varying), sites).follow_up()
    expected = simulate(sealed, sites)
    result = simulate(sealed.replace(privacy={"mode": mode}), sites)
    assert_allclose(result.table(), expected.table().loc[result.params.index], atol=1e-7)
    found = result.validation()
    assert "by_site" not in found
    for name, value in expected.validation().items():
        if isinstance(value, float):
            assert found[name] == pytest.approx(value, abs=0.01)


def test_site_check_lists_what_a_follow_up_sends(consortium):
    weighted = study(
        formula="y ~ z",
        treatment={"column": "z", "propensity": "z ~ x"},
        anchor={"Intercept": 0, "x": 0.1},
        columns={},
    )
    listed = details(consortium.enrol(hospitals()).publish(weighted), "s0")
    assert "Columns read: y, z, x" in listed
    assert all(name in listed for name in ("arm_wy", "propensity_table", "balance_wx"))
    assert "theta_hat" not in listed.split("Who can open it")[0]
    assert consortium.combine(*consortium.payloads()).json["validation"]["risk_difference"] < 0
