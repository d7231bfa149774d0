"""Generated federations for the polynomial's benchmark."""

import numpy as np
import pandas as pd
from common import Sites
from polynomial_cases import with_trustee
from scipy.special import expit

from bfi_flower import Study

PAPER = with_trustee(Study(name="paper", family="binomial", formula="y ~ a + b + c"))
TRUTH = np.array([1, 2, -1, 0.5])


def paper_federation(seed: int) -> Sites:
    """The paper's logistic model, at 50 sites of 60."""
    rng, n = np.random.default_rng(seed), 3000
    rows = pd.DataFrame(
        {"a": rng.normal(size=n), "b": rng.normal(2, 5, n), "c": rng.binomial(1, 0.25, n)}
    )
    rows["y"] = rng.binomial(1, expit(TRUTH[0] + rows @ TRUTH[1:]))
    return {str(site): rows[site::50] for site in range(50)}


def hard_federation(seed: int) -> tuple[Study, Sites]:
    """20 to 160 sites, mostly of 4 to 60 rows, that are unequal and unlike, with strong effects.

    They are chosen to be hard, so that enough results lie far off to test the warning on.
    """
    rng = np.random.default_rng(seed)
    family = str(rng.choice(["binomial", "binomial", "poisson", "cox", "weibull", "exponential"]))
    count, usual = np.exp(rng.uniform(np.log([20, 4]), np.log([160, 60])))
    sizes = np.ceil(rng.lognormal(np.log(max(usual, 400 / count)), 0.7, int(count))).astype(int)
    site, p = np.repeat(np.arange(len(sizes)), sizes), rng.integers(2, 6)

    def by_site(*shape: int) -> np.ndarray:
        return rng.normal(size=(len(sizes), *shape))[site]

    X = rng.normal(size=(len(site), p)) + rng.uniform(0, 0.8) * by_site(p)
    X[:, 1::2] = X[:, 1::2] > rng.uniform(0, 1.4, p // 2)
    effects = rng.uniform(0.4, 1.5) * rng.normal(size=p) * np.resize([1, 1.5], p)
    eta = X @ effects + rng.uniform(0, 1) * by_site()
    eta += rng.uniform(-3, 1) - eta.mean()

    names = [f"x{j}" for j in range(p)]
    outcomes = _outcomes(family, eta, rng)
    own = {"log_rate" if "t" in outcomes else "Intercept": "site"}
    study = Study(
        name="generated",
        family=family,
        formula=f"{'Surv(t, y)' if 't' in outcomes else 'y'} ~ {' + '.join(names)}",
        columns={name: {"levels": [0, 1]} for name in names[1::2]},
        prior={"precision": 0.01},
        heterogeneity=own if family != "cox" and rng.random() < 0.2 else {},
    )
    rows = pd.DataFrame(X, columns=names).assign(**outcomes)
    return with_trustee(study), {str(name): each for name, each in rows.groupby(site)}


def _outcomes(family: str, eta: np.ndarray, rng: np.random.Generator) -> dict[str, np.ndarray]:
    if family == "binomial":
        return {"y": rng.binomial(1, expit(eta))}
    if family == "poisson":
        shape = rng.choice([1, 1e6])  # half of them are overdispersed
        return {"y": rng.poisson(np.exp(eta / 2) * rng.gamma(shape, 1 / shape, len(eta)))}
    death = rng.exponential(np.exp(-eta)) ** rng.uniform(0.5, 2)
    end = rng.uniform(0.5, 2, len(eta))
    return {"t": np.minimum(death, end), "y": (death < end) * 1}
