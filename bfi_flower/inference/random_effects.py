"""What a fit with random site effects holds, and what follows (docs/methods/uncertainty.md)."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from scipy.special import chdtrc, stdtrit

from bfi_flower.inference.posterior import Posterior
from bfi_flower.inference.stored import Stored
from bfi_flower.models.linalg import Array, diagonal

FEWEST_SITES = 3  # a prediction interval has two degrees of freedom fewer than there are sites

ByRandomTerm = Annotated[Array, Stored("random terms")]


@dataclass(frozen=True, eq=False)
class SiteEffects:
    """Given the fixed terms, site l's effects are N(mean[l], cov[l]). They move by `-gain[l]`
    times any change in the site's view of the fixed terms. Sites are in the layout's order.
    """

    mean: Annotated[Array, Stored("sites", "random terms")]  # the shrunken effects
    cov: Annotated[Array, Stored("sites", "random terms", "random terms")]
    gain: Annotated[Array, Stored("sites", "random terms", "terms")]


@dataclass(frozen=True, eq=False)
class RandomEffects:
    """The spread of each random term between sites. Methods take the fixed terms' Posterior."""

    terms: tuple[str, ...]
    sd: ByRandomTerm
    lower: ByRandomTerm  # of the sd's 95% profile-likelihood interval
    upper: ByRandomTerm
    statistic: ByRandomTerm  # twice the log-likelihood ratio against an sd of zero
    df: Annotated[Array, Stored("parameters")]  # for Student's t
    sites: SiteEffects | None = None  # None where only sums were seen

    @property
    def p(self) -> Array:
        """Against an sd of zero. That is a boundary, so half of all statistics are then zero."""
        return np.where(self.statistic > 0, chdtrc(1, self.statistic) / 2, 1.0)

    def prediction_interval(self, posterior: Posterior, alpha: float = 0.05) -> tuple[Array, Array]:
        """Where each random term lies at a new site: θ ± t √(τ² + var θ), on sites - 2 df.

        That is the interval of Higgins, Thompson and Spiegelhalter (2009).
        """
        layout = posterior.layout
        entries = layout.index[0, self._positions(posterior)]
        t = stdtrit(max(len(layout.sites) - 2, 1), 1 - alpha / 2)
        half = t * np.hypot(self.sd, posterior.sd[entries])
        return posterior.theta[entries] - half, posterior.theta[entries] + half

    def site_effects(self, posterior: Posterior) -> tuple[Array, Array]:
        """By site and random term: the shrunken effect, and its sd with the fixed terms' error."""
        sites = self._known()
        cov = sites.cov + sites.gain @ posterior.site_covariances() @ sites.gain.mT
        return sites.mean, np.sqrt(diagonal(cov))

    def for_rows(
        self, posterior: Posterior, X: Array, site: int | None = None
    ) -> tuple[Array, Array, Array]:
        """What the effects do to x'θ at the site of that number, or at a new site for None.

        X has a column for every term; for a function of θ, give its gradient. The results are a
        shift to add to each x'θ, the rows to use for X in its variance, and a variance to add.
        """
        Z = X[:, self._positions(posterior)]
        if site is None:
            return np.zeros(len(X)), X, Z**2 @ self.sd**2
        sites = self._known()
        variance = ((Z @ sites.cov[site]) * Z).sum(axis=1)
        return Z @ sites.mean[site], X - Z @ sites.gain[site], variance

    def _positions(self, posterior: Posterior) -> list[int]:
        return [posterior.layout.terms.index(term) for term in self.terms]

    def _known(self) -> SiteEffects:
        if self.sites is None:
            raise ValueError("This fit saw only sums over sites, so it has no site's effects.")
        return self.sites
