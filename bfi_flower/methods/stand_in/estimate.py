"""The stand-ins of all sites, built side by side."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import cast

from bfi_flower.errors import DataError
from bfi_flower.families.glm import CanonicalGLM
from bfi_flower.inference.fit import SiteFit
from bfi_flower.methods.stand_in.cloud import draw_cloud
from bfi_flower.methods.stand_in.likelihood import StandIn, stand_in
from bfi_flower.models.row_sums import cores, single_threaded_blas
from bfi_flower.progress import track
from bfi_flower.study.study import Study


def stand_ins(study: Study, fits: Sequence[SiteFit]) -> list[StandIn]:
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
