import numpy as np
import pytest
from helpers import hospitals, study
from numpy.testing import assert_array_equal

from bfi_flower import Study, StudyError, simulate
from bfi_flower.crypto.keys import SiteKey

MASKED = {"privacy": {"mode": "masked"}}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"methd": "bfi"}, "Did you mean 'method'"),
        ({"precision": 1}, r"belongs under \[prior\]"),
        ({"family": "binomal"}, "Did you mean 'binomial'"),
        ({"columns": {"x": {"centre": 1}}}, "Did you mean 'center'"),
        ({"formula": "y ~ weight", "columns": {"wieght": {"center": 1}}}, "Did you mean 'weight'"),
        ({"columns": {"x": {"scale": 0}}}, "greater than 0"),
        ({"columns": {"y": {"levels": list("abc")}}}, "3 levels"),
        ({"heterogeneity": {"intercept": "site"}}, "Did you mean 'Intercept'"),
        ({"prior": {"precision": 0}}, "above zero"),
        ({"prior": {"precision": {"w": 1}}}, "no term"),
        ({"prior": {"precision": -np.eye(5)}}, "positive definite"),
        (
            {"prior": {"precision": np.eye(5) + 0.1}, "heterogeneity": {"x": "site"}},
            "ties together",
        ),
        ({"prior": {"variance": "r-bfi"}}, "gaussian family only"),
        ({"formula": "y ~ y"}, "twice"),
        ({"formula": "Surv(t, y) ~ x"}, "outcome ~"),
        ({"family": "piecewise", "survival": {}}, "cuts ="),
        ({"family": "cox", "method": "refined"}, "does not cover"),
        ({"method": "refined", **MASKED}, "masked mode hides"),
        (
            {"family": "gaussian", "method": "refined", "heterogeneity": {"x": "site"}, **MASKED},
            "per-site",
        ),
        ({"sites": {"a": {"key": "k"}, "b": {"key": "l"}}, **MASKED}, "at least 3"),
        ({"sites": {"a": {"key": SiteKey.generate().line()}}}, "private key"),
        ({"sites": {"a" * 201: {}}}, "cannot name a site"),
        ({"sites": {str(k): {} for k in range(100_001)}}, "at most 100000"),
    ],
)
def test_a_faulty_study_is_refused_with_the_fix(settings, message):
    with pytest.raises(StudyError, match=message):
        study(**settings)


def test_priors_by_term_and_by_site():
    prior = {"precision": {"g": 2, "g[c]": 3, "default": 1}, "site_precision": {"s1": {"x": 9}}}
    model = study(prior=prior)
    assert_array_equal(np.diag(model.site_prior("s0")), [1, 1, 1, 2, 3])
    assert_array_equal(np.diag(model.site_prior("s1")), [1, 9, 1, 2, 3])
    with pytest.raises(StudyError, match="Did you mean 's1'"):
        simulate(study(prior={"site_precision": {"S1": 1}}), hospitals())


@pytest.mark.parametrize(
    "change",
    [
        {"name": "other"},
        {"family": "poisson"},
        {"formula": "y ~ x + g"},
        {"columns": {"g": {"levels": list("bac")}}},
        {"prior": {"precision": 1}},
        {"prior": {"site_precision": {"a": 1}}},
        {"descriptives": True},
        {"method": "refined"},
        {"coordinator": {"key": "k"}},
        MASKED,
    ],
)
def test_the_digest_covers_what_a_site_computes(change):
    assert study().replace(**change).digest != study().digest


@pytest.mark.parametrize(
    "change",
    [
        {"sites": {"late": {}}},
        {"heterogeneity": {"x": "site"}},
        {"prior": {"combined_precision": 1}},
    ],
)
def test_the_coordinators_choices_change_only_a_masked_digest(change):
    assert study(**change).digest == study().digest
    assert study(**change, **MASKED).digest != study(**MASKED).digest


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_files_from_windows_editors_load(encoding, tmp_path):
    text = 'name = "Zürich"\r\nfamily = "binomial"\r\nformula = "y ~ x"\r\n'
    (tmp_path / "s.toml").write_bytes(text.encode(encoding))
    assert Study.load("s.toml") == Study(name="Zürich", family="binomial", formula="y ~ x")
