"""A site's own fit, as the coordinator reads and checks it."""

import numpy as np

from bfi_flower.errors import DataError
from bfi_flower.inference.fit import SiteFit
from bfi_flower.methods.local_fit import check_local_fit
from bfi_flower.methods.stand_in.release import moments_in
from bfi_flower.payload.fields import Numbers
from bfi_flower.study.study import Study


def fit_in(study: Study, site: str, values: Numbers) -> SiteFit:
    """A model's fit, from the fields of its blocks."""
    Lambda = study.site_prior(site)
    if not np.array_equal(values["Lambda"], Lambda):
        raise DataError("its Lambda is not the study's prior")
    fit = SiteFit(
        site=site,
        terms=study.terms,
        theta_hat=values["theta_hat"],
        A_hat=values["A_hat"],
        Lambda=Lambda,
        n=int(values["n"][0]),
        events=int(values.get("events", [0])[0]),
        moments=moments_in(study.moment_columns, values),
        model_digest=study.model_digest,
        sums=values,
    )
    check_local_fit(study, fit)
    return fit


def check_numbers(study: Study, site: str, values: Numbers) -> None:
    """Raise DataError unless one site can have sent these fields for the model."""
    n, events = values["n"][0], values.get("events", [0.0])[0]
    most = 1e12 if study.model.is_start_stop else n  # events can recur
    if not (1 <= n <= 1e12 and 0 <= events <= most and n % 1 == events % 1 == 0):
        raise DataError("its counts are impossible")
    if "theta_hat" in values:
        fit_in(study, site, values)
