"""Rerun Tables 1 to 4 of Jonker, Pazira and Coolen, and print ours beside the paper's.

python examples/paper_simulations.py [--runs 1000] [--x1-sd 2]
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit
from tqdm import tqdm

from bfi_flower import Study, combine, fit_site

Setting = tuple[int, int, float, float]  # the table, n1, and the precisions of sites 1-2 and 3-4
INTERCEPTS = {1: [1, 1, 1, 1], 2: [1, 1, 1, 1], 3: [0, 1, 0.5, -1], 4: [1, 1, 2, 2]}
OWNERS = {1: "aaaa", 2: "aaaa", 3: "abcd", 4: "aabb"}  # which sites share an intercept
SLOPES = [2, -1, 0.5]
LABELS = {
    "bfi": "BFI",
    "wav": "weighted average",
    "single": "single site",
    "truth": "BFI, to truth",
}


def draw(table: int, n1: int, x1_sd: float, rng: np.random.Generator) -> list[pd.DataFrame]:
    sites = []
    for k, n in enumerate([n1, n1, 2 * n1, 2 * n1]):
        mean, sd, share = (k, k + 1, 0.35 - 0.05 * k) if table == 2 else (0, 5, 0.25)
        X = np.column_stack(
            [rng.normal(mean, x1_sd, n), rng.normal(2, sd, n), rng.binomial(1, share, n)]
        )
        y = rng.binomial(1, expit(INTERCEPTS[table][k] + X @ SLOPES))
        dummies = np.tile([owner == OWNERS[table][k] for owner in "abcd"], (n, 1))
        sites.append(
            pd.DataFrame(np.column_stack([y, X, dummies]), columns=["y", "x1", "x2", "x3", *"abcd"])
        )
    return sites


def squared_errors(setting: Setting, runs: int, x1_sd: float) -> dict[str, np.ndarray]:
    """100 times the squared error of each estimator, by run and coefficient."""
    table, n1, first, second = setting
    owners = sorted(set(OWNERS[table]))
    common = {"name": "paper", "family": "binomial"}
    study = Study(
        **common,
        formula="y ~ x1 + x2 + x3",
        prior={"precision": first, "site_precision": {"2": second, "3": second}},
        heterogeneity={1: {}, 2: {}, 3: {"Intercept": "site"}, 4: {"Intercept": "cluster"}}[table],
        sites={str(k): {"cluster": owner} for k, owner in enumerate(OWNERS[table])},
    )
    formula = f"y ~ 0 + {' + '.join(owners)} + x1 + x2 + x3"
    pooled_study = Study(**common, formula=formula, prior={"precision": first})
    member = np.array([[owner == each for each in OWNERS[table]] for owner in owners])
    truth = np.append(member @ INTERCEPTS[table] / member.sum(axis=1), SLOPES)

    rng = np.random.default_rng([table, n1, round(1 / first), round(1 / second)])
    errors: dict[str, list[np.ndarray]] = {name: [] for name in LABELS}
    for _ in range(runs):
        sites = draw(table, n1, x1_sd if table > 2 else 1, rng)
        fits = [fit_site(study, rows, str(k)) for k, rows in enumerate(sites)]
        bfi = combine(study, fits).params.to_numpy()
        pooled = fit_site(pooled_study, pd.concat(sites)).theta_hat
        local, n = np.array([fit.theta_hat for fit in fits]), np.array([fit.n for fit in fits])
        average = np.append(member @ (n * local[:, 0]) / (member @ n), n @ local[:, 1:] / n.sum())
        errors["bfi"].append(bfi - pooled)
        errors["wav"].append(average - pooled)
        errors["truth"].append(bfi - truth)
        if len(owners) == 1:
            errors["single"].append(local[3] - pooled)
    return {name: 100 * np.square(each) for name, each in errors.items() if each}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--x1-sd", type=float, default=1, help="in Tables 3 and 4; the text says 1")
    args = parser.parse_args()
    runs = args.runs
    paper = pd.read_csv(Path(__file__).with_name("paper_tables.csv"), comment="#")
    published = dict(iter(paper.groupby(["table", "n1", "lambda12", "lambda34"], sort=False)))
    with ProcessPoolExecutor() as pool:
        work = pool.map(partial(squared_errors, runs=runs, x1_sd=args.x1_sd), published)
        results = list(tqdm(work, "Settings", len(published)))

    cells, below, far = 0, 0, []
    for (setting, rows), errors in zip(published.items(), results, strict=True):
        title = "Table {}, n1 = {}, lambda = ({}, {})".format(*setting)
        print(f"\n{title}: 100 x MSE, ours (the paper's)")
        theirs = {row.estimator: np.array(row.mse.split(), float) for row in rows.itertuples()}
        for name, values in theirs.items():
            pairs = zip(errors[name].mean(axis=0), values, strict=True)
            print(f"  {LABELS[name]:17}" + "".join(f"{a:9.2f} {f'({b:g})':9}" for a, b in pairs))
        ours, noise = errors["bfi"].mean(axis=0), errors["bfi"].std(axis=0) / np.sqrt(runs)
        cells, below = cells + len(ours), below + (ours < errors["wav"].mean(axis=0)).sum()
        far += [
            f"  {title}, beta{j + 1}: {ours[j]:.2f} +- {noise[j]:.2f} against {theirs['bfi'][j]}"
            for j in np.flatnonzero(np.abs(ours / theirs["bfi"] - 1) > 0.25)
        ]
    print(f"\nOf {cells} BFI cells, {below} are below the weighted average's,")
    print(f"and {cells - len(far)} within 25% of the paper's. The others, with Monte Carlo error:")
    print("\n".join(far) or "  none")


if __name__ == "__main__":
    main()
