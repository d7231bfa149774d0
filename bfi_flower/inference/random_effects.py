"""What a fit with random site effects holds, and what follows from it (docs/uncertainty.md)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtrc, stdtrit

from bfi_flower.inference.posterior import Posterior
from bfi_flower.models.linalg import Array, diagonal

FEWEST_SITES = 3  # a prediction interval has two degrees of freedom fewer than there are sites


@dataclass(frozen=True, eq=False)
class SiteEffects:
    """Given the fixed terms, site l's effects are N(mean[l], cov[l]). They move by `-gain[l]`
    times any change in the site's view of the fixed terms. Sites are in the layout's order.
    """

    mean: Array  # sites by random terms: the shrunken effects
    cov: Array
    gain: Array  # sites by random terms by all terms


@dataclass(frozen=True, eq=False)
class RandomEffects:
    """By random term, but for `df` and `sites`. Methods take the Posterior of the fixed terms."""

    terms: tuple[str, ...]
    sd: Array
    lower: Array  # of the sd's 95% profile-likelihood interval
    upper: Array
    statistic: Array  # twice the log-likelihood ratio against an sd of zero
    df: Array  # for Student's t, by fixed parameter
    sites: SiteEffects | None = None  # None where only sums were seen

    @classmethod
    def from_profile(
        cls,
        posterior: Posterior,
        terms: Sequence[str],
        *,
        sd: ArrayLike,
        lower: ArrayLike,
        upper: ArrayLike,
        statistic: ArrayLike,
        df: ArrayLike | None = None,
        sites: SiteEffects | None = None,
    ) -> Self:
        """Without `df`, every parameter gets the cautious one: the sites of the layout less one."""
        if df is None:
            df = np.full(len(posterior.theta), len(posterior.layout.sites) - 1)
        sd, lower, upper, statistic, df = (
            np.array(each, dtype=float, ndmin=1) for each in (sd, lower, upper, statistic, df)
        )
        return cls(tuple(terms), sd, lower, upper, statistic, df, sites)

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

    def to_json(self) -> dict[str, Any]:
        """Plain lists of finite numbers, which `from_json` reads."""
        lists = {name: x.tolist() for name, x in vars(self).items() if isinstance(x, np.ndarray)}
        sites = self.sites and {name: x.tolist() for name, x in vars(self.sites).items()}
        return {"terms": list(self.terms), **lists, "sites": sites}

    @classmethod
    def from_json(cls, document: Mapping[str, Any], posterior: Posterior) -> Self:
        """Raises KeyError, TypeError or ValueError for anything that `to_json` did not write."""

        def array(values: Any, *shape: int) -> Array:
            numbers = np.array(values, dtype=float).reshape(shape)
            if not np.isfinite(numbers).all():
                raise ValueError("a number is missing")
            return numbers

        terms, stored = tuple(document["terms"]), document["sites"]
        if not set(terms) <= set(posterior.layout.terms):
            raise ValueError("a random term is not the study's")
        (count, d), k, sites = posterior.layout.index.shape, len(terms), None
        if stored is not None:
            sites = SiteEffects(
                mean=array(stored["mean"], count, k),
                cov=array(stored["cov"], count, k, k),
                gain=array(stored["gain"], count, k, d),
            )
        by_term = {name: array(document[name], k) for name in ("sd", "lower", "upper", "statistic")}
        return cls(terms, df=array(document["df"], len(posterior.theta)), sites=sites, **by_term)

    def _positions(self, posterior: Posterior) -> list[int]:
        return [posterior.layout.terms.index(term) for term in self.terms]

    def _known(self) -> SiteEffects:
        if self.sites is None:
            raise ValueError("This fit saw only sums over sites, so it has no site's effects.")
        return self.sites
