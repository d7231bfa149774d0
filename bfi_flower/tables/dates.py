"""Recognises dates and durations in any stored form, since neither can be used as a number."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from bfi_flower.models.linalg import Array

DATES = (
    "these are dates, not numbers. Export the follow-up or the age in their place: in a "
    "spreadsheet =exit-entry as a number, in pandas (exit - entry).dt.days, in R "
    'as.numeric(exit - entry, units = "days"). A survival formula is then Surv(days, event).'
)
DURATIONS = (
    "these are durations (timedelta) or times of day, not plain numbers. Export them as days: in "
    "pandas column / pd.Timedelta(days=1) or column.dt.days, "
    'in R as.numeric(column, units = "days").'
)
_MONTH = r"(jan|feb|m[aä]r|mrt|apr|ma[yi]|mei|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-z]*\.?"
_DATE = re.compile(
    rf"(\d{{4}}([-/.])\d\d?\2\d\d?|\d\d?([-/.])\d\d?\3\d\d(\d\d)?"
    rf"|\d\d?[-/ ]?{_MONTH}[-/ ]?\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}})([ t:].*)?",
    re.IGNORECASE,
)
_DURATION = re.compile(r"-?\d+ days?,? \+?\d+:\d\d.*|\d+:\d\d(:\d\d(\.\d+)?)?|P\d+DT.*")
_DATE_NAME = re.compile(r"(?i:(?<![a-z])(date|datum|dob|dt)(?![a-z]))|Date|[A-Z]DTM?$|DATE?$")
# Stata, SPSS and SAS formats whose values their reader leaves as counts since an epoch.
_DATE_FORMAT = re.compile(
    r"%-?t[cCdwmqhb].*|%-?d.*|([AEJS]?DATE|QYR|MOYR|WKYR|MONYY|YYMM|YYQ|DDMMYY|MMDDYY|[EB]8601D)\S*"
)
# How programs count the years 1990 to 2040: R, Stata and SAS in days; Excel; Unix in seconds;
# SPSS; Unix and Stata in milliseconds; pandas in micro- and nanoseconds.
_EPOCHS = (
    (7_300, 29_300),
    (32_800, 51_200),
    (6.3e8, 2.6e9),
    (1.28e10, 1.45e10),
    (6.3e11, 2.6e12),
    (6.3e14, 2.3e15),
    (6.3e17, 2.3e18),
)
EARLIEST = _EPOCHS[0][0]  # a column below this holds neither dates nor nanoseconds
_FEWEST = 8  # distinct values, before their pattern means anything
_SAMPLE = 2000


def temporal(cell: Any) -> str | None:
    """Return the complaint about this cell if it is a date or a duration, and otherwise None."""
    if isinstance(cell, np.timedelta64 | datetime.timedelta | datetime.time | pd.DateOffset):
        return DURATIONS
    if isinstance(cell, np.datetime64 | datetime.date | pd.Period):
        return DATES
    if isinstance(cell, str) and _DATE.fullmatch(cell.strip()):
        return DATES
    return DURATIONS if isinstance(cell, str) and _DURATION.fullmatch(cell.strip()) else None


def is_date_format(stored: str | None) -> bool:
    return bool(_DATE_FORMAT.fullmatch(stored or ""))


def in_disguise(name: str, values: Array, is_time: bool) -> str | None:
    """Return a complaint if these numbers are really dates, or durations in a very fine unit.

    It judges by a sample. Follow-up times reach down towards zero, while dates lie in a narrow band
    far from it.
    """
    sample = values[:: len(values) // _SAMPLE + 1]
    sample = sample[sample > 0]
    if len(sample) < _FEWEST or sample.max() < EARLIEST or len(np.unique(sample)) < _FEWEST:
        return None
    low, high = sample.min(), sample.max()
    year, month, day = sample // 10_000, sample // 100 % 100, sample % 100
    calendar = (year >= 1900) & (year < 2100) & (month >= 1) & (month <= 12) & (day <= 31)
    counted = any(first <= low and high <= last for first, last in _EPOCHS)
    named = bool(_DATE_NAME.search(name)) and (counted or low > 0.2 * high)
    if calendar.all() or named or (counted and is_time and low > 0.7 * high):
        return DATES
    whole_days = not (sample % 86_400e3).any()  # in milliseconds, or any finer unit
    return DURATIONS if whole_days or (is_time and np.median(sample) > 1e11) else None
