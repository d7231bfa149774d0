"""What a method's estimate rests on: each site's own numbers, or sums over groups of sites."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from bfi_flower.families.likelihoods.least_squares import LeastSquares
from bfi_flower.inference.closed_form import closed_form, misfit
from bfi_flower.inference.fit import SiteFit
from bfi_flower.inference.heterogeneity import LocalEstimates, local_estimates
from bfi_flower.inference.layout import Layout
from bfi_flower.inference.posterior import Posterior
from bfi_flower.models.linalg import Array
from bfi_flower.study.study import Study


@dataclass
class Evidence:
    """Each site's own numbers."""

    sites: list[str]
    layout: Layout  # of the sites, or of one site for each masked sum
    Lambda: Array
    quadratics: Array
    n: int
    events: int
    information: float
    moments: tuple[Array, Array] | None = None  # pooled means, and variances with divisor n
    linear: list[LeastSquares] = field(default_factory=list)
    fits: Sequence[SiteFit] = ()
    sums: Sequence[Mapping[str, Array]] = ()  # further numbers, for each site of the layout
    shut: Mapping[str, str] = field(default_factory=dict)  # the trustee's code for each shut block
    has_local_fits: bool = True  # whether the sites' own estimates stand behind the numbers

    @property
    def senders(self) -> int:
        """How many of the sites have added any patient."""
        return len(self.sites)

    @property
    def single_sites(self) -> list[str]:
        """The sites whose own numbers the `sums` are, in their order."""
        return self.layout.sites

    def source(self, site: str) -> str:
        """For a message, what gave the numbers of this site of the layout."""
        return f"The answer of site {site!r}"

    def for_all_sites(self, study: Study, posterior: Posterior) -> Posterior:
        """A fit in this layout, in that of the result."""
        return posterior

    def closed_form(self) -> Posterior:
        return closed_form(self.layout, self.quadratics, self.Lambda)

    def under_double_prior(self, fit: Posterior) -> Posterior:
        return closed_form(fit.layout, self.quadratics, 2 * self.Lambda)

    def local_estimates(self, closed: Posterior) -> LocalEstimates | None:
        if not self.fits:
            return None
        return local_estimates(self.fits, self.quadratics, closed, self.Lambda)

    def misfit(self, prior: Array | None = None) -> float | None:
        """How far the sites' own fits lie from the closed forms; None where nobody has told.

        It is taken under `prior`, or else under the combined one.
        """
        M, Lambda = self.quadratics, self.Lambda if prior is None else prior
        return misfit(closed_form(self.layout, M, Lambda), M, Lambda)


class SummedEvidence(Evidence):
    """One sum for each group of sites, or late batch. Its layout has a site for each sum."""

    @property
    def senders(self) -> int:
        return round(sum(each["sites"][0] for each in self.sums))

    @property
    def single_sites(self) -> list[str]:
        return []

    def source(self, site: str) -> str:
        return "The sum of the sites"

    def for_all_sites(self, study: Study, posterior: Posterior) -> Posterior:
        layout = study.layout(self.sites).without_own()
        return Posterior.without_own(layout, posterior.theta, posterior.cov)
