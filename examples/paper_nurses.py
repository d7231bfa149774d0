"""Rerun Tables 5 to 7 of Jonker, Pazira and Coolen, and draw their prediction figure.

    python examples/paper_nurses.py nurses.csv [--figure nurses.png]

The data are `Nurses` of the R package BFI (simulated by Hox, Moerbeek and van de Schoot), with
`hospsize` spelled out as small, medium and large.
"""

import argparse

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from tqdm import tqdm

from bfi_flower import Result, Study, combine, fit_site

FORMULA = "stress ~ age + gender + experien"
SIZES = ["Intercept@small", "Intercept@medium", "Intercept@large"]
SLOPES = ["age", "gender", "experien"]
# For each table: its formula, heterogeneity and terms.
MODELS = {
    5: (f"{FORMULA} + wardtype", {}, ["Intercept", *SLOPES, "wardtype", "sigma2"]),
    6: (FORMULA, {"Intercept": "hospsize"}, [*SIZES, *SLOPES, "sigma2"]),
    7: (FORMULA, {"Intercept": "site"}, [*SLOPES, "sigma2"]),
}
# The paper's BFI estimates, their sds, and its estimates from the combined data.
PUBLISHED = {
    (5, 0.001): (
        [0.522, 0.263, -0.502, -0.386, -0.011, 0.539],
        [0.043, 0.034, 0.044, 0.034, 0.039, np.nan],
        [0.332, 0.233, -0.503, -0.352, 0.075, 0.907],
    ),
    (5, 0.1): (
        [0.523, 0.264, -0.503, -0.386, -0.011, 0.537],
        [0.043, 0.034, 0.044, 0.034, 0.039, np.nan],
        [0.332, 0.233, -0.503, -0.352, 0.075, 0.907],
    ),
    (6, 0.001): (
        [0.004, 0.497, 0.958, 0.270, -0.478, -0.381, 0.581],
        [0.058, 0.043, 0.061, 0.035, 0.046, 0.036, np.nan],
        [-0.024, 0.490, 0.917, 0.237, -0.493, -0.352, 0.799],
    ),
    (6, 0.1): (
        [0.004, 0.497, 0.958, 0.270, -0.478, -0.381, 0.580],
        [0.057, 0.043, 0.061, 0.035, 0.046, 0.035, np.nan],
        [-0.024, 0.490, 0.916, 0.237, -0.492, -0.352, 0.799],
    ),
    (7, 0.001): (
        [0.268, -0.452, -0.364, 0.581],
        [0.036, 0.047, 0.036, np.nan],
        [0.247, -0.474, -0.357, 0.614],
    ),
    (7, 0.1): (
        [0.268, -0.452, -0.364, 0.580],
        [0.036, 0.047, 0.036, np.nan],
        [0.247, -0.471, -0.357, 0.614],
    ),
}


def nurses_study(
    nurses: pd.DataFrame, formula: str, heterogeneity: dict, precision: float
) -> Study:
    standardised = nurses[["stress", "age", "experien"]].agg(["mean", "std"])
    sizes = nurses.groupby("hospital")["hospsize"].first()
    return Study(
        name="nurses",
        family="gaussian",
        formula=formula,
        columns={
            name: {"center": x["mean"], "scale": x["std"]} for name, x in standardised.items()
        },
        prior={"precision": precision, "variance": "r-bfi"},
        heterogeneity=heterogeneity,
        sites={str(site): {"hospsize": size} for site, size in sizes.items()},
    )


def both(study: Study, nurses: pd.DataFrame) -> tuple[Result, Result]:
    """The closed forms, and the pooled fit: for a linear model, that is the refined one."""
    fits = [fit_site(study, rows, site) for site, rows in nurses.groupby("hospital")]
    return combine(study, fits), combine(study, fits, method="refined")


def table(nurses: pd.DataFrame, number: int, precision: float) -> pd.DataFrame:
    formula, heterogeneity, terms = MODELS[number]
    bfi, pooled = both(nurses_study(nurses, formula, heterogeneity, precision), nurses)
    rows = {}
    ours = {"BFI": bfi.params, "sd": bfi.bse, "com": pooled.params}
    for (name, values), published in zip(ours.items(), PUBLISHED[number, precision], strict=True):
        rows[name], rows[f"{name}, paper"] = values[terms], pd.Series(published, terms)
    return pd.DataFrame(rows).T


def prediction_figure(nurses: pd.DataFrame, repeats: int) -> Figure:
    """Hold out a tenth of each hospital, and predict it from the rest both ways."""
    rng, figure = np.random.default_rng(0), Figure(figsize=(11, 3.9), layout="constrained")
    panels = {"Common intercept": {}, "By hospital size": MODELS[6][1], "Nurses shuffled": {}}
    for ax, (title, heterogeneity) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        study = nurses_study(nurses, FORMULA, heterogeneity, 0.1)
        for _ in tqdm(range(repeats), title):
            data = nurses
            if title == "Nurses shuffled":
                data = nurses.assign(hospital=rng.permutation(nurses["hospital"]))
            test = data.groupby("hospital").sample(frac=0.1, random_state=rng)
            bfi, pooled = (
                result.predict(test, site_column="hospital")["prediction"]
                for result in both(study, data.drop(test.index))
            )
            ax.plot(pooled, bfi, ".", color="#1f4e79", ms=2)
        ax.axline((5, 5), slope=1, color="orange")
        ax.set(title=title, xlabel="Stress, predicted by the pooled fit", ylabel="Predicted by BFI")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("nurses")
    parser.add_argument("--figure", default="nurses.png")
    parser.add_argument("--repeats", type=int, default=50)
    args = parser.parse_args()
    nurses = pd.read_csv(args.nurses)
    for number, precision in PUBLISHED:
        print(f"\nTable {number}, lambda = {precision}")
        print(table(nurses, number, precision).to_string(float_format="%.3f", na_rep=""))
    prediction_figure(nurses, args.repeats).savefig(args.figure, dpi=130)
    print(f"\nWrote {args.figure}")


if __name__ == "__main__":
    main()
