"""What the coordinator has to work with: sums by site in sealed mode, by group in masked mode."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from bfi_flower.inference.closed_form import quadratics
from bfi_flower.inference.fit import SiteFit
from bfi_flower.inference.layout import Layout
from bfi_flower.models.gaussian import Gaussian
from bfi_flower.models.linalg import Array
from bfi_flower.study.study import Study


@dataclass
class Evidence:
    sites: list[str]
    layout: Layout  # of the sites, or of one site for each masked sum
    Lambda: Array
    quadratics: Array
    n: int
    events: int
    information: float
    moments: tuple[Array, Array] | None = None  # pooled means, and variances with divisor n
    linear: list[Gaussian] = field(default_factory=list)
    fits: Sequence[SiteFit] = ()


def sealed_evidence(study: Study, fits: Sequence[SiteFit]) -> Evidence:
    sites, n = [fit.site for fit in fits], np.array([fit.n for fit in fits])
    evidence = Evidence(
        sites=sites,
        layout=study.layout(sites),
        Lambda=study.combined_prior,
        quadratics=quadratics(fits),
        n=int(n.sum()),
        events=sum(fit.events for fit in fits),
        information=sum(information(study, fit) for fit in fits),
        fits=fits,
    )
    if study.family == "gaussian":
        evidence.linear = [sufficient_statistics(study, fit) for fit in fits]
    moments = [fit.moments for fit in fits if fit.moments]
    if study.sent.any and len(moments) == len(fits):
        means = np.array([each.mean for each in moments])
        within = np.array([np.diag(each.cov) for each in moments])
        mean = n @ means / n.sum()
        evidence.moments = mean, n @ (within + (means - mean) ** 2) / n.sum()
    return evidence


def sufficient_statistics(study: Study, fit: SiteFit) -> Gaussian:
    return Gaussian.from_fit(fit.theta_hat, fit.A_hat, fit.Lambda, fit.n, study.model.r_bfi)


def information(study: Study, fit: SiteFit) -> float:
    """The site's size as the small-site rule counts it: about its events, or half its rows."""
    if study.model.is_survival:
        return float(fit.events)
    if study.family not in ("binomial", "poisson"):
        return fit.n / 2
    constant = study.model.design.constant
    if not constant:
        return fit.n / 10
    return float((fit.A_hat - fit.Lambda)[np.ix_(constant, constant)].sum())  # Σ b''(η)
