"""A number in a CSV file is read as the nearest double."""

import numpy as np
import pytest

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


@pytest.mark.parametrize("separator", [",", " ", "§"])
def test_a_word_in_a_late_block_leaves_the_other_columns_numbers(tmp_path, monkeypatch, separator):
    monkeypatch.setattr("bfi_flower.tables.csv_rows._BLOCK_BYTES", 50)
    monkeypatch.setattr("bfi_flower.tables.csv_rows._PIECE_CHARACTERS", 20)
    rows = [["x", "y"], *([f"{k}.5", "high" if k == 40 else f" +{k}"] for k in range(60))]
    lines = [f"sep={separator}", *map(separator.join, rows)]
    (tmp_path / "a.csv").write_text("\n".join(lines), encoding="utf-8")
    cells = read_table(tmp_path / "a.csv", Request(["x", "y"])).cells
    assert cells["x"].tolist() == [k + 0.5 for k in range(60)]
    assert list(cells["y"]) == [row[1].strip() for row in rows[1:]]
