"""What `noise = 1` costs, and what it hides (docs/methods/trustee.md#noise).

    python benchmarks/noise.py coverage [RUNS]
    python benchmarks/noise.py differencing [PAIRS]

`differencing` plays a coordinator who has two studies that differ by one patient, with no ledger
in the way. It knows that patient's outcome, and has all that the openings hold. Its best guess of a
covariate is a ridge regression on the differences, trained on other patients of the same
federation, which no real coordinator could do.
"""

import sys

import numpy as np
import pandas as pd
from common import heading, outcome, row

from bfi_flower import Study, simulate
from bfi_flower.coordinator.inbox import Inbox
from bfi_flower.crypto.keys import CoordinatorKey, SiteKey, TrusteeKey
from bfi_flower.crypto.roster import Roster
from bfi_flower.recipe import manifest_for
from bfi_flower.site.release import SimulatedSite
from bfi_flower.study.rules import Policy
from bfi_flower.tables.plan_rows import study_rows
from bfi_flower.trustee.opening import SimulatedTrustee

EFFECTS = {"age": 0.5, "pressure": -0.3, "treated": -0.4}
LEVELS = {"binomial": -1.8, "gaussian": 0.0, "cox": -1.5}


def patients(family: str, n: int, rng: np.random.Generator) -> pd.DataFrame:
    age, pressure = rng.normal(size=(2, n))
    rows = pd.DataFrame({"age": age, "pressure": pressure, "treated": rng.integers(2, size=n)})
    eta = LEVELS[family] + rows.to_numpy() @ list(EFFECTS.values())
    if family != "cox":
        return rows.assign(y=outcome(family, eta, rng))
    death = rng.exponential(np.exp(-eta))
    return rows.assign(t=np.minimum(death, 1.0), y=(death < 1) * 1)


def study(family: str, noise: float, **settings: object) -> Study:
    formula = f"{'Surv(t, y)' if family == 'cox' else 'y'} ~ {' + '.join(EFFECTS)}"
    privacy = {"mode": "trustee", "noise": noise}
    return Study(
        name="noise", family=family, formula=formula, method="refined", privacy=privacy, **settings
    )


def coverage(runs: int) -> None:
    heading("Model", "Coverage of the three effects")
    for family in LEVELS:
        covered = []
        for seed in range(runs):
            rng = np.random.default_rng(seed)
            sites = {str(k): patients(family, n, rng) for k, n in enumerate([20, 40, 80, 160])}
            found = simulate(study(family, 1), sites, seed=seed).table().loc[list(EFFECTS)]
            true = pd.Series(EFFECTS)
            covered.append((found["lower"] < true) & (true < found["upper"]))
        row(family, ", ".join(f"{share:.1%}" for share in np.mean(covered, axis=0)))


class Federation:
    """Three hospitals that stay as they are, and a fourth that has one patient or none."""

    def __init__(self, family: str, noise: float) -> None:
        self.key, self.trustee = CoordinatorKey.generate(), TrusteeKey.generate()
        self.keys = {name: SiteKey.generate() for name in "abcd"}
        self.study = study(
            family,
            noise,
            coordinator={"key": self.key.public.line()},
            trustee={"key": self.trustee.public.line()},
            sites={name: {"key": key.public.line()} for name, key in self.keys.items()},
        )
        self.roster, self.manifest = Roster(self.study), manifest_for(self.study)
        rng = np.random.default_rng(0)
        self.payloads = {name: self.answer(name, patients(family, 500, rng)) for name in "abc"}

    def answer(self, name: str, table: pd.DataFrame) -> bytes:
        rows = study_rows(self.study, table)
        site = SimulatedSite(name, self.keys[name], rows, self.roster, Policy(), self.manifest)
        return site.answer(self.study.digest)

    def opened(self, further: dict[str, bytes], seed: int) -> np.ndarray:
        """Every number that the coordinator has of one run."""
        inbox = Inbox(self.study, self.key)
        for payload in (self.payloads | further).values():
            inbox.add(payload)
        inbox.add(SimulatedTrustee(self.trustee, self.roster, seed).open(inbox.request()))
        numbers = inbox.sums()[0].share["", "fit"]
        return np.concatenate([np.ravel(numbers[name]) for name in sorted(numbers)])


def guessing_error(differences: np.ndarray, x: np.ndarray) -> float:
    """The least error of leave-one-out ridge regressions, over that of a blind guess."""
    varying = differences[:, differences.std(axis=0) > 0]
    U, sizes, _ = np.linalg.svd((varying - varying.mean(axis=0)) / varying.std(axis=0), False)
    centred, errors = x - x.mean(), []
    for ridge in np.logspace(-6, 4, 21):
        kept = sizes**2 / (sizes**2 + ridge)
        residuals = centred - U @ (kept * (centred @ U))
        errors.append(np.sqrt(np.mean((residuals / (1 - U**2 @ kept - 1 / len(x))) ** 2)))
    return min(errors) / x.std()


def differencing(pairs: int) -> None:
    heading("Patient", "noise", "Error in age", "Error in pressure")
    cases = {
        "logistic, with the event": ("binomial", "y == 1"),
        "logistic, without it": ("binomial", "y == 0"),
        "linear, above the mean": ("gaussian", "y > 0"),
    }
    for title, (family, known) in cases.items():
        targets = patients(family, 20 * pairs, np.random.default_rng(1)).query(known)
        for noise, count in ((0, pairs // 4), (1, pairs)):
            federation, chosen = Federation(family, noise), targets[:count]
            differences = np.array(
                [
                    federation.opened({"d": federation.answer("d", chosen[k : k + 1])}, 2 * k)
                    - federation.opened({}, 2 * k + 1)
                    for k in range(count)
                ]
            )
            errors = (
                guessing_error(differences, chosen[x].to_numpy()) for x in ("age", "pressure")
            )
            row(title, noise, *(f"{error:.2f}" for error in errors))


if __name__ == "__main__":
    name, *count = sys.argv[1:] or [""]
    if name not in ("coverage", "differencing"):
        sys.exit(__doc__)
    (coverage if name == "coverage" else differencing)(int(count[0]) if count else 500)
