"""The numbers that a site sends for the life table."""

from collections.abc import Iterator

import numpy as np

from bfi_flower.models.linalg import Array, Index
from bfi_flower.payload.fields import Field, Numbers
from bfi_flower.study.plan_checks import life_table_source
from bfi_flower.study.plan_columns import arms
from bfi_flower.study.study import Study
from bfi_flower.tables.rows import Rows
from bfi_flower.text import listing

LIFE_TABLE = "the life table"


def life_table_fields(study: Study) -> Iterator[Field]:
    by = f" by {study.describe.by}" if study.describe.by else ""
    groups = len(arms(study)) + 1
    if times := study.describe.times:
        width = 3 * groups * (len(times) + 1)
        ends = listing((f"{time:g}" for time in times), 20)
        meaning = f"the entries, events and censorings{by} between the times {ends}"
        yield Field("counts", meaning, width=width, block=LIFE_TABLE)
        yield Field(
            "cells", "an interval of the life table", None, width, block=LIFE_TABLE, gate=True
        )


def life_table_numbers(study: Study, rows: Rows, group: Index) -> Numbers:
    """Late entries, events and censorings, by group and interval. An interval holds its end.

    Past the last time, a patient counts as censored whatever followed.
    """
    source, times = life_table_source(study, study.further), study.describe.times
    cohort, groups = rows.cohort, len(arms(study)) + 1
    assert source and cohort
    *entry, stop = (cohort.values[name] for name in source.model.times)
    event = (cohort.values[source.model.outcome] > 0) & (stop <= times[-1])
    size = len(times) + 1

    def count(time: Array, among: np.ndarray) -> Array:
        cell = group[among] * size + np.searchsorted(times, time[among])
        return np.bincount(cell, minlength=groups * size).astype(float)

    start = entry[0] if entry else np.zeros(len(stop))
    counts = np.array([count(start, start > 0), count(stop, event), count(stop, ~event)])
    return {"counts": counts, "cells": counts}
