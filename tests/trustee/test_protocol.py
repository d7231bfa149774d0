"""What each party sees, and what a trustee refuses a coordinator who does not play fair."""

import shutil
from dataclasses import replace
from pathlib import Path

import pytest
from briefing_helpers import details
from helpers import hospitals, patients, study, warned
from trustee_helpers import TRUSTEE, Round, trustee_here

from bfi_flower import PrivacyError, StudyError, TooFewSitesError
from bfi_flower.channels.trustee.messages import Note, OpenedBlock, Opening, read_opening
from bfi_flower.channels.trustee.receive import request_for as request_of
from bfi_flower.crypto.keys import SiteKey, TrusteeKey
from bfi_flower.disclosure.journal import Journal
from bfi_flower.disclosure.witness import Witness
from bfi_flower.recipe import manifest_for

MODEL = study(privacy=TRUSTEE)
NAMES = [f"s{k}" for k in range(9)]


@pytest.fixture
def played():
    return Round(MODEL, hospitals(count=9, n=40))


def request_for(played, *batches):
    """A request for any sums at all, of sites by name or of their shares."""
    shares = [[played.share(x) if isinstance(x, str) else x for x in batch] for batch in batches]
    return request_of(manifest_for(played.study), shares)


def refusal(played, *batches):
    with pytest.raises(PrivacyError) as caught:
        played.trustee.open(request_for(played, *batches))
    return caught.value


def test_a_payloads_length_tells_nothing_of_the_site():
    played = Round(MODEL, hospitals() | {"lone": patients(n=1)})
    assert len(played.payload("lone")) == len(played.payload("s0"))


def test_the_same_request_gets_the_same_bytes(played):
    played.open(NAMES)
    assert trustee_here().open(request_for(played, NAMES)) == played.openings[0]


@pytest.mark.parametrize("second", [NAMES[:-1], NAMES[::-1], NAMES[:3]])
def test_no_second_opening_of_the_same_sites(played, second):
    played.open(NAMES)
    error = refusal(played, second)
    assert error.code == "replay" and second[0] in str(error) and "earlier opening" in str(error)


def test_a_note_that_stands_twice_to_make_up_the_number(played):
    error = refusal(played, ["s0", "s1", "s2", "s2", "s2"])
    assert error.code == "replay" and "the note of s2 is replayed" in str(error)


def test_a_site_that_answers_afresh_is_still_a_replay(played):
    played.open(NAMES[:6])
    del played.payloads["s0"]
    assert refusal(played, ["s0", "s6", "s7"]).code == "replay"


def test_a_forged_note(played):
    forged = Note("s4", bytes(32), bytes(32), 40, []).sealed(played.roster, SiteKey.generate())
    error = refusal(played, [*NAMES[:4], replace(played.share("s4"), note=forged)])
    assert error.code == "bad_note" and "'s4'" in str(error) and "signature" in str(error)


def test_the_note_of_another_study(played):
    other = Round(MODEL.replace(name="other"), played.tables, played.keys)
    error = refusal(played, [*NAMES[:4], other.share("s4")])
    assert error.code == "bad_note" and "'s4'" in str(error) and "another study" in str(error)


def test_the_note_of_a_site_that_the_coordinator_invented(played):
    note = Note("invented", bytes(32), bytes(32), 40, []).sealed(played.roster, SiteKey.generate())
    error = refusal(played, [*NAMES[:4], replace(played.share("s4"), note=note)])
    assert "'invented'" in str(error) and "not in the roster" in str(error)


def test_a_roster_cut_into_threes(played):
    threes = NAMES[:3], NAMES[3:6], NAMES[6:]
    error = refusal(played, threes[0])
    assert error.code == "few_sites" and "needs 5 of the 9 sites" in str(error)
    assert "one sum for each group" in str(refusal(played, *threes))


def test_late_sites_come_in_threes_and_three_openings_are_all():
    sites = hospitals(count=18, n=40)
    played, names = Round(MODEL, sites), list(sites)
    played.open(names[:9])
    assert "A sum needs 3 sites" in str(refusal(played, names[9:11]))
    played.open(names[9:12])
    played.open(names[12:15])
    assert refusal(played, names[15:]).code == "openings"
    assert "last opening" in played.open(names[15:]).left_out["s17"]


def test_the_counts_of_other_sites_than_the_notes(played):
    swapped = replace(played.share("s4"), streams=played.share("s5").streams)
    assert "not those of the sites" in str(refusal(played, [*NAMES[:4], swapped]))


def test_only_the_coordinator_can_use_up_an_opening(played):
    without_tokens = [replace(played.share(name), token=bytes(32)) for name in NAMES[:5]]
    assert "not from the study's coordinator" in str(refusal(played, without_tokens))
    assert played.open(NAMES).n == 360


def test_a_forged_opening(played):
    for name in NAMES:
        played.inbox.add(played.payload(name))
    true = played.trustee.open(played.inbox.request())
    content = read_opening(Opening[OpenedBlock], true, played.roster, played.key)
    played.inbox.add(content.sealed(played.roster, TrusteeKey.generate()), "forged.bfi")
    with pytest.raises(TooFewSitesError, match=r"Turned away the opening forged.bfi.*signature"):
        played.result()
    played.inbox.add(true)
    assert played.result().n == 360 and warned(played.result(), "forged.bfi")


@pytest.mark.parametrize(("dropped", "refused"), [(0, False), (1, True), (2, True), (3, False)])
def test_nearly_the_sites_of_an_earlier_study_need_an_override(played, dropped, refused):
    played.open(NAMES)
    again = Round(MODEL.replace(name="again"), played.tables, played.keys)
    if refused:
        with pytest.raises(PrivacyError, match=f"differ by {dropped} site.*--override"):
            again.open(NAMES[dropped:])
        again.trustee.approve(again.study, "two hospitals have closed")
        assert "two hospitals have closed" in Path("trustee.ledger.jsonl").read_text()
    assert again.open(NAMES[dropped:]).n == 40 * (9 - dropped)


def test_three_studies_whose_sums_together_leave_one_site():
    sites = hospitals(count=7, n=40)
    keys = {name: SiteKey.generate() for name in sites}

    def play(name, members):
        tables = {f"s{k}": sites[f"s{k}"] for k in members}
        return Round(MODEL.replace(name=name), tables, keys).open(tables)

    play("all", range(7))
    play("some", range(3))
    with pytest.raises(PrivacyError, match="one site by itself"):
        play("others", range(3, 6))


def test_a_kill_before_the_record_loses_nothing_and_after_it_gives_the_same(played, monkeypatch):
    def die(*_, **__):
        raise KeyboardInterrupt

    request = request_for(played, NAMES)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Journal, "append", die)
        played.trustee.open(request)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Witness, "note", die)
        played.trustee.open(request)
    lost = trustee_here().open(request)
    assert trustee_here().open(request) == lost
    assert played.open(NAMES).n == 360


@pytest.mark.parametrize("accident", ["deleted", "restored"])
def test_a_ledger_that_has_gone_back_is_noticed(played, accident):
    ledger = Path("trustee.ledger.jsonl")
    played.trustee.approve(played.study, "whatever the ledger says")
    shutil.copy(ledger, "old")
    played.open(NAMES)
    shutil.copy(ledger, "whole")
    ledger.unlink() if accident == "deleted" else shutil.copy("old", ledger)
    assert "has lost" in str(refusal(played, NAMES[:-1]))

    other = Round(MODEL.replace(name="other"), played.tables, played.keys)
    assert "--override" in str(refusal(other, NAMES))
    other.trustee.approve(other.study, "the ledger is lost")
    assert other.open(NAMES).n == 360
    shutil.copy("whole", ledger)
    assert played.trustee.open(played.requests[0]) == played.openings[0]


def test_refused_requests_cannot_map_out_who_has_a_rare_patient():
    sites = hospitals(count=12, n=30)
    sites = {name: rows.assign(z=0) for name, rows in sites.items()}
    sites["s0"].loc[0, "z"] = 1
    played, names = Round(MODEL, sites), list(sites)
    codes = [refusal(played, names[:k] + names[k + 1 :]).code for k in range(1, 12)]
    assert codes == ["small_cell"] + ["asked_before"] * 9 + ["ledger"]


def test_a_trustee_serves_only_what_it_approved_under_rules_as_strict_as_its_own(played):
    Path("trustee.approvals.jsonl").unlink()
    assert refusal(played, NAMES).code == "not_approved"
    lax = played.study.replace(trustee={"key": played.study.trustee.key, "policy": "none"})
    with pytest.raises(PrivacyError, match="weaker than"):
        played.trustee.approve(lax)
    with pytest.raises(StudyError, match="no trustee"):
        played.trustee.approve(study())


@pytest.mark.parametrize(
    ("rules", "own", "status"),
    [
        ("default", "", 0),
        ("none", "", 3),
        ("default", "pooled = false", 3),
        ("default", 'preset = "strict"', 3),
    ],
)
def test_a_small_site_leaves_its_rules_only_to_a_trustee_as_strict(consortium, rules, own, status):
    trustee = {"key": trustee_here().key.public.line(), "policy": rules}
    consortium.enrol(hospitals() | {"lone": patients(n=1)}, f"[policy]\n{own}")
    consortium.publish(MODEL.replace(trustee=trustee))
    assert consortium.fit("lone").status == status


def test_site_check_says_who_learns_what(consortium):
    trustee = trustee_here().key.public
    consortium.enrol(hospitals() | {"lone": patients(n=1)})
    consortium.publish(MODEL.replace(method="refined", trustee={"key": trustee.line()}))
    shown = details(consortium, "lone")
    for phrase in ("do not work together", trustee.fingerprint, "degree 4", "pooled estimate"):
        assert phrase in shown
    assert f"{consortium.payload('lone').stat().st_size:,} bytes" in shown


def test_the_same_rows_under_another_trustee_need_an_override(consortium):
    consortium.enrol(hospitals())
    for trustee, status in ((TrusteeKey.generate(), 0), (TrusteeKey.generate(), 3)):
        consortium.publish(MODEL.replace(trustee={"key": trustee.public.line()}))
        assert consortium.fit("s0").status == status


def test_a_second_study_cannot_make_a_whole_site_ineligible(played):
    played.tables["s0"]["x"] += 20
    played.open(NAMES)
    second = MODEL.replace(name="second", include={"x": {"max": 10}})
    with pytest.raises(PrivacyError, match="differ by 1 site"):
        Round(second, played.tables, played.keys).open(NAMES)
