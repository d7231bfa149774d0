"""How a site fails without telling anything of a few chosen patients (docs/methods/disclosure.md).

A study can choose one patient by [include], and make a check fail or pass by that patient's value.
So where fewer than `min_rows` patients are chosen, the coordinator sees the same either way:

- A site that holds its own rules refuses under `min_rows`, as it would without the failure.
- A site that leaves its rules to a trustee adds nothing, in a share that looks like any other. If
  only a subgroup has so few, it adds nothing to that subgroup.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import numpy as np

from bfi_flower.disclosure.findings import LedgerError
from bfi_flower.errors import BFIError, PrivacyError
from bfi_flower.methods.tables.patient_sets import PatientSet, patient_sets
from bfi_flower.models.by_patient import by_patient
from bfi_flower.site.share import leaves_rules_to_trustee
from bfi_flower.study.rules import Policy
from bfi_flower.study.study import Study
from bfi_flower.study.views import TOP, spoken
from bfi_flower.tables.plan_rows import cohort_rows
from bfi_flower.tables.rows import Rows

T = TypeVar("T")
Hidden = dict[str, Exception]  # by set of patients, the failure for which it adds nothing


class TooFewError(PrivacyError):
    """Another failure, which the coordinator is told as a refusal under `min_rows`."""

    code = "too_few_rows"

    def __init__(self, cause: Exception, policy: Policy) -> None:
        super().__init__(
            f"{cause} With fewer patients than min_rows = {policy.min_rows} the site refuses in "
            "any case, and the coordinator is told only that."
        )


@dataclass
class Discretion(Generic[T]):
    """`attempt` makes a payload of these rows, or raises. Of no rows it makes an empty share."""

    study: Study
    policy: Policy
    attempt: Callable[[Rows, Hidden], T]
    hidden: Hidden = field(default_factory=dict)

    @property
    def defers(self) -> bool:
        return leaves_rules_to_trustee(self.study, self.policy)

    def answer(self, read: Callable[[], Rows]) -> T:
        """The first attempt that succeeds, or the error that the coordinator may learn of."""
        try:
            rows = read()
        except BFIError as error:
            if error.patients is None or error.patients >= self.policy.min_rows:
                raise
            return self._without_anybody(error)
        if self.defers:
            self.hidden |= {spoken(name): error for name, error in rows.unusable.items()}
        while True:
            try:
                return self.attempt(rows, self.hidden)
            except Exception as error:  # a fault of our own could tell of a patient just as well
                if subgroups := self._small_subgroups(rows, error):
                    self.hidden |= {each.name: error for each in subgroups}
                    rows = rows.without(name for each in subgroups for name in each.models)
                elif rows.patients < self.policy.min_rows:
                    return self._without_anybody(error)
                else:
                    raise

    def is_small(self, rows: Rows, patients: PatientSet) -> bool:
        members = patients.members(self.study, rows)
        return by_patient(cohort_rows(rows).values).count(members) < self.policy.min_rows

    def _small_subgroups(self, rows: Rows, error: Exception) -> list[PatientSet]:
        """Those that could be the cause. Only the ledger says which is."""
        found = [
            each
            for each in patient_sets(self.study)
            if self.defers and each.is_subgroup and each.name not in self.hidden
        ]
        if isinstance(error, LedgerError):
            found = [each for each in found if each.name in error.finding.sets]
        return [x for x in found if x.members(self.study, rows).any() and self.is_small(rows, x)]

    def _without_anybody(self, error: Exception) -> T:
        if not self.defers:
            is_rule = isinstance(error, PrivacyError) and error.code == TooFewError.code
            raise error if is_rule else TooFewError(error, self.policy) from None
        self.hidden = {TOP: error}
        return self.attempt(Rows({self.study.model.outcome: np.empty(0)}, 0), self.hidden)


def told(hidden: Hidden) -> list[str]:
    """For the steward, or for whoever simulates the study."""
    return [
        f"This site adds nothing to {name or 'the sum'}, and the coordinator is not told which "
        f"site or why. The cause: {error}"
        for name, error in hidden.items()
    ]
