"""With an id, a patient counts once, however many start-stop rows they have."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import cli, patients, study, warned
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from bfi_flower import BFIError, DataError, Result, Study, fit_site, simulate
from bfi_flower.disclosure.leverage import Leverage
from bfi_flower.models.by_patient import ByPatient
from bfi_flower.recipe import manifest_for
from bfi_flower.site.share import Answerer
from bfi_flower.site.tallies import tallies
from bfi_flower.study.rules import Policy
from bfi_flower.tables.plan_rows import study_rows

pytestmark = pytest.mark.without_commitments

FORMULA = "Surv(s, t, y) ~ x + z + g"
MODES = ["sealed", "masked", "trustee"]
TREATED = {"treatment": {"column": "z", "propensity": "z ~ x"}}
PLAN = {
    "include": {"w": {"min": -1.2}, "t": {"min": 0.05}},
    "describe": {"by": "g", "columns": ["x", "z", "y", "t", "v"], "times": [0.3, 0.8]},
    "models": {
        "high": {"include": {"v": {"min": 0}}, "formula": "Surv(s, t, y) ~ x"},
        "other": {"formula": "Surv(s, t, y) ~ w"},
    },
}


def cohort(n, seed):
    """One row for each patient. Some lack x, and some v."""
    rng = np.random.default_rng(seed)
    rows = patients("cox", n, seed).assign(s=0.0, w=rng.normal(size=n), v=rng.normal(size=n))
    rows = rows.assign(id=[f"p{k}" for k in range(n)])
    return rows.assign(x=rows.x.mask(rng.random(n) < 0.05), v=rows.v.mask(rng.random(n) < 0.1))


def split(rows, seed, most=6):
    """The same follow-up, cut at random times into up to `most` rows a patient, in any order."""
    rng = np.random.default_rng(seed)
    pieces = rng.integers(1, most + 1, len(rows))
    edges = [
        np.r_[s, np.sort(rng.uniform(s, t, k - 1)), t]
        for s, t, k in zip(rows.s, rows.t, pieces, strict=True)
    ]
    long = rows.iloc[np.repeat(np.arange(len(rows)), pieces)]
    stop = np.concatenate([each[1:] for each in edges])
    start = np.concatenate([each[:-1] for each in edges])
    return long.assign(s=start, t=stop, y=long.y * (stop == long.t)).sample(frac=1, random_state=0)


def with_id(family="cox", formula=FORMULA, **settings):
    return study(family, formula, id="id", **settings)


def both_ways(plan, sites):
    long = {name: split(rows, k) for k, (name, rows) in enumerate(sites.items())}
    return simulate(plan, sites), simulate(plan, long)


def assert_same_fit(whole, cut):
    assert (cut.n, cut.left_out, cut.warnings) == (whole.n, whole.left_out, whole.warnings)
    assert_allclose(cut.params, whole.params, atol=1e-6)
    assert_allclose(cut.bse, whole.bse, atol=1e-7)


@pytest.fixture(scope="module")
def sites():
    return {f"s{k}": cohort(300, [1, k]) for k in range(3)}


@pytest.mark.parametrize(("family", "mode"), [("weibull", "sealed"), *(("cox", x) for x in MODES)])
def test_splitting_follow_up_changes_nothing_in_a_plan(sites, family, mode):
    plan = with_id(family, errors="robust", descriptives=True, privacy={"mode": mode}, **PLAN)
    whole, cut = both_ways(plan, sites)
    assert_same_fit(whole, cut)
    assert cut.flow() == whole.flow() and whole.flow()["rows"] == 900
    assert set(whole.models) == {"high", "other"}
    for name in whole.models:
        assert_same_fit(whole.models[name], cut.models[name])
    for table in ("table_one", "life_table", "descriptives"):
        assert_frame_equal(getattr(cut, table)(), getattr(whole, table)(), atol=1e-8)


@pytest.mark.parametrize("family", ["cox", "weibull"])
def test_splitting_follow_up_changes_no_refined_fit_of_small_sites(family):
    small = {f"s{k}": cohort(25, [2, k]).fillna(0.0) for k in range(6)}
    plan = with_id(family, method="refined", errors="robust", privacy={"mode": "trustee"})
    assert_same_fit(*both_ways(plan, small))


@pytest.mark.parametrize(
    ("family", "formula", "settings", "mode"),
    [
        *(("cox", FORMULA, {"describe": {"times": [0.3, 0.8]}}, mode) for mode in MODES),
        ("exponential", FORMULA, {}, "sealed"),
        ("cox", "Surv(s, t, y) ~ z", TREATED, "trustee"),
        ("exponential", "Surv(s, t, y) ~ z", TREATED, "masked"),
    ],
)
def test_splitting_follow_up_changes_nothing_in_a_follow_up(sites, family, formula, settings, mode):
    terms = ("Intercept", "x") if "treatment" in settings else with_id(family).terms
    anchor = dict.fromkeys(terms, 0.1)
    plan = with_id(
        family, formula, anchor=anchor, errors="robust", privacy={"mode": mode}, **settings
    )
    complete = {name: rows.dropna(subset="x") for name, rows in sites.items()}
    whole, cut = both_ways(plan, complete)
    assert_same_fit(whole, cut)
    assert str(cut) == str(whole)


def verdicts(plan, rows, preset):
    """Whether each rule passes for the main model, and the codes of what is withheld."""
    read = study_rows(plan, rows, id_column="id")
    try:
        answer = Answerer(manifest_for(plan), "s0", read, Policy(preset=preset)).answer()
    except BFIError as error:
        return error.code
    withheld = {key: [each.code for each in found] for key, found in answer.withheld.items()}
    return [(each.rule, each.passed, each.finding) for each in answer.verdicts], withheld


@pytest.mark.parametrize("family", ["cox", "piecewise"])
def test_splitting_follow_up_changes_no_verdict_near_the_limits(family):
    outcomes = set()
    for seed, (n, preset) in enumerate(
        [(9, "default"), (26, "default"), (40, "default"), (75, "strict")] * 2
    ):
        rows = cohort(n, [3, seed])
        rows.loc[0, "x"] = [0.0, 40.0][seed // 4]
        plan = with_id(family, errors="robust", **PLAN)
        found = verdicts(plan, rows, preset)
        assert verdicts(plan, split(rows, seed, most=12), preset) == found
        outcomes |= {passed for _, passed, _ in found[0]}
    assert outcomes == {True, False}


@pytest.mark.parametrize("family", ["weibull", "piecewise"])
def test_splitting_follow_up_changes_nothing_that_a_trustee_judges(family):
    plan = with_id(family, errors="robust", privacy={"mode": "trustee"}, **PLAN)
    manifest, rows = manifest_for(plan), cohort(70, 8)

    def tally(table):
        read = study_rows(plan, table, id_column="id")
        return tallies(manifest, read, Answerer(manifest, "s0", read, Policy()).answer())

    whole, cut = tally(rows), tally(split(rows, 0).sort_index(kind="stable"))
    assert len(whole) > 4
    for key, numbers in whole.items():
        for name, x in numbers.items():
            assert_allclose(cut[key][name] * 1.0, x * 1.0, rtol=1e-5, atol=1e-18, err_msg=name)


def one_patient_stands_out(column, value):
    """Four sites. At the first, one patient has many rows, and from the second on this value."""
    sites = {f"s{k}": cohort(60, [4, k]).fillna(0.0).assign(rare="no", dose=5.0) for k in range(4)}
    first = sites["s0"]
    own = split(first[:1], 5, most=40).sort_values("s").reset_index(drop=True)
    own.loc[1:, column] = np.linspace(6, 9, len(own) - 1) if value == "changing" else value
    assert len(own) > 10
    return sites | {"s0": pd.concat([own, first[1:]])}


RARE = {"g": {"levels": ["a", "b", "c"]}, "rare": {"levels": ["no", "yes"]}}


@pytest.mark.parametrize("mode", ["sealed", "trustee"])
@pytest.mark.parametrize(
    ("formula", "column", "value", "settings"),
    [
        ("Surv(s, t, y) ~ x + rare", "rare", "yes", {}),
        ("Surv(s, t, y) ~ x + w", "w", 1e4, {}),
        ("Surv(s, t, y) ~ x + dose", "dose", "changing", {}),
        (
            "Surv(s, t, y) ~ x + rare",
            "rare",
            "yes",
            {"anchor": {"x": 0.4, "rare[yes]": 0, "log_rate": 0}},
        ),
        ("Surv(s, t, y) ~ x + w", "w", 1e4, {"anchor": {"x": 0.4, "w": 0, "log_rate": 0}}),
    ],
)
def test_many_rows_do_not_hide_that_a_model_isolates_a_patient(
    mode, formula, column, value, settings
):
    sites = one_patient_stands_out(column, value)
    plan = with_id("exponential", formula, columns=RARE, privacy={"mode": mode}, **settings)
    try:
        result = simulate(plan, sites)
    except BFIError as error:
        assert "refuse" in str(error) or "shut" in str(error)
    else:
        assert "refused" in result.left_out["s0"]


@pytest.mark.parametrize("mode", ["sealed", "trustee"])
def test_a_patient_alone_in_a_group_is_not_printed(mode):
    describe = {"by": "rare", "columns": ["x"]}
    plan = with_id(columns=RARE, describe=describe, privacy={"mode": mode})
    sites = one_patient_stands_out("rare", "yes")
    sites["s0"].loc[sites["s0"].id == "p0", "rare"] = "yes"
    result = simulate(plan, sites)
    assert warned(result, "x in Table 1") and "rare: yes" not in str(result)


def test_an_id_in_the_site_file_counts_too(consortium):
    rows = split(cohort(8, 6).fillna(0.0), 0, most=20)
    consortium.enrol({"s0": rows}, 'id = "id"\n').publish(study("cox", "Surv(s, t, y) ~ x"))
    checked = consortium.site("check", "s0", "--details")
    assert len(rows) > 40 and "FAIL  min_rows = 10: 8 patients" in checked.out


def test_a_patients_leverage_is_the_largest_share_that_their_rows_hold():
    rng = np.random.default_rng(0)
    X, owner = rng.normal(size=(60, 4)), np.repeat(np.arange(15), 4)
    shares = [np.linalg.solve(X.T @ X, X[owner == k].T @ X[owner == k]) for k in range(15)]
    expected = [np.linalg.eigvals(share).real.max() for share in shares]
    assert_allclose(Leverage([X], patients=ByPatient(60, owner)).of_patients(), expected)
    X[:, 3] = X[:, 0] + np.isin(owner, [2, 9]) * rng.normal(size=60)
    leverage = Leverage([X], patients=ByPatient(60, owner))
    assert sorted(leverage.smallest_group(leverage.of_patients(), 2)) == [2, 9]


def recurrent(n, seed):
    """Events recur, much more often in frail patients, and x changes at each."""
    rng, rows = np.random.default_rng(seed), []
    for k in range(n):
        z, frailty, s = rng.integers(2), rng.gamma(1.0), 0.0
        while s < 2:
            x = rng.normal()
            t = s + rng.exponential(1 / (frailty * np.exp(0.3 * x - 0.4 * z)))
            rows.append({"id": k, "s": s, "t": min(t, 2), "y": int(t < 2), "x": x, "z": z})
            s = t
    return pd.DataFrame(rows)


@pytest.fixture(scope="module")
def relapses():
    return {f"s{k}": recurrent(150, [7, k]) for k in range(3)}


@pytest.mark.parametrize("mode", MODES)
def test_robust_errors_of_recurrent_events_are_clustered_by_patient(relapses, mode):
    """With a constant hazard the model is a Poisson regression on the time at risk."""
    rows = pd.concat(relapses).reset_index(names=["site", "row"])
    groups = pd.factorize(rows.site + rows.id.astype(str))[0]
    X = rows[["x", "z"]].assign(log_rate=1.0)
    model = sm.GLM(rows.y, X, sm.families.Poisson(), exposure=rows.t - rows.s)
    oracle = model.fit(cov_type="cluster", cov_kwds={"groups": groups, "use_correction": False})
    assert oracle.bse["z"] > 1.4 * model.fit().bse["z"]

    plan = with_id("exponential", "Surv(s, t, y) ~ x + z", errors="robust", privacy={"mode": mode})
    first = simulate(plan, relapses)
    assert first.n == 450 and first.flow()["events"] == rows.y.sum() > 450
    first.save("result.json")
    assert Result.load("result.json").flow() == first.flow()
    assert_allclose(first.bse, oracle.bse, rtol=0.04)
    again = simulate(plan.replace(anchor=oracle.params.to_dict()), relapses)
    assert_allclose(again.bse, oracle.bse, rtol=1e-3)


@pytest.mark.parametrize("mode", ["sealed", "trustee"])
def test_a_level_that_changes_over_time_passes_the_rules(relapses, mode):
    sites = {
        name: rows.assign(g=np.resize(list("abcab"), len(rows))) for name, rows in relapses.items()
    }
    result = simulate(
        with_id(errors="robust", privacy={"mode": mode}), sites, policy={"pairs": True}
    )
    assert result.n == 450


def test_table_one_takes_each_patients_first_row_and_any_event(relapses):
    describe = {"by": "y", "columns": ["x", "t"]}
    result = simulate(with_id(formula="Surv(s, t, y) ~ x + z", describe=describe), relapses)
    each = pd.concat(relapses).reset_index(names=["site", "row"]).groupby(["site", "id"])
    expected = each.agg(x=("x", "first"), y=("y", "max")).groupby("y").x.mean()
    means = result.table_one().xs("mean", level="statistic")
    assert_allclose(means.loc["x", ["0", "1"]].astype(float).to_numpy().ravel(), expected)
    assert_allclose(means.loc["t", "overall"], 2)
    assert warned(result, "several events", 'errors = "robust"')


def test_start_stop_rows_without_an_id_are_warned_of(relapses):
    plan = study("cox", "Surv(s, t, y) ~ x + z")
    assert warned(simulate(plan, relapses), "With no id", "counts as a patient")
    assert any("With no id" in note for note in fit_site(plan, relapses["s0"]).notes)
    assert not warned(simulate(plan.replace(id="id"), relapses), "With no id")


def test_init_drafts_the_id_of_start_stop_rows(relapses):
    relapses["s0"].to_csv("a.csv", index=False)
    done = cli("init", "a.csv", "--formula", "Surv(s, t, y) ~ z", "--family", "cox")
    assert '\nid = "id"' in done.out and "With no id" not in done.err
    assert "several events" in done.err


def test_a_further_model_of_one_row_a_patient_refuses_several(relapses):
    models = {"ever": {"family": "binomial", "formula": "y ~ z"}}
    with pytest.raises(DataError, match=r"repeats an id(.|\n)*Only Surv\(start, stop, event\)"):
        simulate(with_id(formula="Surv(s, t, y) ~ z", models=models), relapses)


def test_follow_up_that_is_partly_dropped_is_warned_of(relapses):
    gaps = {name: rows.assign(z=rows.z.where(rows.s == 0)) for name, rows in relapses.items()}
    result = simulate(with_id(formula="Surv(s, t, y) ~ z", describe={"columns": ["x"]}), gaps)
    count = sum(rows.id[rows.s > 0].nunique() for rows in relapses.values())
    assert result.flow()["incomplete"] == 0 and warned(result, f"Some rows of {count} patients")


@pytest.mark.parametrize("term", ["(1 | id)", "frailty(id)"])
def test_a_random_effect_of_patients_is_said_to_be_unsupported(term):
    with pytest.raises(BFIError, match=r"Only sites can have random(.|\n)*not supported"):
        study("gaussian", f"y ~ x + {term}")


def test_a_cox_models_robust_error_is_that_of_r(shared):
    case = shared / "cases" / "recurrent-robust-errors"
    result = simulate(Study.load(case / "study.toml"), case / "data.csv", site_column="site")
    assert_allclose(result.bse, 0.18906, rtol=0.01)  # coxph(..., id = id, robust = TRUE)
