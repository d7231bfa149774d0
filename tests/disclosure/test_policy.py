import numpy as np
import pytest
from helpers import hospitals, patients, study

from bfi_flower import simulate


def only(rows, where, count):
    return rows.drop(rows.index[where][count:])


def refusal(model, rows, policy="default"):
    sites = hospitals(model.family, 2, 600) | {"odd": rows}
    return simulate(model, sites, policy=policy).left_out.get("odd", "")


@pytest.mark.parametrize("where", ["y == 1", "y == 0", "z == 1", "z == 0", "g == 'a'", "g == 'c'"])
@pytest.mark.parametrize(("count", "refused"), [(0, False), (1, True), (2, True), (3, False)])
def test_min_cell(where, count, refused):
    rows = patients()
    assert ("min_cell" in refusal(study(), only(rows, rows.eval(where), count))) == refused


def test_rows_and_parameters():
    rows = patients("gaussian", 12)
    assert refusal(study("gaussian", "y ~ x"), rows[:10]) == ""
    assert "min_rows" in refusal(study("gaussian", "y ~ x"), rows[:9])
    assert "max_parameters_per_row" in refusal(study("gaussian", "y ~ x + I(x^2)"), rows)
    assert "min_rows" in refusal(study("gaussian", "y ~ x"), rows, {"min_rows": 13})


def test_pairs_count_under_strict_and_wherever_the_formula_crosses_them():
    rows = patients(n=400)
    rows = only(rows, rows.eval("g == 'a' and z == 0"), 1)
    assert refusal(study(), rows) == ""
    assert "min_cell" in refusal(study(), rows, "strict")
    assert "min_cell" in refusal(study(formula="y ~ g * z"), rows)


def test_a_spline_cannot_single_out_a_patient():
    rows = patients()
    rows["x"] = np.append(np.linspace(-2, 0, 199), 3)
    assert "min_cell" in refusal(study(formula="y ~ rcs(x, 0.1, 0.5, 1)"), rows)


def test_events_count_in_each_piece():
    rows = patients("piecewise")
    rows = only(rows, rows.eval("y == 1 and t > 1"), 2)
    assert "min_cell" in refusal(study("piecewise"), rows)
    assert refusal(study("exponential"), rows) == ""
