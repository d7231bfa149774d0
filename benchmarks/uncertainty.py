"""Random effects, and robust and clustered errors: against R on public data, and by coverage.

python benchmarks/uncertainty.py [--shared FOLDER] [--runs 500] [PART ...]
"""

import argparse
import json
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from common import Sites, heading, outcome, row
from statsmodels.datasets import randhie

from bfi_flower import Result, Study, combine, fit_site, simulate

RANDOM = {"Intercept": "random"}
TRUTH = pd.Series({"Intercept": -0.5, "x": 0.5, "z": -0.4})
SITE_SD = 0.5
METHODS = ("bfi", "refined")
TRUSTEE = ("refined", "trustee")


def against_r(shared: Path, ways: list[tuple[str, str]]) -> None:
    """In sealed mode the rules are off, so that the patients are those of R's fit."""
    reference = json.loads((shared / "reference/r-pooled.json").read_text())

    def compare(
        label: str, study: Study, data: str, by: str, entry: str, key: str = "terms"
    ) -> None:
        policy = "default" if study.has_trustee else "none"
        result = simulate(study, shared / "data" / data, site_column=by, policy=policy)
        theirs = pd.DataFrame(reference[entry][key], index=["estimate", "sd"]).T
        ours = result.table().loc[theirs.index]
        distance = ((ours["estimate"] - theirs["estimate"]) / theirs["sd"]).abs().max()
        site_sd = ""
        if sds := reference[entry].get("random_sd"):
            site_sd = f"{(result.random_effects()['sd'] / pd.Series(sds) - 1).abs().max():.1%}"
        error = (ours["sd"] / theirs["sd"] - 1).abs().max()
        method = f"{study.method}, {study.privacy.mode}"
        row(label, by, method, f"{distance:.3f}", f"{error:.1%}", site_sd)

    heading("Model", "Sites", "Method", "Distance in sds", "Error of an sd", "Of a site sd")
    nurses = Study.load(shared / "studies/nurses-common.toml").replace(prior={"precision": 1e-8})
    one = nurses.replace(formula="stress ~ age + gender + experien", heterogeneity=RANDOM)
    two = nurses.replace(heterogeneity=RANDOM | {"wardtype": "random"})
    models = {"random-intercept": one, "random-intercept-and-wardtype": two}
    if ways == [TRUSTEE]:  # it has no random slopes
        models = {"random-intercept": one.replace(method="refined", privacy={"mode": "trustee"})}
    for entry, study in models.items():
        compare(f"nurses, {entry}", study, "nurses.csv", "hospital", f"nurses-{entry}")

    for method, mode in ways:
        ist = Study.load(shared / "studies/ist.toml").replace(method=method, privacy={"mode": mode})
        delay = ist.formula.replace("ID14", "RDELAY")
        for by in ("COUNTRY", "HOSPNUM"):
            random = ist.replace(heterogeneity=RANDOM)
            compare("ist, random intercept", random, "ist.csv", by, f"ist-random-by-{by}")
            robust = ist.replace(family="poisson", formula=delay, errors="robust")
            compare("ist, robust Poisson", robust, "ist.csv", by, "ist-poisson-robust")
        if mode == "sealed":
            cluster, key = ist.replace(errors="cluster"), "cluster_by_HOSPNUM"
            compare("ist, clustered", cluster, "ist.csv", "HOSPNUM", "ist-logistic", key)


def generated(kind: str, count: int, n: int, site_sd: float, seed: int) -> Sites:
    """Sites of n/2 to 3n/2 rows. Negative binomial counts have the variance μ + μ²."""
    rng, sites = np.random.default_rng(seed), {}
    for site in range(count):
        size = rng.integers(n // 2, 3 * n // 2 + 1)
        x, z = rng.normal(size=size), rng.integers(2, size=size)
        eta = TRUTH["Intercept"] + TRUTH["x"] * x + TRUTH["z"] * z + rng.normal(0, site_sd)
        if kind == "negative binomial":
            y = rng.poisson(5 * np.exp(eta) * rng.exponential(size=size))
        else:
            y = outcome(kind, eta, rng)
        sites[str(site)] = pd.DataFrame({"y": y, "x": x, "z": z, "exposure": 5.0})
    return sites


def fitted(study: Study, sites: Sites) -> Result:
    return combine(study, [fit_site(study, rows, site) for site, rows in sites.items()])


def differ(result: Result) -> bool:
    return any("clearly differ" in warning for warning in result.warnings)


def cover(kind: str, count: int, n: int, site_sd: float, runs: int, **settings: object) -> None:
    counts = kind == "negative binomial"
    formula = "y ~ x + z" + (" + offset(log(exposure))" if counts else "")
    study = Study(name="cover", family="poisson" if counts else kind, formula=formula, **settings)
    hits, sd_hits, alarms = [], [], []
    for seed in range(runs):
        result = fitted(study, generated(kind, count, n, site_sd, seed))
        table = result.table().loc[TRUTH.index]
        hits.append((table["lower"] <= TRUTH) & (table["upper"] >= TRUTH))
        alarms.append(differ(result))
        if study.heterogeneity:
            effects = result.random_effects().loc["Intercept"]
            sd_hits.append(effects["lower"] <= site_sd <= effects["upper"])
    errors = "random" if study.heterogeneity else study.errors
    shares = [f"{share:.1%}" for share in np.mean(hits, axis=0)]
    of_sd = f"{np.mean(sd_hits):.1%}" if sd_hits else ""
    row(kind, f"{count} of {n}", study.method, errors, *shares, of_sd, f"{np.mean(alarms):.1%}")


def random_intercepts(runs: int) -> None:
    cover("gaussian", 30, 40, SITE_SD, runs, heterogeneity=RANDOM)
    cover("binomial", 30, 100, SITE_SD, runs, heterogeneity=RANDOM, method="refined")


def clusters(runs: int) -> None:
    cover("gaussian", 30, 40, SITE_SD, runs, errors="cluster", method="refined")


def counts(runs: int) -> None:
    cover("negative binomial", 10, 200, 0.0, runs)
    for method in METHODS:
        cover("negative binomial", 10, 200, 0.0, runs, errors="robust", method=method)


def splits(runs: int) -> None:
    """Real counts, the doctor visits of the RAND experiment, dealt at random to 10 sites."""
    visits, formula = randhie.load_pandas().data, "mdvis ~ lncoins + idp + physlm + disea"
    for method in METHODS:
        study = Study(
            name="splits", family="poisson", formula=formula, errors="robust", method=method
        )
        alarms = []
        for seed in range(runs):
            drawn = visits.sample(3000, random_state=seed)
            alarms.append(differ(fitted(study, {str(k): drawn.iloc[k::10] for k in range(10)})))
        row("doctor visits", "10 of 300", method, "robust", *[""] * 4, f"{np.mean(alarms):.1%}")


def main() -> None:
    parts: dict[str, Callable[[int], None]] = {
        "random": random_intercepts,
        "cluster": clusters,
        "counts": counts,
        "splits": splits,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    names = ["r", "trustee", *parts]
    parser.add_argument("parts", nargs="*", default=names, help=", ".join(names))
    parser.add_argument("--shared", type=Path, default=Path(__file__).parents[2] / "shared")
    parser.add_argument("--runs", type=int, default=500)
    args = parser.parse_args()
    if "r" in args.parts:
        against_r(args.shared, [(method, "sealed") for method in METHODS])
    if "trustee" in args.parts:
        against_r(args.shared, [TRUSTEE])
    heading("Outcome", "Sites", "Method", "Errors", *TRUTH.index, "Site sd", "Sites differ")
    for name, part in parts.items():
        if name in args.parts:
            part(args.runs)


if __name__ == "__main__":
    main()
