"""Random tables and terms that often pick out a patient, and the oracle that says so."""

import numpy as np
from helpers import patients
from scipy.linalg import orth


def hostile_terms(rng, family, n, seed, rare_twins):
    """A table, and one or two terms. Knots gather around the first patient's age."""
    table = patients(family, n, seed).assign(
        age=rng.integers(30, 70, n),
        score=rng.binomial(rng.integers(2, 12), 0.6, n),
        dose=rng.integers(1, 9, n) * (rng.random(n) < rng.choice([0.04, 0.5])),
    )
    table["twin"] = table.age + (rng.random(n) < rng.choice([rare_twins, 0.5]))
    target, width = table.age[0], rng.choice([0.4, 3, 8])
    knots = ", ".join(str(target + width * k) for k in range(-2, rng.integers(1, 4)))
    terms = [f"rcs(age, {knots})", "age + twin", "dose", "dose:g", "z * g", "x", "age:z"]
    terms += [f"score + I(score^{rng.integers(2, 7)})", f"I(age^{rng.integers(2, 7)})"]
    return table, [*rng.choice(terms, rng.integers(1, 3), replace=False)]


def top_share(Z):
    """The largest share that one row has of any combination's sum of squares."""
    Z = Z[:, Z.any(axis=0)]
    return (orth(Z / np.abs(Z).max(axis=0), 1e-11) ** 2).sum(axis=1).max()
