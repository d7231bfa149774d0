import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import cli, hospitals, numbers, patients, study

from bfi_flower import BFIError, fit_site
from bfi_flower.coordinator.inbox import Inbox
from bfi_flower.crypto.envelope import Header, seal
from bfi_flower.crypto.keys import CoordinatorKey, CoordinatorPublicKey, SiteKey, SitePublicKey
from bfi_flower.payload.fields import flatten, numbers_of
from bfi_flower.recipe import recipe_for


@pytest.fixture
def group(consortium):
    return consortium.enrol(hospitals()).publish(study())


def forged(group, site="s2", signer=None, recipient=None, digest=None, **changes):
    fit = replace(fit_site(group.study, patients(), site), **changes)
    fields = recipe_for(group.study).release.fields
    return seal(
        flatten(fields, numbers_of(fields, fit)).astype("<f8").tobytes(),
        Header(digest or group.study.digest, site),
        signer or SiteKey.load(group.root / "s2/site.key"),
        recipient or CoordinatorKey.load(group.key).public,
    )


@pytest.mark.parametrize(
    ("make", "site", "reason"),
    [
        (lambda g: forged(g)[:-1] + b"\0\1", "s2", "does not decrypt"),
        (lambda g: forged(g, recipient=CoordinatorKey.generate().public), "s2", "another key"),
        (lambda g: forged(g, digest=g.study.replace(name="b").digest), "s2", "another study"),
        (lambda g: forged(g, signer=SiteKey.generate()), "s2", "signature"),
        (lambda g: forged(g, "eve", signer=SiteKey.generate()), "eve", "not in the study's roster"),
        (lambda g: forged(g, theta_hat=np.full(5, np.nan)), "s2", "not finite"),
        (lambda g: forged(g, A_hat=np.ones((5, 5)) - np.eye(5) / 2), "s2", "positive definite"),
        (lambda g: forged(g, Lambda=np.eye(5)), "s2", "not the study's prior"),
        (lambda g: forged(g, n=-3), "s2", "impossible"),
    ],
)
def test_a_bad_payload_is_left_out_by_name_and_the_others_are_kept(group, make, site, reason):
    Path("bad.bfi").write_bytes(make(group))
    good = group.payload("s0"), group.payload("s1")
    result = group.combine("bad.bfi", *good).json
    assert reason in {each["site"]: each["reason"] for each in result["sites"]["left_out"]}[site]
    assert numbers(result) == numbers(group.combine(*good).json)


def test_every_flipped_byte_is_turned_away(group):
    payload, inbox = (
        group.payload("s0").read_bytes(),
        Inbox(group.study, CoordinatorKey.load(group.key)),
    )
    for i in range(len(payload)):
        inbox.add(payload[:i] + bytes([payload[i] ^ 1]) + payload[i + 1 :])
    assert not inbox.has("s0")
    inbox.add(payload)
    assert inbox.has("s0")


def test_a_duplicate_counts_once_and_a_conflict_not_at_all(group):
    files = group.payloads()
    twice = group.combine(*files, files[0])
    assert twice.json["n"] == 600
    assert "site 's0' in s0.bfi: it is a duplicate" in twice.err
    Path("other.bfi").write_bytes(forged(group))
    for order in ([*files, "other.bfi"], ["other.bfi", *files]):
        assert group.combine(*order).json["sites"]["included"] == ["s0", "s1"]


def test_the_wrong_key_exits_3_and_too_few_sites_exit_4(group):
    files = group.payloads()
    cli("keygen", "coordinator", "--out", "other")
    done = cli("combine", group.file, *files, "--key", "other.key")
    assert (done.status, "wrong key" in done.err) == (3, True)
    done = group.combine(files[0])
    assert (done.status, done.out, "s1, s2" in done.err) == (4, "", True)


def test_an_oversized_file_is_refused_unread(group):
    with open("huge.bfi", "wb") as file:
        file.truncate(2**31)
    assert "over the limit of 32 MiB" in group.combine(*group.payloads(), "huge.bfi").err


def test_the_length_depends_on_the_study_alone(consortium):
    tables = {"a": patients(n=40), "a-much-longer-name": patients(n=4000)}
    assert (
        len({file.stat().st_size for file in consortium.enrol(tables).publish(study()).payloads()})
        == 1
    )


def test_a_key_is_private_and_never_overwritten():
    assert cli("keygen", "site", "--out", "north").status == 0
    before = Path("north.key").read_text()
    assert cli("keygen", "coordinator", "--out", "north").status == 2
    assert Path("north.key").read_text() == before
    assert os.name != "posix" or Path("north.key").stat().st_mode & 0o777 == 0o600
    for kind in (SitePublicKey, CoordinatorKey, CoordinatorPublicKey):
        with pytest.raises(BFIError, match="is a site's secret key") as caught:
            kind.load("north.key")
        assert before[-20:-1] not in str(caught.value)
