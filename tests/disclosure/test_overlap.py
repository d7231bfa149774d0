import numpy as np
import pandas as pd
import pytest

from bfi_flower.crypto.keys import SiteKey
from bfi_flower.disclosure.fingerprint import Fingerprint
from bfi_flower.disclosure.overlap import Relation, overlap
from bfi_flower.disclosure.patients import hash_ids

KEY = SiteKey(bytes(64))
REFUSED = (Relation.NEAR, Relation.UNKNOWN)


def ward(n=100, seed=0):
    rng = np.random.default_rng(seed)
    columns = {
        "age": rng.integers(18, 90, n),
        "sex": rng.integers(2, size=n),
        "score": rng.binomial(12, 0.7, n),
        "weight": rng.normal(75, 12, n).round(1),
        "died": rng.random(n) < 0.3,
    }
    return pd.DataFrame(columns, [f"{seed}-{k}" for k in range(n)], dtype=float)


def fingerprint(table, ids):
    values = {name: table[name].to_numpy() for name in table}
    return Fingerprint.of(values, hash_ids(table.index, "id", KEY) if ids else None)


def compare(now, then, few=10, ids=False, format=2):
    stored = fingerprint(then, ids).to_json()
    if format == 1:
        stored = {key: stored[key] for key in ("n", "exact", "rows", "columns")}
    return overlap(fingerprint(now, ids), Fingerprint.from_json(stored), few)


def corrected(table):
    """One death and one survival, each the wrong way round, which leaves the counts alone."""
    wrong = table.index.isin([table.died.idxmax(), table.died.idxmin()])
    return table.assign(died=np.where(wrong, 1 - table.died, table.died))


REWRITES = {
    "a year on": lambda t: t.assign(age=t.age + 1),
    "birthdays": lambda t: t.assign(age=t.age + (t.weight % 2 < 1)),
    "year of birth": lambda t: t.assign(age=2020 - t.age),
    "pounds": lambda t: t.assign(weight=t.weight * 2.2),
    "swapped": lambda t: t.assign(sex=1 - t.sex),
    "merged": lambda t: t.assign(score=t.score // 4),
    "several": lambda t: t.assign(age=t.age + 0.5, sex=t.sex + 1, weight=np.log(t.weight)),
    "new column": lambda t: t.assign(more=t.age * t.weight),
    "fewer columns": lambda t: t[["age", "sex", "died"]].assign(age=t.age + 1),
}


@pytest.mark.parametrize("rewrite", REWRITES)
@pytest.mark.parametrize(("ids", "format"), [(False, 1), (False, 2), (True, 2)])
def test_no_rewrite_hides_a_withdrawal(rewrite, ids, format):
    for seed, (n, few) in enumerate([(40, 10), (100, 10), (100, 30), (1000, 10)]):
        table = ward(n, seed)
        assert compare(REWRITES[rewrite](table)[1:], table, few, ids, format).relation in REFUSED


@pytest.mark.parametrize("rewrite", ["a year on", "pounds", "new column", "fewer columns"])
@pytest.mark.parametrize("ids", [False, True])
def test_a_rewrite_alone_is_safe_but_hides_no_correction(rewrite, ids):
    table = ward()
    assert compare(REWRITES[rewrite](table), table, ids=ids).relation is Relation.SAME
    assert compare(REWRITES[rewrite](corrected(table)), table, ids=ids).relation in REFUSED


def test_corrections_beside_a_new_column_are_counted_against_format_1():
    now = REWRITES["new column"](corrected(ward()))
    assert compare(now, ward(), format=1) == (Relation.NEAR, 2)


def test_disjoint_halves_are_never_said_to_differ_by_a_few():
    for seed in range(40):
        table = ward(200, seed)
        first, second = table[:100][["sex", "died", "age"]], table[100:][["sex", "died", "score"]]
        assert compare(second, first).relation is not Relation.NEAR
        assert compare(second, first, ids=True).relation is Relation.APART


def test_other_patients_mostly_pass_without_ids():
    found = [compare(ward(200, seed + 50), ward(203, seed)).relation for seed in range(40)]
    assert found.count(Relation.APART) >= 36


@pytest.mark.parametrize("count", [1, 9, 10])
def test_ids_count_exactly(count):
    table = ward()[["sex", "died"]]
    now = pd.concat([table[count:], ward(count, 1)[["sex", "died"]]])
    expected = (Relation.NEAR, count) if count < 10 else (Relation.APART, 0)
    assert compare(now, table, ids=True) == expected


def test_new_pseudonyms_and_row_numbers_hide_nothing():
    table = ward()
    assert compare(table[1:].rename(index="new{}".format), table, ids=True) == (Relation.NEAR, 1)
    renumbered = pd.concat([table[1:], ward(1, 1)]).set_axis(table.index)
    assert compare(renumbered, table, ids=True).relation is Relation.NEAR


@pytest.mark.parametrize("ids", [False, True])
@pytest.mark.parametrize("n", [1, 2, 5, 9])
def test_a_tiny_site_that_grows_or_changes(n, ids):
    table = ward(30)
    assert compare(table[:n].assign(more=1.0), table[:n], ids=ids).relation is Relation.SAME
    assert compare(table[: n + 1], table[:n], ids=ids).relation in REFUSED
    assert compare(table[n : 2 * n], table[:n], ids=ids).relation in REFUSED
    assert compare(table[: n + 10], table[:n], ids=ids).relation is Relation.APART


def test_a_larger_min_rows_refuses_all_that_a_smaller_does():
    rng, refused = np.random.default_rng(0), 0
    for seed in range(200):
        table = ward(rng.choice([35, 100, 300]), seed)
        gone, new = rng.choice([0, 0, 1, 5, 12, 25], 2)
        now = pd.concat([table[gone:], ward(new, seed + 1000)])
        now, ids = REWRITES[rng.choice(list(REWRITES))](now), rng.random() < 0.3
        default, strict = (compare(now, table, few, ids).relation in REFUSED for few in (10, 30))
        assert strict or not default, seed
        assert default or not 0 < max(gone, new) < 10, seed
        refused += default
    assert 20 < refused < 180


@pytest.mark.parametrize("ids", [False, True])
def test_min_rows_of_one_refuses_nothing(ids):
    for now in (ward()[1:], corrected(ward())):
        assert compare(now, ward(), few=1, ids=ids).relation not in REFUSED
