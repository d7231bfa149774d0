"""A coordinator who writes the requests for follow-ups by hand, to isolate one patient."""

from pathlib import Path

import numpy as np
import pytest
from confirm_helpers import Confirmed, in_mode
from helpers import hospitals, mutations, refusals, study

from bfi_flower import PrivacyError, fit_site
from bfi_flower.coordinator.inbox import Inbox
from bfi_flower.crypto.keys import CoordinatorKey
from bfi_flower.study.rounds import Round, round_study
from bfi_flower.trustee.trustee import Trustee

pytestmark = pytest.mark.without_commitments

SECRET = 1.234
MODEL = study(confirm=3)


def with_a_lone_patient(count=4):
    """Only the first patient of s0 has z = 1 and g = c."""
    tables = hospitals(count=count, n=150)
    for rows in tables.values():
        rows.loc[rows.g == "c", "z"] = 0
    tables["s0"].loc[0, ["x", "z", "g"]] = SECRET, 1, "c"
    return tables


def inbox_for(group, anchor, number=1, sites=None):
    asked = group.forged(anchor, number)
    inbox = Inbox(round_study(group.study, asked, sites), CoordinatorKey.load(group.key))
    for name in inbox.roster.sites:
        assert group.answer("forged", name, "reply").status == 0
        inbox.add(Path("reply").read_bytes())
    return inbox


def opened_hessian(group, anchor, number):
    inbox = inbox_for(group, anchor, number)
    inbox.add(Trustee("trustee.toml").open(inbox.request()))
    return inbox.sums()[0].share["", "fit"]["hessian"]


def read_x(first, second):
    """The row of g[c] in the difference of two curvatures: its x over its intercept."""
    row = (second - first)[MODEL.terms.index("g[c]")]
    return row[1] / row[0]


def test_a_trustee_blurs_two_anchors_that_differ_in_one_level():
    tables, errors = with_a_lone_patient(), []
    group = Confirmed(tables).begin(in_mode(MODEL, "trustee"))
    honest = group.next_round().anchors[""]
    anchors = [honest | {"z": honest["z"] + move} for move in (0, 0.3, -0.3)]
    exact = [
        sum(fit_site(study(anchor=each), rows).sums["hessian"] for rows in tables.values())
        for each in anchors
    ]
    assert read_x(*exact[:2]) == pytest.approx(SECRET)
    opened = [opened_hessian(group, each, k + 1) for k, each in enumerate(anchors)]
    row = MODEL.terms.index("g[c]")
    for k in (1, 2):
        signal = (exact[k] - exact[0])[row]
        errors.append(
            np.linalg.norm((opened[k] - opened[0])[row] - signal) / np.linalg.norm(signal)
        )
    assert min(errors) > 2  # the blur is larger than the patient


def test_a_sealed_site_refuses_an_anchor_aimed_beside_its_own_fit_or_an_earlier_anchor():
    tables = with_a_lone_patient(3)
    group = Confirmed(tables).begin(MODEL)
    honest = group.next_round().anchors[""]
    assert group.answer("request", "s0").status == 0
    own = dict(zip(MODEL.terms, fit_site(MODEL, tables["s0"]).theta_hat, strict=True))
    for number, point in ((2, own), (3, honest)):
        group.forged(point | {"z": point["z"] + 0.5, "x": point["x"] + 1e-3}, number)
        refused = group.answer("forged", "s0")
        assert refused.status == 3 and "rare pair" in refused.err
        assert group.answer("forged", "s1").status == 0


def test_nor_may_a_twin_model_or_a_second_study_give_the_other_anchor():
    twins = MODEL.replace(models={"twin": {"formula": MODEL.formula}})
    group = Confirmed(with_a_lone_patient(3)).begin(twins)
    honest = group.next_round().anchors[""]
    aimed = honest | {"z": honest["z"] + 0.5}
    both = Round(of=group.study.digest, number=1, anchors={"": honest, "twin": aimed})
    Path("forged").write_bytes(both.to_bytes())
    assert "rare pair" in group.answer("forged", "s0").err

    group.begin(MODEL.replace(name="another")).forged(honest | {"z": honest["z"] - 0.5})
    assert "rare pair" in group.answer("forged", "s0").err
    group.forged({term: x + 0.1 for term, x in honest.items()})
    assert group.answer("forged", "s0").status == 0  # and with no override


def test_a_site_refuses_a_fourth_follow_up_but_repeats_the_three():
    group = Confirmed().begin(MODEL)
    honest = group.next_round().anchors[""]

    def ask(shift, number=1):
        group.forged(honest | {"x": honest["x"] + shift}, number)
        return group.answer("forged", "s0", "reply")

    assert ask(0, number=4).status == 3
    assert [ask(shift).status for shift in (30, 0.1, 0)] == [3, 0, 0]  # a refused one counts
    third = Path("reply").read_bytes()
    assert group.site("approve", "s0", "--yes").status == 0
    assert "confirm = 3" in ask(0.2).err
    assert ask(0).status == 0 and Path("reply").read_bytes() == third
    assert group.site("revoke", "s0").status == 0 and "not approved" in ask(0).err


def test_a_follow_up_needs_confirm_a_first_answer_and_the_models_own_terms():
    group, anchor = Confirmed().begin(study()), dict.fromkeys(MODEL.terms, 0.0)
    group.forged(anchor)
    assert "confirm = 0" in group.answer("forged", "s0").err
    group.publish(MODEL).forged(anchor)
    assert "Answer the study itself first" in group.answer("forged", "s0").err
    for wrong in ({}, {"x": 1.0}, anchor | {"age": 1.0}):
        group.forged(wrong)
        assert "anchors are not those" in group.answer("forged", "s0").err
    assert not Path("s0/s0.ledger.jsonl").read_text().count(group.study.digest)


def test_the_trustee_refuses_a_far_anchor_other_sites_and_a_follow_up_too_many():
    group = Confirmed(hospitals(count=6, n=100)).begin(in_mode(MODEL.replace(confirm=2), "trustee"))
    honest, trustee = group.next_round().anchors[""], Trustee("trustee.toml")

    def code(inbox):
        with pytest.raises(PrivacyError) as refusal:
            trustee.open(inbox.request())
        return refusal.value.code

    assert code(inbox_for(group, honest, sites=["s0", "s1", "s2"])) == "other_sites"
    assert code(inbox_for(group, honest | {"z": honest["z"] + 1.0})) == "far_anchor"
    group.ask("request")
    assert group.step()
    for name in group.study.sites:  # sites that have lost count
        Path(f"{name}/{name}.approvals.jsonl").unlink()
    group.publish(group.study)
    assert code(inbox_for(group, honest | {"z": 0.0}, number=2)) == "rounds"


def test_a_damaged_request_is_refused_or_is_another_request():
    asked = Round(of=MODEL.digest, number=1, anchors={"": dict.fromkeys(MODEL.terms, 0.5)})
    assert Round.parse(asked.to_bytes()) == asked
    damaged = mutations(asked.to_bytes(), 200)
    assert refusals(lambda content: round_study(MODEL, Round.parse(content)), damaged) > 150
