"""A Cox model's baseline hazard, from events and time at risk between the study's public times."""

from functools import partial
from typing import NamedTuple, Self

import numpy as np

from bfi_flower.models.linalg import Array
from bfi_flower.payload.anchored.evaluation import AnchoredKind, follow_up_times, linear_predictor
from bfi_flower.payload.fields import Field, Numbers
from bfi_flower.study.design import Values
from bfi_flower.study.study import Study

_LARGEST_PREDICTOR = 25.0  # so that exp(2η) stays well within the range of the masks
_CHECKS = 5  # rows of `BaselineTable.checks`


class BaselineTable(NamedTuple):
    """With r = exp η at the anchor. It is one field, so that it is released whole or not at all."""

    rows: Array  # one number: how many rows the table covers
    events: Array  # by interval
    exposure: Array  # by interval: Σ r (time at risk in it)
    columns: Array  # by design column: Σ r x (time at risk up to the last time)
    # For the rules alone. By interval, and after the last: the events, the rows that enter, Σ r
    # and Σ r² of the rows that leave, and the rows whose η is out of range.
    checks: Array

    @classmethod
    def of(cls, numbers: Array, intervals: int) -> Self:
        checks = _CHECKS * (intervals + 1)
        cuts = [1, 1 + intervals, 1 + 2 * intervals, len(numbers) - checks]
        return cls(*np.split(numbers, cuts))


class BaselineHazard(AnchoredKind):
    def applies(self, study: Study) -> bool:
        one_model = not any(study.varies_by) and not study.treatment
        return one_model and study.model.family.partial is not None and bool(study.describe.times)

    def fields(self, study: Study) -> list[Field]:
        count = len(study.describe.times)
        width = 1 + 2 * count + len(study.terms) + _CHECKS * (count + 1)
        meaning = (
            "events and risk-weighted time at risk between the study's times, and the columns' "
            "sums under those weights; all zero unless enough patients stand behind each interval"
        )
        return [Field("baseline", meaning, width=width, protect=partial(_whole_or_nothing, count))]

    def sums(self, study: Study, values: Values, X: Array, theta: Array) -> Numbers:
        model, times = study.model, np.array(study.describe.times)
        entry, stop = follow_up_times(model, values)
        start = np.zeros(len(stop)) if entry is None else entry
        eta = linear_predictor(model, values, X, theta)
        out_of_range = np.abs(eta) > _LARGEST_PREDICTOR
        risk = np.exp(np.where(out_of_range, 0.0, eta))

        def by_interval(at: Array, weights: np.ndarray) -> Array:
            return np.bincount(np.searchsorted(times, at), weights, len(times) + 1).astype(float)

        def at_risk_until(time: float) -> Array:
            return risk * (np.minimum(stop, time) - np.minimum(start, time)) / model.time_scale

        events = by_interval(stop, model.response(values))
        leaving = [by_interval(stop, each) for each in (risk, risk**2, out_of_range)]
        table = BaselineTable(
            rows=np.array([float(len(stop))]),
            events=events[:-1],
            exposure=np.diff([at_risk_until(time).sum() for time in times], prepend=0.0),
            columns=at_risk_until(times[-1]) @ X,
            checks=np.concatenate([events, by_interval(start, start > 0), *leaving]),
        )
        return {"baseline": np.concatenate(table)}


def _whole_or_nothing(intervals: int, numbers: Array, min_cell: int) -> Array:
    """Neighbouring exposures differ by the times of those who leave or enter, weighted by risk.

    So in each interval the events, those who enter, and the effective number of those who leave
    must each be none or `min_cell`. Merging intervals instead would tell when an event was.
    """
    table = BaselineTable.of(numbers, intervals)
    events, entering, risks, squares, out_of_range = table.checks.reshape(_CHECKS, -1)
    leaving = np.divide(risks**2, squares, out=np.zeros(len(risks)), where=squares > 0)
    counts = np.concatenate([events, entering, leaving])
    if out_of_range.any() or ((counts > 0) & (counts < min_cell - 1e-6)).any():
        return np.zeros(len(numbers))
    return np.concatenate(table._replace(checks=np.zeros(len(table.checks))))
