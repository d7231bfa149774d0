"""Rates over many generated studies: false and true alarms that sites differ, the coverage of a
clustered treatment effect, and how follow-ups fare from poor anchors.

    python benchmarks/error_rates.py [alarms|coverage|steps] [RUNS]
"""

import sys
from collections.abc import Sequence

import numpy as np
import pandas as pd
from common import Sites, heading, outcome, row

from bfi_flower import Result, Study, combine, fit_site, simulate
from bfi_flower.errors import FitError

UNEQUAL = [20, 25, 30, 40, 50, 60, 80, 100, 150, 200, 400, 800]
TRUSTEE = {"privacy": {"mode": "trustee"}, "method": "refined"}
MASKED = {"privacy": {"mode": "masked"}}
RIDGE = {"prior": {"combined_precision": 200.0}}


def generate(
    family: str,
    sizes: Sequence[int],
    seed: int,
    level: float = 0.0,
    sd: float = 0.0,
    mix: float = 0.0,
    effect_sd: float = 0.0,
) -> Sites:
    """`sd` is that of the sites' intercepts, `mix` of their means of a, and `effect_sd` of z's."""
    rng, sites = np.random.default_rng(seed), {}
    for k, n in enumerate(sizes):
        a, z = rng.normal(mix * rng.normal(), size=n), rng.integers(2, size=n)
        eta = level + sd * rng.normal() + 0.8 * a + (0.4 + effect_sd * rng.normal()) * z
        rows = pd.DataFrame({"a": a, "z": z})
        if family in ("cox", "weibull"):
            t = rng.exponential(np.exp(-eta))
            sites[str(k)] = rows.assign(t=np.minimum(t, 1), y=(t < 1) * 1)
        else:
            sites[str(k)] = rows.assign(y=outcome(family, eta, rng))
    return sites


def model(family: str, terms: str = "a + z", **settings: object) -> Study:
    left = "Surv(t, y)" if family in ("cox", "weibull") else "y"
    return Study(name="rates", family=family, formula=f"{left} ~ {terms}", **settings)


def run(study: Study, sites: Sites) -> Result:
    """With no rules, so that no site refuses. Only a simulation has pairwise masks."""
    if study.hides_sites and not (study.has_trustee and study.method == "refined"):
        return simulate(study, sites, policy="none")
    return combine(study, [fit_site(study, rows, site) for site, rows in sites.items()])


def alarms(runs: int) -> None:
    cases = [
        ("gaussian", [14] * 30, "sealed", {}, {}),
        ("gaussian", [14] * 30, "masked", MASKED, {}),
        ("gaussian", [14] * 15 + [200] * 5, "masked", MASKED, {}),
        ("gaussian", [14] * 30, "sealed", {}, {"sd": 0.66}),
        ("gaussian", [100] * 10, "masked", MASKED, {"sd": 0.66}),
        ("binomial", [300] * 6, "sealed, ridge", RIDGE, {"level": -1}),
        ("binomial", [300] * 6, "masked, ridge", RIDGE | MASKED, {"level": -1}),
        ("binomial", [40] * 40, "trustee", TRUSTEE, {"level": -2}),
        ("binomial", [300] * 15, "trustee", TRUSTEE, {"level": -2, "mix": 1}),
        ("binomial", [40] * 40, "trustee", TRUSTEE, {"sd": 0.66}),
        ("weibull", [40] * 20, "sealed", {}, {"level": -1}),
        ("weibull", [40] * 20, "masked", MASKED, {"level": -1}),
    ]
    heading("Family", "Sites", "Patients", "Mode", "Data", "Warned that sites differ")
    for family, sizes, mode, settings, data in cases:
        study = model(family, **settings)
        results = (run(study, generate(family, sizes, seed, **data)) for seed in range(runs))
        rate = np.mean([any("differ" in text for text in each.warnings) for each in results])
        row(family, len(sizes), sum(sizes), mode, data, f"{rate:.1%}")


def coverage(runs: int) -> None:
    heading("Family", "Site sd of the effect", "Coverage of a 95% interval")
    for family, effect_sd in [("gaussian", 0), ("gaussian", 0.3), ("binomial", 0.3), ("cox", 0.3)]:
        study = model(family, "z", errors="cluster", treatment={"column": "z", "probability": 0.5})
        data = {"sd": 0.5, "effect_sd": effect_sd}
        results = [run(study, generate(family, UNEQUAL, seed, **data)) for seed in range(runs)]
        table = pd.DataFrame([each.table().loc["z"] for each in results])
        truth = 0.4 if family == "gaussian" else table.estimate.mean()  # the marginal effect
        row(family, effect_sd, f"{((table.lower < truth) & (truth < table.upper)).mean():.1%}")


def steps(runs: int) -> None:
    heading("Family", "Anchor's sd", "Cut short", "Steps that lost", "Converged in 3", "In 12")
    for family in ("binomial", "poisson", "cox", "weibull"):
        for sd in (0.3, 2.0):
            study, cut, lost, rounds = model(family), [], [], []
            for seed in range(runs):
                sites, rng = generate(family, [200] * 2, seed, -1), np.random.default_rng(seed)
                first = run(study, sites).params
                anchor = first + rng.normal(0, sd, len(first)) * (first.index != "log_shape")
                try:
                    chain = [run(study.replace(anchor=anchor.to_dict()), sites)]
                except FitError:  # too steep, which the sites refuse
                    continue
                while len(chain) <= 12 and chain[-1].validation()["distance"] > 0.1:
                    chain.append(run(chain[-1].follow_up(study), sites))
                cut.append(chain[0].validation()["cut_short"])
                fits = [each.validation()["anchor_log_likelihood"] for each in chain]
                lost.extend(np.diff(fits) < -0.5)
                rounds.append(len(chain))
            shares = (
                np.mean(cut),
                np.mean(lost),
                *(np.mean(np.array(rounds) <= k) for k in (3, 12)),
            )
            row(family, sd, *(f"{share:.0%}" for share in shares))


if __name__ == "__main__":
    parts = {"alarms": alarms, "coverage": coverage, "steps": steps}
    for name in sys.argv[1:2] or parts:
        parts[name](int(sys.argv[2]) if sys.argv[2:] else 200)
