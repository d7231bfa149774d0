import csv
from pathlib import Path

import pytest
from helpers import SURVIVAL, combined, hospitals, patients, study
from numpy.testing import assert_allclose
from pages import Page, page

from bfi_flower import combine_arrays, simulate
from bfi_flower.coordinator.payload_files import save_payload

HOSTILE = ["<script>alert(1)</script>", "../../x", "\x1b[2J[red]$\\frac$"]


def test_the_report_is_complete_and_self_contained():
    sites = hospitals() | {"tiny": patients(n=5)}
    result = simulate(study(heterogeneity={"Intercept": "site"}), sites, compare=True)
    full, public = page(result), page(result, sites=False)
    for phrase in (
        f"{result.params['x']:.4f}",
        "odds ratio",
        "Cochran",
        "tiny: refused",
        "Intercept by site",
        "simulated",
    ):
        assert phrase in full.text and phrase in public.text
    for phrase in ("Each site against", "Intercept@s1", "largest site", "n = 200"):
        assert phrase in full.text and phrase not in public.text
    assert all(link.startswith(("#", "data:")) for link in full.links)


def test_the_methods_are_true_to_the_run():
    masked = page(
        simulate(
            study("gaussian", method="refined", privacy={"mode": "masked"}), hospitals("gaussian")
        )
    ).text
    assert (
        "computed exactly" in masked
        and "no checks by site" in masked
        and "Each site against" not in masked
    )
    assert "without encryption" in page(combined(study(), hospitals())).text
    assert "a parametric model" in page(combine_arrays([[1.0]], [[[4.0]]], [0.1])).text


@pytest.mark.parametrize("family", SURVIVAL)
def test_survival_results_get_their_curves(family):
    result = combined(study(family), hospitals(family))
    text = page(result).text
    assert ("g = c" in text) == (family != "cox")
    assert "hazard ratio" in text and "hazard ratio" in result.summary()


def test_names_stay_text():
    sites = {
        name: rows.rename(columns={"x": "=1+1", "z": "<b>$"})
        for name, rows in zip(HOSTILE, hospitals().values(), strict=True)
    }
    model = study(
        formula="y ~ `=1+1` + `<b>$`", name="<img src=x>", heterogeneity={"Intercept": "site"}
    )
    result = simulate(model, sites)
    for shown in (page(result), Page(result._repr_html_())):
        assert not {"script", "img"} & set(shown.tags)
        assert HOSTILE[0] in shown.text and "<b>$" in shown.text
    assert "\x1b" not in result.summary() and "[red]" in result.summary()
    result.to_csv("r.csv")
    assert list(csv.reader(Path("r.csv").read_text().splitlines()))[1][:2] == [
        "'=1+1",
        str(result.params["=1+1"]),
    ]
    for name in [*HOSTILE, "A", "a"]:
        save_payload(Path("in"), name, b"x")
    assert len({path.name.lower() for path in Path("in").iterdir()}) == 5


def test_plot_draws_the_ratios():
    result = combined(study(), hospitals())
    ax = result.plot()
    assert [label.get_text() for label in ax.get_yticklabels()] == ["x", "z", "g[b]", "g[c]"]
    assert_allclose(ax.lines[0].get_xdata(), result.ratios().ratio)
