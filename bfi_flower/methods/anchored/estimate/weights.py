"""Did the weights work? Balance of the covariates, and overlap of the arms."""

from collections.abc import Sequence

import numpy as np
from scipy.special import expit

from bfi_flower.methods.anchored.estimate.sums import Sums, having, rows_of, total, withheld
from bfi_flower.methods.anchored.release.risk_grid import BINS, LOG_ODDS
from bfi_flower.results.caution import Caution, Rank
from bfi_flower.results.follow_up.findings import Pair, TreatmentEffect
from bfi_flower.study.advice import pooling_remedy
from bfi_flower.study.anchor import propensity_model
from bfi_flower.study.study import Study
from bfi_flower.text import listing

_BANDS = 20
_IMBALANCE = 0.1  # the usual bound on a standardised difference (Austin, 2009)
_MOST_IN_TAILS = 0.05  # of the rows, with a propensity under 0.05 or over 0.95
_LEAST_EFFECTIVE = 1 / 3  # of an arm's rows
_FEWEST_EFFECTIVE = 30  # with fewer rows in an arm, the sandwich is too narrow


def balance(
    study: Study, units: Sequence[Sums], cautions: list[Caution]
) -> dict[str, tuple[float, float]]:
    """Treated less untreated, before and after weighting, over the unweighted pooled sd."""
    model, sent = propensity_model(study), having(units, "balance_x")
    if not (model and study.treatment and study.treatment.propensity):
        return {}
    remedy = pooling_remedy(study, "merge rare levels")
    cautions += withheld("the balance table", rows_of(sent), int(rows_of(units)), remedy)
    if not sent or not (total(sent, "arm_rows") > 1.5).all():
        return {}
    n, w = total(sent, "arm_rows")[:, None], total(sent, "arm_w")[:, None]
    x, xx, wx = (total(sent, f"balance_{name}").reshape(2, -1) for name in ("x", "xx", "wx"))
    variance = ((xx - x**2 / n) / (n - 1)).mean(axis=0)
    varies = variance > 1e-12 * (xx / n).mean(axis=0)
    gaps = np.array([np.diff(x / n, axis=0)[0], np.diff(wx / w, axis=0)[0]])
    before, after = gaps[:, varies] / np.sqrt(variance[varies])
    terms = np.array(model.terms)[varies].tolist()
    return dict(zip(terms, zip(before.tolist(), after.tolist(), strict=True), strict=True))


def overlap(units: Sequence[Sums]) -> tuple[Pair, ...]:
    if "propensity_table" not in units[0]:
        return ()
    band = (expit(LOG_ODDS) * _BANDS).astype(np.intp)
    arms = np.maximum(total(units, "propensity_table"), 0).reshape(2, BINS)
    untreated, treated = (np.bincount(band, arm, _BANDS).tolist() for arm in arms)
    return tuple(zip(untreated, treated, strict=True))


def weight_cautions(study: Study, effect: TreatmentEffect) -> list[Caution]:
    assert study.treatment
    cautions, n = [], sum(effect.n)
    if uneven := [term for term, (_, after) in effect.balance.items() if abs(after) > _IMBALANCE]:
        text = (
            f"After weighting the arms still differ in {listing(uneven)} by over {_IMBALANCE} sd, "
            "so the effect may be confounded. Add splines or interactions to the propensity model."
        )
        cautions.append(Caution(Rank.DOUBTFUL, text))
    if effect.overlap:
        in_tails = (sum(effect.overlap[0]) + sum(effect.overlap[-1])) / n
        kept = min(np.divide(effect.effective_n, effect.n))
        if in_tails > _MOST_IN_TAILS or kept < _LEAST_EFFECTIVE:
            text = (
                f"The arms overlap poorly: {in_tails:.0%} of the patients have a propensity under "
                f"0.05 or over 0.95, and one arm counts as {kept:.0%} of its rows. The estimate is "
                "unstable and its interval too narrow. Narrow [include]"
            )
            trim = "" if study.treatment.trim else ", or set trim = 0.05 under [treatment]"
            cautions.append(Caution(Rank.DOUBTFUL, f"{text}{trim}."))
    if (fewest := min(effect.effective_n)) < _FEWEST_EFFECTIVE:
        text = f"One arm counts as only {fewest:.0f} patients, so intervals are too narrow."
        cautions.append(Caution(Rank.DOUBTFUL, f"{text} Add sites."))
    if (stated := study.treatment.probability) is not None:
        share = effect.n[1] / n
        if abs(share - stated) > 4 * np.sqrt(stated * (1 - stated) / n):
            text = (
                f"{share:.0%} of the patients are treated, which a probability of {stated:g} does "
                "not explain. Check the column and the order of its levels."
            )
            cautions.append(Caution(Rank.INPUT, text))
    return cautions
