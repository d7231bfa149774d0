"""The paper's theta_2: moments of the columns, for descriptives and for a stand-in."""

from operator import attrgetter

import numpy as np

from bfi_flower.inference.fit import Moments, SiteFit
from bfi_flower.models.by_patient import by_patient
from bfi_flower.models.lazy_matrix import Matrix, column_of
from bfi_flower.models.linalg import Array
from bfi_flower.models.row_sums import row_blocks
from bfi_flower.payload.fields import Field, Statistic
from bfi_flower.study.design import Values
from bfi_flower.study.moment_columns import MomentColumns
from bfi_flower.study.study import Study
from bfi_flower.text import listing


class ColumnMoments(Statistic):
    def fields(self, study: Study) -> list[Field]:
        def moment(name: str, meaning: str, width: int, symmetric: bool = False) -> Field:
            return Field(name, meaning, attrgetter(f"moments.{name}"), width, symmetric)

        columns = study.moment_columns
        k, p, numeric = len(columns.products), len(study.model.design.names), len(columns.numeric)
        names = listing(columns.names, 50)
        mean = moment("mean", f"the means of {names}, which give exact counts of levels", k)
        if not columns.stand_in:
            return [mean, Field("variance", "their variances", _variances, k)]
        return [
            mean,
            moment("cov", "their covariances, with exact counts of pairs of levels", k, True),
            moment(
                "Xty", "each column's sum times the outcome: exact counts of events by level", p
            ),
            moment("skewness", "the skewness of each numeric column, to one decimal", numeric),
            moment("kurtosis", "their kurtosis, to one decimal", numeric),
        ]


class SummedMoments(Statistic):
    def fields(self, study: Study) -> list[Field]:
        def sums(fit: SiteFit) -> Array:
            assert fit.moments
            return fit.n * fit.moments.mean

        def squares(fit: SiteFit) -> Array:
            assert fit.moments
            return fit.n * (_variances(fit) + fit.moments.mean**2)

        names = study.moment_columns.names
        return [
            Field("sums", f"the sums of {listing(names, 50)}", sums, len(names)),
            Field("squares", "the sums of their squares", squares, len(names)),
        ]


def _variances(fit: SiteFit) -> Array:
    assert fit.moments
    return np.diag(fit.moments.cov)


def moments_of(columns: MomentColumns, values: Values, X: Matrix) -> Moments | None:
    if not columns.any:
        return None
    if (patients := by_patient(values)).repeats:  # as in Table 1, each patient's first row counts
        first = patients.first(values[columns.model.times[0]])
        values, X = {name: x[first] for name, x in values.items()}, np.asarray(X)[first]
    n, p = X.shape
    extra = columns.model.design.matrix(values, n, columns.products[p:])
    mean = np.append(np.ones(n) @ X / n, extra.mean(axis=0))
    cov = np.zeros((len(mean), len(mean)))
    for rows in row_blocks(n, len(mean)):
        centred = np.hstack([X[rows], extra[rows]]) - mean
        cov += centred.T @ centred / n
    if not columns.stand_in:
        return Moments(mean, np.diag(np.diag(cov)))
    shape = np.zeros((2, len(columns.numeric)))
    for k, j in enumerate(columns.numeric):
        z = ((column_of(X, j) if j < p else extra[:, j - p]) - mean[j]) / (
            np.sqrt(cov[j, j]) or 1.0
        )
        squares = z * z
        shape[:, k] = squares @ z / n, squares @ squares / n
    # Coarse on purpose: exact third and fourth moments could give away a small site's values.
    skewness, kurtosis = np.round(shape, 1)
    return Moments(mean, cov, columns.model.response(values) @ X, skewness, kurtosis)


def moments_in(columns: MomentColumns, sent: dict[str, Array]) -> Moments | None:
    """The moments, from the fields of a sealed payload."""
    if not columns.any:
        return None
    cov = sent["cov"] if columns.stand_in else np.diag(sent["variance"])
    return Moments(sent["mean"], cov, *map(sent.get, ["Xty", "skewness", "kurtosis"]))
