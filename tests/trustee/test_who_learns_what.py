"""All that the coordinator and the trustee hold, and what a falsified request gets."""

import json
from dataclasses import replace
from math import comb, log2
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import COLUMNS, hospitals, patients, study
from trustee_helpers import TRUSTEE, Round

from bfi_flower import PrivacyError, simulate
from bfi_flower.channels.manifest import SIZES, TALLY
from bfi_flower.channels.trustee.messages import OpenedBlock, Opening, read_opening
from bfi_flower.channels.trustee.receive import request_for
from bfi_flower.crypto import lanes
from bfi_flower.crypto.envelope import unseal
from bfi_flower.crypto.lanes import WIDE_LANE_BYTES
from bfi_flower.crypto.multiples import ORDER
from bfi_flower.disclosure.earlier_sums import EarlierSums
from bfi_flower.disclosure.history import History
from bfi_flower.methods.polynomial.tensor import from_coefficients
from bfi_flower.recipe import manifest_for
from bfi_flower.site.release import permitted_answer
from bfi_flower.site.tallies import tallies
from bfi_flower.study.rules import Policy
from bfi_flower.tables.plan_rows import study_rows
from bfi_flower.trustee import verified
from bfi_flower.trustee.opening import opening_for

REFINED = study(privacy=TRUSTEE, method="refined")
PLAN = {"models": {"crude": {"formula": "y ~ x"}}, "describe": {"by": "g", "columns": ["x"]}}


def plain_share(played, name):
    """A site's numbers before they are masked."""
    manifest, rows = manifest_for(played.study), study_rows(played.study, played.tables[name])
    answer = permitted_answer(manifest, name, rows, Policy())
    return answer.share | tallies(manifest, rows, answer)


def flat(*documents):
    """Every number in nested mappings, lists and arrays."""
    parts = [np.empty(0)]
    for each in documents:
        if isinstance(each, dict | list | tuple):
            parts.append(flat(*(each.values() if isinstance(each, dict) else each)))
        elif isinstance(each, np.ndarray | float | int):
            parts.append(np.ravel(each).astype(float))
    return np.concatenate(parts)


def among(wanted, held):
    """Those of the wanted numbers that are held to nine digits. Counts identify nobody."""
    wanted = wanted[(wanted * 2**41 % 1 > 0) & (np.abs(wanted) > 1e-9)]
    return wanted[np.isclose(wanted[:, None], held, rtol=1e-9, atol=0).any(axis=1)]


def of_one_site(played, held):
    own = flat(*(plain_share(played, name) for name in played.tables))
    assert len(among(own, own)) > 100
    return among(own, held).tolist()


@pytest.fixture
def unmasked(monkeypatch):
    """Each stream that the trustee unmasks, with the number of its sites and its sums."""
    seen, true = [], verified.verified_sum

    def recorded(block, number, masked, notes):
        seen.append((block, len(notes), sums := true(block, number, masked, notes)))
        return sums

    monkeypatch.setattr(verified, "verified_sum", recorded)
    return seen


@pytest.mark.parametrize(
    ("model", "count", "n"),
    [
        (REFINED.replace(**PLAN), 4, 80),
        (study("cox", privacy=TRUSTEE, method="refined"), 4, 80),
        (study(formula="y ~ x + z", privacy=TRUSTEE, method="refined",
               heterogeneity={"Intercept": "random"}), 10, 20),
        (study("gaussian", privacy=TRUSTEE, method="refined",
               heterogeneity={"log_sigma2": "site"}), 4, 60),
    ],
)  # fmt: skip
def test_the_coordinator_holds_one_hessian_a_model_and_no_higher_derivative(model, count, n):
    played = Round(model, hospitals(model.family, count=count, n=n))
    result = played.open(played.tables)
    manifest, shares = manifest_for(played.study), [played.share(name) for name in played.tables]
    (opened,) = read_opening(
        Opening[OpenedBlock], played.openings[0], played.roster, played.key
    ).sums
    (learnt,) = played.inbox.sums()
    masked = [lanes.floating_point(lanes.separated(int.from_bytes(x), len(x) // 32))
              for share in shares for x in share.streams]  # fmt: skip
    held = flat(learnt.share, opened.model_dump(), json.loads(result.to_json()), masked)
    assert not of_one_site(played, held)

    for part, each in manifest.models.items():
        d, numbers = int((~each.own).sum()), learnt.share[part, "fit"]
        total = {
            name: sum(plain_share(played, site)[part, "fit"][name] for site in played.tables)
            for name in ("polynomial", "parabola")
        }
        knots = len(numbers["start weights"])
        tensors = [from_coefficients(x, d, 4) for x in total["polynomial"].reshape(knots, -1)]
        derivatives = [factor * np.unique(S) for S in tensors for factor in (1, 24)]
        assert not len(among(flat(total, derivatives), held))

        # Only the Hessian is large enough for a matrix, and the masks open nothing but it, the
        # gradients and the values. "site risks" has been cut down to two numbers.
        sizes = {
            k: np.count_nonzero(x) / (knots if "start" in k else 1) for k, x in numbers.items()
        }
        assert [k for k, size in sizes.items() if size > max(2 * d, knots, 3)] in (
            ["opened hessian"],
            [],
        )
        block = opened.blocks[[x.key for x in manifest.blocks].index((part, "fit"))]
        gradients = 1 + (knots > 1)
        assert len(block.share) // WIDE_LANE_BYTES == knots + gradients * d + d * (d + 1) // 2
    with pytest.raises(PrivacyError):
        unseal(shares[0].note, played.key, played.roster.sites["s0"])


def altered(share, stream, lane, amount):
    """The share with an amount added to one of its numbers, in steps of 2^-128."""
    count = len(share.streams[stream]) // lanes.LANE_BYTES
    change = lanes.joined([amount * (k == lane) for k in range(count)])
    streams = list(share.streams)
    streams[stream] = lanes.to_bytes(int.from_bytes(streams[stream]) + change, count)
    return replace(share, streams=streams)


def opens(played, shares):
    request = request_for(manifest_for(played.study), [shares])
    try:
        history = History(earlier=EarlierSums(played.roster, []))  # an empty ledger
        return bool(opening_for(played.roster, request, played.trustee.key, history))
    except PrivacyError as error:
        assert error.code == "bad_request"
        return False


def test_a_request_with_any_number_altered_is_refused():
    model = study(formula="y ~ x", privacy=TRUSTEE, method="refined", describe={"columns": ["x"]})
    played = Round(model, hospitals(n=40))
    first, *others = map(played.share, played.tables)
    assert opens(played, [first, *others])
    amounts = [1, -(2**128), 2**128, ORDER, 2**164]  # the last is one count of the next in a scalar
    for stream in range(len(manifest_for(played.study).verified)):
        for lane in range(len(first.streams[stream]) // lanes.LANE_BYTES):
            amount = amounts[(stream + lane) % len(amounts)]
            assert not opens(played, [altered(first, stream, lane, amount), *others]), (
                stream,
                lane,
            )


def test_one_count_cannot_be_traded_for_its_neighbour_in_a_scalar():
    played = Round(REFINED, hospitals(n=40))
    first, *others = map(played.share, played.tables)
    assert not opens(played, [altered(altered(first, 0, 0, 2**164), 0, 1, -(2**128)), *others])


def test_a_falsified_tally_does_not_open_a_subgroup_of_one():
    """The subgroup's counts are raised by those of the main model, which pass every rule."""
    sites = {name: rows.assign(rare=0) for name, rows in hospitals(count=4, n=300).items()}
    sites["s0"].loc[0, "rare"] = 1
    played = Round(
        study("binomial", privacy=TRUSTEE, models={"one": {"include": {"rare": [1]}}}), sites
    )
    first, *others = map(played.share, played.tables)
    first = altered(altered(first, 0, 2, 500 * 2**128), 0, 3, 3 * 2**128)
    assert not opens(played, [first, *others])
    assert "too few patients" in played.open(sites).withheld["one"]


def test_a_falsified_tally_does_not_open_a_sum_of_two_sites():
    sites = hospitals("cox", count=4)
    sites |= {name: sites[name].assign(y=0) for name in ("s2", "s3")}
    played = Round(study("cox", privacy=TRUSTEE), sites)
    first, *others = map(played.share, played.tables)
    assert not opens(played, [altered(altered(first, 0, 1, 2**129), 1, 0, 2**129), *others])
    with pytest.raises(PrivacyError, match="2 sites add to it"):
        played.open(sites)


def ask(played, names):
    request = request_for(manifest_for(played.study), [list(map(played.share, names))])
    try:
        return bool(played.trustee.open(request))
    except PrivacyError as error:
        return error.code


def test_the_trustee_sees_no_site_over_refused_and_repeated_requests(unmasked):
    sites = {name: rows.assign(z=0) for name, rows in hospitals(count=12, n=30).items()}
    sites["s0"].loc[0, "z"] = 1
    for name in ("s9", "s10", "s11"):
        sites[name]["z"] = np.arange(30) % 2
    played, names = Round(REFINED, sites), list(sites)
    asked = [names[:6], names[:6], names[:7], names[:8], names[1:7], names[:9], names[:10], names]
    assert [ask(played, each) for each in asked] == [
        *["small_cell"] * 2, *["asked_before"] * 3, "small_cell", "asked_before", True,
    ]  # fmt: skip
    assert {count for _, count, _ in unmasked} == {6, 9, 12}

    seen = {}
    for block, _, sums in unmasked:
        seen.setdefault((block.key, block.fields[0].name), []).append(flat(sums))
    differences = [a - b for each in seen.values() for a in each for b in each]
    ledger = [json.loads(line) for line in Path("trustee.ledger.jsonl").read_text().splitlines()]
    assert not of_one_site(played, flat(list(seen.values()), differences, ledger))
    assert not any(field.name == "polynomial" for block, _, _ in unmasked for field in block.fields)


def test_the_trustee_unmasks_nothing_of_too_few_patients(unmasked):
    played = Round(REFINED, hospitals(count=4, n=2))
    assert (ask(played, played.tables), unmasked) == ("too_few_rows", [])


@pytest.mark.parametrize("members", [{"s0": 1}, {"s0": 3, "s1": 3, "s2": 3}, {"s0": 40, "s1": 40}])
def test_the_trustee_unmasks_nothing_of_a_small_subgroup(unmasked, members):
    sites = {
        name: rows.assign(rare=(np.arange(100) < members.get(name, 0)) * 1)
        for name, rows in hospitals(count=4, n=100).items()
    }
    model = REFINED.replace(models={"few": {"include": {"rare": [1]}}})
    assert "few" in simulate(model, sites).withheld
    looked_at = {block.key for block, _, _ in unmasked}
    assert SIZES in looked_at and not any(part == "few" for part, _ in looked_at)
    assert not looked_at & {
        (TALLY, "the model 'few'"),
        (TALLY, "the rows of the main model in the model 'few'"),
    }


def test_the_trustee_sees_no_values_of_a_group_of_one_in_table_one(unmasked):
    sites = {name: rows.assign(rare=0) for name, rows in hospitals(count=4, n=100).items()}
    sites["s0"].loc[0, "rare"] = 1
    columns = COLUMNS | {"rare": {"levels": [0, 1]}}
    simulate(REFINED.replace(columns=columns, describe={"by": "rare", "columns": ["x"]}), sites)
    names = [f.name for block, _, _ in unmasked if "Table 1" in block.name for f in block.fields]
    assert names == ["groups"]


def test_the_trustee_sees_no_means_of_the_only_large_site(unmasked):
    sites = {"large": patients(n=300)} | {f"s{k}": patients(n=4, seed=k) for k in range(4)}
    assert simulate(REFINED, sites).n == 316
    assert not any(block.fields[0].name == "site risks" for block, _, _ in unmasked)


@pytest.mark.parametrize("method", ["bfi", "refined"])
@pytest.mark.parametrize("n", [20, 80])
def test_the_sums_of_lone_patients_have_too_few_digits_to_be_solved_for_their_rows(n, method):
    """Each table of ages and deaths has its own exact sums, so those would give the table away.

    What is opened must vary between runs by so much that it holds fewer bits than the table does.
    """
    rng = np.random.default_rng(n)
    rows = pd.DataFrame(
        {"age": rng.integers(30, 90, n), "died": np.arange(n) % 2, "site": range(n)}
    )
    model = study(
        formula="died ~ age",
        columns={"age": {"center": 60, "scale": 10}},
        privacy=TRUSTEE,
        method=method,
    )
    first, second = (simulate(model, rows, site_column="site", seed=k).table() for k in range(2))
    moved = ((first.estimate - second.estimate) / first.sd).abs().max()
    # Beside a parabola, a refined fit gives 5 numbers that have three times its noise.
    bits = -6 * log2(moved) - 5 * log2(3 * moved) * (method == "refined")
    assert moved < 0.1 and bits < log2(comb(2 * 60 + n - 1, n))


def test_the_size_rule_counts_the_numbers_of_all_models_together():
    formulas = ["y ~ I(x^2)", "y ~ x + I(x^2)", "y ~ x - 1", "y ~ 1", "y ~ I(x^2) - 1"]
    models = {f"m{k}": {"formula": formula} for k, formula in enumerate(formulas)}
    model = study(formula="y ~ x", privacy=TRUSTEE, method="refined", models=models)

    assert not simulate(model, hospitals(n=100)).withheld
    withheld = simulate(model, hospitals(n=14)).withheld
    assert "m0" not in withheld and "too many numbers" in withheld["m1"]
