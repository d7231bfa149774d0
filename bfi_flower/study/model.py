"""What a study's sites fit: the family, its parameters by name, and the likelihood of a table."""

from collections.abc import Mapping

import numpy as np

from bfi_flower.errors import DataError, StudyError
from bfi_flower.limits import MAX_TERMS
from bfi_flower.models.by_patient import ByPatient, by_patient
from bfi_flower.models.families import FAMILIES, Family
from bfi_flower.models.hazard import Baseline, ProportionalHazards
from bfi_flower.models.lazy_matrix import Matrix
from bfi_flower.models.linalg import Array
from bfi_flower.models.solver import Likelihood
from bfi_flower.study.design import Design, Part, Values
from bfi_flower.study.formula import Formula
from bfi_flower.study.sections import Column, Survival
from bfi_flower.text import suggest


class Model:
    def __init__(
        self,
        family: Family,
        formula: Formula,
        columns: Mapping[str, Column],
        survival: Survival,
        r_bfi: bool,
    ) -> None:
        self.family, self.formula, self.r_bfi = family, formula, r_bfi
        self.is_survival = family.is_survival
        self.design = Design(formula, columns, baseline=self.is_survival)
        self.columns = self.design.columns
        self.outcome = formula.outcome[-1].column  # for survival, the event
        self.binary = family.has_events
        self.times = [factor.column for factor in formula.outcome[:-1]]  # (start,) stop
        self.time_scale = self.columns[self.times[-1]].scale if self.times else 1.0
        self.ratio = family.ratio
        self.efron = survival.ties != "breslow"
        self._check_outcome()
        self.baseline = self._baseline(survival)

        nuisance = list(self.baseline.terms) if self.baseline else []
        if family.linear:
            nuisance = ["sigma2" if r_bfi else "log_sigma2"]
        self.terms = (*self.design.names, *nuisance)
        self.term_groups = (*self.design.term_names, *(name.split("[")[0] for name in nuisance))
        if not self.design.names and not self.baseline:
            raise StudyError("The formula leaves nothing to estimate. Add a covariate.")
        if len(self.terms) > MAX_TERMS:
            raise StudyError(f"The model has more than {MAX_TERMS} terms. Drop some.")
        if len(set(self.terms)) < len(self.terms):
            twice = next(term for term in self.terms if self.terms.count(term) > 1)
            raise StudyError(f"Two terms would be named {twice!r}. Drop one, or rename its column.")

    def positions(self, name: str, where: str) -> list[int]:
        """The terms that `name` stands for: `sex[M]` is one, `conscious` is all of its levels."""
        if name in self.terms:
            return [self.terms.index(name)]
        if name not in self.term_groups:
            choices = dict.fromkeys((*self.term_groups, *self.terms))
            raise StudyError(f"{where} names {name!r}, which is no term. {suggest(name, choices)}")
        return [j for j, group in enumerate(self.term_groups) if group == name]

    @property
    def is_start_stop(self) -> bool:
        """Whether the outcome is Surv(start, stop, event), so a patient can have several rows."""
        return len(self.times) == 2

    def spells(self, values: Values) -> ByPatient:
        """The rows of one patient that have the same covariates: those that a split could make."""
        covariates = (name for name in self.columns if name not in (*self.times, self.outcome))
        return by_patient(values).within(*(values[name] for name in covariates))

    def response(self, values: Values) -> Array:
        if self.binary:
            return values[self.outcome]
        return self.design.evaluate(Part(self.formula.outcome[0]), values)

    def response_less_offset(self, values: Values) -> Array:
        """What a linear model regresses on its columns."""
        y, offset = self.response(values), self.design.offset(values)
        return y if offset is None else y - offset

    def likelihood_of_any_rows(self, values: Values, X: Matrix) -> Likelihood:
        """As `likelihood`, but also for rows that a linear model fits perfectly, such as one."""
        if self.family.linear:
            return self.family.linear.from_any_rows(X, self.response_less_offset(values))
        return self.likelihood(values, X)

    def likelihood(self, values: Values, X: Matrix) -> Likelihood:
        family = self.family
        if family.linear:
            return family.linear.from_rows(X, self.response_less_offset(values))
        y, offset = self.response(values), self.design.offset(values)
        if family.glm:
            return family.glm(X, y, offset)
        if not family.has_likelihood:
            raise DataError("A custom model has no likelihood here. Use combine_arrays.")
        *entry, stop = (values[name] / self.time_scale for name in self.times)
        start = entry[0] if entry else None
        if family.partial:
            return family.partial(np.asarray(X), stop, y, start, offset, efron=self.efron)
        assert self.baseline
        return ProportionalHazards(self.baseline, np.asarray(X), stop, y, start, offset)

    def _check_outcome(self) -> None:
        formula, column = self.formula, self.columns[self.outcome]
        if self.is_survival != (len(formula.outcome) > 1):
            wanted = "Surv(time, event) ~ ..." if self.is_survival else "outcome ~ ..."
            raise StudyError(f"The {self.family.name} family needs a formula of the form {wanted}")
        if len(set(formula.columns)) < len(formula.columns):
            raise StudyError("An outcome column stands twice in the formula. Remove the second.")
        allowed = ("plain", "log", "sqrt") if self.family.linear else ("plain",)
        if formula.outcome[0].kind not in allowed:
            raise StudyError("Only a gaussian outcome can be transformed, by log or sqrt.")
        if column.levels and not (self.binary and len(column.levels) == 2):
            raise StudyError(
                f"The outcome {self.outcome!r} has {len(column.levels)} levels. A binomial outcome "
                "or an event takes two, the event second; any other outcome takes none."
            )
        if column.rescaled and not self.family.linear:
            raise StudyError(f"A {self.family.name} outcome takes no center or scale. Remove them.")
        for name in self.times:
            time = self.columns[name]
            if time.levels or time.center or time.scale not in (1, self.time_scale):
                raise StudyError(
                    f"The time {name!r} takes no levels or center, and the scale of the stop time "
                    "holds for both times. Remove the setting."
                )

    def _baseline(self, survival: Survival) -> Baseline | None:
        family = self.family
        for other in FAMILIES.values():
            if other is not family and getattr(survival, other.setting or "", None) is not None:
                raise StudyError(
                    f"[survival] {other.setting} is for the {other.name} family only. Remove it."
                )
        setting = getattr(survival, family.setting or "", None)
        if family.needs and setting is None:
            raise StudyError(
                f"The {family.name} family needs, under [survival], say: {family.needs}"
            )
        return family.baseline(setting, self.time_scale) if family.baseline else None
