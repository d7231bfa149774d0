"""`method = "refined"`: the pooled answer from the same one round (docs/refined.md)."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

from bfi_flower.errors import DataError
from bfi_flower.federation.evidence import Evidence
from bfi_flower.inference.joint import joint_map, linear_map
from bfi_flower.inference.posterior import Posterior
from bfi_flower.inference.stand_in import stand_in
from bfi_flower.models.row_sums import cores, single_threaded_blas
from bfi_flower.progress import track
from bfi_flower.study.cloud import draw_cloud
from bfi_flower.study.model import GLMS
from bfi_flower.study.study import Study
from bfi_flower.text import counted, listing


def refine(study: Study, evidence: Evidence, closed: Posterior, warnings: list[str]) -> Posterior:
    """The refined posterior. Sites whose moments could not be matched are added to `warnings`."""
    layout, Lambda = evidence.layout, evidence.Lambda
    if study.family == "gaussian":
        return linear_map(layout, evidence.linear, Lambda, study.model.r_bfi)
    if not all(fit.moments and fit.moments.Xty is not None for fit in evidence.fits):
        raise DataError('These fits lack moments. Fit the sites under method = "refined".')

    build = partial(stand_in, GLMS[study.family], draw=partial(draw_cloud, study.sent))

    pool = ThreadPoolExecutor(min(cores(), 4))
    with single_threaded_blas():
        try:
            sites = [
                job.result()
                for job in track([pool.submit(build, f) for f in evidence.fits], "Refining")
            ]
        finally:
            pool.shutdown(cancel_futures=True)
        posterior = joint_map(layout, sites, Lambda, closed.theta)

    if unmatched := [site.fit for site in sites if not site.matched]:
        share = sum(fit.n for fit in unmatched) / evidence.n
        warnings.append(
            f"The moments of {counted(len(unmatched), 'site')} could not be matched "
            f"({listing(fit.site for fit in unmatched)}; {share:.1%} of the rows), so the refined "
            "fit is less accurate. Merge rare levels, or use fewer terms."
        )
    return posterior
