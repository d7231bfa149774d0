"""The baseline hazard of a Cox model, from a follow-up."""

import numpy as np

from bfi_flower.methods.anchored.estimate.step import Step
from bfi_flower.methods.anchored.estimate.sums import having, rows_of, total, withheld
from bfi_flower.methods.anchored.release.baseline import TIES, BaselineTable, efron_corrections
from bfi_flower.results.caution import Caution, Rank
from bfi_flower.results.follow_up.findings import Baseline
from bfi_flower.study.advice import pooling_remedy


def baseline(step: Step, cautions: list[Caution]) -> Baseline | None:
    """A constant hazard between the study's times: the events over the risk-weighted exposure."""
    study, units = step.study, step.units
    if not (study.describe.times and study.model.family.curve):
        return None
    if any(study.varies_by):
        text = "A Cox model with [heterogeneity] gets no common baseline. Remove it to have one."
        cautions.append(Caution(Rank.NOTE, text))
        return None
    times = np.array(study.describe.times)
    table = BaselineTable.of(total(units, "baseline"), len(times))
    remedy = pooling_remedy(study, "give fewer times under [describe], and centre the columns")
    cautions += withheld("the baseline hazard", round(table.rows[0]), int(rows_of(units)), remedy)
    known = int((np.cumsum(table.exposure[::-1]) > 0).sum())  # nobody is followed past these
    if not known:
        return None
    centre = table.columns / table.exposure.sum()
    lengths = np.diff(times, prepend=0.0) / study.model.time_scale
    events, exposure = np.rint(table.events), table.exposure
    for sums in having(units, TIES):
        if sums["baseline"][0]:  # the rules let its table through
            extra, lost, *_ = efron_corrections(sums[TIES], 0).reshape(-1, len(times))
            events, exposure = events + extra, exposure - lost
    per_event = np.divide(
        lengths * np.exp(centre @ step.anchor),
        exposure,
        out=np.zeros(len(times)),
        where=exposure > 0,
    )
    hazard, variance = np.cumsum(events * per_event), np.cumsum(events * per_event**2)
    return Baseline(
        times=tuple(times[:known].tolist()),
        hazard=tuple(hazard[:known].tolist()),
        variance=tuple(variance[:known].tolist()),
        centre=tuple(centre.tolist()),
    )
