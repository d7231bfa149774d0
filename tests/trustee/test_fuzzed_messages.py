"""Seeded fuzzing of trustee mode's messages, also where they are properly signed or tagged."""

import json
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from helpers import hospitals, mutations, refusals, study
from trustee_helpers import TRUSTEE, Round

from bfi_flower import BFIError
from bfi_flower.channels.trustee.messages import TAG_BYTES, Note, _tag
from bfi_flower.channels.trustee.shares import MaskedShare
from bfi_flower.coordinator.inbox import Inbox
from bfi_flower.crypto.envelope import NOTE, OPENING, read_header, seal, unseal
from bfi_flower.disclosure.history import History
from bfi_flower.recipe import manifest_for
from bfi_flower.site.release import permitted_answer
from bfi_flower.site.tallies import tallies
from bfi_flower.study.rules import Policy
from bfi_flower.tables.plan_rows import study_rows
from bfi_flower.trustee.opening import opening_for
from bfi_flower.trustee.trustee import Trustee

PLAN = {"describe": {"columns": ["x", "g"]}, "models": {"crude": {"formula": "y ~ z"}}}


@pytest.fixture
def played():
    played = Round(
        study(formula="y ~ x + z", privacy=TRUSTEE, method="refined", **PLAN), hospitals()
    )
    played.open(played.tables)
    return played


def concludes(played, *messages):
    inbox = Inbox(played.study, played.key)
    for each in messages:
        inbox.add(each)
    with suppress(BFIError):
        return bool(inbox.conclude().to_json())
    return False


def test_notes(played):
    key, signer = played.trustee.key, played.keys["s0"]
    note, streams = played.share("s0").note, len(manifest_for(played.study).verified)
    header, body = read_header(note, NOTE), unseal(note, key, signer.public)
    signed = (seal(each, header, signer, key.public, NOTE) for each in mutations(body, 100))
    notes = [*mutations(note, 300), *signed]
    assert 300 < refusals(lambda each: Note.opened(each, played.roster, key, streams), notes) < 400


def test_requests(played):
    request, key = played.requests[0], played.trustee.key
    messages = list(mutations(request[:-TAG_BYTES], 150))
    tokens = [played.share(name).token for name in played.tables]
    tagged = [each + _tag(each, tokens) for each in messages]
    assert refusals(played.trustee.open, mutations(request, 150)) > 130
    assert refusals(lambda each: opening_for(played.roster, each, key, History()), tagged) > 130


def test_openings(played):
    opening, key = played.openings[0], played.trustee.key
    header, body = read_header(opening, OPENING), unseal(opening, played.key, key.public)
    (whole,) = json.loads(body)["sums"]
    shapes = [[], [whole, whole], [whole | {"notes": {}}], [whole | {"blocks": []}]]
    shapes += [[whole | {"blocks": ["shut"] * len(whole["blocks"])}]]
    shapes += [[whole | {"blocks": whole["blocks"][::-1]}], [whole | {"notes": {"s0": "?"}}]]
    bodies = [json.dumps({"sums": sums, "refused": {}}).encode() for sums in shapes]
    signed = [
        seal(each, header, key, played.key.public, OPENING)
        for each in (*bodies, *mutations(body, 100))
    ]
    results = [
        concludes(played, *played.payloads.values(), each)
        for each in (opening, *signed, *mutations(opening, 60))
    ]
    assert results[0] and not any(results[1 : 1 + len(bodies)]) and sum(results) < 60


def test_payloads(played):
    first, *others = played.payloads.values()
    signer = played.keys["s0"]
    bodies = mutations(unseal(first, played.key, signer.public), 40)
    signed = (seal(each, read_header(first), signer, played.key.public) for each in bodies)
    assert 0 < sum(concludes(played, each, *others, *played.openings) for each in signed) < 40


def test_a_site_that_masks_wild_numbers(played):
    manifest, rng = manifest_for(played.study), np.random.default_rng(0)
    rows, (first, *others) = study_rows(played.study, played.tables["s0"]), played.payloads.values()
    answer, signer = permitted_answer(manifest, "s0", rows, Policy()), played.keys["s0"]
    honest = answer.share | tallies(manifest, rows, answer)
    places = [(key, name) for key, numbers in honest.items() for name in numbers]
    results = 0
    for key, name in places:
        wild = np.array(honest[key][name], dtype=float)
        wild.flat[rng.integers(wild.size)] = rng.choice([0, -1, 0.5, -1e9, 1e9, 1e30])
        share = honest | {key: honest[key] | {name: wild}}
        inbox = Inbox(played.study, played.key)
        with suppress(BFIError):
            body = MaskedShare.made(played.roster, manifest, "s0", rows.n, share, signer).to_bytes()
            for each in (seal(body, read_header(first), signer, played.key.public), *others):
                inbox.add(each)
            opening = opening_for(played.roster, inbox.request(), played.trustee.key, History())
            inbox.add(opening.sealed)
            results += bool(inbox.conclude().to_json())
    assert 0 < results < len(places)


@pytest.mark.parametrize("name", ["trustee.toml", "trustee.key", "trustee.ledger.jsonl"])
def test_the_trustees_files(played, name):
    def read(data):
        Path(name).write_bytes(data)
        assert Trustee("trustee.toml").open(played.requests[0]) == played.openings[0]

    assert refusals(read, mutations(Path(name).read_bytes(), 60)) > 30
