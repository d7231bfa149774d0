"""[impute] by file, with every party's real approvals and ledger, and with hostile requests."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from confirm_helpers import Confirmed, in_mode
from federation import WITH_IDS
from helpers import cli, mutations, refusals
from impute_helpers import imputing, patients, watch_imputations, with_gaps

from bfi_flower import BFIStrategy, PrivacyError, Result, client_app, fit_site, simulate
from bfi_flower.coordinator.inbox import Inbox
from bfi_flower.crypto.keys import CoordinatorKey
from bfi_flower.flower.client import trustee_app
from bfi_flower.flower.grid import LocalGrid
from bfi_flower.site.own_terms import site_terms
from bfi_flower.site.site import Site
from bfi_flower.study.rounds import Round, round_study, typical_round
from bfi_flower.trustee.trustee import Trustee

pytestmark = pytest.mark.without_commitments

LINEAR = "score ~ age + pressure + smoker + stage"
NUMBER, LEVELS = "imputation of pressure", "imputation of smoker"


def linear(**keys):
    return imputing(LINEAR, "gaussian", **keys)


def by_site(table):
    return {site: rows.drop(columns="site") for site, rows in table.groupby("site")}


def begun(table, mode, settings="", **keys):
    tables = table if isinstance(table, dict) else by_site(table)
    return Confirmed(tables, settings).begin(in_mode(linear(privacy={}, **keys), mode))


def forged(group, change):
    """The honest request with other draws, which `change` makes in place."""
    honest = group.next_round()
    draws = {name: np.array(rows) for name, rows in honest.draws.items()}
    change(draws)
    asked = honest.model_copy(update={"draws": {k: x.tolist() for k, x in draws.items()}})
    Path("forged").write_bytes(asked.to_bytes())
    return asked


def answered(group, asked):
    inbox = Inbox(round_study(group.study, asked), CoordinatorKey.load(group.key))
    for name in inbox.roster.sites:
        done = group.answer("forged", name, "reply")
        assert done.status == 0, done.err
        inbox.add(Path("reply").read_bytes())
    return inbox


@pytest.mark.parametrize(
    ("mode", "settings", "others_have_gaps"),
    [("trustee", "", True), ("trustee", WITH_IDS, False), ("sealed", "", True)],
)
def test_a_hospital_that_lacks_a_column_takes_one_approval(mode, settings, others_have_gaps):
    table = with_gaps(patients(), by="score") if others_have_gaps else patients()
    tables = by_site(table)
    tables["s0"] = tables["s0"].drop(columns="pressure")
    if mode == "trustee":  # a small hospital, whose two replies differ by two patients
        tables["small"] = by_site(patients(1, 12, seed=5))["s0"]
        tables["small"].loc[: 1 if others_have_gaps else -1, "smoker"] = None
    group = begun(tables, mode, settings, describe={"columns": ["pressure"]})
    check = " ".join(cli("site", "check", group.file, "--config", group.config("s0")).out.split())
    assert "imputed for all of them" in check
    result = group.finish()
    assert (result.n, result.left_out) == (sum(map(len, tables.values())), {})
    assert result.imputation().attrs["gaps"]["pressure"] >= 150
    assert abs(result.params["pressure"] - 0.6) < 3 * result.bse["pressure"]
    assert not any(group.entries(name, "override") for name in tables)
    assert result.table_one()["overall"]["pressure", "missing"] >= 150


def test_a_request_gets_the_same_bytes_again_and_there_is_no_second_imputation():
    group = begun(with_gaps(patients(), by="score"), "sealed")
    honest = group.next_round()
    assert group.next_round() == honest
    for out in ("first", "again"):
        assert group.answer("request", "s0", out).status == 0
    assert Path("first").read_bytes() == Path("again").read_bytes()

    def nudge(draws):
        draws[NUMBER][1, 0] += 0.01

    forged(group, nudge)
    assert "approved for one imputation" in group.answer("forged", "s0", "second").err
    assert not Path("second").exists()


@pytest.mark.parametrize(
    ("model", "term", "value"),
    [(NUMBER, "stage[III]", 1e3), (NUMBER, "log_sigma2", -30), (LEVELS, "age", 50)],
)
def test_a_trustee_refuses_parameters_that_are_not_the_first_rounds(model, term, value):
    group = begun(with_gaps(patients(3), by="score"), "trustee")

    def aim(draws):
        draws[model][:, group.study.further[model].terms.index(term)] = value

    with pytest.raises(PrivacyError) as refusal:
        Trustee("trustee.toml").open(answered(group, forged(group, aim)).request())
    assert refusal.value.code in ("far_draws", "incomplete")


def test_a_trustee_opens_one_hessian_and_no_gradient_of_a_single_imputation():
    group = begun(with_gaps(patients(3), by="score"), "trustee", m=30)
    inbox = answered(group, forged(group, lambda draws: None))
    inbox.add(Trustee("trustee.toml").open(inbox.request()))
    numbers, d = inbox.sums()[0].share["", "fit"], len(group.study.terms)
    assert {name for name in numbers if "imputed" in name} == {
        "mean imputed gradient",
        "scatter of imputed gradients",
    }
    root = numbers["scatter of imputed gradients"].reshape(-1, d)
    assert root.shape == (d, d) and not np.tril(root, -1).any()


def with_a_lone_gap(age):
    """One who lacks the pressure has stage III. Others at that stage lack another column."""
    table = patients(3, 300)
    late = table["stage"] == "III"
    table.loc[~late & (table.index % 3 == 0), "pressure"] = np.nan
    table.loc[late & (table.index % 6 == 0), "smoker"] = None
    table.loc[(late & table["smoker"].notna()).argmax(), ["pressure", "age"]] = np.nan, age
    return table


@pytest.mark.parametrize("guarded", [True, False])
def test_a_draw_that_is_aimed_at_one_patient_shows_nothing_of_them(guarded):
    """With nobody else moving at stage III, that row of the curvature would hold the patient."""
    study = imputing("died ~ age + pressure + smoker + stage", privacy={})
    rules = "" if guarded else "policy.max_leverage = 1\n"
    group = Confirmed(by_site(with_a_lone_gap(1.234)), rules).begin(study)

    def aim(draws):
        draws[LEVELS][:] = 0
        draws[LEVELS][:, 0] = -50
        draws[NUMBER][1, study.further[NUMBER].terms.index("stage[III]")] = 1e3

    numbers = answered(group, forged(group, aim)).sums()[0].share["", "fit"]
    row = numbers["imputed curvature"][study.terms.index("stage[III]")]
    if guarded:
        assert not row.any() and not numbers["imputed gradients"].any()
    else:
        assert row[study.terms.index("age")] / row[0] == pytest.approx(1.234)


def test_a_draw_moves_no_patient_far_and_cannot_switch_chance_off(monkeypatch):
    group, completed = begun(with_a_lone_gap(0.0), "sealed"), watch_imputations(monkeypatch)
    terms = group.study.further[NUMBER].terms

    def aim(draws):
        draws[NUMBER][1:, terms.index("log_sigma2")] = -30
        draws[NUMBER][1, terms.index("stage[III]")] = 1e3

    answered(group, forged(group, aim))
    gaps, values = completed.seen[0]
    moves = np.diff(values["pressure"][1:3, np.isnan(gaps.values()["pressure"][0])], axis=0)
    assert np.abs(moves).max() < 5 and moves.std() > 0.5


def test_a_trustee_blurs_the_scatter_where_one_patient_moves():
    """Most of the incomplete lack a column that the main model has not."""
    table = with_gaps(patients(), ["smoker"], "score")
    table.loc[7, ["pressure", "age"]] = np.nan, 1.234
    models = {"other": {"formula": "score ~ smoker"}}
    study = imputing("score ~ age + pressure", "gaussian", m=20, models=models, privacy={})
    group = Confirmed(by_site(table)).begin(in_mode(study, "trustee"))
    inbox = answered(group, forged(group, lambda draws: None))
    inbox.add(Trustee("trustee.toml").open(inbox.request()))
    root = inbox.sums()[0].share["", "fit"]["scatter of imputed gradients"].reshape(-1, 4)
    cov = root.T @ root  # unblurred, the first two columns would be in the ratio of that age
    assert abs(cov[0, 1] / cov[0, 0] - 1.234) > 0.3


def test_a_site_works_out_its_own_terms_with_its_incomplete_patients():
    table = with_gaps(patients(3, 400), by="score")
    group = begun(table, "trustee", heterogeneity={"Intercept": "site"})
    result = group.finish()
    own = site_terms(Site(group.config("s0")), result).iloc[0]
    plain = group.study.replace(impute=None)
    whole = result.site_terms(fit_site(plain, by_site(patients(3, 400))["s0"], "s0")).iloc[0]
    assert abs(own["estimate"] - whole["estimate"]) < own["sd"]


def test_a_site_imputes_once_what_would_differ_in_one_patient(monkeypatch):
    table = with_gaps(patients(3, 300), ["smoker"], "score")
    table.loc[5, "pressure"], completed = np.nan, watch_imputations(monkeypatch)
    result = simulate(linear(privacy={}), table, site_column="site")
    assert not np.ptp(completed.seen[0][1]["pressure"], axis=0).any()
    assert result.n == len(table) and any("At s0 a column" in x for x in result.warnings)


def test_a_site_with_its_own_rules_keeps_a_few_incomplete_patients_out():
    table = with_gaps(patients(3, 300), by="score")
    table[table["site"] == "s1"] = patients(3, 300)
    table.loc[[400, 401], "pressure"] = np.nan
    result = simulate(linear(privacy={}), table, site_column="site")
    assert (result.n, result.flow()["incomplete"]) == (len(table) - 2, 2)
    assert any("incomplete patients of s1 are left out" in text for text in result.warnings)


@pytest.mark.parametrize(
    "lacking",
    [
        lambda x: x.index % 100 == 0,
        lambda x: (x.index % 4 == 0) & (x["site"] < "s2"),
        lambda x: (
            ((x.index % 4 == 0) & (x["stage"] != "III"))
            | (x.index == (x["stage"] == "III").argmax())
        ),
    ],
    ids=["six patients", "two sites", "one at a level"],
)
def test_a_trustee_holds_the_rules_against_the_incomplete_patients(lacking):
    table = patients()
    table.loc[lacking(table), "pressure"] = np.nan
    result = simulate(linear(), table, site_column="site")
    assert (result.n, result.rounds) == (len(table.dropna()), 1)
    assert result.warnings[0].startswith("Nothing is imputed") and not result.models
    assert "gap" in result.warnings[0].partition("[describe]")[2]


@pytest.mark.parametrize(
    ("many", "one", "describe", "sites"),
    [
        ("pressure", "smoker", {"columns": ["age", "pressure"]}, {"age": 4, "pressure": 0}),
        ("smoker", "pressure", {"columns": ["age"], "by": "smoker"}, {}),
    ],
)
def test_table_one_does_not_show_the_one_incomplete_patient_who_has_a_column(
    many, one, describe, sites
):
    table = with_gaps(patients(), [many], "score")
    table.loc[table[many].notna().argmax(), one] = None
    study = linear(describe=describe)
    result = simulate(study, table, site_column="site")
    assert result.n == len(table)
    if sites:
        assert result.table_one()["sites"].groupby("column").max().to_dict() == sites
    else:
        assert any(x.startswith("Not given: age in Table 1") for x in result.warnings)


@pytest.mark.parametrize(
    "change",
    [
        {"draws": {}},
        {"draws": {NUMBER: [[0.0] * 7] * 6, LEVELS: [[0.0] * 6] * 7}},
        {"draws": {NUMBER: [[0.0] * 6] * 6, LEVELS: [[0.0] * 6] * 6}},
        {"anchors": {"": {"age": 1.0}}},
        {"anchors": {NUMBER: {"age": 1.0}}},
        {"number": 2},
    ],
)
def test_a_request_of_another_shape_is_refused(change):
    study = linear()
    keys = {"of": study.digest, "number": 1, "anchors": {"": dict.fromkeys(study.terms, 0.0)}}
    keys["draws"] = {NUMBER: [[0.0] * 7] * 6, LEVELS: [[0.0] * 6] * 6}
    assert round_study(study, Round(**keys)).imputations == 5
    with pytest.raises(PrivacyError):
        round_study(study, Round(**keys | change))


def test_a_damaged_request_is_refused_or_is_still_a_request():
    study = linear(m=2)
    damaged = mutations(typical_round(study).round.to_bytes(), 60)
    assert refusals(lambda content: round_study(study, Round.parse(content)), damaged) > 40


@pytest.mark.parametrize("mode", ["sealed", "trustee"])
def test_stored_payloads_give_the_stored_result(mode):
    folder = Path(__file__).parent / "stored" / mode
    files = folder / "study.toml", folder / "inbox", "--key", folder / "coordinator.key"
    assert cli("combine", *files, "--json", "result.json").status == 0
    now, then = (Result.load(x).imputation() for x in ("result.json", folder / "result.json"))
    pd.testing.assert_frame_equal(now, then, rtol=1e-6)


def test_over_flower_it_is_one_run_and_the_saved_payloads_give_it_again():
    group = Confirmed(by_site(with_gaps(patients(3), by="score")))
    group.publish(in_mode(linear(privacy={}), "trustee")).approve()
    nodes = [
        *(client_app(group.config(name)) for name in group.study.sites),
        trustee_app("trustee.toml"),
    ]
    strategy = BFIStrategy(group.study, group.key, payloads="in", wait=0)
    strategy.start(LocalGrid(nodes))
    assert (strategy.result.n, strategy.result.rounds) == (450, 2)
    assert group.combine("in").json["terms"] == json.loads(strategy.result.to_json())["terms"]
