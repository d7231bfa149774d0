"""Studies that are written to single out a patient, or to silence a site."""

import numpy as np
import pandas as pd
import pytest
from helpers import hospitals, patients, study
from hostile import hostile_terms, top_share

from bfi_flower import BFIError, PrivacyError, Result, Study, simulate
from bfi_flower.disclosure.policy import judge, judge_fit
from bfi_flower.methods.release import design_matrix
from bfi_flower.recipe import fit_rows, manifest_for
from bfi_flower.site.release import permitted_answer
from bfi_flower.study.rules import Policy
from bfi_flower.tables.rows import load_rows

MASKED = {"mode": "masked"}
POWERS = "GCS + " + " + ".join(f"I(GCS^{k})" for k in range(2, 7))


def refusal(model, table, policy="default", site="a"):
    try:
        permitted_answer(
            manifest_for(model), site, load_rows(model.model, table), Policy.model_validate(policy)
        )
    except PrivacyError as error:
        return error
    return None


@pytest.mark.parametrize(
    ("hospital", "family", "formula", "settings", "cause"),
    [
        (3, "gaussian", "ISS ~ rcs(age, 47.2, 47.6, 48, 48.4, 48.8) + sex + GCS + mortality", {},
         "between two knots of rcs(age)"),
        (3, "binomial", "mortality ~ sex + ISS + GCS + offset(age)",
         {"columns": {"age": {"center": 48, "scale": 0.02}}, "prior": {"precision": 1e9}},
         "weighted as in A_hat"),
        (2, "gaussian", f"ISS ~ {POWERS}", {}, "a value of GCS, whose few values"),
    ],
)  # fmt: skip
@pytest.mark.parametrize("preset", ["default", "strict"])
def test_trauma(shared, consortium, preset, hospital, family, formula, settings, cause):
    table = pd.read_csv(shared / "data/trauma.csv").query(f"hospital == {hospital}")
    consortium.enrol({"a": table}, f"[policy]\npreset = '{preset}'")
    consortium.publish(Study(name="t", family=family, formula=formula, **settings))
    for done in (consortium.site("check", "a"), consortium.fit("a")):
        assert done.status == 3
        assert "Ask the coordinator for" in done.err
        assert cause in done.err or preset == "strict"
    assert not (consortium.root / "a.bfi").exists()


@pytest.mark.parametrize(("doses", "refused"), [((5, 5), 1), ((5, 10), 1), ((5, 10, 7, 6), 0)])
@pytest.mark.parametrize("usual", [0, 20])
def test_a_dose_that_few_patients_have(doses, refused, usual):
    table = patients().assign(dose=[*doses, *[usual] * (200 - len(doses))])
    error = refusal(study(formula="y ~ x + dose"), table)
    assert [each.columns for each in error.verdicts] == [("dose",)] if refused else not error


@pytest.mark.parametrize(("count", "policy"), [(1, "default"), (2, "default"), (4, "strict")])
@pytest.mark.parametrize("formula", ["y ~ x + twin + z", "twin ~ x + z"])
def test_two_columns_that_differ_for_few_patients(count, policy, formula):
    table = patients("gaussian").eval("twin = x")
    table.loc[: count - 1, "twin"] += 1
    error = refusal(study("gaussian", formula), table, policy)
    assert (error.code, set(error.verdicts[0].columns)) == ("leverage", {"x", "twin"})


@pytest.mark.parametrize("family", ["binomial", "poisson", "cox", "weibull", "piecewise"])
def test_an_offset_cannot_put_all_weight_on_one_patient(family):
    table = patients(family).assign(w=np.append(0.0, np.linspace(-30, -20, 199)))
    table.loc[0, "t"] = 3.0  # at risk throughout
    formula = f"{study(family).formula} + offset(w)"
    hostile = study(family, formula, prior={"precision": 1e9})
    assert refusal(hostile, table).code == "leverage"
    assert refusal(hostile, table, {"max_leverage": 1}) is None
    assert refusal(hostile, table.assign(w=table.w / 30)) is None


def test_an_offset_that_predicts_all_patients_but_one():
    table = patients().assign(w=lambda t: 1000.0 * (2 * t.y - 1) + t.x)
    table.loc[0, "w"] *= -1
    hostile = study(formula="y ~ z + g + offset(w)", prior={"precision": 1e9})
    assert "theta_hat" in str(refusal(hostile, table))


def test_a_further_weighting_is_judged(monkeypatch):
    rows = load_rows(study().model, patients())
    X = design_matrix(study(), rows)
    extra = {"the sandwich": lambda values, X, fit: np.exp(40 * values["x"])}
    monkeypatch.setattr("bfi_flower.methods.release.Release.weightings", extra)
    verdicts = judge_fit(Policy(), study(), rows.values, X, fit_rows(study(), "a", rows, X))
    assert [(v.passed, "sandwich" in v.rule) for v in verdicts] == [(True, False), (False, True)]


def hostile_draw(seed):
    rng = np.random.default_rng(seed)
    n, family = rng.integers(25, 120), rng.choice(["gaussian", "binomial", "poisson"])
    table, chosen = hostile_terms(rng, family, n, seed, rare_twins=0.02)
    chosen += ["offset(age)"] * (rng.random() < 0.4)
    age = {"center": float(table.age[0]), "scale": rng.choice([0.05, 1, 10, 30])}
    columns = {"age": age, "g": {"levels": list("abc")}}
    prior = {"precision": rng.choice([0.01, 1e6])}
    return study(family, f"y ~ {' + '.join(chosen)}", columns=columns, prior=prior), table


def test_nothing_that_passes_picks_out_a_row_and_strict_refuses_all_that_default_does():
    passed = strictly = isolating = 0
    for seed in range(300):
        try:
            model, table = hostile_draw(seed)
            rows = load_rows(model.model, table)
            X = design_matrix(model, rows)
            theta = fit_rows(model, "a", rows, X).theta_hat
        except BFIError:
            continue
        share = top_share(X)
        if model.family != "gaussian":
            offset = model.model.design.offset(rows.values)
            eta = X @ theta + (0 if offset is None else offset)
            log_weights = eta - 2 * np.logaddexp(0, eta) * (model.family == "binomial")
            share = max(share, top_share(X * np.exp(log_weights / 2)[:, None]))
        isolating += share > 0.999
        default, strict = (refusal(model, table, each) is None for each in ("default", "strict"))
        assert not default or share <= 0.9501, seed
        assert default or not strict, seed
        passed, strictly = passed + default, strictly + strict
    assert min(passed, strictly, isolating) >= 20


def test_the_hospitals_of_ist_still_take_part(shared):
    model, table = Study.load(shared / "studies/ist.toml"), pd.read_csv(shared / "data/ist.csv")
    counts_alone = 116  # pass min_rows, min_cell on the levels, and max_parameters_per_row
    passed = sum(
        refusal(model, rows) is None for _, rows in table.groupby("HOSPNUM") if len(rows) > 9
    )
    assert 0.93 * counts_alone <= passed <= counts_alone


def test_which_policy_is_at_least_as_strict():
    none, default, strict = (Policy(preset=name) for name in ("none", "default", "strict"))
    ordered = [none, default, strict]
    for i, j in np.ndindex(3, 3):
        assert ordered[i].at_least_as_strict_as(ordered[j]) == (i >= j)
    assert Policy(pooled=False).at_least_as_strict_as(default)
    assert default.at_least_as_strict_as(Policy(pooled=False))
    weaker = {"min_rows": 29, "min_cell": 4, "pairs": False}
    for rule, value in (weaker | {"max_parameters_per_row": None, "max_leverage": 1}).items():
        assert not Policy(preset="strict", **{rule: value}).at_least_as_strict_as(strict)


def test_no_rule_applies_under_none():
    rows = load_rows(study().model, patients(n=2))
    verdicts = judge(Policy(preset="none"), study(), rows.values, design_matrix(study(), rows))
    assert [each.passed for each in verdicts] == [True]


HUGE = (1e25 * (np.eye(5) + 1)).tolist()


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"prior": {"site_precision": {"s0": HUGE, "s1": HUGE}}}, "site_precision.s0 is above"),
        ({"prior": {"site_precision": {"s0": {"x": 1e6}}}}, "site_precision.s0 differs"),
        ({"prior": {"precision": 1e7, "site_precision": {"s2": 1}}}, "site_precision.s2 differs"),
        ({"prior": {"precision": 1e20}}, "precision is above"),
        ({"prior": {"combined_precision": 1e20}}, "combined_precision is above"),
        ({"models": {"b": {"prior": {"precision": 1e20}}}}, "precision is above"),
        ({"columns": {"x": {"scale": 1e15}, "g": {"levels": list("abc")}}}, "scale of 'x'"),
    ],
)
def test_a_study_that_could_silence_sites_is_neither_approved_nor_answered(
    consortium, settings, cause
):
    hostile = study(privacy=MASKED, **settings)
    consortium.enrol(hospitals()).publish(hostile, approve=False)
    done = consortium.site("approve", "s2", "--yes")
    assert (done.status, cause in done.err, "one weak prior" in done.err) == (3, True, True)
    assert refusal(hostile, patients(), "none").code == "silenced"
    assert refusal(hostile.replace(privacy={"mode": "trustee"}), patients()).code == "silenced"


def test_a_stored_result_opens_though_its_study_is_refused(monkeypatch):
    for module in ("site.share", "flower.parties"):
        monkeypatch.setattr(f"bfi_flower.{module}.check_no_site_is_silenced", lambda study: None)
    result = simulate(study(privacy=MASKED, prior={"precision": 1e9}), hospitals())
    with open("result.json", "w") as file:
        file.write(result.to_json())
    assert Result.load("result.json").study.prior.precision == 1e9


@pytest.mark.parametrize(
    ("family", "column"),
    [("binomial", {"x": {"scale": 1e9}}), ("gaussian", {"y": {"center": 1e6}})],
)
def test_a_site_notices_that_scales_silence_it(family, column):
    model = study(family, "y ~ x", columns=column, prior={"precision": 1.0})
    assert refusal(model, patients(family)) is None
    assert refusal(model.replace(privacy=MASKED), patients(family)).code == "silenced"
