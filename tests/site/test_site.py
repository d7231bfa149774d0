import io

import pandas as pd
import pytest
from briefing_helpers import details, unwrapped
from helpers import cli, hospitals, numbers, patients, study
from numpy.testing import assert_allclose

from bfi_flower import simulate
from bfi_flower.site.signed import signed_settings


def test_files_give_what_simulate_gives_and_a_late_site_asks_nobody_again(consortium):
    sites = hospitals()
    early = consortium.enrol(sites).publish(study(), ["s0", "s1"]).payloads()
    changed = study(heterogeneity={"Intercept": "site"}, prior={"combined_precision": 0.5})
    consortium.publish(changed, approve=False).site("approve", "s2", "--yes")
    found = numbers(consortium.combine(*early, consortium.payload("s2")).json)
    assert_allclose(
        list(found.values()), simulate(changed, sites).table()[["estimate", "sd"]], atol=1e-9
    )


def test_check_tells_what_leaves_and_writes_nothing(consortium):
    rows = patients()
    rows.loc[:3, "x"] = None
    rows.loc[200] = None
    consortium.enrol({"north": rows}).publish(study(method="refined"), approve=False)
    before = set(consortium.root.rglob("*"))
    done = consortium.site("check", "north", "--details")
    assert (done.status, set(consortium.root.rglob("*"))) == (0, before)
    for phrase in (
        "theta_hat (5 numbers)",
        "Xty",
        "kurtosis",
        "fingerprint",
        "pass  min_cell",
        "Dropped 4 rows",
        "Skipped 1 row",
        "(x: 4)",
    ):
        assert phrase in unwrapped(done.out)
    consortium.site("approve", "north", "--yes")
    assert f"payload of {consortium.payload('north').stat().st_size:,} bytes" in done.out


def test_only_an_approved_digest_is_answered(consortium):
    consortium.enrol(hospitals(count=1)).publish(study(), approve=False)
    assert consortium.fit("s0").status == 3
    assert not (consortium.root / "s0.bfi").exists()
    assert consortium.publish(study()).fit("s0").status == 0
    assert consortium.site("revoke", "s0").status == 0
    assert consortium.fit("s0").status == 3


@pytest.mark.parametrize(("typed", "status"), [("y\n", 0), ("n\n", 3), ("", 3)])
def test_approval_asks_first(consortium, monkeypatch, typed, status):
    consortium.enrol(hospitals(count=1)).publish(study(), approve=False)
    monkeypatch.setattr("sys.stdin", io.StringIO(typed))
    assert consortium.site("approve", "s0").status == consortium.fit("s0").status == status


def test_the_sites_own_policy_decides(consortium):
    consortium.enrol({"a": patients(n=40)}, "[policy]\npreset = 'strict'\nmin_cell = 1").publish(
        study()
    )
    done = consortium.site("check", "a", "--details")
    assert (done.status, "FAIL  max_parameters_per_row = 0.1" in done.out) == (3, True)
    assert consortium.fit("a").status == 3


def test_rename_and_recode_in_a_site_file_from_windows(consortium):
    rows = patients()
    local = pd.DataFrame({"Leeftijd": rows.x, "z": rows.z.map({0: "nee", 1: "ja"}), "y": rows.y})
    local["g"] = rows.g.map({"a": "b", "b": 1, "c": "C"})
    settings = '[rename]\nx = "leeftijd"\n'
    settings += '[recode]\ng = { a = ["b"], b = [1] }\nz = { 0 = "nee", 1 = "ja" }'
    consortium.enrol({"a": local}, settings)
    consortium.config("a").write_text(consortium.config("a").read_text(), "utf-16", newline="\r\n")
    found = numbers(consortium.publish(study()).combine(consortium.payload("a")).json)
    assert_allclose([each[0] for each in found.values()], simulate(study(), {"a": rows}).params)


def test_faults_in_a_site_file(consortium):
    consortium.enrol(hospitals(count=1)).publish(study())
    done = consortium.site("fit", "s0", "--out", consortium.root / "s0/a.csv")
    assert (done.status, "would be lost" in done.err) == (2, True)
    original = consortium.config("s0").read_text()
    for extra, message in (
        ("[policy]\nmin_cel = 5", "'min_cell'"),
        ("[recode.g]\nq = ['a']", "maps to 'q'"),
    ):
        consortium.config("s0").write_text(original + extra)
        done = consortium.fit("s0")
        assert (done.status, message in done.err) == (2, True)
    cli("keygen", "site", "--out", consortium.root / "s0/new")
    consortium.config("s0").write_text(original.replace("site.key", "new.key"))
    assert "another key" in consortium.fit("s0").err


def test_check_shows_all_that_is_signed_and_what_is_unusual(consortium):
    consortium.enrol({"a": patients().assign(mrn=range(200))})
    consortium.publish(study(), approve=False)
    assert "Unusual" not in consortium.site("check", "a").out
    columns = {"x": {"center": 0.25, "scale": 0.002, "range": [-9, 9]}, **study().columns}
    hostile = study(
        formula="y ~ rcs(x, 0.1, 0.11, 0.125) + g + offset(z)",
        columns=columns,
        prior={"precision": 1e9, "site_precision": {"a": 7}},
        id="mrn",
    )
    shown = details(consortium.publish(hostile, approve=False), "a")
    signed, unusual, _ = shown.split("Unusual")
    for phrase in ("0.11, 0.125", "center = 0.25, scale = 0.002, range = [-9, 9]", "a = 7", "mrn"):
        assert phrase in signed
    for phrase in (
        "prior is very strong",
        "prior of their own",
        "offset(z)",
        "scale of x",
        "knots",
    ):
        assert phrase in unusual


@pytest.mark.parametrize(
    ("settings", "phrase"),
    [
        ({"errors": "robust"}, 'Standard errors: "robust"'),
        ({"include": {"x": {"min": 1.5}}}, "Eligible by x: min = 1.5"),
        ({"describe": {"by": "g", "columns": ["x"]}}, 'by = "g", columns = ["x"]'),
        ({"models": {"crude": {"formula": "y ~ z"}}}, 'crude: formula = "y ~ z"'),
        ({"anchor": dict.fromkeys(study().terms, 0.125)}, "g[c] = 0.125"),
        ({"formula": "y ~ z", "treatment": {"column": "z", "probability": 0.5}}, "= 0.5"),
        ({"privacy": {"mode": "trustee"}, "trustee": {"policy": "strict"}}, "min_rows = 30"),
    ],
)
def test_each_table_of_a_study_is_shown(settings, phrase):
    assert phrase in "\n".join(signed_settings(study(**settings), "a"))


def test_a_site_converts_its_units(consortium):
    rows = patients()
    consortium.enrol({"a": rows.assign(x=rows.x * 18)}, "[convert]\nx = { divide = 18 }")
    shown = details(consortium.publish(study()), "a")
    assert "x is converted" in shown
    assert f"The event is y = 1: {rows.y.sum()} events" in shown
    found = numbers(consortium.combine(consortium.payload("a")).json)
    assert_allclose([each[0] for each in found.values()], simulate(study(), {"a": rows}).params)
