import numpy as np
import pytest

from bfi_flower.payload.tally import few_values


def summed(x, most, sites=3):
    return sum(
        few_values.checksums(few_values.residues(part), np.zeros(len(part), int), 1, most)
        for part in np.array_split(x, sites)
    )


@pytest.mark.parametrize("seed", range(40))
def test_the_checksums_give_the_counts_of_few_values_and_nothing_of_many(seed):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=8) if seed % 2 else rng.choice(90, 8, replace=False) - 5.0
    x, most = rng.choice(values[: rng.integers(1, 9)], rng.integers(1, 200)), rng.integers(2, 8)
    found, expected = few_values.value_counts(summed(x, most)), np.unique(x, return_counts=True)[1]
    assert found is None if len(expected) > most else sorted(found) == sorted(expected)


def test_two_patients_off_the_commonest_value_of_a_large_table():
    x = np.append(np.full(200_000, 20.0), [5.0, 0.1])
    assert few_values.exposed(summed(x, 3), 3, resolved=2).tolist() == [200_002, 2]
