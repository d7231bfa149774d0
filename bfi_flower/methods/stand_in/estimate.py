"""`method = "refined"` from each site's own moments (docs/methods/estimation.md)."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import cast

from bfi_flower.cores import cores
from bfi_flower.errors import DataError
from bfi_flower.families.glm import CanonicalGLM
from bfi_flower.inference.fit import SiteFit
from bfi_flower.inference.joint import joint_map
from bfi_flower.methods.estimate import Estimate
from bfi_flower.methods.evidence import Evidence
from bfi_flower.methods.stand_in.cloud import draw_cloud
from bfi_flower.methods.stand_in.likelihood import StandIn, stand_in
from bfi_flower.models.row_sums import single_threaded_blas
from bfi_flower.progress import track
from bfi_flower.results.caution import Caution, Rank
from bfi_flower.study.advice import TRUSTEE
from bfi_flower.study.study import Study
from bfi_flower.text import some_sites


def estimate(study: Study, evidence: Evidence) -> Estimate:
    closed, sites, cautions = evidence.closed_form(), stand_ins(study, evidence.fits), []
    with single_threaded_blas():
        posterior = joint_map(evidence.layout, sites, evidence.Lambda, closed.theta)
    if unmatched := [site.fit for site in sites if not site.matched]:
        share = sum(fit.n for fit in unmatched) / evidence.n
        text = (
            f"The moments of {some_sites([fit.site for fit in unmatched])} could not be matched "
            f"({share:.1%} of the rows), so the refined fit is less accurate. Merge rare levels, "
            f"use fewer terms, or set {TRUSTEE}."
        )
        cautions.append(Caution(Rank.DOUBTFUL, text))
    return Estimate(posterior, closed, cautions, {"closed_form": closed.theta}, sites)


def stand_ins(study: Study, fits: Sequence[SiteFit]) -> list[StandIn]:
    """The stand-ins of all sites, built side by side."""
    if not all(fit.moments and fit.moments.Xty is not None for fit in fits):
        raise DataError('These fits lack moments. Fit the sites under method = "refined".')
    family = cast(CanonicalGLM, study.model.family)  # a study allows this method for no other
    build = partial(stand_in, family, draw=partial(draw_cloud, study.moment_columns))
    pool = ThreadPoolExecutor(min(cores(), 4))
    with single_threaded_blas():
        try:
            return [
                job.result() for job in track([pool.submit(build, f) for f in fits], "Refining")
            ]
        finally:
            pool.shutdown(cancel_futures=True)
