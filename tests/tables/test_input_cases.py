"""Files as hospitals export them: the clean file's result, or a message that names the cause."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from helpers import FLAT, cli, hospitals, patients, study, warned, write_study
from numpy.testing import assert_allclose, assert_array_equal

from bfi_flower import DataError, fit_site, simulate
from bfi_flower.tables.rows import load_rows
from bfi_flower.tables.table import ReadOptions

NUMBER = study("gaussian", "y ~ x")


def read(route, cells, decimal=None, **column):
    model = study("gaussian", "y ~ x", columns={"x": column}).model
    data = route(pd.DataFrame({"y": np.arange(len(cells)), "x": cells}))
    return load_rows(model, data, options=ReadOptions(decimal=decimal))


def from_text(text, encoding="utf-8", model=NUMBER.model):
    Path("a.csv").write_bytes(text.encode(encoding))
    return load_rows(model, "a.csv")


def test_sites_with_different_levels_are_aligned_by_name(route):
    sites = hospitals("gaussian", n=90)
    sites["s1"], sites["s2"] = sites["s1"].query("g != 'c'"), sites["s2"].query("g != 'a'")
    rows = pd.concat(sites, names=["site"]).reset_index(level=0).reset_index(drop=True)
    result = simulate(study("gaussian", method="refined"), route(rows), site_column="site")
    assert result.included == ["s0", "s1", "s2"]
    pooled = simulate(study("gaussian", method="refined"), {"all": rows})
    assert_allclose(result.params, pooled.params, atol=1e-8)


def test_the_order_of_columns_rows_and_levels_is_of_no_matter(route):
    rows = patients()
    other = rows.sort_values("g", ascending=False, ignore_index=True)[rows.columns[::-1]]
    assert_allclose(fit_site(study(), route(other)).theta_hat, fit_site(study(), rows).theta_hat)


def test_an_undeclared_level_is_named(route):
    with pytest.raises(
        DataError, match=r"Column 'x' has 'z' in row [23]: not one of the levels a, b"
    ):
        read(route, ["a", "z", "b"], levels=["a", "b"])


def test_levels_match_whatever_their_case_or_spacing(route):
    assert_array_equal(
        read(route, [" Male", "male ", "MALE", "f"], levels=["F", "Male"]).values["x"], [1, 1, 1, 0]
    )
    for cells in ([1.0, 2.0], ["1.0", "2"]):
        assert_array_equal(read(route, cells, levels=[2, 1]).values["x"], [1, 0])
    assert_array_equal(read(route, ["a", "A"], levels=["A", "a"]).values["x"], [1, 0])
    with pytest.raises(DataError, match="either of two"):
        read(route, ["AB", "ab"], levels=["Ab", "aB"])


@pytest.mark.parametrize("column", [{}, {"levels": [1, 2]}])
def test_missing_values_drop_the_row_and_are_counted(route, column):
    rows = read(route, ["1", "", "NA", "N/A", "NULL", ".", "2"], **column)
    assert (rows.n, rows.dropped, rows.missing) == (2, 5, {"x": 5})


def test_na_can_be_a_declared_level(route):
    assert_array_equal(
        read(route, ["NA", "None", "", "EU"], levels=["EU", "NA", "None"]).values["x"], [1, 2, 0]
    )


def test_numbers_from_other_countries(route):
    cells = ["1,5", "1.234,5", "\N{MINUS SIGN}2", "1,234", "2.000", "1 000"]
    assert_array_equal(read(route, cells).values["x"], [1.5, 1234.5, -2, 1.234, 2000, 1000])
    assert_array_equal(read(route, ["1,234", "2.5"]).values["x"], [1234, 2.5])
    assert_array_equal(from_text("y;x\n1;1,5\n2;2,25\n").values["x"], [1.5, 2.25])


def test_an_unsettled_separator_names_the_setting(route):
    with pytest.raises(DataError, match=r"'1,234' in row .* --decimal"):
        read(route, ["1,234", "7"])
    assert read(route, ["1,234", "7"], decimal=",").values["x"][0] == 1.234
    assert read(route, ["1,234", "7"], decimal=".").values["x"][0] == 1234
    with pytest.raises(DataError, match="mixes"):
        read(route, ["1,5", "2.5"])


@pytest.mark.parametrize("text", ["y;x\n1;250.000\n2;310.000\n", "y\tx\n1,5\t250.000\n2\t7\n"])
def test_a_point_may_mark_thousands_in_a_continental_file(text):
    with pytest.raises(DataError, match="--decimal"):
        from_text(text)


@pytest.mark.parametrize("cell", ["<5", ">90", "12 kg", "inf", "1e999", "1_000", "TRUE", "#DIV/0!"])
def test_text_in_a_number_column_is_an_error(route, cell):
    with pytest.raises(DataError, match=r"Column 'x' has .* in row [23]: not a"):
        read(route, ["7", cell, "3"])


@pytest.mark.parametrize("code", [-99, 999])
def test_a_code_outside_the_range_suggests_missing(route, code):
    with pytest.raises(DataError, match=rf"missing = \[{code}\]"):
        read(route, [50, code], range=[18, 110])
    assert read(route, [50, code], range=[18, 110], missing=[code]).dropped == 1


CLEAN = "y,x,note\n1,0.5,é\n2,1.5,b\n"


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        *((CLEAN, each) for each in ("utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252")),
        *(
            (CLEAN.replace(*pair), "utf-8")
            for pair in [("\n", "\r\n"), ("\n", "\r"), (",", "\t"), (",", "|"), (",", ", ")]
        ),
        ("sep=;\n" + CLEAN.replace(",", ";"), "utf-8-sig"),
        ("Export, of 1 May\n\nx\n" + CLEAN, "utf-8"),
        (CLEAN.replace("\n2", "\n\n,,\n2") + "\n\n", "utf-8"),
        (CLEAN.replace("é", '"a, ""b""\nc"'), "utf-8"),
        (CLEAN.replace("y,x", "Y , X "), "utf-8"),
    ],
)
def test_ways_of_saving_a_csv(text, encoding):
    rows = from_text(text, encoding)
    assert (list(rows.values["x"]), list(rows.values["y"]), rows.dropped) == ([0.5, 1.5], [1, 2], 0)


@pytest.mark.parametrize(
    "raw", [CLEAN.replace("b", "Киев").encode("cp1251", "ignore"), CLEAN.encode() + b"3,1,\xe9\n"]
)
def test_another_code_page_or_damaged_utf8_is_not_guessed(raw):
    Path("a.csv").write_bytes(raw)
    with pytest.raises(DataError, match="--encoding"):
        load_rows(NUMBER.model, "a.csv")
    assert load_rows(NUMBER.model, "a.csv", options=ReadOptions(encoding="cp1251")).n >= 2


def test_headers_match_loosely_but_only_once():
    assert load_rows(NUMBER.model, pd.DataFrame({"Y": [1], "x ": [2]})).values["x"] == 2
    for header in (["y", "X", "x "], ["y", "x", "x"]):
        with pytest.raises(DataError, match="stands 2 times"):
            from_text(",".join(header) + "\n1,2,3\n")
        with pytest.raises(DataError, match="stands 2 times"):
            load_rows(NUMBER.model, pd.DataFrame([[1, 2, 3]], columns=header))


@pytest.mark.parametrize("row", ["1,2,5,a", "1,a"])
def test_a_row_with_another_number_of_cells_is_an_error(row):
    with pytest.raises(DataError, match=r"Row 4 has [24] cells"):
        from_text(f"{CLEAN}{row}\n")


def test_an_outcome_coded_1_and_2_says_how_to_declare_it(route):
    with pytest.raises(DataError, match=r'y = \{ levels = \["1", "2"\] \}'):
        fit_site(study(formula="y ~ 1"), route(pd.DataFrame({"y": [1, 2, 2]})))


def test_true_and_false(route):
    assert_array_equal(read(route, ["TRUE", "FALSE", "1", "", "true"]).values["x"], [1, 0, 1, 1])
    assert_array_equal(read(route, [True, False]).values["x"], [1, 0])


def test_a_sas_transport_zero(route):
    for column in ({}, {"levels": [0, 1]}):
        assert_array_equal(read(route, [5.397605346934028e-79, 1], **column).values["x"], [0, 1])
    pyreadstat.write_xport(pd.DataFrame({"y": [1.0, 2], "x": [0.0, 1]}), "a.xpt")
    assert_array_equal(load_rows(NUMBER.model, "a.xpt").values["x"], [0, 1])


@pytest.mark.parametrize(("levels", "expected"), [(["F", "M"], [1, 0, 1]), ([3, 2, 1], [2, 1, 0])])
def test_value_labels_and_declared_missing_codes(levels, expected):
    model = study("gaussian", "y ~ x", columns={"x": {"levels": levels}}).model
    labels = {"variable_value_labels": {"x": {1: "M", 2: "F", 3: "M"}}}
    frame = pd.DataFrame({"y": [1.0] * 4, "x": [1, 2, 3, 9]})
    pyreadstat.write_sav(frame, "a.sav", **labels, missing_ranges={"x": [9]})
    pyreadstat.write_dta(
        frame.assign(x=[1, 2, 3, "a"]), "a.dta", **labels, missing_user_values={"x": ["a"]}
    )
    for path in ("a.sav", "a.dta"):
        assert_array_equal(load_rows(model, path).values["x"], expected)


def test_site_ids_are_text_and_a_row_without_one_is_counted(route):
    rows = patients(n=201).assign(site=["01", "1"] * 100 + [""])
    result = simulate(study(), route(rows), site_column="site")
    assert (result.included, result.n) == (["01", "1"], 200)
    assert warned(result, "Dropped 1 row", "site: 1")
    assert simulate(study(), route(rows[:200]), site_column="site").included == ["01", "1"]
    with pytest.raises(DataError, match="two spellings"):
        simulate(study(), route(rows.assign(site=["UK", "uk", "US"] * 67)), site_column="site")


@pytest.mark.parametrize("formula", ["y ~ g + z + 0", "y ~ x", "y ~ 1"])
@pytest.mark.parametrize("method", ["bfi", "refined"])
def test_unusual_formulas_fit(formula, method):
    result = simulate(study(formula=formula, method=method), hospitals(), compare=True)
    assert result.comparison().distance.max() < 0.2


@pytest.mark.parametrize("change", [{"y": lambda d: d.x > 0}, {"y": 0}, {"z": 1}, {"x": 2.5}])
@pytest.mark.parametrize("method", ["bfi", "refined"])
def test_separation_no_events_or_a_constant_column_give_a_note(change, method):
    sites = hospitals()
    sites["s1"] = sites["s1"].assign(**change)
    result = simulate(study(method=method), sites)
    assert np.isfinite(result.table().to_numpy()).all() and not result.left_out
    assert warned(result, "s1", "leans on the prior") == (method == "bfi")
    assert "lean on the prior" in fit_site(study(), sites["s1"]).notes[0]


def test_uninformed_and_collinear_terms_are_named():
    sites = {
        k: rows.query("g != 'c'").assign(w=rows.x * 3, v=float(k[1]))
        for k, rows in hospitals().items()
    }
    assert warned(simulate(study(formula="y ~ x + w + z + g"), sites), "nothing about x, w, g[c],")
    per_site = study(formula="y ~ x + v", heterogeneity={"Intercept": "site"})
    assert warned(simulate(per_site, sites), "nothing about", " v,")


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "cox", "weibull"])
def test_an_unscaled_covariate_is_as_accurate(family):
    sites, model = hospitals(family), study(family, prior=FLAT)
    scaled = simulate(model, sites).table()
    raw = simulate(model, {k: d.assign(x=250_000 + 6e4 * d.x) for k, d in sites.items()}).table()
    assert_allclose(raw.z[["x", "z"]], scaled.z[["x", "z"]], rtol=1e-7)


@pytest.mark.parametrize(
    "change", [lambda d: d.assign(y=0.1), lambda d: d[:5], lambda d: d.assign(y=(d.x / 3).round(7))]
)
def test_a_perfect_linear_fit_is_left_out(change):
    sites = hospitals("gaussian")
    result = simulate(study("gaussian"), {**sites, "odd": change(sites["s0"])}, policy="none")
    assert "perfectly" in result.left_out["odd"]
    assert result.params.equals(simulate(study("gaussian"), sites).params)


def test_all_problems_are_reported_at_once():
    with pytest.raises(
        DataError, match=r"(?s)no column 'z'.*'y' has 'maybe'.*'x' has '<5'.*'g' has 'q'"
    ):
        from_text("y,x,g\nmaybe,1,a\n1,<5,q\n", model=study().model)


def test_the_sheet_is_found_or_asked_for():
    with pd.ExcelWriter("a.xlsx") as book:
        pd.DataFrame({"about": ["x"]}).to_excel(book, sheet_name="Notes")
        pd.DataFrame({"y": [1], "x": [2]}).to_excel(book, sheet_name="May", startrow=3, startcol=2)
    assert load_rows(NUMBER.model, "a.xlsx").values["x"] == 2
    with pd.ExcelWriter("a.xlsx", mode="a") as book:
        pd.DataFrame({"y": [1], "x": [5]}).to_excel(book, sheet_name="June")
    with pytest.raises(DataError, match="--sheet"):
        load_rows(NUMBER.model, "a.xlsx")
    assert load_rows(NUMBER.model, "a.xlsx", options=ReadOptions(sheet="June")).values["x"] == 5


@pytest.mark.parametrize(
    ("module", "suffix", "extra"),
    [
        ("pyreadstat", "sas7bdat", "stats"),
        ("pyarrow.parquet", "parquet", "parquet"),
        ("python_calamine", "ods", "xls"),
    ],
)
def test_a_damaged_file_and_a_missing_extra_are_named(module, suffix, extra, monkeypatch):
    Path(f"a.{suffix}").write_bytes(b"PK\3\4 cut short")
    done = cli("simulate", write_study("s.toml", NUMBER), f"a.{suffix}")
    assert (done.status, "damaged" in done.err) == (2, True)
    monkeypatch.setitem(sys.modules, module, None)
    assert f"bfi-flower[{extra}]" in cli("simulate", "s.toml", f"a.{suffix}").err
