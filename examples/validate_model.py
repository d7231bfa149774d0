"""From a first study to a validated model, in three studies of one round each.

python examples/validate_model.py        # writes validation.html
"""

import numpy as np
import pandas as pd
from scipy.special import expit

from bfi_flower import Study, simulate

STUDY = Study(
    name="death within 30 days",
    family="binomial",
    formula="died ~ age + pressure + drowsy",
    columns={"age": {"center": 70, "scale": 10}, "pressure": {"center": 150, "scale": 25}},
)


def hospitals(names: str, seed: int, excess: float = 0.0) -> dict[str, pd.DataFrame]:
    """Generated patients. `excess` raises the log odds of death at all of these hospitals."""
    rng, tables = np.random.default_rng(seed), {}
    for name in names.split():
        age, pressure = rng.normal(70, 10, 600), rng.normal(150, 25, 600)
        drowsy = rng.binomial(1, 0.25, 600)
        risk = expit(excess - 2.4 + 0.06 * (age - 70) - 0.01 * (pressure - 150) + 1.5 * drowsy)
        columns = {"age": age, "pressure": pressure, "drowsy": drowsy}
        tables[name] = pd.DataFrame(columns).assign(died=rng.binomial(1, risk))
    return tables


def main() -> None:
    development = hospitals("north east south west", seed=1)
    first = simulate(STUDY, development)

    # The same hospitals again: is this the pooled fit, and how well does it predict there?
    confirmed = simulate(first.follow_up(), development)
    found = confirmed.validation()
    print(f"The first result was {found['distance']:.2f} standard errors from the pooled fit.")
    print(f"Apparent AUC {found['auc']:.3f}, Brier score {found['brier']:.4f}.\n")

    # Other hospitals, where more patients die than the model predicts.
    external = STUDY.replace(name="external validation", anchor=confirmed.params.to_dict())
    validated = simulate(external, hospitals("hill lake port vale", seed=2, excess=0.3))
    print("At four other hospitals")
    print(validated.validation()["performance"].round(3).to_string())
    validated.to_html("validation.html")


if __name__ == "__main__":
    main()
