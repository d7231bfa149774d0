"""The figures of docs/methods/accuracy.md: a follow-up against the pooled rows, and coverage.

python benchmarks/follow_up.py DATA_FOLDER [--runs 1000]

The folder holds the public data sets. All studies run under the default rules.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from common import IST_COLUMNS, IST_COVARIATES, Sites, heading, row, split
from scipy.special import expit, logit
from scipy.stats import mannwhitneyu

from bfi_flower import Study, combine, fit_site, simulate

OUTCOMES = {"binomial": "ID14", "cox": "Surv(TD, DIED)", "weibull": "Surv(years, DIED)"}


def stroke_trial(folder: Path) -> None:
    rows = pd.read_csv(folder / "ist.csv")
    rows["years"] = rows["TD"].clip(lower=0.5) / 365.25  # Weibull takes no event at time zero
    heading("Family", "Refined result", "Its follow-up", "Worst sd")
    for family, outcome in OUTCOMES.items():
        study = Study(
            name="ist",
            family=family,
            formula=f"{outcome} ~ {IST_COVARIATES}",
            columns=IST_COLUMNS,
            method="refined",
            privacy={"mode": "trustee"},
        )
        first = simulate(study, rows, site_column="HOSPNUM", compare=True)
        second = simulate(first.follow_up(study), rows, site_column="HOSPNUM")
        pooled = first.comparison()
        gaps = [
            ((r.params - pooled["pooled"]) / pooled["pooled_sd"]).abs().max()
            for r in (first, second)
        ]
        sd_error = (second.bse / pooled["pooled_sd"] - 1).abs().max()
        row(family, f"{gaps[0]:.2f}", f"{gaps[1]:.4f}", f"{sd_error:.1%}")
        found = second.validation()
        if family == "binomial":
            validated = found
        elif family == "cox":
            tests = found["proportional_hazards"]

    coded = rows.assign(AGE=rows.AGE / 12, RSBP=rows.RSBP / 28)
    fit = sm.Logit.from_formula(f"ID14 ~ {IST_COVARIATES}", coded).fit(disp=0)
    risk, died = fit.predict(), rows["ID14"].to_numpy() == 1
    expected = {
        "auc": mannwhitneyu(risk[died], risk[~died]).statistic / (died.sum() * (~died).sum()),
        "brier": np.mean((died - risk) ** 2),
        "log_likelihood": fit.llf,
    }
    heading("Figure", "Follow-up", "Pooled rows")
    for name, value in expected.items():
        row(name, f"{validated[name]:.6f}", f"{value:.6f}")
    print(f"\n{tests.round(2).to_string()}")


# By file and column of sites: a family, a formula, and the columns.
OTHERS = {
    ("ist", "COUNTRY"): ("binomial", f"ID14 ~ {IST_COVARIATES}", IST_COLUMNS),
    ("trauma", "hospital"): ("binomial", "mortality ~ sex + age + ISS + GCS", {}),
    ("lung", "inst"): ("cox", "Surv(years, died) ~ age + sex", {}),
    ("indo_rct", "site"): (
        "binomial",
        "outcome ~ age + risk + gender + rx",
        {
            "outcome": {"levels": ["0_no", "1_yes"]},
            "gender": {"levels": ["1_female", "2_male"]},
            "rx": {"levels": ["0_placebo", "1_indomethacin"]},
        },
    ),
    ("nurses", "hospital"): ("gaussian", "stress ~ age + gender + experien + wardtype", {}),
    ("confounded", "site"): ("binomial", "y ~ treatment + x1 + x2", {}),
}


def other_data(folder: Path) -> None:
    """Do the rules let an honest follow-up through, in trustee mode?"""
    heading("Data", "Sites", "Rows", "From the pooled fit", "Discrimination", "Robust errors")
    for (name, column), (family, formula, columns) in OTHERS.items():
        study = Study(
            name=name,
            family=family,
            formula=formula,
            columns=columns,
            method="refined",
            privacy={"mode": "trustee"},
        )
        first = simulate(study, folder / f"{name}.csv", site_column=column)
        second = simulate(
            first.follow_up(study), folder / f"{name}.csv", site_column=column, compare=True
        )
        found, gap = second.validation(), second.comparison()["distance"].abs().max()
        figure = next(key for key in ("auc", "concordance", "r_squared") if key in found)
        robust = "given" if "robust_sd" in found else "withheld"
        shown = f"{gap:.4f}", f"{figure} {found[figure]:.3f}", robust
        row(name, str(len(second.included)), f"{second.n:,}", *shown)


def weighted_study(family: str, outcome: str, **settings: object) -> Study:
    treatment = {"column": "treatment", "propensity": "treatment ~ x1 + x2"}
    formula = f"{outcome} ~ treatment"
    return Study(name="effect", family=family, formula=formula, treatment=treatment, **settings)


PROPENSITY = Study(name="propensity", family="binomial", formula="treatment ~ x1 + x2")


def confounded(folder: Path) -> None:
    sites = split(folder / "confounded.csv", "site")
    rows = pd.concat(sites.values())
    p = sm.Logit.from_formula("treatment ~ x1 + x2", rows).fit(disp=0).predict()
    w, X = 1 / np.where(rows.treatment, p, 1 - p), sm.add_constant(rows.treatment)
    odds = sm.GLM(rows.y, X, sm.families.Binomial(), var_weights=w).fit(cov_type="HC0")
    risks = sm.WLS(rows.y, X, w).fit(cov_type="HC0")
    heading("Mode", "Log odds ratio", "Its sd", "Risk difference")
    for mode in ("sealed", "masked", "trustee"):
        anchor = simulate(PROPENSITY.replace(privacy={"mode": mode}), sites).params.to_dict()
        result = simulate(
            weighted_study("binomial", "y", anchor=anchor, privacy={"mode": mode}), sites
        )
        difference = result.treatment_effect().loc["risk_difference", "estimate"]
        row(
            mode,
            *(
                f"{x:.4f}"
                for x in (result.params["treatment"], result.bse["treatment"], difference)
            ),
        )
    row(
        "pooled",
        *(f"{x:.4f}" for x in (odds.params.iloc[1], odds.bse.iloc[1], risks.params.iloc[1])),
    )


def generated(rng: np.random.Generator, n: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Confounded patients, and each one's risk without and with the treatment."""
    x1, x2 = rng.normal(size=n), rng.binomial(1, 0.4, n)
    treated = rng.binomial(1, expit(-0.3 + 0.8 * x1 + 0.4 * x2))
    risks = expit((-1 + 0.9 * x1 + 0.5 * x2)[:, None] + [0, -0.5])
    y = rng.binomial(1, risks[np.arange(n), treated])
    return pd.DataFrame({"x1": x1, "x2": x2, "treatment": treated, "y": y}), risks


def coverage(runs: int) -> None:
    """By `combine`, which is the same arithmetic without the envelopes."""
    rng = np.random.default_rng(0)
    risks = generated(rng, 4_000_000)[1].mean(axis=0)
    truth = pd.Series(
        {
            "risk_difference": risks[1] - risks[0],
            "risk_ratio": risks[1] / risks[0],
            "odds_ratio": np.exp(logit(risks[1]) - logit(risks[0])),
        }
    )

    def run(study: Study, sites: Sites):
        return combine(study, [fit_site(study, rows, name) for name, rows in sites.items()])

    covered = []
    for _ in range(runs):
        sites = {str(n): generated(rng, n)[0] for n in (100, 200, 300)}
        study = weighted_study("binomial", "y", anchor=run(PROPENSITY, sites).params.to_dict())
        effects = run(study, sites).treatment_effect().loc[truth.index]
        covered.append((effects["lower"] <= truth) & (truth <= effects["upper"]))
    heading(*truth.index)
    row(*(f"{share:.1%}" for share in np.mean(covered, axis=0)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--runs", type=int, default=1000)
    arguments = parser.parse_args()
    stroke_trial(arguments.folder)
    other_data(arguments.folder)
    confounded(arguments.folder)
    coverage(arguments.runs)
