"""Made-up stroke patients at four hospitals, the same on every run."""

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
    rng, tables = np.random.default_rng(1), {}
    for name, n in {"north": 900, "east": 600, "south": 1200, "west": 450}.items():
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
