"""`method = "refined"`: the pooled answer from the same one round (docs/refined.md)."""

from bfi_flower.coordinator.evidence import Evidence
from bfi_flower.inference.joint import joint_map
from bfi_flower.inference.posterior import Posterior
from bfi_flower.models.row_sums import single_threaded_blas
from bfi_flower.refinement.linear import linear_map
from bfi_flower.refinement.stand_ins import stand_ins
from bfi_flower.study.study import Study
from bfi_flower.text import counted, listing


def refine(study: Study, evidence: Evidence, closed: Posterior, warnings: list[str]) -> Posterior:
    """The refined posterior. Sites whose moments could not be matched are added to `warnings`."""
    layout, Lambda = evidence.layout, evidence.Lambda
    if study.model.family.linear:
        return linear_map(layout, evidence.linear, Lambda, study.model.r_bfi)
    sites = stand_ins(study, evidence.fits)
    with single_threaded_blas():
        posterior = joint_map(layout, sites, Lambda, closed.theta)

    if unmatched := [site.fit for site in sites if not site.matched]:
        share = sum(fit.n for fit in unmatched) / evidence.n
        warnings.append(
            f"The moments of {counted(len(unmatched), 'site')} could not be matched "
            f"({listing(fit.site for fit in unmatched)}; {share:.1%} of the rows), so the refined "
            "fit is less accurate. Merge rare levels, or use fewer terms."
        )
    return posterior
