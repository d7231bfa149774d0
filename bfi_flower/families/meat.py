"""A site's share of the meat of robust errors, Σ s s' over its patients' scores.

A site does not know the pooled fit, and its own fit takes a share h, the leverage, out of each
squared residual. So it sends only the *excess* of the meat over the model's curvature, with that
share put back. Rows that it fits perfectly then add nothing, and count as the model says.
Each family's `meat` works it out with these helpers; docs/methods/uncertainty.md has the theory.
"""

from dataclasses import dataclass

import numpy as np

from bfi_flower.families.likelihoods.least_squares import LeastSquares
from bfi_flower.models.linalg import Array

# In degrees of freedom, the weight of a row's fallback (its site's dispersion) and of a site's
# (the model's). It is small, so that it decides only where the fit is all but perfect.
_FALLBACK_DF = 0.05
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


def trust(events: float, terms: int) -> float:
    """Returns the share of its excess that a site sends.

    With one event a term or fewer, its fit is all but perfect, and its curvature can be many
    times what it is at the pooled fit.
    """
    return float(np.clip((events / terms - 1) / (_TRUSTED_EVENTS - 1), 0, 1))


def leverages(z: Array, weights: Array, cov: Array) -> Array:
    """Returns h = w z'Cz, the share of each row's variance that the fit takes up."""
    return np.clip(weights * ((z @ cov) * z).sum(axis=1), 0, 1)


def hc2(chi2: Array, h: Array, assumed: float) -> Array:
    """Returns what the HC2 correction adds to each row's χ²: h times its dispersion χ²/(1 - h)."""
    of_site = (chi2.sum() + _FALLBACK_DF * assumed) / ((1 - h).sum() + _FALLBACK_DF)
    return h * (chi2 + _FALLBACK_DF * of_site) / (1 - h + _FALLBACK_DF)


def standardised(meat: Meat, statistics: LeastSquares, beta: Array, variance: float) -> Meat:
    """Turns a linear model's meat, of a site or of a sum, into the excess that `sandwich` takes.

    `variance` is the s² by which the estimate weights these rows: the combined one in the exact
    fit, and the site's own in the closed forms. Whatever the squared residuals about `beta` hold
    beyond those about the sites' own fits is spread evenly over the rows. The term for the
    variance itself keeps the model's error.
    """
    between = max(statistics.about(beta).rss - meat.pearson - meat.restored, 0.0) / statistics.n
    excess = meat.matrix + np.pad(statistics.XtX, (0, 1)) * (between - variance)
    return Meat(excess / variance**2, meat.pearson / variance, meat.df, meat.restored / variance)
