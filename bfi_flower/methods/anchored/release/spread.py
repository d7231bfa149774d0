"""Gates on how weights are spread over patients and over sites. Their sums add up over sites.

An anchor so steep that its weights are a step, or leave the range of the masks, is refused too. A
step at a threshold that the coordinator picks would give sums over any patients it likes, and no
single row need dominate them.
"""

from math import comb

import numpy as np

from bfi_flower.limits import MAX_SITES
from bfi_flower.methods.anchored.release.evaluation import covariate_levels
from bfi_flower.models.by_patient import PATIENT, ByPatient
from bfi_flower.models.linalg import Array
from bfi_flower.models.row_sums import row_blocks
from bfi_flower.payload.fields import FIT, Field, Numbers, Statistic
from bfi_flower.payload.tally.spread import UNIT
from bfi_flower.study.design import Values
from bfi_flower.study.model import Model
from bfi_flower.study.study import Study

ANCHOR = "anchor"  # the reason code of these gates
MOST_SHARE = 0.95  # that one row may have of any weighted sum of squares

_SUMS = 11  # for each column u: of u⁰ to u², of w u⁰ to w u², and of w² u⁰ to w² u⁴
_CONTRASTS = (2, 3, 4)  # how many of the anchor's largest effects each is made of
_ROUNDING = 1e-14
RESOLUTION = 2.0**-113  # of the masks, over the largest roster
_SITE_UNIT = 2.0**10  # a site's weight is counted in these, so that its cube fits the masks
_LEAST_MIXING = 1e-3  # beside that of the rows. Of three equal sites, two must keep 0.6% each
WIDEST_SPREAD = 40.0  # of the linear predictor within a site: odds or rates 10^17 times another's

# Over any roster these add up to less than one patient, so the gate stays shut however many
# sites object. A refusal of its own would instead tell what a site's few patients are like.
_OBJECTION = 0.5 / MAX_SITES


def patients_gate(name: str, weights: str, model: Model, block: str = FIT) -> Field:
    meaning = f"the effective patients behind each column, under {weights}"
    width = _SUMS * (len(model.design.names) + len(covariate_levels(model)) + len(_CONTRASTS) + 1)
    return Field(name, meaning, width=width, block=block, gate=True, exposed=_patients, code=ANCHOR)


def patient_sums(model: Model, values: Values, X: Array, theta: Array, w: Array) -> Array:
    """Along each column of the design, each first level, and the anchor's own directions.

    An anchor can hide a patient from the other columns only by large effects that cancel for most
    rows, so the signed sums of the columns with the largest effects are among these.
    """
    beta = theta[: X.shape[1]].copy()
    beta[model.design.constant] = 0.0
    rank = np.argsort(np.argsort(-np.abs(beta), kind="stable"))
    contrasts = [np.sign(beta) * (rank < count) for count in _CONTRASTS]
    blends = np.column_stack([*contrasts, beta / np.abs(beta).max(initial=1e-100)])
    patients = ByPatient(len(w), values.get(PATIENT))
    totals, squares = patients.to_rows(patients.sums(w)), patients.squares(w)
    share = np.divide(w, totals, out=np.zeros(len(w)), where=totals > 0)  # of its patient
    sums: Array = np.zeros(1)
    for rows in row_blocks(*X.shape):
        first_levels = [values[name][rows] == 0 for name in covariate_levels(model)]
        u = np.vstack([X[rows].T, *first_levels, blends.T @ X[rows].T]).T / UNIT
        powers = [np.ones_like(u), u, uu := u * u, uu * u, uu * uu]
        weighted = (share[rows], powers[:3]), (w[rows], powers[:3]), (squares[rows], powers)
        sums = sums + np.concatenate([each @ power for each, some in weighted for power in some])
    return sums


def _patients(sums: Array) -> Array:
    """Kish's effective number of patients; or 1 if one may dominate along a column.

    Where the weights leave a column less variance than rounding resolves, nothing is vouched for.
    """
    n, u, uu, w, wu, wuu, *ww = sums.reshape(_SUMS, -1)
    if not n[0]:
        return np.zeros(1)
    if not w[0] ** 2 > RESOLUTION:
        return np.ones(1)
    varies = uu - u**2 / n > 100 * _ROUNDING * uu + RESOLUTION
    if not (_leverage_bound(w, wu, wuu, ww)[varies] <= MOST_SHARE).all():
        return np.ones(1)
    return np.array([w[0] ** 2 / max(ww[0][0], RESOLUTION)])


@np.errstate(all="ignore")
def _leverage_bound(w: Array, wu: Array, wuu: Array, ww: list[Array]) -> Array:
    """For each column u, a bound on the largest leverage h in a weighted regression on 1 and u.

    With z the whitened row and h = z'z, the largest eigenvalue of Σ h zz' lies between the largest
    h² and the largest h. Its entries are sums of a_k = Σ w² ((u - mean) / sd)^k / (Σ w)².
    """
    mean = wu / w
    sd = np.sqrt(wuu / w - mean**2)
    central = [sum(comb(k, j) * ww[j] * (-mean) ** (k - j) for j in range(k + 1)) for k in range(5)]
    central[4] += _ROUNDING * ww[4] + RESOLUTION
    a0, a1, a2, a3, a4 = (each / (w**2 * sd**k) for k, each in enumerate(central))
    return np.sqrt((a0 + 2 * a2 + a4) / 2 + np.hypot((a0 - a4) / 2, a1 + a3))


def sites_gate(name: str, weights: str, block: str = FIT) -> Field:
    meaning = f"the sites that are not silenced, under {weights}"
    return Field(name, meaning, width=6, block=block, gate=True, exposed=_sites, code=ANCHOR)


def site_sums(w: Array) -> Array:
    """The first three powers of the site's weight, and of its patients who have any."""
    totals = np.array([w.sum(), np.count_nonzero(w)]) / _SITE_UNIT
    return (totals[:, None] ** np.arange(1, 4)).ravel()


def _sites(sums: Array) -> Array:
    """1 if one or two sites hold nearly all the weight, though not nearly all the rows; else 0."""
    by_weight, by_rows = sums.reshape(2, 3)
    if not by_rows[0]:
        return np.zeros(1)
    audible = by_weight[2] > RESOLUTION
    mixed = audible and _mixing(by_weight) > _LEAST_MIXING * _mixing(by_rows) - _ROUNDING
    return np.array([0.0 if mixed else 1.0])


def _mixing(powers: Array) -> float:
    """The chance that three draws come from three different sites."""
    total, squares, cubes = powers
    return float(1 - 3 * squares / total**2 + 2 * cubes / total**3)


class Steepness(Statistic):
    """Its numbers are the `verdict`, which a site reaches when it takes up the anchor."""

    def fields(self, study: Study) -> list[Field]:
        return [
            Field(
                "too_steep", "1 if the anchor is too steep for these rows, and else 0", whole=True
            ),
            Field(
                "objections",
                "the objections to an anchor that is too steep",
                gate=True,
                code=ANCHOR,
            ),
        ]


def verdict(too_steep: bool) -> Numbers:
    flag = np.array([float(too_steep)])
    return {"too_steep": flag, "objections": flag * _OBJECTION}
