"""What an author takes from a report: labels, tests, Methods, and each part as a file."""

import csv
import re
from pathlib import Path
from xml.etree import ElementTree

import pytest
from helpers import cli, combined, hospitals, study
from pages import Page, page

from bfi_flower import StudyError, simulate
from bfi_flower.report.csv_file import grid_csv
from bfi_flower.report.section import Grid, Row

LABELS = ["=cmd|'/c calc'!A1", "<script>$\\x$", "High\x1b[2J"]
COLUMNS = {
    "g": {"levels": list("abc"), "labels": LABELS, "label": "Grade"},
    "z": {"levels": [0, 1], "labels": ["Placebo", "Drug"], "label": "Arm"},
    "x": {"label": "../Age"},
}
MODELS = {
    "crude": {"formula": "y ~ z"},
    "graded": {"formula": "y ~ z + g"},
    "crossed": {"formula": "y ~ z * g + x + I(x^2)"},
    "cox": {"family": "cox", "formula": "Surv(t, y) ~ z"},
}


@pytest.fixture(scope="module")
def result():
    describe = {"by": "z", "columns": ["g"], "subgroups": ["g"]}
    model = study(
        formula="y ~ z + g + x + I(x^2)", columns=COLUMNS, models=MODELS, describe=describe
    )
    return simulate(model, hospitals("cox", 3, 300))


@pytest.fixture(scope="module")
def folder(result, tmp_path_factory):
    root = tmp_path_factory.mktemp("paper")
    result.save(root / "r.json")
    result.to_html(root / "r.html", sites=False)
    assert cli("report", root / "r.json", "--out", root / "parts", "--no-sites").status == 0
    return root


@pytest.fixture(scope="module")
def shown(folder):
    return Page((folder / "r.html").read_text(encoding="utf-8"))


def cells(path):
    return list(csv.reader(path.read_text(encoding="utf-8-sig").splitlines()))


def drawn(path):
    return [text.text for text in ElementTree.parse(path).iterfind(".//{*}text")]


def test_labels_are_shown_and_stay_text(result, shown, folder):
    for text in (shown.text, result.summary(), Page(result._repr_html_()).text):
        assert "Arm: Drug vs Placebo" in text and f"{LABELS[1]} vs {LABELS[0]}" in text
        assert "\x1b" not in text
    assert "script" not in shown.tags and LABELS[1] in drawn(folder / "parts/subgroups.svg")
    assert f"'{LABELS[0]}" in [row[0] for row in cells(folder / "parts/subgroups.csv")]
    assert not any(b"\x1b" in path.read_bytes() for path in (folder / "parts").iterdir())
    assert sorted(path.name for path in folder.iterdir()) == ["parts", "r.html", "r.json"]


def test_labels_change_no_digest_and_follow_their_levels():
    def model(**labels):
        columns = {"g": {"levels": list("abc"), **labels}, **({"band": labels} if labels else {})}
        derive, trustee = {"band": {"from": "x", "cuts": [0, 1]}}, {"mode": "trustee"}
        keys = {"columns": columns, "derive": derive, "include": {"g": ["a", "c"]}}
        return study(formula="y ~ g + band", privacy=trustee, **keys)

    labelled = model(labels=["Low", "Mid", "High"])
    assert labelled.digest == model().digest
    text = combined(labelled.replace(privacy={}), hospitals()).summary()
    assert all(x in text for x in ("g: High vs Low", "band: Mid vs Low", "g is Low or High"))


@pytest.mark.parametrize(
    ("column", "words"),
    [
        ({"labels": ["A", "B"]}, "labels but no levels"),
        ({"levels": list("abc"), "labels": ["A", "B"]}, "one label for each"),
        ({"levels": list("abc"), "labels": ["A", "B", "b"]}, "stands twice"),
    ],
)
def test_faulty_labels_are_refused(column, words):
    with pytest.raises(StudyError, match=words):
        study(columns={"g": column})


def test_a_standard_error_is_headed_se_and_a_standard_deviation_is_not():
    result = simulate(study(descriptives=True), hospitals(), compare=True)
    for text in (result.summary(), Page(result._repr_html_()).text, page(result, sites=False).text):
        assert "SE" in text and not re.search(r"\bsd\b", text)
    assert re.search(r"mean +SD\n", result.summary()) and "sd" in result.table()


def test_a_model_meets_the_nearest_smaller_one(result, shown):
    rows = {name: rest for name, *rest in shown.tables["Nested models"][1:]}
    assert list(rows) == ["main against graded", "graded against crude", "crossed against main"]
    test = result.models["crossed"].wald_test("z:g")
    p = f"{test.pvalue:.3f}"
    assert rows["crossed against main"] == [f"{test.statistic:.1f}", "2", p, "Arm * Grade"]
    assert f"p = {p}" in shown.row("The models", "Arm * Grade (interaction)")


def test_a_forest_plot_holds_one_kind_of_ratio(folder):
    plots = {x.stem: drawn(x) for x in (folder / "parts").glob("forest-plot*.svg")}
    assert plots.keys() == {"forest-plot_odds-ratio", "forest-plot_hazard-ratio"}
    assert (
        "cox" in plots["forest-plot_hazard-ratio"] and "cox" not in plots["forest-plot_odds-ratio"]
    )


def test_the_methods_are_one_paragraph_in_which_no_sentence_repeats(shown, folder):
    (paragraph,) = (folder / "parts/methods.txt").read_text(encoding="utf-8").splitlines()
    said = paragraph.split(". ")
    assert len(set(said)) == len(said) > 10 and paragraph in shown.text
    assert all(f'"{name}"' in paragraph for name in MODELS) and "~" not in paragraph
    assert "Subgroups by Grade" in paragraph


def test_each_table_and_figure_of_the_page_is_a_file(shown, folder):
    parts = folder / "parts"
    assert cells(parts / "nested-models.csv") == shown.tables["Nested models"]
    assert len(list(parts.glob("*.svg"))) == shown.tags.count("svg")
    assert len(list(parts.glob("*.csv"))) >= shown.tags.count("table")
    captions = (parts / "captions.txt").read_text(encoding="utf-8")
    assert all(path.name in captions for path in parts.iterdir() if path.suffix != ".txt")


def test_one_part_is_saved_by_its_name(folder):
    def save(part, out):
        return cli("report", folder / "r.json", "--part", part, "--out", out, "--no-sites")

    assert save("subgroups", "figure 2.pdf").status == 0
    assert Path("figure 2.pdf").read_bytes().startswith(b"%PDF")
    assert "Did you mean 'subgroups'" in save("subgroup", "a.svg").err
    assert "is saved as .csv" in save("nested-models", "a.svg").err and not Path("a.svg").exists()


def test_export_refuses_what_it_cannot_write(result):
    with pytest.raises(StudyError, match="svg or pdf"):
        result.export("parts", figures="png")
    with pytest.raises(StudyError, match="Name the part"):
        result.export("figure.svg")


def test_a_file_of_the_users_own_is_not_written_over_but_an_earlier_export_is():
    result, own = combined(study(), hospitals()), Path("coefficients.csv")
    own.write_text("mine")
    with pytest.raises(StudyError, match="another folder"):
        result.export(".", sites=False)
    assert own.read_text() == "mine"
    assert result.export("paper", sites=False) == result.export("paper", sites=False)


@pytest.mark.without_commitments
def test_advice_that_each_model_gets_is_on_the_page_once():
    describe, trustee = {"by": "z", "subgroups": ["g"]}, {"mode": "trustee"}
    keys = {"columns": COLUMNS, "describe": describe, "models": {"crude": MODELS["crude"]}}
    result = simulate(
        study(method="refined", privacy=trustee, **keys), hospitals(count=6, shift=0.4)
    )
    assert sum("clearly differ" in text for text in result.warnings) == 2
    text = page(result).text
    assert text.count("clearly differ") == 1 and "Likewise in 'crude'." in text


def test_a_spreadsheet_takes_no_cell_for_a_formula():
    row = ["-1+cmd", "-0.25", "-0.2 (-0.3 to 1.0e-05)", "@x", "a;=1", "\uff1d1"]
    written = next(csv.reader(grid_csv(Grid(row, [Row([])])).lstrip("\ufeff").splitlines()))
    assert written == [
        "'-1+cmd",
        "-0.25",
        "\u22120.2 (\u22120.3 to 1.0e-05)",
        "'@x",
        "a;'=1",
        "'\uff1d1",
    ]
