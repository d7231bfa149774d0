"""What the coordinator has to work with: sums by site in sealed mode, by group in masked mode."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from bfi_flower.crypto.envelope import FORMAT
from bfi_flower.errors import DataError
from bfi_flower.inference.closed_form import closed_form, misfit, quadratics, shared_prior
from bfi_flower.inference.fit import SiteFit
from bfi_flower.inference.layout import Layout
from bfi_flower.methods.closed_form.release import sufficient_statistics
from bfi_flower.methods.exact_linear.within import linear_sums, parabolas
from bfi_flower.methods.polynomial.release import sends_parabola
from bfi_flower.methods.polynomial.trustee_fit import (
    MISFIT,
    PATIENTS_SO_FAR,
    of_all_sums,
    without_rules,
)
from bfi_flower.methods.size import information
from bfi_flower.models.gaussian import Gaussian
from bfi_flower.models.linalg import Array
from bfi_flower.payload.catalogue import masked_fields
from bfi_flower.study.study import Study
from bfi_flower.text import natural_key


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
    sums: Sequence[Mapping[str, Array]] = ()  # further numbers, for each site of the layout
    shut: Mapping[str, str] = field(default_factory=dict)  # the trustee's code for each shut block

    @property
    def is_fitted_with_trustee(self) -> bool:
        """Whether `sums` hold the trustee's part of a refined fit. Then there are no quadratics."""
        return bool(self.sums) and PATIENTS_SO_FAR in self.sums[0]

    def misfit(self, prior: Array | None = None) -> float | None:
        """How far the sites' own fits lie from the closed forms; None where nobody has told.

        It is taken under `prior`, or else the combined one. A trustee takes that of a site's fit.
        """
        if self.is_fitted_with_trustee:
            told = of_all_sums(self.sums).get(MISFIT)
            return None if told is None else float(told.sum())
        M, Lambda = self.quadratics, self.Lambda if prior is None else prior
        return misfit(closed_form(self.layout, M, Lambda), M, Lambda)


def sealed_evidence(study: Study, fits: Sequence[SiteFit]) -> Evidence:
    sites, n = [fit.site for fit in fits], np.array([fit.n for fit in fits])
    evidence = Evidence(
        sites=sites,
        layout=study.layout(sites),
        Lambda=study.combined_prior,
        quadratics=quadratics(fits),
        n=int(n.sum()),
        events=sum(fit.events for fit in fits),
        information=0.0 if study.is_follow_up else sum(information(study, fit) for fit in fits),
        fits=fits,
        sums=[fit.sums for fit in fits],
    )
    if study.model.family.linear and not study.is_follow_up:
        evidence.linear = [sufficient_statistics(study, fit) for fit in fits]
    moments = [fit.moments for fit in fits if fit.moments]
    if study.moment_columns.any and len(moments) == len(fits):
        means = np.array([each.mean for each in moments])
        within = np.array([np.diag(each.cov) for each in moments])
        mean = n @ means / n.sum()
        evidence.moments = mean, n @ (within + (means - mean) ** 2) / n.sum()
    return evidence


def masked_evidence(study: Study, cells: list[list[str]], sums: list[dict[str, Array]]) -> Evidence:
    """From one sum for each cell of sites. A late batch is a further cell of its group."""
    needed = "n", "information", "sums", "squares"
    common = (name for name in needed if all(name in each for each in sums))
    total = {name: np.sum([each[name] for each in sums], axis=0) for name in common}
    n, size = int(total["n"][0]), float(total["information"][0])
    evidence = Evidence(
        sites=sorted((site for cell in cells for site in cell), key=natural_key),
        layout=study.layout(cell[0] for cell in cells).without_own(),
        Lambda=shared_prior(study.combined_prior, study.own),
        quadratics=np.array([each["quadratic"] for each in sums if "quadratic" in each]),
        n=n,
        events=int(size) if study.model.is_survival else 0,
        information=size,
        sums=sums,
    )
    if study.is_follow_up:
        return evidence
    if study.is_exact and not evidence.is_fitted_with_trustee:
        evidence.linear = linear_sums(sums)
        evidence.quadratics = parabolas(evidence.linear, with_variance=not study.own[-1])
    elif all("products" in each for each in sums):
        evidence.linear = [
            Gaussian.from_cross_products(int(each["n"][0]), each["products"]) for each in sums
        ]
    if "sums" in total:
        mean = total["sums"] / n
        evidence.moments = mean, np.maximum(total["squares"] / n - mean**2, 0)
    return evidence


def summed_evidence(study: Study, fits: Sequence[SiteFit], refined: bool) -> Evidence:
    """What a trustee would open of these fits, with no rule applied and no noise."""
    fields = [each for each in masked_fields(study) if not each.gate and each.until >= FORMAT]
    cells: dict[tuple[str, ...], list[SiteFit]] = {}
    for fit in fits:
        group = tuple(study.attribute(fit.site, by) for by in study.groupings)
        cells.setdefault(group, []).append(fit)
    try:
        sums = [
            {
                each.name: np.atleast_1d(np.sum([each.of(fit) for fit in cell], axis=0))
                for each in fields
            }
            for cell in cells.values()
        ]
    except KeyError:
        raise DataError("These fits were not made under this study. Fit the sites again.") from None
    if refined and sends_parabola(study):
        layout = study.layout(cell[0].site for cell in cells.values()).without_own()
        sums = without_rules(study, layout, sums)
    return masked_evidence(study, [[fit.site for fit in cell] for cell in cells.values()], sums)
