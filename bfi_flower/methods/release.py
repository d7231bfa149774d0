"""What a site works out from its rows for one model, and sends."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from bfi_flower.errors import DataError
from bfi_flower.inference.fit import SiteFit
from bfi_flower.models.lazy_matrix import Matrix
from bfi_flower.payload.cells import design_cells
from bfi_flower.payload.fields import Count, Field, Statistic, Weighting
from bfi_flower.study.design import Values, matrix_for
from bfi_flower.study.model import Model
from bfi_flower.study.study import Study
from bfi_flower.tables.eligibility import criteria_text
from bfi_flower.tables.rows import Rows, dropped_note


@dataclass(frozen=True)
class Release(ABC):
    """A model's statistics, in the order in which they are sent."""

    study: Study
    statistics: tuple[Statistic, ...]

    @property
    def fields(self) -> list[Field]:
        return [field for each in self.statistics for field in each.fields(self.study)]

    @property
    def weightings(self) -> dict[str, Weighting]:
        """By name, the rows' weights in the released sums. No row may dominate under any."""
        found = (each.weightings(self.study) for each in self.statistics)
        return {name: weighting for each in found for name, weighting in each.items()}

    @property
    def rests_on_local_fit(self) -> bool:
        """Whether the released numbers weigh the rows by the site's own estimate."""
        return any(each.at_local_estimate for each in self.statistics)

    def counts(self, values: Values, X: Matrix) -> Iterator[Count]:
        """The tables of patients that it exposes. Every method exposes those of the design."""
        yield from design_cells(self.study.model, values, X)
        for each in self.statistics:
            yield from each.counts(self.study, values, X)

    def fit(self, site: str, rows: Rows, X: Matrix) -> SiteFit:
        """All that the fields are taken from. No rule is applied yet."""
        study, Lambda = self.study, self.study.site_prior(site)
        rows, X = _joined(study.model, rows, X)
        prior = SiteFit(
            site=site,
            terms=study.terms,
            theta_hat=np.zeros(len(Lambda)),
            A_hat=Lambda,
            Lambda=Lambda,
            n=rows.patients,
            events=study.model.timed_events(rows.values),
            model_digest=study.model_digest,
            notes=tuple(dropped_note([rows])),
        )
        fit = self._evaluate(prior, rows.values, X)
        found = (each.compute(study, rows.values, X, fit) for each in self.statistics)
        sums = {name: x for numbers in found for name, x in numbers.items()}
        return replace(fit, sums=sums | dict(fit.sums))

    def check(self, fit: SiteFit) -> None:
        """Raise DataError unless this can be a result of `fit`. It comes before any arithmetic."""
        if tuple(fit.terms) != self.study.terms or fit.model_digest != self.study.model_digest:
            raise DataError("it was fitted under another formula, family or [columns]")

    @abstractmethod
    def _evaluate(self, prior: SiteFit, values: Values, X: Matrix) -> SiteFit:
        """Moves a fit that holds only the prior to the point where the statistics are taken."""


def design_matrix(study: Study, rows: Rows) -> Matrix:
    if rows.all_ineligible:
        raise DataError(
            f"No patient in the table is eligible ({criteria_text(study)}). If some should be, "
            "check the spelling and units of those columns.",
            code="no_rows",
        )
    if not rows.n:
        why = " ".join(dropped_note([rows])) or "Check the export."
        raise DataError(f"The table has no complete rows. {why}", code="no_rows")
    return matrix_for(study.model.design, rows.values, rows.n)


def _joined(model: Model, rows: Rows, X: Matrix) -> tuple[Rows, Matrix]:
    """Join a patient's consecutive rows where no event and no change of a covariate parts them.

    The likelihood stays the same. So now do the approximations to it, however an export was split.
    """
    values, spells = rows.values, model.spells(rows.values)
    if not spells.repeats:
        return rows, X
    start, stop = (values[name] for name in model.times)
    order = np.lexsort([start, spells.index])
    begins = spells.entries_and_exits(start, stop)[0][order]
    begins[1:] |= values[model.outcome][order[:-1]] > 0
    first, last = order[begins], order[np.append(begins[1:], True)]
    values = {name: x[last] for name, x in values.items()} | {model.times[0]: start[first]}
    return replace(rows, values=values, n=len(last), ids=None, cohort=None), np.asarray(X)[last]
