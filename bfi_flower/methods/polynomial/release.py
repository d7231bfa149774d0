"""What a site sends for `method = "refined"` in trustee mode (docs/methods/estimation.md)."""

from contextlib import suppress
from functools import partial

import numpy as np

from bfi_flower.inference.fit import SiteFit
from bfi_flower.methods.polynomial import mixed_linear, sizes, summary
from bfi_flower.methods.polynomial.cell_counts import CellTable, cell_count
from bfi_flower.methods.polynomial.chart import Chart
from bfi_flower.methods.polynomial.tensor import LARGEST
from bfi_flower.methods.polynomial.vector import grid
from bfi_flower.models.lazy_matrix import Matrix
from bfi_flower.payload.fields import Field, Numbers, Statistic
from bfi_flower.study.design import Values
from bfi_flower.study.study import Study

# Only the trustee sees the sums of these fields, and nobody sees that of the polynomial.
PARABOLA, POLYNOMIAL, CELLS, EXPOSURE = "parabola", "polynomial", "cells", "cell exposure"
_MEANING = "a parabola that stands for the likelihood, from which the trustee fits a start"


class Polynomials(Statistic):
    def fields(self, study: Study) -> list[Field]:
        field, cells = partial(Field, trustee_only=True, since=3), cell_count(study)
        parabola = _MEANING
        if barrier := Chart.of(study).barrier:
            parabola += f"; and {barrier.counted}, whose sum is opened"
        polynomial = (
            f"a polynomial of degree {sizes.degree(study)} that stands for the likelihood; only "
            "the gradient and Hessian of its sum are opened, at the trustee's start"
        )
        counts = "the patients and events for each combination of levels, for an exact fit"
        exposed = cells if study.model.formula.offsets else 0
        fields = [
            field(PARABOLA, parabola, width=sizes.parabola_size(study)),
            field(POLYNOMIAL, polynomial, width=sizes.polynomial_size(study)),
            field(CELLS, counts, width=3 * cells, whole=True),
            field(EXPOSURE, "the exposure for each combination of levels", width=exposed),
        ]
        return [each for each in fields if each.width]

    def compute(self, study: Study, values: Values, X: Matrix, fit: SiteFit) -> Numbers:
        parabola, polynomial = summary.site_summary(study, values, np.asarray(X))
        numbers = {PARABOLA: parabola, POLYNOMIAL: polynomial}
        if cell_count(study):
            table = CellTable.of_rows(study, values)
            numbers |= {CELLS: np.concatenate(table[:3]), EXPOSURE: table.exposure}
        return numbers


class MixedProducts(Statistic):
    """A linear model with a random intercept sends exact sums in the place of the parabola."""

    def fields(self, study: Study) -> list[Field]:
        width = sizes.header(study) + len(grid(study)) * mixed_linear.size(
            sizes.shared_terms(study)
        )
        return [Field(PARABOLA, _MEANING, width=width, trustee_only=True, since=3)]

    @np.errstate(all="ignore")
    def compute(self, study: Study, values: Values, X: Matrix, fit: SiteFit) -> Numbers:
        parabola, y = np.zeros(self.fields(study)[0].size), study.model.response_less_offset(values)
        with suppress(np.linalg.LinAlgError):
            numbers = mixed_linear.site_numbers(np.asarray(X), y, study.own, grid(study))
            if (np.abs(numbers) < LARGEST).all():
                parabola[sizes.header(study) :] = numbers
                return {PARABOLA: parabola}
        parabola[sizes.FAILED] = 1.0
        return {PARABOLA: parabola}
