import numpy as np
import patsy
import pytest
from helpers import cli, patients, study
from numpy.testing import assert_allclose

from bfi_flower import StudyError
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
