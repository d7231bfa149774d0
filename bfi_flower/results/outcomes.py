"""The outcomes of [describe]: events and patients by group, with risk differences and ratios."""

import numpy as np
import pandas as pd

from bfi_flower.errors import PrivacyError, StudyError
from bfi_flower.models.linalg import Array
from bfi_flower.results.intervals import quantile
from bfi_flower.results.plan import NO_GROUP, OVERALL, Summed, by_group
from bfi_flower.results.record import Record
from bfi_flower.study.study import Study


def outcomes(record: Record, alpha: float = 0.05) -> pd.DataFrame:
    """An outcome that the rules withheld has no rows."""
    study, sent = record.study, record.plan.outcomes if record.plan else {}
    if not study.describe.outcomes:
        raise StudyError(
            "The study asks for no outcomes. List them under [describe], and ask the sites again."
        )
    record.require_tables()
    if not sent:
        raise PrivacyError(
            "The disclosure rules withheld every outcome, as some group has only one or two events "
            'or non-events. Drop `by`, or hold the rules against the sum with mode = "trustee".'
        )
    names = (name for name in study.describe.outcomes if name in sent)
    parts = {name: _of_outcome(study, sent[name], float(quantile(alpha))) for name in names}
    return pd.concat(parts, names=["outcome", "group"])


@np.errstate(divide="ignore", invalid="ignore")
def _of_outcome(study: Study, summed: Summed, z: float) -> pd.DataFrame:
    """The groups come first, in the order of their levels, and all patients last."""
    groups = by_group(study, summed)
    groups[OVERALL] = groups.pop(OVERALL)
    without, events, missing = np.round(list(groups.values())).astype(int).T
    n = without + events
    table = pd.DataFrame(
        {"events": events, "n": n, "missing": missing, "risk": events / n}, list(groups)
    )
    is_arm = ~table.index.isin([OVERALL, NO_GROUP])
    for name, found in (
        ("risk_difference", _difference(events, n, z)),
        ("risk_ratio", _ratio(events, n, z)),
    ):
        found[:, 0] = found[:, ~is_arm] = np.nan
        table[name], table[f"{name}_lower"], table[f"{name}_upper"] = found
    return table.assign(sites=summed.sites)


def _difference(events: Array, n: Array, z: float) -> Array:
    """Against the first group, with Newcombe's interval, which holds at risks near 0 or 1 too."""
    risk = events / n
    centre = (events + z**2 / 2) / (n + z**2)
    half = z * np.sqrt(events * (1 - risk) + z**2 / 4) / (n + z**2)
    down, up = risk - (centre - half), centre + half - risk  # the arms of Wilson's interval
    difference = risk - risk[0]
    return np.array(
        [difference, difference - np.hypot(down, up[0]), difference + np.hypot(up, down[0])]
    )


def _ratio(events: Array, n: Array, z: float) -> Array:
    """Against the first group, with Katz's interval. Without events in both there is none."""
    risk, of_log = events / n, 1 / events - 1 / n
    ratio, widening = risk / risk[0], np.exp(z * np.sqrt(of_log + of_log[0]))
    widening[~np.isfinite(widening)] = np.nan
    return np.array([ratio, ratio / widening, ratio * widening])
