"""The one pass over a table must let no fault by, in whatever layout and wherever it stands."""

import numpy as np
import pandas as pd
import pytest

from bfi_flower import DataError, Study, fit_site
from bfi_flower.models import row_sums
from bfi_flower.tables import duplicates
from bfi_flower.tables.extents import extents_of
from bfi_flower.tables.rows import load_rows

N, NAMES = 4567, list("yabcde")
STUDY = Study(
    name="s",
    family="gaussian",
    formula="y ~ a + b + c + d + e",
    columns={"c": {"range": [-9, 9]}, "d": {"missing": [-99]}},
)


@pytest.fixture(params=["C", "F", "apart"])
def laid_out(request, monkeypatch):
    monkeypatch.setattr(row_sums, "_BLOCK_CELLS", 1)
    monkeypatch.setattr(duplicates, "_SAMPLE", 1000)

    def frame(cells):
        if request.param == "apart":
            return pd.DataFrame(dict(zip(NAMES, map(np.copy, cells.T), strict=True)), copy=False)
        return pd.DataFrame(np.array(cells, order=request.param), columns=NAMES, copy=False)

    return frame


def cells_with(name=None, row=0, value=0.0):
    cells = np.random.default_rng(0).random((N, len(NAMES))) + 1
    if name:
        cells[row, NAMES.index(name)] = value
    return cells


def test_extents_are_those_of_pandas(laid_out):
    cells = cells_with("a", 17, np.nan)
    cells[:600, 3], cells[:, 4] = np.nan, np.nan
    frame = laid_out(cells)
    found = pd.DataFrame(extents_of({name: x.to_numpy() for name, x in frame.items()}).values())
    np.testing.assert_array_equal(found.low, frame.min())
    np.testing.assert_array_equal(found.high, frame.max())
    np.testing.assert_allclose(found.total, frame.sum(skipna=False))
    assert not found.has_tiny.any()


@pytest.mark.parametrize("row", [0, 2345, N - 1])
def test_one_faulty_cell_is_found(laid_out, row):
    def rows(name, value):
        return load_rows(STUDY.model, laid_out(cells_with(name, row, value)))

    for name, value, words in [
        ("a", -np.inf, "not a finite number"),
        ("e", 1e41, "not a finite number"),
        ("c", 9.01, "outside the range"),
        ("b", np.delete(cells_with()[:, 2], row).sum(), "sum of the other rows"),
    ]:
        with pytest.raises(DataError, match=f"(?is)(?=.*row {row + 1}).*{words}"):
            rows(name, value)
    assert rows("a", np.nan).missing == {"a": 1}
    assert rows("d", -99).missing == {"d": 1}
    assert rows("e", 16.0**-65).values["e"][row] == 0
    assert "'b' has 999 in 1 row" in rows("b", 999).cautions[0]
    assert not rows("b", 1.5).cautions


def test_copies_are_found_in_a_sample_of_a_large_table(laid_out):
    cells = cells_with()
    cells[-900:] = cells[100:1000]
    assert "duplicates" in fit_site(STUDY, laid_out(cells)).notes[0]
