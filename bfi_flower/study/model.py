"""What a study's sites fit: the family, its parameters by name, and the likelihood of a table."""

from collections.abc import Mapping

import numpy as np

from bfi_flower.errors import FitError, StudyError
from bfi_flower.families import FAMILIES
from bfi_flower.families.base import Family, RowWeights
from bfi_flower.families.inputs import Observations, Settings
from bfi_flower.families.likelihoods.strata import compared
from bfi_flower.families.survival import Survival as SurvivalFamily
from bfi_flower.inference.layout import Layout
from bfi_flower.limits import MAX_TERMS
from bfi_flower.models.by_patient import ByPatient, by_patient
from bfi_flower.models.lazy_matrix import Matrix
from bfi_flower.models.linalg import Array, Mask
from bfi_flower.models.solver import Likelihood
from bfi_flower.study.design import Design, Part, Values
from bfi_flower.study.formula import Formula
from bfi_flower.study.sections import Column, Survival
from bfi_flower.text import suggest


class Model:
    """Joins a family to a formula, and turns the columns of a table into what the family takes."""

    def __init__(
        self,
        family: type[Family],
        formula: Formula,
        columns: Mapping[str, Column],
        survival: Survival,
        r_bfi: bool,
        per_site: tuple[str, ...] = (),
    ) -> None:
        self.formula, self.r_bfi = formula, r_bfi
        self.design = Design(formula, columns, baseline=family.has_baseline)
        self.columns = self.design.columns
        self.outcome = formula.outcome[-1].column  # for survival, the event
        self.times = [factor.column for factor in formula.outcome[:-1]]  # (start,) stop
        self.time_scale = self.columns[self.times[-1]].scale if self.times else 1.0
        self.efron = survival.ties != "breslow"
        self._check_outcome(family, survival.cause)
        _check_setting(family, survival)
        self._check_strata(family)

        # An outcome is measured in a unit, or is a count, or has levels: an event's two, or more.
        self.measured = formula.outcome[0] if family.transforms else None
        self.outcome_levels = self.columns[self.outcome].levels or family.event_levels
        self.event_levels = self.outcome_levels if family.event_levels else ()
        # With competing causes it has more levels: the first for censored, then one for each cause.
        self.causes = self.event_levels[1:] if self.times and len(self.event_levels) > 2 else ()
        self.event = self.event_levels.index(survival.cause) if survival.cause else 1
        unit = self.time_scale * self.outcome_units[1]
        of_survival = survival.ties, survival.cuts, survival.order, bool(self.causes)
        self.family = family(
            Settings(unit, r_bfi, *of_survival, bool(formula.strata), self.outcome_levels, per_site)
        )
        self.ratio = f"{family.hazard_name} ratio" if self.causes else family.ratio
        self.family.check_outcome(self.is_start_stop)

        further = self.family.terms
        self.terms = (*self.design.names, *further)
        self.term_groups = (*self.design.term_names, *(name.split("[")[0] for name in further))
        if not self.design.names and not self.level.any():
            raise StudyError("The formula leaves nothing to estimate. Add a covariate.")
        if len(self.terms) > MAX_TERMS:
            raise StudyError(f"The model has more than {MAX_TERMS} terms. Drop some.")
        if len(set(self.terms)) < len(self.terms):
            twice = next(term for term in self.terms if self.terms.count(term) > 1)
            raise StudyError(f"Two terms would be named {twice!r}. Drop one, or rename its column.")

    @property
    def level(self) -> Array:
        """The change of θ that adds 1 to each row's linear predictor; zero where there is none."""
        change = np.append(np.zeros(len(self.design.names)), self.family.level)
        change[self.design.constant] = 1.0
        return change

    @property
    def outcome_units(self) -> tuple[float, float]:
        """The centre and scale of the outcome. Only a measured one without log or sqrt has any."""
        column = self.columns[self.outcome]
        return (
            (column.center, column.scale) if self.formula.outcome[0].kind == "plain" else (0.0, 1.0)
        )

    def positions(self, name: str, where: str) -> list[int]:
        """Returns the terms that `name` stands for: `sex[M]` is one, `sex` is all of its levels."""
        if name in self.terms:
            return [self.terms.index(name)]
        if name not in self.term_groups:
            choices = dict.fromkeys((*self.term_groups, *self.terms))
            raise StudyError(f"{where} names {name!r}, which is no term. {suggest(name, choices)}")
        return [j for j, group in enumerate(self.term_groups) if group == name]

    def name_to_vary(self, term: str) -> str:
        """Returns the name under [heterogeneity] that lets this term vary between sites."""
        return (self.family.together if term in self.family.terms else None) or term

    def check_pooled(self, layout: Layout, theta: Array) -> None:
        """Raises FitError if the family's terms in a combined fit are no model of the outcome."""
        places = [j for j, term in enumerate(layout.terms) if term in self.family.terms]
        if not places or len(places) < len(self.family.terms) or layout.own[places].any():
            return
        for entries in np.unique(layout.index[:, places], axis=0):
            if fault := self.family.fault(theta[entries]):
                raise FitError(
                    f"In the combined fit {fault}, so hardly any patient has it. Merge it with a "
                    "neighbour, or take it out of the levels under [columns]."
                )

    @property
    def has_binary_outcome(self) -> bool:
        """Whether the outcome is an event that has no time."""
        return bool(self.event_levels) and not self.times

    @property
    def is_start_stop(self) -> bool:
        """Whether the outcome is Surv(start, stop, event), so a patient can have several rows."""
        return len(self.times) == 2

    def spells(self, values: Values) -> ByPatient:
        """Groups the rows of one patient that have the same covariates, as a split leaves them."""
        covariates = (name for name in self.columns if name not in (*self.times, self.outcome))
        return by_patient(values).within(*(values[name] for name in covariates))

    def response(self, values: Values) -> Array:
        """Returns the outcome as it is fitted; for survival, the event."""
        if self.causes:
            return (values[self.outcome] == self.event).astype(float)
        if self.outcome_levels:
            return values[self.outcome]
        return self.design.evaluate(Part(self.formula.outcome[0]), values)

    def recorded(self, y: Array) -> Array:
        """Undoes `response`, and so returns outcomes or their means in the recorded unit."""
        factor = self.formula.outcome[-1]
        return self.design.recorded(factor, np.maximum(y, 0) if factor.kind == "sqrt" else y)

    def timed_events(self, values: Values) -> int:
        """Returns the number of events that have a time, which is zero but for survival."""
        return int(self.response(values).sum()) if self.times else 0

    def adds_nothing(self, values: Values) -> bool:
        """Returns whether the likelihood of these rows is flat, for lack of telling events."""
        if self.formula.strata:
            return not compared(self.observations(values, np.empty((0, 0)))).any()
        return self.timed_events(values) < self.family.least_events

    def telling(self, values: Values, patients: ByPatient) -> Mask | None:
        """Returns the rows that tell whether a patient had the event. None stands for all rows."""
        return patients.telling(values[self.outcome]) if self.event_levels else None

    def response_less_offset(self, values: Values) -> Array:
        """Returns what a linear model regresses on its columns."""
        y, offset = self.response(values), self.design.offset(values)
        return y if offset is None else y - offset

    def observations(self, values: Values, X: Matrix) -> Observations:
        """Returns the rows with the design matrix X, as the family takes them."""
        stop, entry, *_ = *(values[name] / self.time_scale for name in self.times[::-1]), None, None
        return Observations(
            X,
            self.response(values),
            self.design.offset(values),
            stop,
            entry,
            grouping=lambda: (by_patient(values), self.spells(values)),
            competing=self.competing(values),
            strata=self.design.strata(values),
        )

    def competing(self, values: Values) -> Mask | None:
        """Returns the rows that end in another cause than the event, if the status has others."""
        return ~np.isin(values[self.outcome], (0, self.event)) if self.causes else None

    def likelihood_of_any_rows(self, values: Values, X: Matrix) -> Likelihood:
        """Returns the likelihood, also of rows that allow no fit of their own, such as one."""
        return self.family.likelihood(self.observations(values, X))

    def likelihood(self, values: Values, X: Matrix) -> Likelihood:
        """Returns the likelihood, or raises FitError if the model fits the rows perfectly."""
        return self.likelihood_of_any_rows(values, X).estimable()

    def row_weights(self, values: Values, X: Matrix, theta: Array) -> RowWeights | None:
        """Returns what each row counts for in a fit at θ, or None if they all count the same."""
        return self.family.row_weights(self.observations(values, X), theta)

    def _check_outcome(self, family: type[Family], cause: str | None) -> None:
        formula, column = self.formula, self.columns[self.outcome]
        if (is_timed := issubclass(family, SurvivalFamily)) != bool(self.times):
            wanted = "Surv(time, event) ~ ..." if is_timed else "outcome ~ ..."
            raise StudyError(f"The {family.name} family needs a formula of the form {wanted}")
        if len(set(formula.columns)) < len(formula.columns):
            raise StudyError("An outcome column stands twice in the formula. Remove the second.")
        if formula.outcome[0].kind not in ("plain", *family.transforms):
            raise StudyError("Only a gaussian outcome can be transformed, by log or sqrt.")
        if cause is not None or (self.times and len(column.levels or ()) > 2):
            self._check_cause(cause)
        elif family.is_ordered:
            self._check_order(family)
        elif column.levels and len(column.levels) != len(family.event_levels):
            raise StudyError(
                f"The outcome {self.outcome!r} has {len(column.levels)} levels. A binomial outcome "
                "or an event takes two, the event second; any other outcome takes none. For "
                'levels in order, use family = "ordinal".'
            )
        if column.rescaled and not family.transforms:
            raise StudyError(f"A {family.name} outcome takes no center or scale. Remove them.")
        for name in self.times:
            time = self.columns[name]
            if time.levels or time.center or time.scale not in (1, self.time_scale):
                raise StudyError(
                    f"The time {name!r} takes no levels or center, and the scale of the stop time "
                    "holds for both times. Remove the setting."
                )

    def _check_order(self, family: type[Family]) -> None:
        if len(self.columns[self.outcome].levels or ()) < 3:
            raise StudyError(
                f"The {family.name} family needs three or more levels of {self.outcome!r}, in "
                f'order, under [columns], as in {self.outcome} = {{ levels = ["0", "1", "2"] }}. '
                'For two levels use family = "binomial".'
            )

    def _check_strata(self, family: type[Family]) -> None:
        if not (strata := self.formula.strata):
            return
        if not family.takes_strata:
            raise StudyError(
                f'strata() is for family = "cox". In the {family.name} family make the column a '
                "covariate. For the site, a parametric hazard takes a line such as "
                'log_rate = "site" under [heterogeneity].'
            )
        for factor in strata:
            if not self.design.levels(factor):
                raise StudyError(
                    f"strata({factor.column}) needs that column's levels under [columns]. If it "
                    "names the site, drop it: a Cox model has a baseline hazard for each site "
                    "already."
                )
        for term in self.formula.terms:
            if set(term) <= set(strata):
                name = ":".join(factor.name for factor in term)
                raise StudyError(
                    f"The term {name} is the same throughout a stratum, so it has no effect to "
                    f"estimate. Drop it. For an effect of x in each stratum, write x + x:{name}."
                )
        if self.design.strata_count > MAX_TERMS:
            raise StudyError(f"The model has more than {MAX_TERMS} strata. Merge levels.")

    def _check_cause(self, cause: str | None) -> None:
        name, levels = self.outcome, self.columns[self.outcome].levels
        if not self.times:
            raise StudyError("[survival] cause is for a Surv(...) outcome only. Remove it.")
        if not levels:
            raise StudyError(
                f"[survival] cause names a level of {name!r}, which has none. Declare them under "
                '[columns], the first for censored, as in levels = ["0", "1", "2"].'
            )
        if cause is None:
            raise StudyError(
                f"The outcome {name!r} has {len(levels)} levels: the first for censored, and then "
                f'competing causes. Name the event under [survival], as in cause = "{levels[1]}".'
            )
        if cause == levels[0]:
            raise StudyError(
                f"[survival] cause is {cause!r}, but the first level of {name!r} stands for "
                "censored. Put the level for censored first."
            )
        if cause not in levels:
            raise StudyError(
                f"[survival] cause is {cause!r}, which is no level of {name!r}. "
                f"{suggest(cause, levels[1:])}"
            )


def order_line(model: Model) -> str:
    """Returns a sentence on the order of the outcome's levels, if they have one."""
    if not model.family.is_ordered:
        return ""
    return f"From lowest to highest, {model.outcome} is {', '.join(model.outcome_levels)}."


def _check_setting(family: type[Family], survival: Survival) -> None:
    for other in FAMILIES.values():
        key = other.setting
        if key and key != family.setting and getattr(survival, key) is not None:
            raise StudyError(f"[survival] {key} is for the {other.name} family only. Remove it.")
    if family.needs and getattr(survival, family.setting or "") is None:
        raise StudyError(f"The {family.name} family needs, under [survival], say: {family.needs}")
