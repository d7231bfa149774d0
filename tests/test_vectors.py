"""The numbers that a site releases from fixed rows, and the result, are those on record."""

import numpy as np
import pytest
from vector_helpers import FOLDER, STUDIES, differences, load, vector

from bfi_flower.families import FAMILIES
from bfi_flower.payload.blocks import Block


@pytest.mark.parametrize("name", STUDIES)
def test_the_numbers_are_those_on_record(name):
    changed = differences(vector(name), load(name))
    assert not changed, "If this change is meant, renew the vector: see tests/vectors/README.md"


@pytest.mark.parametrize("name", STUDIES)
def test_a_change_of_a_millionth_in_any_field_is_noticed(name):
    stored = load(name)
    for part, places in stored.items():
        for place, numbers in places.items():
            moved = np.array(numbers, dtype=float)
            moved[np.abs(moved).argmax()] += 1e-6
            before, after = (
                {"released": {}, "result": {}, part: {place: x}} for x in (numbers, moved)
            )
            assert differences(after, before) == [f"{part}: {place}"]


def test_a_change_in_a_sites_computation_is_noticed(monkeypatch):
    flat = Block.flat

    def nudged(block, share):
        numbers = flat(block, share)
        numbers[-1] += 1e-6
        return numbers

    monkeypatch.setattr(Block, "flat", nudged)
    changed = differences(vector("masked-binomial"), load("masked-binomial"))
    assert any(place.startswith("released: fit/") for place in changed)


def test_every_family_and_every_method_in_every_mode_has_a_vector():
    assert {path.stem for path in FOLDER.glob("*.json")} == set(STUDIES)
    assert {each["family"] for each in STUDIES.values()} == set(FAMILIES) - {"custom"}
    routes = {(each["privacy"]["mode"], each.get("method", "bfi")) for each in STUDIES.values()}
    assert len(routes) == 3 * 2
