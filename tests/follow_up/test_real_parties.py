"""A first study and its follow-ups by file, with the approvals and ledgers of real parties."""

import re
from pathlib import Path

import pytest
from briefing_helpers import details
from helpers import cli, hospitals, study
from trustee_helpers import trustee_here

from bfi_flower import Result, Study
from bfi_flower.recipe import manifest_for


def in_mode(first, mode):
    trustee = {"key": trustee_here().key.public.line()} if mode == "trustee" else {}
    return first.replace(privacy={"mode": mode}, trustee=trustee)


def run(consortium, asked, *trustee_options):
    """The outcome of the first command that fails, or of the `combine` that writes result.json."""
    consortium.publish(asked)
    for name in consortium.keys:
        if (done := consortium.fit(name)).status:
            return done
    payloads = [consortium.root / f"{name}.bfi" for name in consortium.keys]
    combine = ["combine", consortium.file, *payloads, "--key", consortium.key]
    for stale in ("request", "opening", "result.json"):
        Path(stale).unlink(missing_ok=True)
    if asked.has_trustee:
        config = ["--config", "trustee.toml"]
        approved = cli("trustee", "approve", consortium.file, *config, "--yes", *trustee_options)
        assert approved.status == 0
        assert cli(*combine, "--request", "request").status == 4
        if (done := cli("trustee", "open", "request", *config, "--out", "opening")).status:
            return done
        combine.append("opening")
    return cli(*combine, "--json", "result.json")


def drafted(consortium, *options):
    Path("next.toml").unlink(missing_ok=True)
    done = cli(
        "follow-up", "result.json", "--study", consortium.file, "--out", "next.toml", *options
    )
    assert done.status == 0, done.err
    return Study.load("next.toml")


@pytest.mark.parametrize("mode", ["sealed", "masked", "trustee"])
def test_a_cox_model_gets_absolute_risks_with_no_override(consortium, mode):
    sites = hospitals("cox")
    assert run(consortium.enrol(sites), in_mode(study("cox"), mode)).status == 0
    for _ in range(2 if mode == "sealed" else 1):  # a follow-up, and once a follow-up of that
        done = run(consortium, drafted(consortium, "--times", "0.5,1"))
        assert done.status == 0, done.err
    result = Result.load("result.json")
    assert result.validation()["distance"] < 0.05
    survival = result.predict(sites["s0"], times=[0.5]).prediction.mean()
    assert survival == pytest.approx((sites["s0"].t > 0.5).mean(), abs=0.05)

    listed, manifest = details(consortium, "s0"), manifest_for(consortium.study)
    sizes = [int(size.replace(",", "")) for size in re.findall(r"\(([\d,]+) numbers?\)", listed)]
    total = int(re.search(r"with ([\d,]+) numbers", listed)[1].replace(",", ""))
    assert sum(sizes) == total
    assert all(field.name in listed for block in manifest.sent for field in block.fields)


def test_the_follow_up_of_a_plan_is_of_the_same_patients(consortium):
    sites = hospitals()
    for rows in sites.values():
        rows["late"] = (rows.x**2).mask(rows.index < 4)
    models = {"crude": {"formula": "y ~ z"}, "wide": {"formula": "y ~ x + late"}}
    plan = study(include={"x": {"min": -1.5}}, models=models)
    assert run(consortium.enrol(sites), plan).status == 0
    first, follow_up = Result.load("result.json"), drafted(consortium)
    assert list(follow_up.models) == ["wide"]
    done = run(consortium, follow_up)
    assert done.status == 0, done.err
    assert Result.load("result.json").n == first.n


@pytest.mark.parametrize("mode", ["sealed", "trustee"])
def test_a_second_anchor_that_would_isolate_a_patient_needs_an_override(consortium, mode):
    """The curvatures would differ by Σ xx' over z = 1, whose row for u is that patient."""
    sites = hospitals()
    for rows in sites.values():
        rows["u"] = (rows.g == "a") * (1 - rows.z)
    sites["s0"].loc[0, ["z", "u"]] = 1
    anchor = {"Intercept": -0.4, "x": 0.5, "z": -0.4, "u": 0}
    first = in_mode(study(formula="y ~ x + z + u", columns={}, anchor=anchor), mode)
    assert run(consortium.enrol(sites), first).status == 0
    second = first.replace(anchor=anchor | {"z": -0.3})
    assert "another anchor" in run(consortium, second).err

    override = ["--override", "the first had a typing error"]
    if mode != "trustee":
        assert consortium.site("approve", "s0", "--yes", *override).status == 0
    assert run(consortium, second, *override).status == 0
