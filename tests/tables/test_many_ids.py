"""A column of ids is read by a quicker way than other text, and comes to the same."""

import numpy as np
import pandas as pd
import pytest
from helpers import patients, study

from bfi_flower import DataError
from bfi_flower.tables import csv_rows
from bfi_flower.tables.plan_rows import study_rows

STUDY = study(id="mrn")


@pytest.fixture
def table(monkeypatch):
    monkeypatch.setattr(csv_rows, "_PIECE_CHARACTERS", 2**14)
    monkeypatch.setattr(csv_rows, "_BLOCK_BYTES", 2**16)  # so that the file has several blocks
    return patients(n=7000).assign(mrn=[f"{k:06} " for k in range(7000)])


def ids_of(table):
    table.to_csv("export.csv", index=False)
    return study_rows(STUDY, "export.csv", id_column="mrn").ids.tolist()


def test_the_ids_keep_their_zeros_and_lose_their_spaces(table):
    assert ids_of(table) == [f"{k:06}" for k in range(7000)]
    as_categories = table.astype({"mrn": "category"})
    assert study_rows(STUDY, as_categories, id_column="mrn").ids.tolist() == ids_of(table)


@pytest.mark.parametrize(
    ("cell", "problem"), [("000003", "row 6002 has that of row 5"), ("n/a", "first in row 6002")]
)
def test_a_repeated_or_missing_id_in_a_later_block_is_named(table, cell, problem):
    table.loc[6000, "mrn"] = cell
    with pytest.raises(DataError, match=problem):
        ids_of(table)


def test_many_different_numbers_that_are_read_as_text_are_the_same(table):
    """Thousands separators make a column text, and nearly each of its cells is another."""
    x = np.round(2000 + 100 * table.x, 3)
    table.assign(x=[f"{each:,.3f}" for each in x]).to_csv("export.csv", index=False)
    found = study_rows(STUDY, "export.csv", id_column="mrn").values["x"]
    pd.testing.assert_series_equal(pd.Series(found, name="x"), x)
