"""Random site effects, against statsmodels' REML and an integral on a fine grid."""

import json

import numpy as np
import pytest
import statsmodels.formula.api as smf
from error_helpers import errors_of, stacked
from helpers import FLAT, hospitals, patients, study
from pydantic import TypeAdapter
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax

from bfi_flower import StudyError
from bfi_flower.inference.uncertainty import Uncertainty

RANDOM = {"Intercept": "random"}


def test_the_linear_model_is_reml():
    sites = hospitals("gaussian", 10, 25, shift=0.2)
    posterior, found, _ = errors_of(
        study("gaussian", "y ~ x", columns={}, heterogeneity=RANDOM, prior=FLAT), sites
    )
    theirs = smf.mixedlm("y ~ x", stacked(sites), groups="site").fit(method="bfgs", gtol=1e-8)
    assert posterior.theta == pytest.approx([*theirs.fe_params, np.log(theirs.scale)], abs=1e-4)
    assert found.random.sd**2 == pytest.approx(theirs.cov_re.iloc[0, 0], rel=1e-3)
    effects = [theirs.random_effects[site].iloc[0] for site in sites]
    assert found.random.site_effects(posterior)[0][:, 0] == pytest.approx(effects, abs=1e-4)
    assert 8 < found.df[0] < 10


def test_a_logistic_fit_maximises_the_integrated_likelihood():
    sites = hospitals(count=10, n=30, shift=0.3)
    random = study("binomial", "y ~ x", columns={}, heterogeneity=RANDOM, prior=FLAT)
    posterior, found, _ = errors_of(random, sites, exact=True)
    x, y = (np.array([t[name] for t in sites.values()])[..., None] for name in "xy")
    z = np.linspace(-6, 6, 121)

    def deviance(theta, sd):
        eta = theta[0] + theta[1] * x + sd * z
        each = (y * eta - np.logaddexp(0, eta)).sum(axis=1)
        return -2 * logsumexp(each, b=softmax(-(z**2) / 2), axis=1).sum()

    best, effects = minimize(lambda p: deviance(p[:2], p[2]), [0, 0, 1]), found.random
    assert [*posterior.theta, *effects.sd] == pytest.approx(best.x, abs=0.003)
    drops = [
        minimize(deviance, best.x[:2], (sd,)).fun - best.fun
        for sd in (effects.lower[0], effects.upper[0], 0)
    ]
    assert drops == pytest.approx([3.841, 3.841, effects.statistic[0]], abs=0.03)


@pytest.mark.parametrize(
    ("family", "term"), [("poisson", "x"), ("weibull", "log_rate"), ("cox", "x")]
)
def test_large_sites_parabolas_agree_with_their_likelihoods(family, term):
    sites = hospitals(family, 4, 800, shift=0.2 * (term != "x"))
    sites = {name: t.assign(x=t.x * (1 + k / 2)) for k, (name, t) in enumerate(sites.items())}
    random = study(family, heterogeneity={term: "random"})
    rough, exact = (errors_of(random, sites, exact)[1].random for exact in (False, True))
    assert rough.sd == pytest.approx(exact.sd, rel=0.1)
    assert exact.lower > 0


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_three_equal_sites_have_an_sd_of_zero(family):
    sites = dict.fromkeys("abc", patients(family))
    posterior, found, warnings = errors_of(study(family, heterogeneity=RANDOM), sites)
    effects = found.random
    assert (effects.sd, effects.lower, effects.p) == (0, 0, 1)
    assert 0 < effects.upper < 2
    assert np.isfinite(effects.prediction_interval(posterior)).all()
    assert "poorly known" in warnings[0]


def test_a_site_of_one_patient_is_shrunk_most_and_two_sites_are_refused():
    sites, random = hospitals(count=4, shift=0.5), study(heterogeneity=RANDOM)
    posterior, found, _ = errors_of(random, sites | {"tiny": patients(n=1)}, exact=True)
    assert found.random.site_effects(posterior)[1].argmax() == 4
    with pytest.raises(StudyError, match="needs 3 sites"):
        errors_of(random, hospitals(count=2))


def test_a_known_site_is_predicted_better_than_a_new_one_and_all_is_stored():
    random = study("gaussian", heterogeneity=RANDOM | {"x": "random"})
    posterior, found, _ = errors_of(random, hospitals("gaussian", 5, 50, shift=0.5))
    adapter = TypeAdapter(Uncertainty)
    axes = {"sites": 5, "terms": 6, "parameters": 6, "random terms": 2}
    stored = json.loads(adapter.dump_json(found))
    again = adapter.validate_python(stored, context=axes)
    assert json.loads(adapter.dump_json(again)) == stored

    X = np.eye(6)[:1]
    known, new = (again.random.for_rows(posterior, X, site) for site in (4, None))
    assert known[0] > 0.5 > new[0]
    variances = [posterior.variances(rows) + added for _, rows, added in (known, new)]
    assert variances[0] < variances[1] / 5
    stored["random"]["sd"] = [None, 1]
    with pytest.raises(ValueError, match="missing"):
        adapter.validate_python(stored, context=axes)


@pytest.mark.parametrize(
    ("family", "mode", "settings", "advice"),
    [
        ("binomial", "masked", {"heterogeneity": RANDOM}, 'mode = "sealed"'),
        ("binomial", "masked", {"errors": "cluster"}, 'errors = "robust"'),
        ("binomial", "trustee", {"errors": "cluster"}, 'errors = "robust"'),
        ("binomial", "trustee", {"heterogeneity": RANDOM}, 'method = "refined"'),
        ("binomial", "trustee", {"heterogeneity": {"x": "random"}}, "only Intercept"),
        ("poisson", "sealed", {"heterogeneity": RANDOM, "errors": "robust"}, '"cluster" alone'),
        ("poisson", "sealed", {"heterogeneity": {"x": "site"}, "errors": "cluster"}, "robust"),
        ("cox", "sealed", {"heterogeneity": RANDOM}, "no intercept"),
        ("weibull", "sealed", {"heterogeneity": RANDOM}, 'log_rate = "random"'),
        ("piecewise", "sealed", {"heterogeneity": {"log_rate": "random"}}, 'mode = "trustee"'),
        ("gaussian", "sealed", {"heterogeneity": {"log_sigma2": "random"}}, '= "site"'),
    ],
)
def test_a_refusal_names_what_to_use(family, mode, settings, advice):
    with pytest.raises(StudyError, match=advice):
        study(family, privacy={"mode": mode}, **settings)
