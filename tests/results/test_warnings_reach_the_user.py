"""A warning or a table is not lost on the way to a pooled table, a report or a follow-up."""

from pathlib import Path

import pytest
from helpers import cli, combined, hospitals, study, write_study

from bfi_flower import StudyError, pool_imputations, simulate
from bfi_flower.report.methods import methods
from bfi_flower.result import record_of

EFFECT = {
    "name": "effect",
    "family": "binomial",
    "formula": "y ~ z",
    "treatment": {"column": "z", "propensity": "z ~ x"},
    "columns": {"z": {"levels": ["0", "1"]}},
}


def test_pooling_passes_each_kind_of_warning_on_once():
    results = [combined(study(), hospitals(count=12, n=30, seed=k)) for k in range(3)]
    with pytest.warns(UserWarning) as issued:
        table = pool_imputations(results)
    assert [str(each.message) for each in issued] == table.attrs["warnings"]
    (bias,) = (text for text in table.attrs["warnings"] if "bias index" in text)
    assert bias.startswith("In 3 of 3 imputations")


def test_the_methods_hold_the_warning_on_accuracy():
    doubtful = methods(record_of(combined(study(), hospitals(count=12, n=30))))
    assert "half a standard error or far more from the pooled fit" in doubtful
    assert "warned" not in methods(record_of(combined(study(), hospitals(n=2000))))


def test_the_methods_say_where_a_linear_fit_is_exact_and_what_noise_it_has():
    def said(privacy, **settings):
        model = study("gaussian", "y ~ x", method="refined", privacy=privacy, **settings)
        result = simulate(model, hospitals("gaussian"))
        return " ".join([methods(record_of(result)), *result.warnings])

    assert "computed exactly" in said({"mode": "trustee"})
    by_site = said({"mode": "trustee"}, heterogeneity={"log_sigma2": "site"})
    assert "is not exact" in by_site and "approximates" in by_site and "exactly" not in by_site
    noisy = said({"mode": "trustee", "noise": 2})
    assert "about 2 patients" in noisy and "exactly" not in noisy


def test_a_treatment_study_keeps_its_table_one():
    sites = hospitals()
    first = combined(study(formula="z ~ x", columns=EFFECT["columns"]), sites)
    ready = first.follow_up(EFFECT | {"describe": {"by": "z", "columns": ["x"]}})
    assert "x" in simulate(ready, sites).table_one().index


def test_a_follow_up_says_that_it_leaves_the_tables_out():
    model = study(describe={"columns": ["x"]})
    simulate(model, hospitals()).save("first.json")
    path = write_study(Path("study.toml"), model)
    done = cli("follow-up", "first.json", "--study", path, "--out", "next.toml")
    assert "leaves out the tables of [describe]" in done.out + done.err


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"columns": {"x": {"center": 1}}}, "x has neither .* and center = 1 and scale = 1 here"),
        ({"family": "poisson"}, "family is binomial in the first study, and poisson here"),
        ({"formula": "y ~ x + z"}, "terms Intercept, x, and this one Intercept, x, z"),
        ({"formula": "z ~ x"}, "outcome y, and this one z"),
    ],
)
def test_a_mismatch_is_named(change, words):
    model = study(formula="y ~ x")
    with pytest.raises(StudyError, match=words):
        combined(model, hospitals()).follow_up(model.replace(**change))
