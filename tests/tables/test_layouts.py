"""Ordinary files that are laid out otherwise, and messages that must not mislead."""

import csv
import zipfile
from io import BytesIO
from pathlib import Path
from types import SimpleNamespace

import openpyxl
import pandas as pd
import pytest
import python_calamine
from helpers import patients, study
from numpy.testing import assert_allclose
from openpyxl.chart import BarChart

from bfi_flower import DataError, fit_site, simulate
from bfi_flower.tables.rows import load_rows

MODEL = study("gaussian", "y ~ x + z")


@pytest.mark.parametrize("separator", ["\t", " ", ";"])
@pytest.mark.parametrize("row_names", [True, False])
@pytest.mark.parametrize("quoting", [csv.QUOTE_NONNUMERIC, csv.QUOTE_NONE])
def test_write_table_of_r(separator, row_names, quoting):
    rows = patients(n=30).rename(lambda k: str(k + 1))
    rows.to_csv("a.txt", sep=separator, quoting=quoting, index=row_names, index_label=False)
    assert_allclose(fit_site(study(), "a.txt").theta_hat, fit_site(study(), rows).theta_hat)


@pytest.mark.parametrize(
    "text",
    [
        "y,x,z\n1,2,5,1\n2,3,5,0\n",  # decimal commas
        "y\tx\tz\n1\t2\t1\t\n2\t3\t0\t\n",  # a separator at the end
        "id\ty\tx\tz\n1\t5\t2\t1\t7\n2\t5\t3\t0\t8\n",  # the last name is lacking
        "y x z name\n1 2 1 Ann Lee\n2 3 0 Bo Ng\n",
    ],
)
def test_a_stray_separator_in_every_row_is_not_taken_for_row_names(text):
    Path("a.txt").write_text(text)
    with pytest.raises(DataError, match="cells, but the header has"):
        load_rows(MODEL.model, "a.txt")


@pytest.mark.parametrize("way", ["xlsx", "csv", "frame"])
def test_headers_merged_over_two_rows(way):
    cells = [["y", "Baseline", None], [None, "x", "z"], [1, 2, 3], [4, 5, 6]]
    pd.DataFrame(cells).to_excel("a.xlsx", header=False, index=False)
    pd.DataFrame(cells).to_csv("a.csv", header=False, index=False)
    data = pd.read_csv("a.csv", header=[0, 1]) if way == "frame" else f"a.{way}"
    values = load_rows(MODEL.model, data).values
    assert {name: list(x) for name, x in values.items()} == {"y": [1, 4], "x": [2, 5], "z": [3, 6]}


def test_a_row_of_units_below_the_header_is_named():
    Path("a.csv").write_text("y,x,z\nkg,years,\n1,2,3\n4,5,6\n")
    with pytest.raises(DataError, match="second header"):
        load_rows(MODEL.model, "a.csv")


@pytest.mark.parametrize("suffix", ["xlsx", "xlsb"])
def test_a_workbook_with_a_chart_sheet(suffix, monkeypatch):
    """No library writes .xlsb, so its reader is made to go by the content, and take an .xlsx."""
    by_content = python_calamine.CalamineWorkbook.from_filelike
    opener = SimpleNamespace(from_path=lambda path: by_content(BytesIO(Path(path).read_bytes())))
    monkeypatch.setattr(python_calamine, "CalamineWorkbook", opener)
    book = openpyxl.Workbook()
    for row in (["y", "x", "z"], [1, 2, 3]):
        book.active.append(row)
    book.create_chartsheet("Chart", 0).add_chart(BarChart())
    book.save(f"a.{suffix}")
    assert "xl/chartsheets/sheet1.xml" in zipfile.ZipFile(f"a.{suffix}").namelist()
    assert load_rows(MODEL.model, f"a.{suffix}").values["x"] == 2


@pytest.mark.parametrize("columns", [{}, {"y": {"levels": [1, 2]}}])
def test_a_third_status_is_never_offered_as_missing(columns):
    rows = patients("cox", 30).assign(y=[0, 1, 2] * 10)
    model = study("cox", "Surv(t, y) ~ x", columns=columns)
    with pytest.raises(DataError, match=r"\[recode\.y\]") as caught:
        fit_site(model, rows)
    assert "missing" not in str(caught.value) and (columns or "0, 1, 2" in str(caught.value))


def test_following_that_advice_keeps_every_patient():
    rows = patients("cox", 30).assign(y=[0, 1, 2] * 10)
    recode = {"y": {"1": ["2"], "0": ["0", "1"]}}
    loaded = load_rows(study("cox", "Surv(t, y) ~ x").model, rows, recode=recode)
    assert (loaded.n, loaded.values["y"].sum()) == (30, 10)


def test_repeating_rows_give_the_missing_counts_by_column():
    rows = patients("gaussian", 20).assign(site="a")
    rows = pd.concat([rows.drop(columns="z"), *[rows.drop(columns=["x", "y"])] * 2])
    counts = r"No row is complete.*y: 40, x: 40, z: 20.*REDCap"
    with pytest.raises(DataError, match=counts):
        simulate(MODEL, rows, site_column="site")
    with pytest.raises(DataError, match=counts):
        simulate(MODEL, {"a": rows})
    assert "y: 40, x: 40, z: 20" in load_rows(MODEL.model, rows).cautions[0]


def test_site_ids_in_merged_cells_are_named():
    rows = patients("gaussian", 40).assign(site=["a", *[None] * 19, "b", *[None] * 19])
    with pytest.raises(DataError, match=r"site: 38.*merged"):
        simulate(MODEL, rows, site_column="site")
