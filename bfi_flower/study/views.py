"""Lists the views of an analysis plan: the sets of rows and columns that the rules must judge.

Judging each model alone is not enough. Two models of the same rows can be read together, and a
subgroup's sums can be subtracted from those of all patients. So there is a view for each model, for
the columns of several models together, and for the rows inside and outside each subgroup. The views
follow from the study alone, so the sites and the trustee agree on them.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import combinations

from bfi_flower.errors import StudyError
from bfi_flower.study.formula import Factor, Term, spelled
from bfi_flower.study.model_rows import ONE_PATIENT, choice_of_rows, is_set_apart_by_noise
from bfi_flower.study.once import once_per_study
from bfi_flower.study.study import Study

TOP = ""  # the name of the top-level model, and of its set of rows
ROW_NUMBER = "the row's number"  # the outcome of a design that is only judged, and never fitted
Columns = frozenset[frozenset[Factor]]  # terms, each as the factors of its product


def models_of(study: Study) -> dict[str, Study]:
    return {TOP: study, **study.further}


@once_per_study
def row_sets(study: Study) -> dict[str, str]:
    """Map each model's name to the name of the set of rows that it is fitted to.

    Models that choose their rows alike share a set, which is named after the first of them.
    """
    choices = {name: choice_of_rows(study, name, each) for name, each in models_of(study).items()}
    return {
        name: next(first for first, other in choices.items() if other == choice)
        for name, choice in choices.items()
    }


def spoken(name: str) -> str:
    return "the main model" if name == TOP else f"the model {name!r}"


@dataclass(frozen=True, eq=False)
class View:
    """A design and a set of rows, which the disclosure rules judge together.

    The design is that of `study`, and the rows are those of `models`. If `other` names a set of
    rows, only the rows outside that set count, or with `inside` only those in it.
    """

    study: Study
    models: tuple[str, ...]
    other: str | None = None
    inside: bool = False

    @property
    def is_own(self) -> bool:
        return len(self.models) == 1 and self.other is None

    @property
    def name(self) -> str:
        first = spoken(self.models[0])
        if self.other is not None and len(self.models) == 1:
            return f"the rows of {first} {'in' if self.inside else 'outside'} {spoken(self.other)}"
        if self.is_own:
            return first
        return f"the columns of {' and '.join(map(spoken, self.models))} together"


@once_per_study
def views_of(study: Study) -> list[View]:
    models, sets = models_of(study), row_sets(study)
    columns = {name: columns_of(each) for name, each in models.items()}
    views = [View(each, (name,)) for name, each in models.items()]
    for rows in dict.fromkeys(sets.values()):
        sharing = [name for name in models if sets[name] == rows]
        whole = [tuple(sharing)] if len(sharing) > 2 else []
        designs: dict[Columns, Study] = {}  # views with the same columns share one
        # No imputation model is of use without the others, so those are judged only as a whole.
        paired = [name for name in sharing if name in (TOP, *study.models) or not whole]
        for names in (*combinations(paired, 2), *whole):
            union = frozenset().union(*(held := [columns[name] for name in names]))
            if union in held:  # that model's own view covers the others
                continue
            if study.has_trustee and rows == TOP and not columns[TOP] <= union:
                continue  # no model is opened without the main one, so this view could cover none
            with suppress(StudyError):  # too many terms to be judged, so never sent together
                if union not in designs:
                    designs[union] = _together(union, [models[name] for name in names])
                views.append(View(designs[union], names))
        for name, each in models.items():
            by_noise = is_set_apart_by_noise(study, name) or is_set_apart_by_noise(study, rows)
            if rows not in (TOP, sets[name]) and not by_noise:
                views.append(View(each, (name,), rows))
                if sets[name] == TOP:
                    views.append(View(each, (name,), rows, inside=True))
    return views + list(_across_sets(study, columns))


def _across_sets(study: Study, columns: dict[str, Columns]) -> Iterator[View]:
    """Two sets of rows that are chosen differently can hold the same patients all the same.

    Their models can then be read together. Noise hides what that would show.
    """
    models, sets = models_of(study), row_sets(study)
    for names in combinations(models, 2) if study.privacy.noise < ONE_PATIENT else ():
        union = frozenset().union(*(held := [columns[name] for name in names]))
        if sets[names[0]] != sets[names[1]] and union not in held:
            with suppress(StudyError):  # too many terms to be judged, so never sent together
                design = _together(union, [models[name] for name in names])
                yield View(design, names, sets[names[1]], inside=True)


@once_per_study
def columns_of(study: Study) -> Columns:
    """Return the terms over which a model sums: its covariates, its offsets and its outcome.

    Of a survival outcome only the event counts, since no sum holds the times as they stand.
    """
    formula = study.model.formula
    singles = (*formula.offsets, formula.outcome[-1])
    return frozenset([*map(frozenset, formula.crossed), *(frozenset([f]) for f in singles)])


def _together(union: Columns, studies: Sequence[Study]) -> Study:
    terms = list(_merged(union))
    right = " + ".join(sorted(":".join(sorted(map(spelled, term))) for term in terms))
    used = {factor.column for term in terms for factor in term}
    columns = {
        name: x for each in studies for name, x in each.model.columns.items() if name in used
    }
    formula = f"`{ROW_NUMBER}` ~ {right}"
    return Study(name="together", family="gaussian", formula=formula, columns=columns)


def _merged(terms: Columns) -> Iterator[Term]:
    """Yield the terms, with all splines of a column replaced by one that has all their knots.

    That spline spans each of them and the plain column too, so such a plain term is dropped.
    """
    knots: dict[str, set[float]] = {}
    for factor in (factor for term in terms for factor in term if factor.kind == "rcs"):
        knots.setdefault(factor.column, set()).update(factor.numbers)

    def widened(factor: Factor, kinds: tuple[str, ...]) -> Factor:
        if factor.column not in knots or factor.kind not in kinds:
            return factor
        return replace(factor, kind="rcs", numbers=tuple(sorted(knots[factor.column])))

    merged = {frozenset(widened(factor, ("rcs",)) for factor in term) for term in terms}
    for term in merged:
        wider = frozenset(widened(factor, ("rcs", "plain")) for factor in term)
        if wider == term or wider not in merged:
            yield tuple(term)
