import re

import numpy as np
import patsy
import pytest
from helpers import cli, hospitals, patients, study, warned
from numpy.testing import assert_allclose

from bfi_flower import StudyError, simulate
from bfi_flower.tables.rows import load_rows


def matrix(formula, rows, **settings):
    model = study("gaussian", formula, **settings).model
    return model.design.matrix(load_rows(model, rows).values, len(rows))


@pytest.mark.parametrize(
    ("right", "terms"),
    [
        ("x:g + x + g", "Intercept x g[b] g[c] x:g[b] x:g[c]"),
        ("0 + g + x", "g[a] g[b] g[c] x"),
        ("x * z - z - 1", "x x:z"),
        ("1", "Intercept"),
        ("x:g", "Intercept x:g[a] x:g[b] x:g[c]"),
        ("(x + z):w + w:x", "Intercept x:w z:w"),
        ("`a.b` + log(x) + sqrt(x) + I(x^2)", "Intercept a.b log(x) sqrt(x) I(x^2)"),
        ("rcs(x, c(-1, 0, 1.5))", "Intercept rcs(x)[1] rcs(x)[2]"),
    ],
)
def test_terms(right, terms):
    assert study(formula=f"y ~ {right}").terms == tuple(terms.split())


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        *((same, same) for same in ["x * g", "0 + g + h", "g + g:h", "g * h * x", "x:g + z"]),
        ("rcs(x, -1, 0, 0.5, 1)", "0 + cr(x, knots=[0, 0.5], lower_bound=-1, upper_bound=1)"),
    ],
)
def test_the_columns_span_what_patsy_spans(ours, theirs):
    rows = patients("gaussian").assign(h=["u", "v"] * 100)
    X = matrix(
        f"y ~ {ours}", rows, columns={"g": {"levels": list("abc")}, "h": {"levels": list("uv")}}
    )
    Z = np.asarray(patsy.dmatrix(theirs, rows))
    assert X.shape == Z.shape
    assert_allclose(X @ np.linalg.pinv(X), Z @ np.linalg.pinv(Z), atol=1e-9)


def test_logs_and_knots_are_in_recorded_units():
    rows = patients("gaussian").assign(x=np.linspace(20, 90, 200))
    X = matrix(
        "y ~ 0 + log(x) + I(x^2) + rcs(x, 40, 50, 60)",
        rows,
        columns={"x": {"center": 50, "scale": 10}},
    )
    assert_allclose(X[:, :2], np.column_stack([np.log(rows.x), (rows.x - 50) ** 2 / 100]))
    assert np.array_equal(X[:, 3] > 0, rows.x > 40)


@pytest.mark.parametrize(
    ("right", "named"),
    [
        ("__import__('pathlib').Path('ran').touch()", "__import__"),
        ("x + open('ran', 'w')", "open"),
        ("x.real", "attribute"),
        ("I(x > 90)", "comparison"),
        ("x == 1", "comparison"),
        ("scale(x)", "scale() is not allowed"),
        ("rcs(x, 4)", "knots"),
        ("x +", "the end"),
        ("(" * 500 + "x", "nested"),
        ("*".join(f"x{k}" for k in range(40)), "500 terms"),
    ],
)
def test_anything_else_exits_2_and_nothing_of_it_runs(right, named, tmp_path):
    (tmp_path / "s.toml").write_text(f'name = "a"\nfamily = "gaussian"\nformula = "y ~ {right}"')
    patients().to_csv("a.csv")
    done = cli("simulate", "s.toml", "a.csv")
    assert (done.status, named in done.err) == (2, True)
    assert not (tmp_path / "ran").exists()


def test_the_error_points_at_the_token():
    with pytest.raises(StudyError) as caught:
        study(formula="y ~ x + exp(z)")
    assert str(caught.value).splitlines()[1:] == ["  y ~ x + exp(z)", "          ^"]


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("y ~ x + I(x**2)", "y ~ x + I(x^2)"),
        ("y ~ x + I(x*x)", "y ~ x + I(x^2)"),
        ("np.log(y) ~ numpy.sqrt(x) + offset(np.log(z))", "log(y) ~ sqrt(x) + offset(log(z))"),
        ("y ~ rms::rcs(x, 1, 2, 3) + np", "y ~ rcs(x, 1, 2, 3) + `np`"),
    ],
)
def test_another_spelling_with_a_plain_meaning_is_the_same_study(theirs, ours):
    assert study("gaussian", theirs).digest == study("gaussian", ours).digest


@pytest.mark.parametrize(
    ("formula", "hint"),
    [
        ("Surv(t, y) ~ x + strata(site)", "baseline hazard for each site already"),
        ("Surv(t, y) ~ x + cluster(site)", 'errors = "cluster"'),
        ("Surv(t, y == 2) ~ x", "the event second"),
        ("Surv(t, 1 - cnsr) ~ x", "the event second"),
        ("Surv(exit - entry, y) ~ x", "follow-up"),
        ("y ~ x + (1|site)", 'Intercept = "random"'),
        ("y ~ x + (1 + x || site)", "[heterogeneity]"),
        ("cbind(a, b) ~ x", "a row for each patient"),
        ("a / n ~ x", "a row for each patient"),
        ("y ~ x + x^2", "For a square write I(x^2)"),
        ("y ~ x + x**2", "For a square write I(x^2)"),
        ("y ~ I(x / 10)", "center and scale"),
        ("y ~ as.factor(g)", "levels under [columns]"),
        ("y ~ np.log10(x)", "natural logarithm"),
    ],
)
def test_another_packages_term_is_answered_with_what_does_that_here(formula, hint):
    with pytest.raises(StudyError, match=re.escape(hint)):
        study("cox" if "Surv" in formula else "binomial", formula)


@pytest.mark.parametrize(
    ("right", "lost"),
    [("x + x*x", True), ("x + x:x", True), ("(x + z)*(x + z)", False), ("x*x + I(x^2)", False)],
)
def test_a_column_times_itself_points_to_the_square(right, lost):
    """It stays a warning, since stored studies and results with such a formula must open."""
    assert warned(simulate(study(formula=f"y ~ {right}"), hospitals()), "I(x^2)", "itself") == lost
