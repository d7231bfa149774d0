"""What looks wrong in a table that can still be fitted. A caution holds no patient's value."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from bfi_flower.models.linalg import Array
from bfi_flower.study.model import Model
from bfi_flower.study.sections import Column
from bfi_flower.study.study import Study
from bfi_flower.tables.codes import could_be_code, far_codes, is_customary
from bfi_flower.tables.duplicates import repeated_share
from bfi_flower.tables.events import names_a_censoring
from bfi_flower.tables.extents import Extents, extents_of
from bfi_flower.text import counted, listing

Values = Mapping[str, Array]
_FEWEST = 10  # rows, below which a site's mean and spread say little
_SAMPLE = 10_000
_SHRINKS = "Copies make the standard errors too small."
_SET_ID = 'To be sure, name the column of patient ids in the study: id = "...".'
ROWS_AS_PATIENTS = (
    "With no id, each row of Surv(start, stop, event) counts as a patient. If a patient can have "
    "several rows, the numbers of patients, the tables and robust errors are wrong, and the "
    'disclosure rules too lax. Name the column of patient ids in the study: id = "...".'
)


def table_cautions(model: Model, values: Values, has_id: bool) -> list[str]:
    """For one site's steward: about the model, and its rows as a whole."""
    cautions = formula_cautions(model) + _censoring(model)
    if not has_id and (share := repeated_share(values, model.outcome)):
        cautions.append(copies_caution(share))
    return cautions + ([ROWS_AS_PATIENTS] if model.is_start_stop and not has_id else [])


def column_cautions(
    columns: Mapping[str, Column], values: Values, extents: Extents | None = None
) -> list[str]:
    """Codes among the numbers, and other units. The columns may differ in length."""
    cautions = []
    for name in unbounded(columns, values):
        extent = (extents or extents_of({name: values[name]}))[name]
        if could_be_code(extent.low) or could_be_code(extent.high):
            cautions += code_caution(name, [np.ascontiguousarray(values[name])])
    for name in values:
        if how := other_units(columns[name], values[name]):
            cautions.append(units_caution(name, columns[name], how))
    return cautions


def recurrence_caution(study: Study, recurs: bool) -> list[str]:
    """Where a patient has several events, which the model's own errors take as independent."""
    if not recurs or study.errors != "model" or study.treatment:
        return []
    return [
        "Some patients have several events, and the standard errors take those as independent, so "
        'they are probably too small. Set errors = "robust", which allows for that.'
    ]


def formula_cautions(model: Model) -> list[str]:
    return [
        f"The formula multiplies {name} by itself, which adds no term: * and : cross different "
        f"columns. For its square, write {name} + I({name}^2)."
        for name in model.formula.lost_squares
        if name in model.columns and not model.columns[name].levels
    ]


def _censoring(model: Model) -> list[str]:
    name = model.outcome
    if not model.times or model.columns[name].levels or not names_a_censoring(name):
        return []
    return [
        f"{name} = 1 is taken as the event, but the name suggests a censoring. If it is one, the "
        f'study needs {name} = {{ levels = ["1", "0"] }} under [columns].'
    ]


def unbounded(columns: Mapping[str, Column], names: Iterable[str]) -> list[str]:
    """Those that are columns of numbers, and that no `range` guards."""
    return [name for name in names if not (columns[name].levels or columns[name].range)]


def code_caution(name: str, parts: Sequence[Array]) -> list[str]:
    """About one column, which comes in a part for each site. A rare value is not quoted."""
    codes = far_codes(parts[0] if len(parts) == 1 else np.concatenate(parts))
    if not codes:
        return []
    counts = [int(np.isin(part, codes).sum()) for part in parts]
    where = f" at {counted(int(np.count_nonzero(counts)), 'site')}" if len(parts) > 1 else ""
    is_common = sum(counts) >= _FEWEST or all(map(is_customary, codes))
    quoted = listing(f"{code:.7g}" for code in codes) if is_common else ""
    return [
        f"Column {name!r} has {quoted or 'one value'} in {counted(sum(counts), 'row')}{where}, far "
        "from all its other values. If that is a code for no value, the estimates are wrong: add "
        f"missing = [{quoted or '...'}] to the column in the study. If it is real, declare a range."
    ]


def other_units(column: Column, values: Array) -> str | None:
    """ "larger" or "smaller", where the values are far from the study's center and scale.

    Case mix moves a site's mean by a standard deviation or so; a change of units, by many.
    """
    if not column.rescaled or len(values) < _FEWEST:
        return None
    x = np.ascontiguousarray(values[:: len(values) // _SAMPLE + 1])
    if codes := far_codes(x):
        x = x[~np.isin(x, codes)]
    how = _mismatch(column, x)
    return how if how and len(np.unique(x)) >= _FEWEST / 2 else None


def _mismatch(column: Column, x: Array) -> str | None:
    mean, sd = _mean_and_sd(x)
    if not column.center:  # a scale alone is picked freely, so only a gross mismatch tells
        ratio = sd / column.scale
        return "larger" if ratio > 40 else "smaller" if ratio < 1 / 200 else None
    sds = 2.5 + 15 / len(x)  # a small site knows its own spread less well
    limit = max(5 * column.scale, sds * sd)
    far = (
        column.scale != 1
        and abs(mean - column.center) + sd > limit  # the median is within one sd of the mean
        and abs(float(np.median(x)) - column.center) > limit
    )
    if column.center > 0 and x.min() > 0:
        log_mean, log_sd = _mean_and_sd(np.log(x / column.center))
        far = abs(log_mean) > max(np.log(1.5 if far else 2), sds * log_sd)
    return None if not far else "larger" if np.median(x) > column.center else "smaller"


def _mean_and_sd(x: Array) -> tuple[float, float]:
    """Several times as quick as NumPy's two functions, for a few hundred values."""
    mean = float(x.sum()) / len(x)
    spread = x - mean
    return mean, (float(spread @ spread) / len(x)) ** 0.5


def units_caution(name: str, column: Column, how: str, where: str = "") -> str:
    expected = f"center = {column.center:g}" if column.center else f"scale = {column.scale:g}"
    return (
        f"Column {name!r} may be in other units{where}: its values are far {how} than the study's "
        f"{expected}{f' {column.unit}' if column.unit else ''} suggests. If so, the estimates are "
        f"wrong. Convert it in the export, or under [convert] in the site file: {name} = "
        f"{{ {'divide' if how == 'larger' else 'multiply'} = ... }}."
    )


def copies_caution(share: float, where: str = "") -> str:
    return (
        f"About {max(share, 0.01):.0%} of the rows{where} are duplicates of others, in every "
        f"column that the study uses: more than chance explains. {_SHRINKS} {_SET_ID}"
    )


def twins_caution(twins: Sequence[tuple[str, str]]) -> str:
    pairs = listing((f"{first} and {second}" for first, second in twins), 3)
    return (
        f"The rows of {counted(len(twins), 'site')} are duplicates of another site's ({pairs}). "
        f"{_SHRINKS} Check that no file was given twice."
    )
