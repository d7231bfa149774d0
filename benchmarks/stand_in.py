"""The stand-ins' time, and their accuracy with a rare level: python benchmarks/stand_in.py [SEEDS]

A distance is the largest over coefficients, from the pooled MAP, in pooled standard errors.
"""

import sys
import time

import numpy as np
import pandas as pd
from common import Sites, federation, heading, outcome, row
from scipy.optimize import brentq
from scipy.special import expit

from bfi_flower import Study, combine, fit_site, simulate

SITES, PATIENTS, EVENTS, RARE = 121, 340, 0.07, 0.008
TRIAL = Study(
    name="trial",
    family="binomial",
    formula="y ~ age + pressure + pulse + sex + earlier + place + grade",
    columns={"place": {"levels": [0, 1, 2]}, "grade": {"levels": [0, 1, 2, 3]}},
    method="refined",
)


def trial(seed: int, effect: float, traits: bool) -> Sites:
    """A trial with 11 terms, where the worst grade is rare and has this log odds ratio.

    Patients of a worse grade are older, and their pressure and pulse differ in mean and spread.
    With `traits`, those two are only known as low and high, and age is skewed. With an even seed
    the worst grade gathers at a few sites, and most have it once or never.
    """
    rng, n = np.random.default_rng(seed), SITES * PATIENTS
    site = np.repeat(np.arange(SITES), PATIENTS)
    referral = np.ones(SITES) if seed % 2 else rng.gamma(0.4, 1, SITES)
    worst = rng.random(n) < RARE * (referral / referral.mean())[site]
    grade = np.where(worst, 3, rng.choice(3, n, p=[0.86, 0.126, 0.014]))
    age = rng.normal(0, 0.2, SITES)[site] + 0.2 * grade + 5 * rng.beta(4, 3, n) - 3
    pressure = rng.normal(np.array([0, 0, -0.2, -1.5])[grade], np.array([1, 1.1, 1.3, 1.5])[grade])
    pulse = rng.gamma(8, np.array([0.35, 0.38, 0.45, 0.45])[grade]) - 3
    if traits:
        age, pressure, pulse = np.exp(0.5 * age), pressure < -1.4, pulse > 0.4
    sex, earlier = rng.random(n) < expit(0.6 * age - 1.1), rng.random(n) < 0.15 + 0.06 * grade
    place = rng.choice(3, n, p=[0.57, 0.04, 0.39])
    eta = 1.2 * pressure + 0.7 * pulse if traits else 0.3 * pulse - 0.4 * pressure
    eta += 0.9 * age + 0.3 * sex + 0.45 * earlier
    eta += np.array([0, 0.3, 0.5])[place] + np.array([0, 0.6, 1.3, effect])[grade]
    intercept = brentq(lambda shift: expit(eta + shift).mean() - EVENTS, -20, 20)
    table = pd.DataFrame(
        {"age": age, "pressure": pressure, "pulse": pulse, "sex": sex, "earlier": earlier}
    ).assign(place=place, grade=grade, y=outcome("binomial", eta + intercept, rng))
    return {str(name): rows for name, rows in table.groupby(site)}


def rare_levels(seeds: int) -> None:
    heading("Numeric columns", "Log odds ratio", "Closed forms", "Refined: median", "Largest")
    for traits in (False, True):
        for effect in (-2, 1.5, 3.5):
            closed, refined = [], []
            for seed in range(seeds):
                result = simulate(TRIAL, trial(seed, effect, traits), policy="none", compare=True)
                closed.append(result.closed_form_distance)
                refined.append(result.comparison()["distance"].max())
            row(
                1 if traits else 3,
                effect,
                f"{np.median(closed):.1f}",
                f"{np.median(refined):.3f}",
                f"{max(refined):.3f}",
            )


def speed() -> None:
    heading("Sites", "Rows each", "Terms", "CPU seconds to combine", "Distance")
    for count, n, d in ((20, 300, 10), (20, 300, 20), (20, 300, 40)):
        study, sites = federation([n] * count, d, method="refined")
        fits = [fit_site(study, rows, name) for name, rows in sites.items()]
        began = time.process_time()
        result = combine(study, fits)
        spent = time.process_time() - began
        pooled = fit_site(study, pd.concat(sites))
        errors = (result.params - pooled.theta_hat) / np.sqrt(np.diag(np.linalg.inv(pooled.A_hat)))
        row(count, n, d, f"{spent:.1f}", f"{errors.abs().max():.3f}")


if __name__ == "__main__":
    speed()
    rare_levels(int(sys.argv[1]) if len(sys.argv) > 1 else 4)
