"""The body of a payload in sealed mode: one site's own numbers."""

import numpy as np

from bfi_flower.channels.manifest import Manifest, Share, flattened, total_size, unflattened
from bfi_flower.errors import DataError
from bfi_flower.inference.fit import SiteFit
from bfi_flower.limits import MAX_MAGNITUDE
from bfi_flower.methods.stand_in.release import moments_in
from bfi_flower.payload.fields import Numbers
from bfi_flower.study.study import Study


def encode_share(manifest: Manifest, share: Share) -> bytes:
    """A withheld block is zeros, so the length tells nothing."""
    return flattened(manifest.sent, share).astype("<f8").tobytes()


def decode_share(manifest: Manifest, body: bytes) -> Share:
    if len(body) != 8 * total_size(manifest.sent):
        raise DataError("it has the wrong length for this study")
    numbers = np.frombuffer(body, "<f8").astype(float)
    if not (np.abs(numbers) < MAX_MAGNITUDE).all():
        raise DataError("it holds a number that is not finite")
    share = unflattened(manifest.sent, numbers)
    for block in manifest.sent:
        if block.counter and share[block.key][block.counter][0] != 1:
            del share[block.key]
    return share


def fit_in(study: Study, site: str, values: Numbers) -> SiteFit:
    """A model's fit, from the fields of its blocks."""
    n, events = values["n"][0], values.get("events", [0.0])[0]
    most = 1e12 if study.model.is_start_stop else n  # events can recur
    if not (1 <= n <= 1e12 and 0 <= events <= most and n % 1 == events % 1 == 0):
        raise DataError("its counts are impossible")
    Lambda = study.site_prior(site)
    if study.is_follow_up:  # it has no estimate of its own
        theta, A, moments = np.zeros(len(Lambda)), Lambda, None
    elif np.array_equal(values["Lambda"], Lambda):
        theta, A = values["theta_hat"], values["A_hat"]
        moments = moments_in(study.moment_columns, values)
    else:
        raise DataError("its Lambda is not the study's prior")
    digest = study.model_digest
    fit = SiteFit(
        site, study.terms, theta, A, Lambda, int(n), int(events), moments, digest, (), values
    )
    check_fit(study, fit)
    return fit


def check_fit(study: Study, fit: SiteFit) -> None:
    """All that must hold before a fit enters any arithmetic."""
    if tuple(fit.terms) != study.terms or fit.model_digest != study.model_digest:
        raise DataError("it was fitted under another formula, family or [columns]")
    if study.is_follow_up:
        return
    fit.validate()
    if study.model.family.linear:
        last = fit.theta_hat[-1]
        if not (last > 0 if study.model.r_bfi else abs(last) < 230):
            raise DataError("its error variance is impossible")
