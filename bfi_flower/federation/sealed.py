"""The body of a payload in sealed mode: one site's fit."""

import numpy as np
from numpy.typing import ArrayLike

from bfi_flower.errors import DataError
from bfi_flower.federation.fields import Field, flatten, unflatten
from bfi_flower.inference.fit import Moments, SiteFit
from bfi_flower.study.study import Study
from bfi_flower.text import listing


def sealed_fields(study: Study) -> list[Field]:
    d, sent = len(study.terms), study.sent
    fields = [Field("n", "the number of complete rows")]
    if study.model.is_survival:
        fields.append(Field("events", "the number of events; no time is sent"))
    exposes = (
        "gives the sums of squares and products of the columns, with exact counts of levels"
        if study.family == "gaussian"
        else "holds weighted sums of products of the columns"
    )
    fields += [
        Field("theta_hat", f"the estimates of {listing(study.terms, 50)}", d),
        Field("A_hat", f"their curvature, which {exposes}", d, symmetric=True),
        Field("Lambda", "the prior, as the study states it", d, symmetric=True),
    ]
    k = len(sent.products)
    if sent.any:
        meaning = f"the means of {listing(sent.names, 50)}, which give exact counts of levels"
        fields.append(Field("mean", meaning, k))
    if sent.stand_in:
        p = len(study.model.design.names)
        fields += [
            Field("cov", "their covariances, with exact counts of pairs of levels", k, True),
            Field("Xty", "each column's sum times the outcome: exact counts of events by level", p),
            Field(
                "skewness", "the skewness of each numeric column, to one decimal", len(sent.numeric)
            ),
            Field("kurtosis", "their kurtosis, to one decimal", len(sent.numeric)),
        ]
    elif sent.any:
        fields.append(Field("variance", "their variances", k))
    return fields


def encode_fit(study: Study, fit: SiteFit) -> bytes:
    values: dict[str, ArrayLike] = vars(fit).copy()
    if fit.moments:
        values |= {**vars(fit.moments), "variance": np.diag(fit.moments.cov)}
    return flatten(sealed_fields(study), values).astype("<f8").tobytes()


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
    moments = None
    if study.sent.any:
        cov = values["cov"] if study.sent.stand_in else np.diag(values["variance"])
        moments = Moments(values["mean"], cov, *map(values.get, ["Xty", "skewness", "kurtosis"]))
    theta, A = values["theta_hat"], values["A_hat"]
    Lambda, digest = study.site_prior(site), study.model_digest
    fit = SiteFit(site, study.terms, theta, A, Lambda, int(n), int(events), moments, digest)
    check_fit(study, fit)
    return fit


def check_fit(study: Study, fit: SiteFit) -> None:
    """All that must hold before a fit enters any arithmetic."""
    if tuple(fit.terms) != study.terms or fit.model_digest != study.model_digest:
        raise DataError("it was fitted under another formula, family or [columns]")
    fit.validate()
    if study.family == "gaussian":
        last = fit.theta_hat[-1]
        if not (last > 0 if study.model.r_bfi else abs(last) < 230):
            raise DataError("its error variance is impossible")
