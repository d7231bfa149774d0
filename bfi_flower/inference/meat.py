"""A site's share of the sandwich's meat, Σ s s' over its patients' scores (docs/uncertainty.md).

A site does not know the pooled fit, and its own fit takes a share h, the leverage, out of each
squared residual. So it sends only the *excess* of the meat over the model's curvature, with that
share put back. Rows that it fits perfectly then add nothing, and count as the model says.
"""

from dataclasses import dataclass, replace

import numpy as np

from bfi_flower.inference.blocks import eliminate, elimination
from bfi_flower.models.by_patient import ByPatient
from bfi_flower.models.gaussian import Gaussian
from bfi_flower.models.glm import GLM
from bfi_flower.models.linalg import Array, Mask, damped, gram, inverse
from bfi_flower.models.poisson import Poisson
from bfi_flower.models.solver import Likelihood

# In degrees of freedom, the weight of a row's fallback (its site's dispersion) and of a site's
# (the model's). It is small, so that it decides only where the fit is all but perfect.
_FALLBACK_DF = 0.05
# Set on generated Cox and Weibull sites of 12 to 60 rows: 0 gave errors up to 12% too small, and
# 1 up to 23% too large.
_SURVIVAL_SHARE = 0.5
_TRUSTED_EVENTS = 3  # for each term; from here on a site's excess counts in full


@dataclass(frozen=True, eq=False)
class Meat:
    """Every field adds up over sites. The numbers are zero where a family has no dispersion."""

    matrix: Array  # d by d, symmetric
    pearson: float = 0.0  # Pearson's χ² about the site's own fit
    df: float = 0.0  # its degrees of freedom: the rows less their leverages
    restored: float = 0.0  # the χ² that `matrix` holds beyond `pearson`, for the overfit

    @property
    def residuals(self) -> Array:
        return np.array([self.pearson, self.df, self.restored])

    def without_own(self, H: Array, own: Mask, Lambda: Array) -> "Meat":
        """On the other terms alone, for a masked sum. H is the site's curvature, Â - Λ_l, and
        `Lambda` the combined prior. A linear model's meat is `standardised` first.
        """
        T = elimination(eliminate(H + Lambda * np.outer(own, own), own)[1], own)
        return replace(self, matrix=T.T @ self.matrix @ T)


def site_meat(
    likelihood: Likelihood,
    y: Array,
    Lambda: Array,
    theta: Array,
    patients: ByPatient | None = None,
    spells: ByPatient | None = None,
) -> tuple[Meat, Array]:
    """From a likelihood that holds its rows, however few; and each row's weight in it.

    `y` is the outcome or the event, and `theta` the site's MAP under `Lambda`. The linear model
    uses none of them, and its meat is in the outcome's units. In survival a patient can have
    several rows, whose scores are summed; `spells` groups those that have the same covariates.
    """
    if isinstance(likelihood, Gaussian):
        return _linear_meat(likelihood)
    H = likelihood.derivatives(theta)[2]
    cov = inverse(damped(H + Lambda, 1e-12))
    gradients, w = likelihood.scores(theta)
    z = likelihood.directions(theta)
    h = leverages(z, w, cov)
    if isinstance(likelihood, Poisson):
        chi2 = (y - w) ** 2 / np.where(w > 0, w, np.inf)
        restored = _restored(chi2, h, assumed=1.0)
        weights = w * (chi2 + restored)
        return Meat(gram(z, weights) - H, chi2.sum(), (1 - h).sum(), restored.sum()), weights
    if isinstance(likelihood, GLM):  # the overfit takes about as much from H as from the meat
        squares = (y - likelihood.cumulant(likelihood.predictor(theta))[1]) ** 2
        return Meat(_trust(min(y.sum(), (1 - y).sum()), len(H)) * (gram(z, squares) - H)), squares

    # So it does in survival while events are rare. The rest grows with the chance of an event.
    patients, spells = patients or ByPatient(len(y)), spells or ByPatient(len(y))
    gradients, expected = patients.sums(gradients), patients.sums(w)
    if patients.repeats:
        z = patients.sums(w[:, None] * z) / np.where(expected > 0, expected, np.inf)[:, None]
        h = leverages(z, expected, cov)
    restored = _SURVIVAL_SHARE * expected * h * -np.expm1(-expected)
    excess = gradients.T @ gradients + gram(z, restored) - H
    weights = spells.spread(spells.sums(y - w) ** 2)
    weights += w * patients.to_rows(restored / np.where(expected > 0, expected, np.inf))
    return Meat(_trust(patients.count(y), len(H)) * excess), weights


def _trust(events: float, terms: int) -> float:
    """The share of its excess that a site sends. With one event a term or fewer, its fit is all
    but perfect, and its curvature can be many times what it is at the pooled fit.
    """
    return float(np.clip((events / terms - 1) / (_TRUSTED_EVENTS - 1), 0, 1))


def leverages(z: Array, weights: Array, cov: Array) -> Array:
    """h = w z'Cz, the share of each row's variance that the fit takes up."""
    return np.clip(weights * ((z @ cov) * z).sum(axis=1), 0, 1)


def _restored(chi2: Array, h: Array, assumed: float) -> Array:
    """h times each row's own dispersion, χ²/(1 - h). Adding it to χ² is the HC2 correction."""
    of_site = (chi2.sum() + _FALLBACK_DF * assumed) / ((1 - h).sum() + _FALLBACK_DF)
    return h * (chi2 + _FALLBACK_DF * of_site) / (1 - h + _FALLBACK_DF)


def _linear_meat(model: Gaussian) -> tuple[Meat, Array]:
    """Σ r² xx' itself, as the variance to set it against is not known yet."""
    if model.rows is None:
        raise TypeError("Sufficient statistics hold no rows.")
    X, y = np.asarray(model.rows[0]), model.rows[1]
    squares = (y - X @ model.centre) ** 2
    absent = np.diag(np.diag(model.XtX) == 0)
    h = leverages(X, np.ones(model.n), inverse(damped(model.XtX, 1e-10) + absent))
    restored = _restored(squares, h, assumed=0.0)
    matrix = np.pad(gram(X, squares + restored), (0, 1))
    return Meat(matrix, squares.sum(), (1 - h).sum(), restored.sum()), squares + restored


def standardised(meat: Meat, statistics: Gaussian, beta: Array, variance: float) -> Meat:
    """A linear model's meat, of a site or a sum of sites, as the excess that `sandwich` takes.

    `variance` is the s² by which the estimate weights these rows: the combined one in the exact
    fit, and the site's own in the closed forms. Whatever the squared residuals about `beta` hold
    beyond those about the sites' own fits is spread evenly over the rows. The term for the
    variance itself keeps the model's error.
    """
    between = max(statistics.about(beta).rss - meat.pearson - meat.restored, 0.0) / statistics.n
    excess = meat.matrix + np.pad(statistics.XtX, (0, 1)) * (between - variance)
    return Meat(excess / variance**2, meat.pearson / variance, meat.df, meat.restored / variance)
