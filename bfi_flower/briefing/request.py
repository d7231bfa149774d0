"""What a study asks for, in the coordinator's own words: who, why, which patients and columns."""

from collections.abc import Iterable, Iterator
from datetime import date

from bfi_flower.briefing.document import Quote, Section
from bfi_flower.briefing.quoting import LONGEST_NAME, has_hidden_characters, name, plain, texts_in
from bfi_flower.study.derive import needed
from bfi_flower.study.plan import Include
from bfi_flower.study.plan_columns import export_columns, plan_columns, required_columns
from bfi_flower.study.study import Study

_UNSTATED = "(not stated)"
_LONG_NAME = 2 * LONGEST_NAME
# The keys that a briefing puts in words, or that only tune a fit. Any other is listed by its name.
_TOLD = (
    *("name", "about", "family", "formula", "models", "columns", "derive", "include", "describe"),
    *("privacy", "coordinator", "trustee", "sites", "site_covariates", "min_sites", "id"),
    *("confirm", "impute", "anchor", "apparent", "treatment", "descriptives"),
    *("format", "method", "errors", "prior", "survival", "heterogeneity"),
)
_TABLES = {
    "outcomes": "events of",
    "medians": "medians of",
    "subgroups": "the effect in each group of",
}


def request(study: Study) -> Section:
    about = study.about
    kept = f"until {about.keep_until}" if about.keep_until else ""
    stated = {
        "Study": study.name,
        "Purpose": about.purpose,
        "Led by": about.investigator,
        "Ethics": about.ethics,
        "Kept": kept,
    }
    quotes = [
        *(Quote(label, [plain(text or "") or _UNSTATED]) for label, text in stated.items()),
        Quote("Patients", [_criteria(study.include) or "all in the export"], least=3),
        _columns(study),
        Quote("Made", [_made(study)], least=1),
        Quote("Filled in", [_names(study.impute.columns) if study.impute else ""], least=1),
        Quote("Analyses", list(_analyses(study)), least=3),
        Quote("Tables", [_tables(study)]),
        Quote("Also", [_names(key for key in study.settings() if key not in _TOLD)], least=1),
    ]
    return Section(
        "What the coordinator asks, in their own words, which nobody has checked",
        quotes=[quote for quote in quotes if any(quote.paragraphs)],
    )


def _names(names: Iterable[str]) -> str:
    return ", ".join(map(name, dict.fromkeys(names)))


def _criteria(include: Include) -> str:
    def levels(each: Iterable[str]) -> str:
        return " or ".join(map(name, each))

    return "; ".join(
        f"{name(column)} is {levels(x.levels)}" if x.levels else x.describe(name(column))
        for column, x in include.items()
    )


def _columns(study: Study) -> Quote:
    """The names are those that the site reads. A label is no part of the approval, and may lie."""
    columns = export_columns(study)
    labelled = (
        f"{name(column)} ({name(each.label)})" if each.label else name(column)
        for column, each in columns.items()
    )
    count = f"{len(columns):,}: "
    return Quote("Columns", [count + _names(columns)], 6, [count + ", ".join(labelled)])


def _made(study: Study) -> str:
    made = needed(study.derive, plan_columns(study))
    written = study.settings().get("derive", ())  # [impute] makes further columns for itself
    return "; ".join(f"{name(x)} from {_names(made[x].inputs)}" for x in made if x in written)


def _analyses(study: Study) -> Iterator[str]:
    """Says which columns each model relates. Its formula is among the details."""
    written = (name for name in study.models if name not in study.subgroup_models)
    models = [study, *(study.further[name] for name in written)]
    for number, each in enumerate(models, 1):
        model = each.model
        outcome = f"{'time to ' if model.times else ''}{name(model.outcome)}"
        others = _names(model.formula.covariates)
        narrower = {x: y for x, y in each.include.items() if study.include.get(x) != y}
        if each.treatment:  # the formula has that column alone, and the weights have the others
            weighed = _names(x for x in required_columns(each) if x not in model.columns)
            others += f", allowing for {weighed}" if weighed else ""
        yield "".join(
            [
                f"{number}. " if len(models) > 1 else "",
                f"{outcome} by {others}" if others else outcome,
                ", at effects that the study gives" if each.anchor and not each.treatment else "",
                f", where {_criteria(narrower)}" if narrower else "",
            ]
        )


def _tables(study: Study) -> str:
    """Made from the keys of [describe] themselves, so that a new one cannot be left out."""
    describe = study.describe.model_dump(mode="json", exclude_defaults=True)
    describe.pop("patients", None)  # their number is given with what leaves
    by, columns = describe.pop("by", None), describe.pop("columns", ())
    parts = [_names(columns)] if columns else []
    parts += ["events over time"] if describe.pop("times", None) else []
    parts += [
        f"{_TABLES.get(key, key)} {_names(texts_in(value))}" for key, value in describe.items()
    ]
    return (f"by {name(by)}: " if by else "") + "; ".join(parts)


def unstated(study: Study) -> list[str]:
    """A step for the reader, where [about] leaves something out."""
    about = study.about
    asked = {
        "the purpose": about.purpose,
        "who leads it": about.investigator,
        "its ethics approval": about.ethics,
        "how long it is kept": about.keep_until,
    }
    missing = [what for what, given in asked.items() if not str(given or "").strip()]
    return [f"Ask for what the study leaves out: {', '.join(missing)}."] if missing else []


def unusual_request(study: Study) -> Iterator[str]:
    """What both a steward and the trustee should ask about."""
    if noise_notes(study):
        yield (
            "The study has no noise (small random errors), which would keep two studies from being "
            "compared to reveal a patient. Ask for noise = 1."
        )
    if study.about.keep_until and study.about.keep_until < date.today():
        yield f"The date until which the results are kept, {study.about.keep_until}, has passed."
    settings = study.settings()
    if any(map(has_hidden_characters, texts_in(settings))):
        yield "Its text has hidden characters, as used to disguise words. They are shown as codes."
    names = [*study.columns, *plan_columns(study)]
    names += (level for each in study.columns.values() for level in each.levels or ())
    if any(len(each) > _LONG_NAME for each in names):
        yield "A column or a category has a very long name, which is cut short here."


def noise_notes(study: Study) -> list[str]:
    if not study.has_trustee or study.privacy.noise:
        return []
    return [
        "The study has no noise, so its result is exact, and only the rules and the ledgers stand "
        "between two studies and a patient's values. Ask the coordinator for noise = 1 under "
        "[privacy]. To require it, put min_noise = 1 under [policy]."
    ]
