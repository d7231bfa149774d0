"""What a trustee's noise adds to a result's standard errors."""

from dataclasses import replace

import numpy as np

from bfi_flower.inference.posterior import Posterior
from bfi_flower.methods.evidence import Evidence
from bfi_flower.payload.fields import NOISE_IN_ERRORS, NOISE_SHARE
from bfi_flower.results.caution import Caution, Rank

_WORTH_A_WARNING = 0.1  # the sd of the share by which the noise changes a standard error


def with_noise_in_errors(
    posterior: Posterior, evidence: Evidence
) -> tuple[Posterior, list[Caution]]:
    """The noise in each sum's gradient has a known share of that gradient's own variance."""
    if not any(NOISE_SHARE in each for each in evidence.sums):
        return posterior, []
    layout = posterior.layout
    n, shares, in_errors = (
        np.abs([each.get(name, np.zeros(0)).sum() for each in evidence.sums])
        for name in ("n", NOISE_SHARE, NOISE_IN_ERRORS)
    )
    of_terms = np.ones(layout.index.shape)
    share = layout.add_up((n * shares)[:, None] * of_terms) / layout.add_up(n[:, None] * of_terms)
    widened = replace(posterior, cov=posterior.cov * np.sqrt(np.outer(1 + share, 1 + share)))
    if (blur := np.linalg.norm(n * in_errors) / n.sum()) < _WORTH_A_WARNING:
        return widened, []
    text = (
        f"The study has few events for its terms, so the trustee's noise may change a standard "
        f"error by {2 * blur:.0%}, and an estimate by {2 * np.sqrt(share.max()):.1f} standard "
        "errors. Drop terms, add sites, or lower `noise`."
    )
    return widened, [Caution(Rank.DOUBTFUL, text)]
