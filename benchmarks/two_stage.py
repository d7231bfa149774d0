"""What users do without federated software: a meta-analysis of the sites' own fits.

Each site fits the model alone, and each effect is pooled with inverse-variance weights. To be fair
to that method, no disclosure rule applies, a site counts for every effect that its rows determine,
the study's prior enters once, and only the covariates' effects are judged.
"""

from contextlib import suppress

import numpy as np
import pandas as pd
from common import Sites

from bfi_flower import BFIError, Study, fit_site

# Under this precision a fit is that of `glm`. An effect that the rows leave open, as for an absent
# level or one without events, has a variance above the limit.
_FLAT, _OPEN = 1e-6, 1e4


def two_stage(study: Study, sites: Sites) -> tuple[pd.Series, float]:
    """The pooled effects, and the share of the patients whose sites determine none of them."""
    alone = study.replace(
        privacy={}, method="bfi", errors="model", heterogeneity={}, prior={"precision": _FLAT}
    )
    design = study.model.design
    effects = [j for j in range(len(design.names)) if j not in design.constant]
    weighted, weights = np.zeros(len(effects)), np.diag(study.combined_prior)[effects]
    counted = 0
    for name, rows in sites.items():
        with suppress(BFIError, np.linalg.LinAlgError):
            fit = fit_site(alone, rows, name)
            variances = np.diag(np.linalg.inv(fit.A_hat))[effects]
            weight = np.where((variances > 0) & (variances < _OPEN), 1 / variances, 0.0)
            weighted, weights = weighted + weight * fit.theta_hat[effects], weights + weight
            counted += len(rows) * weight.any()
    lost = 1 - counted / sum(map(len, sites.values()))
    return pd.Series(weighted / weights, np.array(study.terms)[effects]), lost
