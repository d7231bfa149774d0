import numpy as np
import pandas as pd
import pytest
from helpers import cli, hospitals, study, warned
from numpy.testing import assert_allclose

from bfi_flower import (
    DataError,
    PrivacyError,
    Result,
    StudyError,
    TooFewSitesError,
    fit_site,
    simulate,
)
from bfi_flower.crypto.keys import SiteKey
from bfi_flower.crypto.masks import add_up, mask

MASKED = {"privacy": {"mode": "masked"}}
SIZES = {f"s{k}": {"size": "uv"[k % 2]} for k in range(6)}


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "cox", "weibull"])
@pytest.mark.parametrize("scale", [1e-3, 1e6])
@pytest.mark.parametrize("varying", [{}, {"z": "size", "g": "site"}])
def test_masked_equals_sealed(family, scale, varying):
    sites = {k: rows.assign(x=(rows.x + 1) * scale) for k, rows in hospitals(family, 6).items()}
    model = study(family, heterogeneity=varying, sites=SIZES, descriptives=True)
    sealed, masked = simulate(model, sites), simulate(model.replace(**MASKED), sites)
    tables = [masked.table()]
    tables += [masked.site_terms(fit_site(model, sites[k], k)) for k in sites if varying]
    found = pd.concat(tables).loc[sealed.params.index]
    assert_allclose(found[["estimate", "sd"]], sealed.table()[["estimate", "sd"]], rtol=1e-9)
    assert_allclose(masked.descriptives(), sealed.descriptives(), rtol=1e-9)
    assert masked.n == sealed.n


def test_masks_cancel_exactly_and_only_all_together():
    keys = {name: SiteKey.generate() for name in "abc"}
    roster, numbers = (
        {k: key.public for k, key in keys.items()},
        np.array([-1e30, -2.5, 0, 2.0**-90, 7]),
    )
    bodies = [mask(numbers, name, key, roster, "00" * 32) for name, key in keys.items()]
    assert np.array_equal(add_up(bodies, 5), 3 * numbers)
    assert (np.abs(add_up(bodies[:2], 5) - 2 * numbers) > 1e25).all()
    assert mask(numbers, "a", keys["a"], roster, "01" * 32) != bodies[0]
    with pytest.raises(DataError, match="too large"):
        mask(numbers * 1e9, "a", keys["a"], roster, "00" * 32)


def test_nothing_opens_until_the_last_payload_comes(consortium):
    model = study(**MASKED, heterogeneity={"Intercept": "site"})
    files = consortium.enrol(hospitals()).publish(model).payloads()
    done = consortium.combine(*files[:2])
    assert (done.status, done.out, "Left out s2" in done.err) == (4, "", True)
    (consortium.root / "r.json").write_text(consortium.combine(*files).out)
    own = simulate(model.replace(privacy={}), hospitals()).params["Intercept@s1"]
    assert f"{own:.4f}" in cli("site", "terms", "r.json", "--config", consortium.config("s1")).out
    consortium.export("s1", hospitals(seed=1)["s1"])
    assert cli("site", "terms", "r.json", "--config", consortium.config("s1")).status == 2

    result = Result.load("r.json")
    assert warned(result, "withholds", "Intercept") and warned(result, "no checks")
    for ask in (result.heterogeneity, lambda: result.predict(hospitals()["s0"], site="s0")):
        with pytest.raises(PrivacyError, match="Masked mode"):
            ask()


def test_each_sum_needs_three_sites_and_all_of_them():
    with pytest.raises(StudyError, match="the group v has 2"):
        simulate(study(**MASKED, heterogeneity={"x": "size"}, sites=SIZES), hospitals(count=5))
    with pytest.raises(TooFewSitesError, match=r"tiny \(refused"):
        simulate(study(**MASKED), hospitals() | {"tiny": hospitals(n=4)["s0"]})
