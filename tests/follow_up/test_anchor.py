"""A follow-up's study file: what it refuses, its digest, and the draft from a result."""

import json

import pytest
from helpers import cli, combined, hospitals, study, write_study

from bfi_flower import DataError, Result, Study, StudyError

ANCHOR = {"Intercept": -0.4, "x": 0.5, "z": -0.4, "g[b]": 0.3, "g[c]": 0.6}
WEIGHTED = {
    "formula": "y ~ z",
    "treatment": {"column": "z", "propensity": "z ~ x + g"},
    "anchor": {"Intercept": 0, "x": 0, "g[b]": 0, "g[c]": 0},
}
GROUPS = {"heterogeneity": {"x": "size"}, "sites": {"a": {"size": "s"}, "b": {"size": "l"}}}


def treatment(**changes):
    return WEIGHTED | {"treatment": WEIGHTED["treatment"] | changes}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"anchor": ANCHOR | {"intercept": 1}}, "Did you mean 'Intercept'"),
        ({"anchor": ANCHOR | {"g": 1}}, r'each of "g\[b\]", "g\[c\]"'),
        ({"anchor": ANCHOR | {"x@a": 1}}, "no term"),
        ({"anchor": {"Intercept": 1, "x": 1}}, r"lacks z, g\[b\]"),
        ({"anchor": ANCHOR | {"x": float("nan")}}, "finite"),
        ({"family": "gaussian"}, "a rough value will do"),
        ({"heterogeneity": {"Intercept": "site"}}, "each site fits its own"),
        ({"heterogeneity": {"Intercept": "random"}}, 'Write "site"'),
        ({"descriptives": True}, "belongs in the first study"),
        (GROUPS | {"formula": "y ~ 0 + x", "anchor": {"x@s": 1}}, "lacks 'x@l'"),
        ({"anchor": {}, "apparent": True}, "apparent is for"),
        (WEIGHTED | {"formula": "y ~ z + x"}, 'the formula is "y ~ z"'),
        (WEIGHTED | {"anchor": {}}, "bfi-flower follow-up"),
        (WEIGHTED | {"anchor": {"Intercept": 0}}, "lacks x"),
        (WEIGHTED | {"family": "weibull", "formula": "Surv(t, y) ~ z"}, 'family = "cox"'),
        (treatment(propensity="x ~ g"), 'must begin with "z ~"'),
        (treatment(propensity="z ~ y"), "holds the outcome"),
        (treatment(probability=0.5), "give either"),
        (treatment(propensity=None, probability=0.5), r"needs no \[anchor\]"),
        (treatment(trim=0.49), "0.1"),
    ],
)
def test_a_fault_is_named_when_the_study_loads(settings, message):
    with pytest.raises(StudyError, match=message):
        study(**{"anchor": ANCHOR} | settings)


def test_the_digest_holds_all_that_shapes_a_sites_sums():
    swapped = GROUPS | {"sites": {"a": {"size": "l"}, "b": {"size": "s"}}}
    slopes = {term: x for term, x in ANCHOR.items() if term != "Intercept"}
    own = {"anchor": slopes, "heterogeneity": {"Intercept": "site"}}
    studies = [
        study(),
        study(anchor=ANCHOR),
        study(anchor=ANCHOR | {"x": 0.51}),
        study(anchor=ANCHOR, **GROUPS),
        study(anchor=ANCHOR, **swapped),
        study(**own),
        study(**own, prior={"combined_precision": 5}),
        study(**WEIGHTED),
        study(**treatment(trim=0.01)),
    ]
    assert len({each.digest for each in studies}) == len(studies)
    assert study(anchor=ANCHOR, apparent=True).digest == studies[1].digest


@pytest.fixture
def draft(tmp_path):
    def run(result, settings, *options):
        result.save(tmp_path / "result.json")
        if isinstance(settings, str):
            (tmp_path / "study.toml").write_text(settings)
        else:
            write_study(tmp_path / "study.toml", settings)
        files = ["--study", tmp_path / "study.toml", "--out", tmp_path / "next.toml"]
        return cli("follow-up", tmp_path / "result.json", *files, *options)

    return run


def test_the_command_drafts_a_study_and_overwrites_none(draft, tmp_path):
    first = study("cox", descriptives=True)
    result = combined(first, hospitals("cox"))
    assert draft(result, first, "--times", "0.5,1").status == 0
    drafted = Study.load(tmp_path / "next.toml")
    assert drafted.anchor == result.params.to_dict()
    assert (drafted.apparent, drafted.describe.times) == (True, (0.5, 1))
    assert "not overwritten" in draft(result, first).err
    rescaled = first.replace(columns=first.settings()["columns"] | {"x": {"scale": 2}})
    assert "not of this study's model" in draft(result, rescaled).err
    assert not result.follow_up(first.replace(sites={"elsewhere": {}})).apparent


def test_the_command_takes_a_result_as_the_propensity_model(draft, tmp_path):
    result = combined(study(formula="z ~ x", columns={}), hospitals())
    text = 'name = "t"\nfamily = "binomial"\nformula = "y ~ z"\n[treatment]\ncolumn = "z"\n'
    assert "propensity model" in draft(result, text + 'propensity = "z ~ I(x^2)"').err
    assert draft(result, text + 'propensity = "z ~ x"').status == 0
    assert Study.load(tmp_path / "next.toml").anchor == result.params.to_dict()


@pytest.mark.parametrize(
    ("family", "settings", "shown"),
    [
        ("binomial", {}, ["AUC", "Calibration, by group", "across sites", "apparent figures"]),
        ("cox", {}, ["Concordance", "Tests of proportional hazards", "Baseline hazard"]),
        ("binomial", WEIGHTED, ["Risk difference", "Effective sample size", "Covariate balance"]),
    ],
)
def test_a_saved_result_reports_all_of_it(family, settings, shown, tmp_path):
    sites, model = hospitals(family), study(family, **settings)
    if not settings:
        model = combined(model, sites).follow_up(times=[0.5, 1] if family == "cox" else None)
    result = combined(model, sites)
    result.save(tmp_path / "result.json")
    loaded = Result.load(tmp_path / "result.json")
    assert loaded.summary() == result.summary()
    loaded.to_html(tmp_path / "report.html", sites=False)
    page = (tmp_path / "report.html").read_text()
    assert all(words in page and words in loaded.summary() for words in shown)
    assert page.count("<svg") == {"binomial": 3 if settings else 2, "cox": 1}[family]
    assert "Performance by site" not in page and "closed forms" not in page

    document = json.loads(result.to_json())
    single = {name: x for name, x in result.validation().items() if isinstance(x, float)}
    assert single and single.items() <= document["validation"].items()
    document["validation"]["performance"] = {"auc": {"estimate": "high"}}
    (tmp_path / "result.json").write_text(json.dumps(document))
    with pytest.raises(DataError, match="damaged"):
        Result.load(tmp_path / "result.json")


def test_a_first_study_says_how_to_get_a_validation():
    result = combined(study(), hospitals())
    with pytest.raises(StudyError, match="bfi-flower follow-up"):
        result.validation()
    with pytest.raises(StudyError, match=r"no \[treatment\]"):
        result.treatment_effect()


@pytest.mark.parametrize("varying", [{}, {"Intercept": "site", "sigma2": "site"}])
def test_a_result_with_rs_variance_gets_a_follow_up_on_the_log_scale(varying):
    prior = {"variance": "r-bfi", "precision": {"sigma2": 0.001}}
    sites = hospitals("gaussian")
    first = combined(study("gaussian", prior=prior, heterogeneity=varying), sites)
    result = combined(first.follow_up(), sites)
    assert result.validation()["distance"] < 0.5
    if not varying:
        assert result.params["log_sigma2"] == pytest.approx(first.params["sigma2"] - 1, abs=0.05)


def test_a_random_intercept_is_followed_up_as_the_refusal_says(draft, tmp_path):
    sites, random = hospitals(count=6, n=80, shift=0.2), {"Intercept": "random"}
    result = combined(study(heterogeneity=random), sites)
    assert 'Write "site"' in draft(result, study(heterogeneity=random)).err
    for varying in ({"Intercept": "site"}, {}):
        follow_up = result.follow_up(study(heterogeneity=varying))
        assert ("Intercept" in follow_up.anchor) == (not varying)
        assert combined(follow_up, sites).validation()["distance"] < 1
