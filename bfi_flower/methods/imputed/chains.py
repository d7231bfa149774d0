"""A site fills its gaps by chained equations, with the parameters that the coordinator has drawn.

Nobody reviews those draws. So a draw can move a patient's distribution only a little from where the
first set of parameters puts it, and chance always outweighs what it could aim at one patient. An
honest draw hardly ever meets these limits.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.special import log_expit, ndtr, ndtri, softmax

from bfi_flower.errors import DataError
from bfi_flower.models.linalg import Array, Index, apply
from bfi_flower.study.design import Part
from bfi_flower.study.imputation_models import imputation_models, outcomes_for
from bfi_flower.study.model import Model
from bfi_flower.study.study import Study
from bfi_flower.tables.cohort import Cohort
from bfi_flower.tables.gaps import Gaps

_SWEEPS = 10
_SWEEPS_FROM_AFAR = 40  # where the site has no value of a column to set out from
_MOST_SHIFT = 2.0  # of a mean, in residual sds, and of a level's log odds
_MOST_SD_RATIO = 1.5
_SITE_SD = 0.5  # of the sites' own intercepts: in residual sds, or in log odds
_STEPS, _SETTLED = 50, 0.01  # of Newton's method for those; the latter in squared sds
_TAIL = 1e-7  # of a normal distribution, from which nothing is drawn

Draws = Mapping[str, Sequence[Sequence[float]]]  # by model: its estimate, and then the m draws


@np.errstate(all="ignore")
def filled(gaps: Gaps, draws: Draws, rng: np.random.Generator) -> dict[str, Array]:
    """Return the columns of the incomplete patients, with a row for each completed table.

    Raises DataError if a value comes out for which a term or a derived column is undefined.
    """
    chain = _Chain(gaps, draws, rng)
    # A value with no other gap beside it needs one draw, unless it informs the site's intercepts.
    linked = np.sum(list(chain.lacking.values()), axis=0) > (0 if chain.has_own_intercepts else 1)
    from_afar = not all(len(gaps.observed(name)) for name in gaps.listed)
    sweeps = _SWEEPS_FROM_AFAR if from_afar else _SWEEPS
    for _ in range(sweeps if len(gaps.listed) > 1 and linked.any() else 0):
        for name, lacking in chain.lacking.items():
            chain.draw(name, np.flatnonzero(lacking & linked))
    for name, lacking in chain.lacking.items():
        chain.draw(name, np.flatnonzero(lacking))
    for name in gaps.columns:
        if not np.isfinite(chain.values[name]).all():
            raise DataError(
                f"{name} is undefined for an imputed value. Ask the coordinator to give the "
                "imputed column a range under [columns], or to impute the derived column itself."
            )
    return chain.values


class _Equation:
    """One imputation model at this site, with its parameters for each completed table."""

    def __init__(self, study: Study, theta: Array, gaps: Gaps, rng: np.random.Generator) -> None:
        self.model = model = study.model
        self._coefficients = theta[:, : len(model.design.names)]
        sd = np.sqrt(model.family.dispersion(theta))  # 1 in a logistic model
        self._usual = min(sd[0], np.ptp(_bounds(model))) if model.measured else 1.0
        self.sd = np.clip(sd, self._usual / _MOST_SD_RATIO, self._usual * _MOST_SD_RATIO)
        self.has_own_intercept = bool(study.own.any())
        if self.has_own_intercept:
            complete = gaps.complete(model)
            self._y = model.response(complete)
            self._eta = self.predictor(model.design.matrix(complete, len(self._y)))
            self._chance = np.append(0.0, rng.standard_normal(len(theta) - 1))
            self._shift = np.zeros(len(theta))

    def predictor(self, X: Array) -> Array:
        """Tables by patients, from a design for each table or from one for all."""
        drawn, first = apply(X, self._coefficients), X @ self._coefficients[0]
        most = _MOST_SHIFT * self._usual
        return np.asarray(first + np.clip(drawn - first, -most, most))

    def own_shift(self, X: Array, y: Array) -> Array:
        """For each table, a draw of how far the site's own intercept lies from the request's.

        It rests on a weak prior, and on all patients here who have the column: the complete ones,
        and those of the design X and the outcomes y.
        """
        if not len(self._y) + len(y):  # a shift by chance alone would only blur the effects
            return self._shift
        eta = np.hstack([self._eta, self.predictor(X)])
        y, prior, family = np.append(self._y, y), 1 / _SITE_SD**2, self.model.family
        for _ in range(_STEPS):
            means = family.mean(eta + self._shift[:, None])
            weights = np.ones_like(means) if self.model.measured else means * (1 - means)
            precision = weights.sum(axis=1) + prior
            step = ((y - means).sum(axis=1) - prior * self._shift) / precision
            self._shift += step if self.model.measured else np.clip(step, -1, 1)
            if (step**2 * precision / self.sd**2 < _SETTLED).all():
                break
        return self._shift + self._chance * self.sd / np.sqrt(precision)


class _Chain:
    """All completed tables at once: `values` has a row for each, and a column for each patient."""

    def __init__(self, gaps: Gaps, draws: Draws, rng: np.random.Generator) -> None:
        self.gaps, self.rng, study = gaps, rng, gaps.study
        by_outcome = {
            outcome: _Equation(study.further[name], np.array(draws[name]), gaps, rng)
            for name, outcome in imputation_models(study).items()
        }
        self.equations = {x: [by_outcome[y] for y in outcomes_for(study, x)] for x in gaps.listed}
        self.has_own_intercepts = any(each.has_own_intercept for each in by_outcome.values())
        self.values = gaps.values()
        self.lacking = {name: np.isnan(self.values[name][0]) for name in gaps.listed}
        self._levels = {name: x.levels for name, x in study.columns.items() if x.levels}
        for name, lacking in self.lacking.items():
            shape = self.values[name][:, lacking].shape
            self.values[name][:, lacking] = rng.choice(self._starts(name), shape)
        gaps.remake(self.values)

    def _starts(self, name: str) -> Array:
        if len(observed := self.gaps.observed(name)):
            return observed
        column = self.gaps.study.column(name)
        if column.levels:
            return np.arange(float(len(column.levels)))
        return np.array([np.mean(column.range) if column.range else 1.0])

    def draw(self, name: str, patients: Index) -> None:
        if not len(patients):
            return
        equations = self.equations[name]
        X = self._design(equations[0].model, patients)
        etas = np.array([each.predictor(X) for each in equations])
        if self.has_own_intercepts:
            etas += self._own_shifts(name)[:, :, None]
        drawn = self._level(etas) if name in self._levels else self._number(equations[0], etas[0])
        self.values[name][:, patients] = np.where(np.isfinite(etas).all(axis=0), drawn, np.nan)
        self.gaps.remake(self.values)

    def _own_shifts(self, name: str) -> Array:
        equations, having = self.equations[name], np.flatnonzero(~self.lacking[name])
        X, found = self._design(equations[0].model, having), []
        for each in equations:
            outcome = each.model.outcome
            found.append(
                each.own_shift(X, each.model.response({outcome: self.values[outcome][0, having]}))
            )
        return np.array(found)

    def _design(self, model: Model, patients: Index) -> Array:
        """Tables by patients by terms."""
        tables = len(self.values[model.outcome])
        flat = {name: self.values[name][:, patients].ravel() for name in model.columns}
        everybody = np.ones(tables * len(patients), dtype=bool)
        values = Cohort(flat, self._levels, {}, 0).values_for(model, everybody)
        return model.design.matrix(values, len(everybody)).reshape(
            tables, len(patients), len(model.design.names)
        )

    def _level(self, log_odds: Array) -> Array:
        """Of three or more levels each has a model against the rest. Their risks are scaled."""
        if len(log_odds) == 1:
            log_odds = np.concatenate([-log_odds, log_odds])
        below = np.cumsum(softmax(log_expit(log_odds), axis=0), axis=0)[:-1]
        return (self.rng.random(log_odds.shape[1:]) > below).sum(axis=0).astype(float)

    def _number(self, equation: _Equation, eta: Array) -> Array:
        """From a normal distribution that is cut off at the ends of the column's range."""
        model, sd = equation.model, equation.sd[:, None]
        low, high = _bounds(model)
        mean = np.clip(eta, low - sd, high + sd)  # or else the range would leave nothing to chance
        lower, upper = (np.clip(ndtr((x - mean) / sd), _TAIL, 1 - _TAIL) for x in (low, high))
        z = ndtri(lower + (upper - lower) * self.rng.random(mean.shape))
        limits = model.columns[model.outcome].range or (-np.inf, np.inf)
        return np.clip(model.recorded(mean + sd * z), *limits)  # which only mends the rounding


def _bounds(model: Model) -> tuple[float, float]:
    """The ends of the outcome's range, on the scale on which it is fitted."""
    assert model.measured
    ends = np.array(model.columns[model.outcome].range or (-np.inf, np.inf))
    if model.measured.kind != "plain":
        ends = np.maximum(ends, 0.0)
    low, high = model.design.evaluate(Part(model.measured), {model.outcome: ends})
    return float(low), float(high)
