"""The body of a payload in sealed mode: one site's fit."""

import numpy as np

from bfi_flower.errors import DataError
from bfi_flower.inference.fit import SiteFit
from bfi_flower.payload.catalogue import sealed_fields
from bfi_flower.payload.fields import flatten, numbers_of, unflatten
from bfi_flower.payload.moments import moments_in
from bfi_flower.study.study import Study


def encode_fit(study: Study, fit: SiteFit) -> bytes:
    fields = sealed_fields(study)
    return flatten(fields, numbers_of(fields, fit)).astype("<f8").tobytes()


def decode_fit(study: Study, site: str, body: bytes) -> SiteFit:
    fields = sealed_fields(study)
    if len(body) != 8 * sum(field.size for field in fields):
        raise DataError("it has the wrong length for this study")
    values = unflatten(fields, np.frombuffer(body, "<f8").astype(float))
    n, events = values["n"][0], values.get("events", [0.0])[0]
    if not (1 <= n <= 1e12 and 0 <= events <= n and n % 1 == events % 1 == 0):
        raise DataError("its counts are impossible")
    if not np.array_equal(values["Lambda"], study.site_prior(site)):
        raise DataError("its Lambda is not the study's prior")
    moments = moments_in(study.moment_columns, values)
    theta, A = values["theta_hat"], values["A_hat"]
    Lambda, digest = study.site_prior(site), study.model_digest
    sums = {field.name: values[field.name] for field in fields if field.value is None}
    fit = SiteFit(
        site, study.terms, theta, A, Lambda, int(n), int(events), moments, digest, (), sums
    )
    check_fit(study, fit)
    return fit


def check_fit(study: Study, fit: SiteFit) -> None:
    """All that must hold before a fit enters any arithmetic."""
    if tuple(fit.terms) != study.terms or fit.model_digest != study.model_digest:
        raise DataError("it was fitted under another formula, family or [columns]")
    fit.validate()
    if study.model.family.linear:
        last = fit.theta_hat[-1]
        if not (last > 0 if study.model.r_bfi else abs(last) < 230):
            raise DataError("its error variance is impossible")
