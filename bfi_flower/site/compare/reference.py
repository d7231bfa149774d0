"""A result's model at one site: the terms of a typical site, and this site's random effects."""

import numpy as np

from bfi_flower.errors import DataError
from bfi_flower.methods.polynomial.effects import settle
from bfi_flower.methods.polynomial.problem import exact_likelihood
from bfi_flower.models.linalg import Array, Index, inverse
from bfi_flower.results.record import Record
from bfi_flower.site.compare.figures import Figure
from bfi_flower.study.design import Values


class Reference:
    """`theta` has the result's shared terms, those of the site's group, and no random effect.

    A per-site term has no typical value, and a masked result lacks it. So it is fitted to these
    rows, together with the random effects, while all other terms are held.
    """

    def __init__(self, record: Record, site: str, values: Values, X: Array) -> None:
        study, posterior = record.study, record.posterior
        likelihood, own_prior = exact_likelihood(study, values, X)
        self.surface, own = likelihood.surface(), study.own
        entries = _entries(record, site)
        self.theta = likelihood.start(study.combined_prior)
        self.theta[~own] = posterior.theta[entries]
        if study.model.r_bfi and not own[-1]:  # the likelihood takes the log of the variance
            self.theta[-1] = np.log(self.theta[-1])

        # Each random effect is its sd times a standard normal, so an sd of zero needs no care.
        names, directions, sd = _random_directions(record)
        E, k = np.hstack([np.eye(len(own))[:, own], directions * sd]), int(own.sum())
        self.effects: dict[str, Figure] = {}
        if not E.size:
            return
        prior = np.eye(E.shape[1])
        prior[:k, :k] = own_prior
        start = np.append(self.theta[own], np.zeros(len(names)))
        best, (_, _, H) = settle(
            self.surface, (self.theta * ~own)[None], E, prior, start[None], 1e-12
        )
        self.theta[own] = best[0, :k]
        given = inverse(E.T @ H[0] @ E + prior)
        gain = given @ E.T @ H[0][:, ~own]
        variance = np.diag(given + gain @ posterior.covariance(posterior.select(entries)) @ gain.T)
        for name, mode, se in zip(names, sd * best[0, k:], sd * variance[k:] ** 0.5, strict=True):
            self.effects[name] = Figure.normal(mode, se)


def _entries(record: Record, site: str) -> Index:
    """Where the result holds the site's terms that are not its own. The site need not be in it."""
    study, names = record.study, record.posterior.layout.names
    wanted = [
        term if by is None else f"{term}@{study.attribute(site, by)}"
        for term, by, own in zip(study.terms, study.varies_by, study.own, strict=True)
        if not own
    ]
    for name in (each for each in wanted if each not in names):
        raise DataError(
            f"The result has no term {name}, since no site of this site's group is in it. Ask the "
            "coordinator for a result with your group."
        )
    return np.array([names.index(name) for name in wanted], dtype=np.intp)


def _random_directions(record: Record) -> tuple[tuple[str, ...], Array, Array]:
    """The random effects' names, the change of θ for one unit of each, and their sds."""
    study, random = record.study, record.uncertainty.random
    if random is None:
        return (), np.zeros((len(study.terms), 0)), np.zeros(0)
    if len(random.terms) == 1:  # under a trustee, one effect shifts all pieces of a baseline
        return random.terms, study.random[:, None].astype(float), random.sd
    places = [study.terms.index(term) for term in random.terms]
    return random.terms, np.eye(len(study.terms))[:, places], random.sd
