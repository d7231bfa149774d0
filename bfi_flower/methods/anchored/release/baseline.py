"""A Cox model's baseline hazard, from events and time at risk between the study's public times."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Self, cast

import numpy as np

from bfi_flower.families.cox import Cox
from bfi_flower.methods.anchored.release.evaluation import AnchoredStatistic, follow_up_times
from bfi_flower.models.by_patient import by_patient
from bfi_flower.models.linalg import Array, Mask
from bfi_flower.payload.fields import Field, Numbers
from bfi_flower.study.design import Values
from bfi_flower.study.study import Study

TIES = "baseline_ties"
_LARGEST_PREDICTOR = 25.0  # so that exp(2η) stays well within the range of the masks
_CHECKS = 5  # rows of `BaselineTable.checks`


class BaselineTable(NamedTuple):
    """With r = exp η at the anchor. It is one field, so that it is released whole or not at all."""

    rows: Array  # one number: how many patients the table covers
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


class TiedEvents(NamedTuple):
    """By interval, what Efron's method for ties changes in the table.

    A trustee ties the events at one of the study's times across sites. Otherwise events are tied
    within their site, as in the model.
    """

    extra: Array  # the events to add for ties at the study's time; `efron_corrections` fills it
    lost: Array  # the exposure to take away for ties at other times
    # These are never passed on.
    lost_squares: Array
    events: Array  # at the study's time: their number m, their Σ r = D, and their Σ r²
    risks: Array
    risk_squares: Array
    at_risk: Array  # R = Σ r of those at risk then


class BaselineHazard(AnchoredStatistic):
    def fields(self, study: Study) -> list[Field]:
        count = len(study.describe.times)
        width = 1 + 2 * count + len(study.terms) + _CHECKS * (count + 1)
        meaning = (
            "events and risk-weighted time at risk between the study's times, and the columns' "
            "sums under those weights; all zero unless enough patients stand behind each interval"
        )
        fields = [
            Field("baseline", meaning, width=width, protect=partial(_whole_or_nothing, count))
        ]
        if study.model.efron:
            meaning = (
                "by interval, how Efron's method for ties changes those events and that time; "
                "zero unless enough patients stand behind a number"
            )
            width = len(TiedEvents._fields) * count
            fields.append(Field(TIES, meaning, width=width, protect=efron_corrections, since=3))
        return fields

    def sums(self, study: Study, values: Values, X: Array, theta: Array) -> Numbers:
        model, times = study.model, np.array(study.describe.times)
        entry, stop = follow_up_times(model, values)
        start = np.zeros(len(stop)) if entry is None else entry
        rows = model.observations(values, X)._replace(stop=stop)
        eta = rows.predictor(theta)
        out_of_range = np.abs(eta) > _LARGEST_PREDICTOR
        risk = np.exp(np.where(out_of_range, 0.0, eta))

        def by_interval(at: Array, weights: np.ndarray) -> Array:
            return np.bincount(np.searchsorted(times, at), weights, len(times) + 1).astype(float)

        staying = cast(Cox, model.family).staying(rows)

        def at_risk_until(time: float) -> Array:
            length = np.minimum(stop, time) - np.minimum(start, time)
            return risk * (length + (staying.time_until(time) if staying else 0)) / model.time_scale

        def stayed(at: Array) -> Array:
            return staying.at_risk(risk, at) if staying else np.zeros(len(at))

        patients, died = by_patient(values), rows.y > 0
        enters, exits = patients.entries_and_exits(start, stop)
        enters = enters & (start > 0)
        moves = start  # when a row joins the risk sets; or, after a competing event, begins to fade
        if staying:
            enters, exits, moves = staying.scale > 0, staying.scale == 0, stop
        last, size = np.searchsorted(times, stop), len(times) + 1
        squares = patients.within(last).squares(risk * exits)
        leaving = [by_interval(stop, each) for each in (risk * exits, squares, out_of_range)]
        entering = patients.counts(np.searchsorted(times, moves), size, enters)
        table = BaselineTable(
            rows=np.array([float(patients.n)]),
            events=by_interval(stop, died)[:-1],
            exposure=np.diff([at_risk_until(time).sum() for time in times], prepend=0.0),
            columns=at_risk_until(times[-1]) @ X,
            checks=np.concatenate([patients.counts(last, size, died), entering, *leaving]),
        )
        if not model.efron:
            return {"baseline": np.concatenate(table)}
        on_grid = died & np.isin(stop, times)
        lost = _lost_to_ties(start, stop, died & ~on_grid, risk, times, stayed) / model.time_scale
        ties = TiedEvents(
            extra=np.zeros(len(times)),
            lost=by_interval(stop, lost)[:-1],
            lost_squares=by_interval(stop, patients.within(last).squares(lost))[:-1],
            events=by_interval(stop, on_grid)[:-1],
            risks=by_interval(stop, risk * on_grid)[:-1],
            risk_squares=by_interval(stop, risk**2 * on_grid)[:-1],
            at_risk=np.array([risk @ ((start < time) & (time <= stop)) for time in times])
            + stayed(times),
        )
        return {"baseline": np.concatenate(table), TIES: np.concatenate(ties)}


def _lost_to_ties(
    start: Array,
    stop: Array,
    died: Mask,
    risk: Array,
    times: Array,
    stayed: Callable[[Array], Array],
) -> Array:
    """For each row, the risk-weighted time at risk that Efron's method takes from it.

    The hazard of m tied events is Σ_j 1 / (R - D j/m), where R sums the risks of those at risk and
    D those of the tied. That is m over a smaller risk set, which is taken to hold since the last
    event or the last of `times`. The tied rows share the loss by their risks. `stayed`
    gives what patients with a competing event add to R.
    """
    at, which, ties = np.unique(stop[died], return_inverse=True, return_counts=True)
    lost = np.zeros(len(stop))
    if not (ties > 1).any():
        return lost

    def from_then_on(moments: Array) -> Array:
        sums = np.bincount(np.searchsorted(at, moments, "right"), risk, len(at) + 1)
        return np.cumsum(sums[::-1], dtype=float)[::-1][1:]

    D = np.bincount(which, risk[died])
    R = np.maximum(from_then_on(stop) - from_then_on(start) + stayed(at), D)
    time = np.repeat(np.arange(len(at)), ties)
    gone = (np.arange(len(time)) - (np.cumsum(ties) - ties)[time]) / ties[time]
    hazard = np.bincount(time, 1 / (R[time] - gone * D[time]))
    marks = np.unique([0.0, *at, *times])
    length = at - marks[np.maximum(np.searchsorted(marks, at) - 1, 0)]
    lost[died] = ((ties > 1) * length * (R - ties / hazard) / D)[which] * risk[died]
    return lost


def efron_corrections(numbers: Array, min_cell: int) -> Array:
    """`TiedEvents` with only its two corrections, each where `min_cell` patients stand behind it.

    The m events at one of the study's times count as Σ_j 1 / (1 - (j/m) D/R) under Efron's method.
    Applying this to its own result changes nothing.
    """
    tied, least = TiedEvents(*numbers.reshape(len(TiedEvents._fields), -1)), min_cell - 1e-6
    found = np.zeros((len(tied), len(tied.lost)))
    found[0], found[1] = tied.extra, tied.lost * (tied.lost**2 >= least * tied.lost_squares)
    for k in np.flatnonzero((tied.risks**2 >= least * tied.risk_squares) & (tied.at_risk > 0)):
        m = round(tied.events[k])
        gone = np.arange(m) / max(m, 1) * min(tied.risks[k] / tied.at_risk[k], 1.0)
        found[0, k] += (gone / (1 - gone)).sum()
    return found.ravel()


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
