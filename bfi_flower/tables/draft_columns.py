"""For `init`: each column's entry under [columns], from what a sample shows of it."""

import re
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bfi_flower.families.base import Family
from bfi_flower.models.linalg import Array
from bfi_flower.study.formula import Factor, Formula
from bfi_flower.study.sections import Column
from bfi_flower.study.toml_text import assignment, literal
from bfi_flower.tables.cells import as_numbers, distinct, has_unit, meaning, spelling, unknown_codes
from bfi_flower.tables.codes import far_codes, means_unknown
from bfi_flower.tables.dates import temporal
from bfi_flower.tables.events import event_second, means_censored, names_a_censoring
from bfi_flower.tables.numbers import MISSING, readings
from bfi_flower.tables.table import Table
from bfi_flower.text import counted, fold, listing, natural_key, near_match, printable

_MOST_LEVELS = 40
_FEW = 6  # so few distinct values may well be codes
_RARE = 3  # the default min_cell
_LAST_YEAR = 2100
_CODE_NAME = re.compile(r"(?i:[ _.](id|code|cd))$|[a-z](Id|ID|Code)$")


@dataclass
class Entry:
    name: str
    settings: dict[str, Any] = field(default_factory=dict)
    remark: str = ""
    numbers: Array = field(default_factory=lambda: np.empty(0))  # without missing values or codes
    range: list[float] | None = None  # only offered, in a comment
    undecided: bool = False  # which of its two levels is the event
    notes: list[str] = field(default_factory=list)  # what the user must look at

    def lines(self) -> list[str]:
        checks = [f"# CHECK: {printable(note)}" for note in self.notes]
        if self.undecided:
            return checks + self._choice()
        if self.settings:
            offer = assignment("range", self.range) if self.range else ""
            remark = "; ".join(filter(None, [offer, printable(self.remark)]))
            return [*checks, f"{assignment(self.name, self.settings)}  # {remark}"]
        offers = [f"# {assignment(self.name, {'range': self.range})}"] if self.range else []
        return checks + offers

    def _choice(self) -> list[str]:
        """A key that no study has keeps the draft from loading."""
        lines = [assignment(self.name, {"CHOOSE_THE_EVENT": "keep one of the next two lines"})]
        for levels in (self.settings["levels"], self.settings["levels"][::-1]):
            option = assignment(self.name, self.settings | {"levels": levels})
            lines.append(f"# {option}  # the event is {literal(levels[1])}")
        return lines


def draft_entry(
    table: Table, name: str, formula: Formula, family: type[Family], cause: str | None = None
) -> Entry:
    outcome, times = formula.outcome[-1].column, [f.column for f in formula.outcome[:-1]]
    if name == outcome and cause:
        return _causes(table, name, cause)
    if name == outcome and (family.event_levels or times):
        return _event(table, name, survival=bool(times))
    if name == outcome and family.is_ordered:
        return _ordered(table, name)
    plain = {f.column for term in formula.crossed for f in term if f.kind == "plain"}
    if name in plain and (counts := _level_counts(table, name)):
        return _categorical(table, name, counts)
    entry = _numeric(table, name)
    x = entry.numbers
    is_stratum = Factor(name) in formula.strata and 1 < len(np.unique(x)) <= _MOST_LEVELS
    if name in times:
        if name == times[-1] and family.likes_unit_time and (x > 0).any():
            entry.settings["scale"] = float(f"{np.median(x[x > 0]):.1g}")
            entry.remark = "the scale brings the times near 1"
    elif is_stratum or (_only_plain(name, formula) and _are_codes(name, np.unique(x))):
        _as_codes(entry)
    elif name in _scalable(formula, family) and len(np.unique(x)) > 2:
        _standardise(entry, _can_centre(formula))
    elif len(np.unique(x)) == 1 and name not in (f.column for f in formula.offsets):
        entry.notes.append(f"{name} has one value in this sample. If it is a code, give levels.")
    return entry


def _only_plain(name: str, formula: Formula) -> bool:
    kinds = {f.kind for term in formula.terms for f in term if f.column == name}
    return kinds == {"plain"} and name not in (f.column for f in formula.offsets)


def _are_codes(name: str, values: Array) -> bool:
    """Two whole numbers other than 0 and 1; or more, where the name or their size says so."""
    if (values % 1).any() or not 2 <= len(values) <= _MOST_LEVELS or values.tolist() == [0, 1]:
        return False
    large = len(values) <= _FEW and values.min() > _LAST_YEAR and (values % 10).any()
    return bool(len(values) == 2 or large or _CODE_NAME.search(name))


def _as_codes(entry: Entry) -> None:
    counts = _code_counts(entry.numbers)
    entry.settings = {"levels": list(counts)} | entry.settings
    entry.remark = f"taken as codes; the first is the reference; {_tally(list(counts), counts)}"
    entry.numbers, entry.range = np.empty(0), None


def _code_counts(x: Array) -> Counter[str]:
    codes, sizes = np.unique(x[~np.isnan(x)], return_counts=True)
    return Counter(dict(zip(map(spelling, codes), sizes.tolist(), strict=True)))


def _scalable(formula: Formula, family: type[Family]) -> set[str]:
    names = {f.column for term in formula.terms for f in term if f.kind not in ("log", "sqrt")}
    if family.transforms and formula.outcome[0].kind == "plain" and not formula.offsets:
        names.add(formula.outcome[0].column)
    return names - {factor.column for factor in formula.offsets}


def _can_centre(formula: Formula) -> bool:
    """A centre changes the model where it has no intercept or main effect to go to."""
    alone = {term[0].column for term in formula.terms if len(term) == 1}
    partners = [{factor.column for factor in term} for term in formula.terms if len(term) > 1]
    return formula.intercept and all(columns <= alone for columns in partners)


def _standardise(entry: Entry, centred: bool) -> None:
    """Round figures, which are easy to read and say little about the sample."""
    x = entry.numbers
    scale = 10.0 ** np.round(np.log10(x.std()))
    settings = {"center": float(f"{np.round(x.mean() / scale) * scale:.6g}")} if centred else {}
    entry.settings = settings | {"scale": float(f"{scale:.1g}")} | entry.settings
    few = len(np.unique(x)) <= _FEW and not (x % 1).any()
    entry.remark = "if these are codes, give levels instead" if few else f"in units of {scale:g}"


def _numeric(table: Table, name: str) -> Entry:
    """Codes for no value go under `missing`, and so shape neither centre nor range."""
    x = as_numbers(table, name, Column(range=(-1e38, 1e38)), {})  # a range lets labelled codes by
    labelled = unknown_codes(table, name, x)
    x = np.delete(x, table.totals)
    x = x[~np.isnan(x)]
    codes = sorted({*labelled, *far_codes(x)})
    entry = Entry(name, {"missing": codes} if codes else {}, numbers=x[~np.isin(x, codes)])
    for code in codes:
        why = f"labelled {labelled[code]!r}" if code in labelled else "far from all other values"
        entry.notes.append(
            f"{name} is {code:g} in {counted(int((x == code).sum()), 'row')}, {why}, so it is "
            "drafted as a code for missing. Undo that if it is a real value."
        )
    entry.range = _wide_range(entry.numbers)
    return entry


def _wide_range(x: Array) -> list[float] | None:
    """Round bounds well beyond the sample, so that neither is a patient's value."""
    if not len(x) or (width := float(np.ptp(x))) == 0:
        return None
    if width == 1 and not (x % 1).any():
        return [float(x.min()), float(x.max())]
    step = 10.0 ** np.floor(np.log10(width))
    low = np.floor((x.min() - width / 2) / step) * step
    high = np.ceil((x.max() + width / 2) / step) * step
    return [float(max(low, 0) if x.min() >= 0 else low), float(high)]


def _texts(table: Table, name: str) -> Counter[str]:
    codes, cells = distinct(table.cells[name])
    counts = np.bincount(codes[codes >= 0], minlength=len(cells))
    found: Counter[str] = Counter()
    for cell, count in zip(cells, counts, strict=True):
        found[spelling(cell).strip()] += int(count)
    return found


def _level_counts(table: Table, name: str) -> Counter[str]:
    """The levels of a column that is mostly words, or whose codes all have labels."""
    if table.cells[name].dtype.kind in "mM":
        return Counter()
    found = {text: n for text, n in _texts(table, name).items() if fold(text) not in MISSING}
    labels = {spelling(code): label for code, label in table.labels.get(name, {}).items()}
    levels: Counter[str] = Counter()
    if found and all(text in labels for text in found):
        for text in sorted(found, key=natural_key):
            levels[labels[text]] += found[text]
        return levels
    many = len(found) > _FEW
    units = {text.lstrip("0123456789.,+- ") for text in found}
    words = sum(n for text, n in found.items() if _is_word(text, many and len(units) <= 3))
    if not words or (many and 2 * words < sum(found.values())):
        return levels
    spelled: dict[str | float, str] = {}  # the commonest of the spellings that mean the same
    for text, count in sorted(found.items(), key=lambda each: -each[1]):
        levels[spelled.setdefault(meaning(text), text)] += count
    return Counter({text: levels[text] for text in sorted(levels, key=_alphabet)})


def _alphabet(text: str) -> Any:
    return natural_key(fold(text))


def _is_word(text: str, measured: bool) -> bool:
    if readings(text) or temporal(text) or (measured and has_unit(text)):
        return False
    return isinstance(meaning(text), str)


def _categorical(table: Table, name: str, counts: Counter[str]) -> Entry:
    absent = {text: n for text, n in _texts(table, name).items() if _could_be_level(text)}
    if len(counts) > _MOST_LEVELS:
        table.problems.append(
            f"Column {name!r} has {len(counts):,} different texts, too many to be levels. If it "
            "is an id or a date, leave it out of the formula."
        )
        return Entry(name)
    if len(counts) == 1:
        _one_value(table, name, counts, absent)
    reference = counts.most_common(1)[0][0]
    levels = [reference, *(level for level in counts if level != reference)]
    entry = Entry(name, {"levels": levels}, f"the first is the reference; {_tally(levels, counts)}")
    for text, count in absent.items():
        entry.notes.append(
            f"{name} is {text!r} in {counted(count, 'row')}, which would be dropped as missing. "
            f"If {text} is a real level, add it to the levels."
        )
    if rare := [_rare(level, counts) for level in levels if counts[level] < _RARE]:
        entry.notes.append(
            f"{name} has rare levels, for which a site would refuse: {listing(rare)}. Correct a "
            "typo, and merge the rest."
        )
    if all(map(has_unit, levels)):
        entry.notes.append(
            f"{name} holds numbers with a unit, such as {levels[0]!r}, drafted as levels. For one "
            "slope, export the number alone."
        )
    return entry


def _could_be_level(text: str) -> bool:
    return fold(text) in ("na", "n/a", "null")


def _tally(levels: list[str], counts: Counter[str]) -> str:
    return "rows: " + ", ".join(f"{level} {counts[level]:,}" for level in levels)


def _rare(level: str, counts: Counter[str]) -> str:
    meant = near_match(level, (other for other in counts if counts[other] >= _RARE), 0.7)
    return f"{level!r} ({counted(counts[level], 'row')}{f'; {meant!r}?' if meant else ''})"


def _one_value(table: Table, name: str, counts: Counter[str], absent: dict[str, int]) -> None:
    besides = f", besides {listing(absent)}, which counts as missing" if absent else ""
    table.problems.append(
        f"Column {name!r} has only one level in this sample, {next(iter(counts))!r}{besides}. Use "
        "a sample that has the others too, or leave the column out of the formula."
    )


def _ordered(table: Table, name: str) -> Entry:
    """Codes are drafted in rising order, and words in that of their codes or of the alphabet."""
    entry, counts = Entry(name), _level_counts(table, name)
    if unknown := [level for level in counts if means_unknown(level)]:
        entry.settings["missing"] = unknown
        entry.notes.append(f"Rows in which {name} is {listing(unknown)} are drafted as missing.")
    if not counts:
        entry = _numeric(table, name)
        codes, counts = np.unique(entry.numbers), _code_counts(entry.numbers)
        entry.numbers, entry.range = np.empty(0), None
        if len(codes) > 1 and np.diff(codes).max() > 1.5 * np.diff(codes).min():
            entry.notes.append(
                f"The codes of {name} skip some values. Add a level that only this sample lacks, "
                'and move a code for "not known" to missing.'
            )
    else:
        entry.notes.append(
            f"Put the levels of {name} in their true order. The sample cannot tell it, and a wrong "
            "one makes every estimate wrong."
        )
    levels = [level for level in counts if level not in unknown]
    if len(levels) > _MOST_LEVELS:
        table.problems.append(
            f"The outcome {name!r} has {len(levels):,} values, too many to be levels. Merge them "
            'in the sample, or use family = "gaussian".'
        )
    if rare := [level for level in levels if counts[level] < _RARE]:
        entry.notes.append(f"The rules refuse {name}'s rare levels: {listing(rare)}. Merge them.")
    entry.settings = {"levels": levels} | entry.settings
    entry.remark = f"from lowest to highest; {_tally(levels, counts)}"
    return entry


def _event(table: Table, name: str, survival: bool) -> Entry:
    counts = _level_counts(table, name)
    if not counts:
        return _coded_event(table, name, survival)
    unknown = [level for level in counts if means_unknown(level)] if len(counts) > 2 else []
    levels = [level for level in counts if level not in unknown]
    if len(levels) == 1:
        _one_value(table, name, counts, {})
    elif len(levels) != 2:
        table.problems.append(
            f"The outcome {name!r} has {len(levels)} values ({listing(levels)}), but must say "
            "whether the event happened or not. Merge them into two in the sample. Sites can do "
            f"the same under [recode.{name}] in their site file."
            + (" If they are competing causes, name the event with --cause." if survival else "")
        )
    if len(levels) != 2:
        return Entry(name)
    entry = _decided(name, levels, event_second(name, levels, survival), counts)
    if unknown:
        entry.settings["missing"] = unknown
        entry.notes.append(f"Rows in which {name} is {listing(unknown)} are drafted as missing.")
    return entry


def _causes(table: Table, name: str, cause: str) -> Entry:
    """The level for censored comes first. Where no word tells, the commonest is taken for it."""
    if not (counts := _level_counts(table, name)):
        counts = _code_counts(as_numbers(table, name, Column(), {}))
    if not 1 < len(counts) <= _MOST_LEVELS:
        table.problems.append(
            f"Column {name!r} has {counted(len(counts), 'value')}. With --cause it needs one for "
            "censored, and one for each of a few causes."
        )
        return Entry(name)
    others = [level for level, _ in counts.most_common() if level != cause]
    censored = next(filter(means_censored, others), others[0])
    levels = [censored, *(level for level in counts if level != censored)]
    entry = Entry(name, {"levels": levels}, f"the first is censored; {_tally(levels, counts)}")
    if not means_censored(censored):
        entry.notes.append(f"{name} = {censored} is drafted as censored. If not, put that first.")
    return entry


def _coded_event(table: Table, name: str, survival: bool) -> Entry:
    """Three codes or more are left to the check of the draft against its sample."""
    counts = _code_counts(as_numbers(table, name, Column(), {}))
    levels = list(counts)
    if len(levels) == 1:
        return Entry(name, notes=[f"{name} is {levels[0]} in every row. 1 must mean the event."])
    if len(levels) != 2:
        return Entry(name)
    if survival and fold(name) == "cnsr" and levels == ["0", "1"]:
        entry = _decided(name, levels, levels[::-1], counts)
        entry.notes.append(f"{name} = 0 is drafted as the event: in CDISC's ADaM, 1 is censored.")
        return entry
    if survival and names_a_censoring(name):
        return _decided(name, levels, None, counts)
    if levels == ["0", "1"]:
        return Entry(name)
    is_signed = levels == ["-1", "1"] and not table.labels.get(name)
    return _decided(name, levels, levels if is_signed else None, counts)


def _decided(
    name: str, levels: list[str], ordered: list[str] | None, counts: Counter[str]
) -> Entry:
    if ordered:
        remark = f"the second is the event; {_tally(ordered, counts)}"
        return Entry(name, {"levels": ordered}, remark)
    note = (
        f"Choose which value of {name} is the event ({_tally(levels, counts)}). The study does "
        "not load until you have, under [columns]."
    )
    return Entry(name, {"levels": levels}, undecided=True, notes=[note])
