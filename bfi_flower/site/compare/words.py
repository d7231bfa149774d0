"""A comparison in words, for the hospital's own staff."""

from collections.abc import Iterator

import numpy as np

from bfi_flower.report.numbers import decimals, interval, ratio_interval
from bfi_flower.results.record import Record
from bfi_flower.site.compare.figures import Comparison, Figure, Total
from bfi_flower.study.model import Model
from bfi_flower.study.varying_terms import LEVEL_TERMS
from bfi_flower.text import counted

_CAUTION = (
    "Intervals are 95%, and take the model as known. A difference can come from the mix of "
    "patients or from coding, and not only from care."
)


def sections(found: Comparison, record: Record) -> dict[str, list[str]]:
    """The lines under each heading."""
    study = record.study
    events = "" if found.events is None else f", with {counted(found.events, 'event')}"
    part = "is" if found.included else "is not"
    warned = f"The result has {counted(len(record.warnings), 'warning')}; its report lists them."
    return {
        f"{found.site} against the study {study.name}": [
            f"Model: {study.family}, {study.formula}",
            f"{counted(found.patients, 'patient')} of today's export{events}. This site {part} "
            f"among the {record.site_count:,} of the result.",
        ],
        "Observed, and expected of the same patients at a typical site": [
            *map(_total, found.totals),
            *found.notes,
        ],
        "Calibration": list(_calibration(found, study.model)),
        "This site's effect, shrunk toward the typical site": list(_effects(found, record)),
        "Keep in mind": [
            _CAUTION,
            *[warned] * bool(record.warnings),
            "Nothing was sent. No rule has checked these figures, so keep them in the hospital.",
        ],
    }


def _spelled(figure: Figure) -> str:
    digits = max(decimals(figure.upper - figure.lower), 2)
    return interval(figure.estimate, figure.lower, figure.upper, digits)


def _total(total: Total) -> str:
    name = total.name[0].upper() + total.name[1:] if " = " not in total.name else total.name
    if figure := total.difference:
        digits = max(decimals(figure.upper - figure.lower), 2)
        means = f"{total.observed:.{digits}f} observed, {total.expected:.{digits}f} expected"
        return f"{name}: {means}. Difference {_spelled(figure)}: {_reading(figure, 0)}."
    counts = f"{name}: {total.observed:,.0f} observed, {total.expected:,.1f} expected."
    if not (figure := total.ratio):
        return counts
    ratio = ratio_interval(figure.estimate, figure.lower, figure.upper)
    return f"{counts} Ratio {ratio}: {_reading(figure, 1)}."


def _reading(figure: Figure, neutral: float) -> str:
    if figure.lower <= neutral <= figure.upper:
        return "within chance"
    return f"{'higher' if figure.lower > neutral else 'lower'} than chance explains"


def _calibration(found: Comparison, model: Model) -> Iterator[str]:
    if figure := found.calibration_intercept:
        yield f"Intercept {_spelled(figure)}, as a log {model.ratio or 'ratio'}. Ideal is 0."
    if figure := found.calibration_slope:
        yield f"Slope {_spelled(figure)}. Ideal is 1; less means weaker effects here."
    else:
        yield "These patients give no slope: their predictions or outcomes vary too little."
    if not found.groups:
        return
    is_mean = bool(model.measured or model.family.is_ordered)
    what = "mean level, counted from 0," if model.family.is_ordered else "mean"
    level = "" if found.totals else ", at this site's own level"
    yield f"The {what if is_mean else 'events'} from the lowest predictions to the highest{level}:"
    spread = float(np.ptp([x for each in found.groups for x in (each.observed, each.expected)]))
    digits = (decimals(spread) + 1,) * 2 if is_mean else (0, 1)
    for each in found.groups:
        yield (
            f"- {counted(each.rows, 'row')}: {each.observed:,.{digits[0]}f} observed, "
            f"{each.expected:,.{digits[1]}f} expected"
        )


def _effects(found: Comparison, record: Record) -> Iterator[str]:
    model, random = record.study.model, record.uncertainty.random
    for (term, figure), sd in zip(found.effects.items(), random.sd if random else (), strict=True):
        if not sd:
            yield f"{term}: the sites differ no more than by chance, so the effect is 0."
            continue
        yield f"{term}: {_spelled(figure)}. Between sites its standard deviation is {sd:.3g}."
        if term.split("[")[0] not in LEVEL_TERMS:
            continue
        ends = np.array([figure.estimate, figure.lower, figure.upper])
        if model.ratio:
            yield f"Its {model.ratio} against a typical site is {ratio_interval(*np.exp(ends))}."
        elif (scale := model.outcome_units[1]) != 1:
            yield f"In the recorded unit that is {interval(*ends * scale)}."
