"""The ledger knows an export again when only the last digits of its numbers are read otherwise."""

from dataclasses import replace

import numpy as np
import pytest

from bfi_flower.disclosure.fingerprint import Fingerprint
from bfi_flower.disclosure.same_rows import same_rows


def columns(seed=0, n=500):
    rng = np.random.default_rng(seed)
    return {"x": rng.normal(size=n), "z": rng.exponential(size=n), "y": rng.integers(2, size=n) / 1}


def stored(values, format=2):
    found = Fingerprint.from_json(Fingerprint.of(values).to_json())
    return found if format == 2 else replace(found, ends={}, correlations=None)


@pytest.mark.parametrize("format", [1, 2])
def test_other_last_digits_are_the_same_rows(format):
    values = columns()
    misread = values | {"x": np.array([float(f"{x:.15f}") for x in values["x"]])}
    assert Fingerprint.of(values).exact != Fingerprint.of(misread).exact
    assert same_rows(Fingerprint.of(values), stored(misread, format))


def test_so_is_a_value_whose_last_digit_decides_its_single_precision():
    below, above = columns(), columns()
    below["x"][0], above["x"][0] = np.nextafter(1 + 2.0**-24, [0, 2])
    assert np.float32(below["x"][0]) != np.float32(above["x"][0])
    assert same_rows(Fingerprint.of(below), stored(above))


@pytest.mark.parametrize("format", [1, 2])
@pytest.mark.parametrize("seed", range(5))
def test_a_real_change_is_other_rows(seed, format):
    values = columns(seed)
    x, y, first = values["x"], values["y"], np.arange(500) == 0
    swapped = y.copy()
    swapped[[y.argmin(), y.argmax()]] = 1, 0
    for change in ({"x": x + 1e-4 * first}, {"x": x + 1}, {"x": 2 * x}, {"y": swapped}):
        assert not same_rows(Fingerprint.of(values | change), stored(values, format))
    fewer = {name: column[1:] for name, column in values.items()}
    assert not same_rows(Fingerprint.of(fewer), stored(values, format))


def test_a_change_that_no_correlation_could_show_is_other_rows():
    values = columns()
    values["x"][-1] = np.nan
    changed = values | {"x": np.append(0.0, values["x"][1:])}
    assert not same_rows(Fingerprint.of(changed), stored(values))
