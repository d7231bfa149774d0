"""All heterogeneity as one idea: a map from each site's parameters into the combined vector."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from bfi_flower.errors import StudyError
from bfi_flower.limits import MAX_GROUPED_TERMS
from bfi_flower.models.linalg import Array, Mask
from bfi_flower.text import natural_key

PER_SITE = "site"


class Layout:
    """Term j of site l is entry `index[l, j]` of the combined vector.

    The combined precision is an arrowhead matrix: a small block for each site's `own` terms, tied
    only to a dense `border` of shared and per-group terms. `slot[l]` places site l in the border.
    """

    def __init__(
        self,
        terms: Sequence[str],
        varies_by: Sequence[str | None],
        sites: Sequence[str],
        labels: Mapping[str, Sequence[str]],
    ) -> None:
        self.terms, self.varies_by = list(terms), list(varies_by)
        self.sites, self.labels = list(sites), labels
        self.own = np.array([by == PER_SITE for by in varies_by], dtype=bool)
        self.index = np.empty((len(sites), len(terms)), dtype=np.intp)
        self.names: list[str] = []
        self.owners: list[str] = []  # the site or group of each entry; "" where shared
        term_of: list[int] = []
        for j, (term, by) in enumerate(zip(terms, varies_by, strict=True)):
            if by is None:
                owners = [""]
                self.index[:, j] = len(self.names)
            else:
                of_site = sites if by == PER_SITE else labels[by]
                owners = sorted(set(of_site), key=natural_key)
                place = {owner: k for k, owner in enumerate(owners, len(self.names))}
                self.index[:, j] = [place[owner] for owner in of_site]
            self.names += [term if by is None else f"{term}@{owner}" for owner in owners]
            self.owners += owners
            term_of += [j] * len(owners)
        self.term_of = np.array(term_of, dtype=np.intp)
        self.border = np.flatnonzero(~self.own[self.term_of])
        self.slot = np.searchsorted(self.border, self.index[:, ~self.own])
        if len(self.border) > MAX_GROUPED_TERMS:
            raise StudyError(
                f"The groups give more than {MAX_GROUPED_TERMS:,} parameters. Use fewer groups, "
                'or let the terms vary by "site".'
            )

    def varying(self, varies_by: Sequence[str | None]) -> "Layout":
        return Layout(self.terms, varies_by, self.sites, self.labels)

    def without_own(self) -> "Layout":
        kept = np.flatnonzero(~self.own)
        terms, varies_by = [self.terms[j] for j in kept], [self.varies_by[j] for j in kept]
        return Layout(terms, varies_by, self.sites, self.labels)

    def of_border(self, matrix: Array) -> Array:
        """Return each site's block of a matrix over the border, which `add_to_border` adds up."""
        return matrix[self.slot[:, :, None], self.slot[:, None, :]]

    def among(self, terms: ArrayLike) -> Mask:
        """Return which parameters belong to one of these terms."""
        return np.isin(self.terms, terms)[self.term_of]

    def add_up(self, per_site: Array) -> Array:
        """The sum of the sites' vectors, each put in its place."""
        return np.bincount(self.index.ravel(), per_site.ravel(), len(self.names)).astype(float)

    def add_to_border(self, per_site: Array) -> Array:
        """The sum of the sites' matrices on all terms but their own, each put in its place."""
        m = len(self.border)
        cells = self.slot[:, :, None] * m + self.slot[:, None, :]
        return np.bincount(cells.ravel(), per_site.ravel(), m * m).astype(float).reshape(m, m)

    @property
    def sharing(self) -> Array:
        """For each site and term, how many sites share that parameter."""
        return self.add_up(np.ones(self.index.shape))[self.index]

    def spread(self, Lambda: Array) -> Array:
        """The combined prior as one matrix a site, so that each parameter has it once in all."""
        return Lambda / self.sharing[:, :, None]
