"""From the numbers that are open to the evidence that a method takes."""

from collections.abc import Callable, Sequence

import numpy as np

from bfi_flower.crypto.envelope import FORMAT
from bfi_flower.errors import DataError
from bfi_flower.families.likelihoods.least_squares import LeastSquares
from bfi_flower.inference.closed_form import quadratics
from bfi_flower.inference.fit import SiteFit
from bfi_flower.methods.evidence import Evidence, SummedEvidence
from bfi_flower.methods.exact_linear.release import sufficient_statistics
from bfi_flower.methods.exact_linear.within import linear_sums, parabolas
from bfi_flower.methods.local_fit import fit_in
from bfi_flower.methods.polynomial.estimate import TrusteeEvidence
from bfi_flower.methods.polynomial.trustee_fit import PATIENTS_SO_FAR, without_rules
from bfi_flower.methods.size import information
from bfi_flower.payload.fields import Numbers, numbers_of
from bfi_flower.recipe import Method, Recipe, Seen, recipe_for
from bfi_flower.study.study import Study
from bfi_flower.text import natural_key


def evidence_of(study: Study, groups: list[list[str]], numbers: list[Numbers]) -> Evidence:
    """From the numbers of each site, or of each group of sites that a channel has summed."""
    return _FROM_NUMBERS[recipe_for(study).seen](study, groups, numbers)


def evidence_of_fits(study: Study, fits: Sequence[SiteFit], recipe: Recipe) -> Evidence:
    """From fits that are at hand, with no rule applied and no noise."""
    return _FROM_FITS[recipe.seen](study, fits, recipe)


def _sent_fits(study: Study, sites: list[list[str]], numbers: list[Numbers]) -> Evidence:
    pairs = zip(sites, numbers, strict=True)
    return sealed_evidence(study, [fit_in(study, site, each) for (site,), each in pairs])


def _as_sent(study: Study, fits: Sequence[SiteFit], recipe: Recipe) -> Evidence:
    """A fit also holds numbers that no payload would, and those must not change the result."""
    fields = recipe.release.fields
    sums = [numbers_of([x for x in fields if x.value or x.name in fit.sums], fit) for fit in fits]
    return anchored_evidence(study, [[fit.site] for fit in fits], sums)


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
        sums=[fit.sums for fit in fits],
    )
    if study.model.measured:
        evidence.linear = [sufficient_statistics(study, fit) for fit in fits]
    moments = [fit.moments for fit in fits if fit.moments]
    if study.moment_columns.any and len(moments) == len(fits):
        means = np.array([each.mean for each in moments])
        within = np.array([np.diag(each.cov) for each in moments])
        mean = n @ means / n.sum()
        evidence.moments = mean, n @ (within + (means - mean) ** 2) / n.sum()
    return evidence


def anchored_evidence(study: Study, groups: list[list[str]], sums: list[Numbers]) -> Evidence:
    """From each site's sums at the anchor. No site has an estimate of its own."""
    sites = [site for (site,) in groups]
    return Evidence(
        sites=sites,
        layout=study.layout(sites),
        Lambda=study.combined_prior,
        quadratics=np.empty(0),
        n=int(sum(each["n"][0] for each in sums)),
        events=int(sum(each["events"][0] for each in sums if "events" in each)),
        information=0.0,
        sums=sums,
        has_local_fits=False,
    )


def masked_evidence(study: Study, groups: list[list[str]], sums: list[Numbers]) -> Evidence:
    """From one sum for each group of sites. A late batch is a further sum."""
    needed = "n", "information", "sums", "squares"
    common = (name for name in needed if all(name in each for each in sums))
    total = {name: np.sum([each[name] for each in sums], axis=0) for name in common}
    n, size = int(total["n"][0]), float(total["information"][0])
    with_trustee = PATIENTS_SO_FAR in sums[0]
    evidence = (TrusteeEvidence if with_trustee else SummedEvidence)(
        sites=sorted((site for group in groups for site in group), key=natural_key),
        layout=study.layout(group[0] for group in groups).without_own(),
        Lambda=study.shared_prior,
        quadratics=np.array([each["quadratic"] for each in sums if "quadratic" in each]),
        n=n,
        events=int(size) if study.model.times else 0,
        information=size,
        sums=sums,
        has_local_fits=recipe_for(study).release.rests_on_local_fit,
    )
    if all("products" in each for each in sums):
        if evidence.has_local_fits:
            pairs = ((int(each["n"][0]), each["products"]) for each in sums)
            evidence.linear = [LeastSquares.from_cross_products(*each) for each in pairs]
        else:
            evidence.linear = linear_sums(sums)
            evidence.quadratics = parabolas(evidence.linear, with_variance=not study.own[-1])
    if "sums" in total:
        mean = total["sums"] / n
        evidence.moments = mean, np.maximum(total["squares"] / n - mean**2, 0)
    return evidence


def _summed(study: Study, fits: Sequence[SiteFit], recipe: Recipe) -> Evidence:
    """What a trustee would open of these fits."""
    fields = [each for each in recipe.release.fields if not each.gate and each.until >= FORMAT]
    groups: dict[tuple[str, ...], list[SiteFit]] = {}
    for fit in fits:
        labels = tuple(study.attribute(fit.site, by) for by in study.groupings)
        groups.setdefault(labels, []).append(fit)
    try:
        sums = [
            {
                each.name: np.atleast_1d(np.sum([each.of(fit) for fit in group], axis=0))
                for each in fields
            }
            for group in groups.values()
        ]
    except KeyError:
        raise DataError("These fits were not made under this study. Fit the sites again.") from None
    if recipe.method is Method.POLYNOMIAL:
        layout = study.layout(group[0].site for group in groups.values()).without_own()
        sums = without_rules(study, layout, sums)
    return masked_evidence(study, [[fit.site for fit in group] for group in groups.values()], sums)


_FROM_NUMBERS: dict[Seen, Callable[[Study, list[list[str]], list[Numbers]], Evidence]] = {
    Seen.FITS: _sent_fits,
    Seen.SUMS_BY_SITE: anchored_evidence,
    Seen.TOTALS: masked_evidence,
}
_FROM_FITS: dict[Seen, Callable[[Study, Sequence[SiteFit], Recipe], Evidence]] = {
    Seen.FITS: lambda study, fits, _: sealed_evidence(study, fits),
    Seen.SUMS_BY_SITE: _as_sent,
    Seen.TOTALS: _summed,
}
