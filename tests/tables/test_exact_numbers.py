"""A number in a CSV file is read as the nearest double, whatever the version of pandas."""

import numpy as np
import pytest

from bfi_flower.tables.numbers import has_long_numbers
from bfi_flower.tables.read import read_table
from bfi_flower.tables.table import Request

FORMS = ["{!r}", "{:.2f}", "{:.9f}", "{:.15g}", "{:.25f}", "{:.5e}", "{:.4E}"]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("separator", "decimal"), [(",", "."), (";", ",")])
def test_each_number_is_pythons_reading_of_it(tmp_path, form, separator, decimal):
    rng = np.random.default_rng(0)
    sizes = rng.integers(-30 if form[-2] in "eE" else -4, 5, 2000)
    texts = [form.format(x) for x in (rng.normal(size=2000) * 10.0**sizes).tolist()]
    lines = [f"x{separator}y", *(f"{x.replace('.', decimal)}{separator}1" for x in texts)]
    (tmp_path / "a.csv").write_text("\n".join(lines))
    found = read_table(tmp_path / "a.csv", Request(["x", "y"])).cells["x"]
    assert found.tolist() == [float(text) for text in texts]


@pytest.mark.parametrize("last", ["0.5", '"0.5"', "", "NA"])
@pytest.mark.parametrize("names", [["x"], ["x", "ward"]])
def test_long_numbers_beside_gaps_and_words(tmp_path, last, names):
    rows = [names, ["0.29000000000000004", '"é, #1"'], [last, "b"], ["1e-30", "01"]]
    text = "".join(",".join(row[: len(names)]) + "\n" for row in rows)
    (tmp_path / "a.csv").write_text(text, encoding="utf-8")
    cells = read_table(tmp_path / "a.csv", Request(names, frozenset({"ward"}))).cells
    expected = [0.29000000000000004, 0.5 if "5" in last else np.nan, 1e-30]
    np.testing.assert_array_equal(cells["x"], expected)
    assert "ward" not in names or list(cells["ward"]) == ["é, #1", "b", "01"]


def test_short_numbers_and_words_keep_the_quick_parser():
    assert not has_long_numbers(b"0,1,2\n-1234567.1234567,female,123456789012345\n", ".")
    assert has_long_numbers(b"0,1\n1,12345678.1234567\n", ".")
    assert not has_long_numbers(b"0\n", ".")
