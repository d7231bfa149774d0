"""Tables that could be fitted, but to a wrong number."""

import datetime

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from helpers import Consortium, hospitals, patients, study, warned
from numpy.testing import assert_allclose

from bfi_flower import DataError, fit_site, simulate
from bfi_flower.tables.convert import Convert
from bfi_flower.tables.rows import load_rows
from bfi_flower.tables.sites import read_tables, split_table

COX = study("cox", "Surv(t, y) ~ x")
RATE = study("poisson", "y ~ z + offset(log(t))")
AGE = study(formula="y ~ age", columns={"age": {"center": 60, "scale": 10}})


def followed(n=60):
    return patients("cox", n).assign(t=lambda d: np.ceil(d.t * 365))


def counts(n=40, seed=0):
    return patients("poisson", n, seed).assign(t=np.arange(n) + 10.0)[["z", "t", "y"]]


def aged(n=100, seed=0):
    return patients(n=n, seed=seed).assign(age=lambda d: (60 + 10 * d.x).round())


def stacked(sites):
    return pd.concat(sites, names=["site"]).reset_index(level=0).reset_index(drop=True)


def cautions(model, rows, **options):
    return " ".join(load_rows(model.model, rows, **options).cautions)


@pytest.mark.parametrize(
    "stored",
    [
        lambda t: t,
        lambda t: t.astype("timedelta64[s]"),
        lambda t: t.astype("category"),
        lambda t: t.astype(str) + " 00:00:00",
        lambda t: pd.Series([datetime.timedelta(days=d) for d in t.dt.days], dtype=object),
        lambda t: pd.Series(list(t.to_numpy()), dtype=object),
        lambda t: t.astype("timedelta64[ns]").astype("int64"),
    ],
)
def test_a_duration_says_how_to_get_days(stored):
    rows = followed().assign(t=lambda d: stored(pd.to_timedelta(d.t, unit="D")))
    with pytest.raises(DataError, match=r"Column 't'.*durations.*\.dt\.days"):
        fit_site(COX, rows)


def test_a_duration_is_refused_from_parquet_and_in_a_prediction():
    rows = followed()
    rows.assign(t=pd.to_timedelta(rows.t, unit="D")).to_parquet("a.parquet")
    with pytest.raises(DataError, match="as days"):
        simulate(COX, {"a": "a.parquet"})
    with pytest.raises(DataError, match="as days"):
        simulate(COX, {"a": rows}).predict(rows.assign(x=pd.to_timedelta(rows.t, unit="D")))


@pytest.mark.parametrize(
    "stored",
    [
        lambda d: d,
        lambda d: d.dt.tz_localize("UTC"),
        lambda d: d.dt.to_period("D"),
        lambda d: d.dt.date,
        *(lambda d, f=f: d.dt.strftime(f) for f in ("%Y-%m-%d", "%d/%m/%Y", "%d%b%Y", "%d.%m.%y")),
        lambda d: d.dt.strftime("%Y%m%d").astype(int),
        *(
            lambda d, zero=zero: (d - pd.Timestamp(zero)).dt.days
            for zero in ("1899-12-30", "1960-01-01", "1970-01-01")
        ),
        lambda d: (d - pd.Timestamp("1970-01-01")).dt.total_seconds(),
    ],
)
def test_dates_are_named_however_they_are_stored(stored):
    rows = followed()
    entry = pd.Timestamp("2019-01-01") + pd.to_timedelta(pd.Series(range(len(rows))), unit="D")
    rows = rows.assign(s=stored(entry), t=stored(entry + pd.to_timedelta(rows.t, unit="D")))
    with pytest.raises(DataError, match=r"Column 't'.*these are dates.*exit - entry"):
        fit_site(study("cox", "Surv(s, t, y) ~ x"), rows)


def test_a_range_vouches_for_times_that_look_like_dates():
    rows = followed().assign(t=lambda d: d.t + 20_000)
    assert load_rows(COX.replace(columns={"t": {"range": [0, 4e4]}}).model, rows).n == 60


def test_a_date_format_of_stata_is_heeded():
    pyreadstat.write_dta(followed().round(), "a.dta", variable_format={"t": "%tm"})
    with pytest.raises(DataError, match="these are dates"):
        fit_site(COX, "a.dta")


def test_a_row_of_sums_is_named_without_a_label(route):
    rows = counts()
    rows.loc[40] = rows.sum()
    with pytest.raises(DataError, match=r"Row 4[12] holds the sum") as caught:
        fit_site(RATE, route(rows))
    assert "missing" not in str(caught.value)


def test_a_labelled_row_of_means_is_named(route):
    rows = counts().astype(float)
    rows.loc[40] = rows.mean()
    rows.insert(0, "id", [*map(str, range(40)), "Average"])
    if str(table := route(rows)).endswith(("parquet", "sav", "dta")):  # no one adds such a row
        with pytest.raises(DataError, match="whole number"):
            fit_site(RATE, table)
        return
    with pytest.raises(DataError, match=r"Row 4[12] is labelled as a total"):
        fit_site(RATE, table)


def test_a_total_in_a_used_column_is_never_offered_as_missing():
    rows = patients(n=30)[["g", "x", "z", "y"]]
    rows.loc[30] = ["Total", 1.0, rows.z.sum(), rows.y.sum()]
    with pytest.raises(DataError, match="Row 31") as caught:
        fit_site(study(), rows)
    assert "missing" not in str(caught.value)


@pytest.mark.parametrize("label", ["a", "a Total"])
def test_a_subtotal_below_one_sites_rows_is_named(label):
    subtotal = counts().sum().to_frame().T
    rows = [counts().assign(site="a"), subtotal.assign(site=label), counts(30, 1).assign(site="b")]
    with pytest.raises(DataError, match="Row 41 "):
        simulate(RATE, pd.concat(rows), site_column="site")


def test_a_harmless_total_and_a_total_gastrectomy_pass():
    rows = counts()
    rows.insert(0, "surgery", ["Partial", "Total"] * 20)
    assert load_rows(RATE.model, rows).n == 40
    rows.loc[40] = ["Sum", None, rows.t.sum(), rows.y.sum()]
    assert load_rows(RATE.model, rows).n == 40


@pytest.mark.parametrize("suffix", ["dta", "sav"])
@pytest.mark.parametrize(("code", "label"), [(999, "Unknown"), (0, "Not recorded"), (888, "XX")])
def test_a_labelled_code_among_numbers_is_an_error(suffix, code, label):
    rows, path = aged(), f"a.{suffix}"
    rows.loc[:2, "age"] = code
    labels = {"age": {code: label, 60: "sixty"}}
    getattr(pyreadstat, f"write_{suffix}")(rows, path, variable_value_labels=labels)
    with pytest.raises(DataError, match=rf"'{label}'.*missing = \[{code}\]"):
        fit_site(AGE, path)
    declared = AGE.replace(columns={"age": {"center": 60, "scale": 10, "missing": [code]}})
    assert_allclose(fit_site(declared, path).theta_hat, fit_site(AGE, rows[3:]).theta_hat)


@pytest.mark.parametrize("codes", [[999], [-99], [-9] * 3, [-1] * 4, [998, 999], [999.9], [99] * 9])
def test_a_far_out_code_is_flagged(codes):
    sites = {name: aged(seed=k) for k, name in enumerate("abc")}
    sites["b"].loc[: len(codes) - 1, "age"] = codes
    offer = f"missing = [{', '.join(map(str, dict.fromkeys(codes)))}]"
    assert offer in cautions(AGE, sites["b"])
    first = simulate(AGE, sites).warnings[0]
    assert offer in first and "at 1 site" in first


def test_a_far_value_that_is_no_customary_code_is_not_quoted():
    rows = aged()
    rows.loc[:3, "age"] = 4321
    assert "one value in 4 rows" in (said := cautions(AGE, rows)) and "4321" not in said


@pytest.mark.parametrize(
    ("mean", "sd", "factor", "scale"), [(7, 1.5, 18, 1), (120, 35, 1 / 18, 100), (80, 14, 2.2, 10)]
)
def test_a_site_tells_other_units_from_the_study_and_can_convert(mean, sd, factor, scale):
    columns = {"x": {"center": mean, "scale": scale, "unit": "U"}}
    model = study(formula="y ~ x", columns=columns)
    rows = patients().assign(x=lambda d: mean * np.exp(d.x * sd / mean))
    other = rows.assign(x=rows.x * factor)
    assert not cautions(model, rows)
    assert "'x' may be in other units" in cautions(model, other)
    converted = load_rows(model.model, other, convert={"x": Convert(divide=factor)})
    assert_allclose(converted.values["x"], rows.x)
    assert not converted.cautions


def test_other_units_are_named_under_masks_too():
    model = study(formula="y ~ x", columns={"x": {"center": 7}}, privacy={"mode": "masked"})
    sites = {name: rows.assign(x=rows.x + 7) for name, rows in hospitals().items()}
    sites["s1"]["x"] *= 18
    assert warned(simulate(model, sites), "other units", "s1", "'x'")


def test_codes_are_matched_before_a_conversion_and_the_range_after():
    model = study("gaussian", "y ~ x", columns={"x": {"missing": [999], "range": [30, 45]}}).model
    rows = pd.DataFrame({"y": [1, 2], "x": [98.6, 999]})
    celsius = {"x": Convert(divide=1.8, add=-32 / 1.8)}
    assert_allclose(load_rows(model, rows, convert=celsius).values["x"], [37])


@pytest.mark.parametrize("name", ["CNSR", "censored", "isCensored"])
def test_an_event_named_like_a_censoring_is_flagged(name):
    model, rows = study("cox", f"Surv(t, {name}) ~ x"), followed().rename(columns={"y": name})
    assert '["1", "0"]' in cautions(model, rows)
    assert sum(name in warning for warning in simulate(model, {"a": rows}).warnings) == 1
    assert not cautions(model.replace(columns={name: {"levels": [1, 0]}}), rows)


@pytest.mark.parametrize("formula", ["y ~ x + z", "y ~ z"])
def test_a_table_that_stands_twice_draws_a_note(formula):
    model, sites = study(formula=formula), hospitals()
    twice = sites | {"s1": pd.concat([sites["s1"]] * 2)}
    assert warned(simulate(model, twice), "50%", "duplicates", "s1")
    assert "duplicates" in cautions(model, twice["s1"])
    assert warned(simulate(model, sites | {"again": sites["s0"]}), "duplicates", "s0 and again")


def test_some_shuffled_copies_and_an_overlap_between_sites_draw_a_note():
    sites = hospitals()
    some = pd.concat([sites["s0"], sites["s0"][:20]]).sample(frac=1, random_state=0)
    assert "About 9% of the rows" in cautions(study(), some)
    sites["s1"] = pd.concat([sites["s1"], sites["s0"][:50]])
    assert warned(simulate(study(), sites), "over all sites", "duplicates")


def test_copies_are_found_in_a_sample_of_a_large_table():
    rows = patients(n=200_000)
    assert "About 20% of the rows" in cautions(study(), pd.concat([rows, rows[:50_000]]))


def test_with_an_id_a_repeat_is_an_error():
    model = study(id="id")
    sites = {name: rows.assign(id=range(200)) for name, rows in hospitals().items()}
    assert simulate(model, stacked(sites), site_column="site").n == 600
    with pytest.raises(DataError, match="row 201 has that of row 1"):
        simulate(model, sites | {"s1": pd.concat([sites["s1"], sites["s1"][:1]])})
    with pytest.raises(DataError, match="'s0' and 'again' repeat the same ids"):
        simulate(model, sites | {"again": sites["s0"]})
    with pytest.raises(DataError, match="empty in 1 row"):
        simulate(model, {"a": sites["s0"].assign(id=[None, *range(199)])})


def test_ids_are_text_and_follow_their_rows(route):
    rows = pd.DataFrame({"site": list("abab"), "id": ["01", "1", "7", "8"], "y": [1, 2, None, 4]})
    model = study("gaussian", "y ~ 1", id="id")
    assert list(load_rows(model.model, route(rows), id_column="id").ids) == ["01", "1", "8"]
    assert list(split_table(model, route(rows), "site", None).rows["b"].ids) == ["1", "8"]


def test_a_patient_may_have_several_intervals_that_do_not_overlap():
    model = study("cox", "Surv(s, t, y) ~ x").model
    rows = pd.DataFrame({"id": 1, "s": [5, 0], "t": [9, 5], "y": [1, 0], "x": [1, 0]})
    assert load_rows(model, rows, id_column="id").n == 2
    with pytest.raises(DataError, match="overlap"):
        load_rows(model, rows.assign(s=[4, 0]), id_column="id")


def test_random_is_an_attribute_only_where_the_table_has_such_a_column():
    model, sites = study(heterogeneity={"Intercept": "random"}), hospitals()
    assert read_tables(model, sites, None).attributes["s0"] == {}
    rows = stacked(sites).assign(random=lambda d: np.where(d.site == "s0", "u", "v"))
    assert split_table(model, rows, "site", None).attributes["s0"] == {"random": "u"}
    assert sum("@" in term for term in simulate(model, rows, site_column="site").params.index) == 2


def test_the_steward_is_told_by_site_check_and_converts_in_the_site_file(tmp_path):
    model = study(formula="y ~ x", columns={"x": {"center": 7}}, id="id")
    rows = patients().assign(x=lambda d: 18 * (d.x + 7), id=range(200))
    group = Consortium(tmp_path).enrol({"a": rows})
    group.enrol({"b": rows}, "[convert]\nx = { divide = 18 }").publish(model, approve=False)

    def said(site):
        done = group.site("check", site)
        return done.out + done.err

    assert "other units" in said("a") and "other units" not in said("b")
    group.export("b", rows.assign(id=[1, *range(1, 200)]))
    assert "repeats an id" in said("b")


@pytest.mark.parametrize(("row", "is_total"), [(0, True), (17, False), (39, True)])
def test_a_small_count_that_equals_the_rest_is_a_total_only_at_an_end(row, is_total):
    rows = counts().assign(y=[1, 0, 2, 0] * 10)
    rows.loc[row, "y"] = rows.y.drop(row).sum()
    if is_total:
        with pytest.raises(DataError, match=f"Row {row + 1} holds the sum"):
            load_rows(RATE.model, rows)
    else:
        assert load_rows(RATE.model, rows).n == 40


def test_a_total_of_two_columns_is_found_amid_the_rows():
    rows = counts().assign(y=[1, 0, 2, 0] * 10, t=3.0)
    rows.loc[17, ["t", "y"]] = rows[["t", "y"]].drop(17).sum()
    with pytest.raises(DataError, match="Row 18 holds the sum"):
        load_rows(RATE.model, rows)
