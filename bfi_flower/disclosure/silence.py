"""The rules against a masked study that silences sites, so that the sum is another's own.

A site adds A_hat - Lambda to the sum. Under a prior that dwarfs its rows, that rounds to zero.
Scales can shrink the rows to the same effect, or inflate a linear model's error variance.
"""

from collections.abc import Iterator

import numpy as np

from bfi_flower.disclosure.verdict import Verdict
from bfi_flower.errors import PrivacyError
from bfi_flower.inference.fit import SiteFit
from bfi_flower.models.lazy_matrix import Matrix, column_of
from bfi_flower.models.linalg import Array
from bfi_flower.models.row_sums import row_blocks
from bfi_flower.study.design import Values
from bfi_flower.study.priors import precision_matrix
from bfi_flower.study.sections import DEFAULT_PRECISION
from bfi_flower.study.study import Study
from bfi_flower.text import listing

_MOST_PRECISION = 1e8  # half of a float's digits are left for the rows
_MOST_PRIOR_RATIO = 1e4
_MOST_SCALE = 1e12  # no unit in use is this far from another
_FAINTEST = 1e-10  # of a site's curvature, beside the prior's
_MOST_VARIANCE_RATIO = 100


def check_no_site_is_silenced(study: Study) -> None:
    """From the study alone, so for a site and a trustee alike. Raises PrivacyError."""
    for each in (study, *study.further.values()) if study.hides_sites else ():
        for fault in _faults(each):
            raise PrivacyError(
                f"This study is refused: {fault}. That could silence some sites, so that the "
                "masked sum shows the numbers of another. Ask the coordinator for one weak prior "
                "for all sites, and for centres and scales near the columns' means and sds.",
                code="silenced",
            )


def _faults(study: Study) -> Iterator[str]:
    common = precision_matrix(study.prior.precision, study.model, "[prior] precision")
    by_site = {f"site_precision.{s}": study.site_prior(s) for s in study.prior.site_precision}
    priors = {"[prior] precision": common, "combined_precision": study.combined_prior, **by_site}
    for where, Lambda in priors.items():
        if np.abs(Lambda).max() > _MOST_PRECISION:
            yield f"{where} is above {_MOST_PRECISION:g}"
    for where, Lambda in by_site.items():
        if _dwarfs(Lambda, common) or _dwarfs(common, Lambda):
            yield f"{where} differs from [prior] precision over {_MOST_PRIOR_RATIO:,.0f} times"
    for name, column in study.model.columns.items():
        if max(column.scale, 1 / column.scale, abs(column.center) / column.scale) > _MOST_SCALE:
            yield f"the center or scale of {name!r} is beyond any real unit"


def _dwarfs(strong: Array, weak: Array) -> bool:
    """In any direction. Priors weaker than the default are all as good as flat."""
    allowed = _MOST_PRIOR_RATIO * (weak + DEFAULT_PRECISION * np.eye(len(weak)))
    return bool(np.linalg.eigvalsh(allowed - strong)[0] < 0)


def judge_audible(
    study: Study, values: Values, X: Matrix, fit: SiteFit, weights: Array | None
) -> Verdict:
    """Whether this site's rows count in the sum. `weights` are A_hat's; None for a linear model."""
    model, rule = study.model, "the site counts in the masked sum"
    if weights is None:
        variance = model.family.dispersion(fit.theta_hat)
        if variance > _MOST_VARIANCE_RATIO * np.var(model.response_less_offset(values)):
            finding = f"the model's error variance is far above the variance of {model.outcome}"
            return Verdict(rule, False, finding, "silenced", (model.outcome,))
        weights = np.full(len(X), 1 / variance)
    curvature = np.sum([weights[rows] @ X[rows] ** 2 for rows in row_blocks(*X.shape)], axis=0)
    faint = np.flatnonzero(curvature < _FAINTEST * np.diag(fit.Lambda)[: X.shape[1]])
    drowned = [j for j in faint if column_of(X, int(j))[weights > 0].any()]
    if not drowned:
        return Verdict(rule, True, "the prior does not drown its rows", "silenced")
    names = dict.fromkeys(part.factor.column for j in drowned for part in model.design.products[j])
    finding = f"the prior drowns its rows for {listing(model.terms[j] for j in drowned)}"
    return Verdict(rule, False, finding, "silenced", tuple(names))
