"""Made-up stroke patients, the same on every run."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bfi_flower.study.study import Study


def study() -> Study:
    return Study(
        name="demo",
        family="binomial",
        formula="died ~ age + sex + conscious",
        columns={
            "age": {"center": 70, "scale": 10},
            "sex": {"levels": ["F", "M"]},
            "conscious": {"levels": ["alert", "drowsy", "unconscious"]},
        },
    )


def hospitals() -> dict[str, pd.DataFrame]:
    return _generated({"north": 900, "east": 600, "south": 1200, "west": 450})


def small_hospitals() -> dict[str, pd.DataFrame]:
    """Eighty, of 1 to 80 patients."""
    sizes = np.round(1 + 79 * np.linspace(0, 1, 80) ** 2).astype(int)
    return _generated({f"hospital {k}": int(n) for k, n in enumerate(sizes, 1)})


def _generated(sizes: Mapping[str, int]) -> dict[str, pd.DataFrame]:
    rng, tables = np.random.default_rng(1), {}
    for name, n in sizes.items():
        age, male = rng.normal(70, 11, n).round(), rng.integers(2, size=n)
        level = rng.choice(3, n, p=[0.65, 0.25, 0.1])
        eta = -1.6 + 0.05 * (age - 70) + 0.2 * male + np.array([0, 1.1, 2.2])[level]
        tables[name] = pd.DataFrame(
            {
                "died": rng.binomial(1, 1 / (1 + np.exp(-eta))),
                "age": age,
                "sex": np.array(["F", "M"])[male],
                "conscious": np.array(["alert", "drowsy", "unconscious"])[level],
            }
        )
    return tables
