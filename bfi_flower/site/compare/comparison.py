"""A site's outcomes against those that a result expects of its patients.

The result's terms are taken as known, as for a standardised mortality ratio. So an interval shows
the play of chance at this site, and not the error of the model.
"""

import numpy as np
from scipy.special import expit

from bfi_flower.errors import DataError, FitError, StudyError
from bfi_flower.methods.polynomial.effects import settle
from bfi_flower.methods.polynomial.problem import exact_likelihood
from bfi_flower.methods.release import design_matrix
from bfi_flower.models.linalg import Array, Index, inverse
from bfi_flower.results.follow_up.findings import Baseline
from bfi_flower.results.record import Record
from bfi_flower.site.compare.figures import (
    Comparison,
    Figure,
    Group,
    Total,
    of_count,
    of_mean,
    of_share,
)
from bfi_flower.study.design import Values
from bfi_flower.tables.rows import Rows

_MOST_GROUPS, _ROWS_IN_GROUP = 5, 10
_FLAT = 1e-8  # a prior precision that only keeps an infinite estimate finite
_LARGEST_SE = 20.0  # beyond it the rows do not determine an intercept or a slope

_OWN_LEVEL = (
    "The model gives each site a level of its own, so it expects just the outcomes that a site "
    "has. To compare levels, ask for a study without a level for each site, or with a random one."
)
_OWN_BASELINE = (
    "Each site keeps its own baseline hazard, so the model expects just the events that a site has."
)
_GET_BASELINE = (
    "For expected events, ask for the result of `follow-up --times`, or of a parametric family "
    'such as "weibull".'
)
_GET_RATE = 'For expected events of this cause, ask for a parametric family such as "weibull".'


def check_comparable(record: Record) -> None:
    record.study.model.family.check_rows("hold a site's rows against")
    if record.study.treatment:
        raise StudyError(
            "This result is a treatment's effect, and predicts no patient's outcome. Compare with "
            "the result of a model of the outcome."
        )


def compare(record: Record, site: str, rows: Rows) -> Comparison:
    """`rows` are the site's for the record's own model."""
    return _Comparer(record, site, rows).comparison()


class _Comparer:
    def __init__(self, record: Record, site: str, rows: Rows) -> None:
        self.record, self.study, self.model = record, record.study, record.study.model
        self.values, self.X = rows.values, np.asarray(design_matrix(self.study, rows))
        self.reference = Reference(record, site, self.values, self.X)
        self.theta, self.rows = self.reference.theta, self.model.observations(self.values, self.X)
        self.found = Comparison(site, rows.patients, site in record.included)
        self.inflation = max(record.uncertainty.dispersion or 1.0, 1.0)

    def comparison(self) -> Comparison:
        found, model, follow_up = self.found, self.model, self.record.follow_up
        y = self._in_recorded_units(self.rows.y)
        expected = self._in_recorded_units(model.family.expected(self.rows, self.theta))
        found.events = int(y.sum()) if model.times else None
        found.effects = self.reference.effects
        has_curve = model.family.curve == "survival"
        if follow_up and follow_up.baseline and has_curve:
            y, expected = self._under_baseline(follow_up.baseline)
            name = f"events up to time {follow_up.baseline.times[-1]:g}"
            found.totals = [of_count(name, y.sum(), expected.sum())]
        elif model.times and not model.level.any():
            found.notes.append(f"{_OWN_BASELINE} {_GET_BASELINE if has_curve else _GET_RATE}")
        elif self.study.own[model.level != 0].any():
            found.notes.append(_OWN_LEVEL)
        else:
            found.totals = self._totals(y, expected)
            if model.level.any() and not model.measured:  # else it is the difference in means
                found.calibration_intercept = self._fitted([model.level], 0.0)
        found.calibration_slope, found.groups = self._slope(), self._groups(y, expected)
        self._add_notes()
        return found

    def _in_recorded_units(self, y: Array) -> Array:
        """An outcome under log or sqrt stays on that scale, where its mean is modelled."""
        center, scale = self.model.outcome_units
        return y * scale + center

    def _totals(self, y: Array, expected: Array) -> list[Total]:
        model, family, n = self.model, self.model.family, len(y)
        if model.measured:
            variance = np.exp(self.theta[-1]) * model.outcome_units[1] ** 2
            return [of_mean(f"mean {model.measured.name}", y.mean(), expected.mean(), variance, n)]
        if family.is_ordered:
            further = np.tile(self.theta[self.X.shape[1] :], (n, 1))
            chances = expit(family.level_log_odds(self.rows.predictor(self.theta), further)[0])
            return [
                of_share(f"{model.outcome} = {level}", (y == k).sum(), chances[:, k].sum(), n)
                for k, level in enumerate(model.outcome_levels)
            ]
        if model.event_levels and not model.times:
            return [of_share("events", y.sum(), expected.sum(), n)]
        dispersion = self.inflation
        if family.is_overdispersed:
            dispersion = 1 + family.scatter(self.theta) * (expected @ expected) / expected.sum()
        return [of_count("events", y.sum(), expected.sum(), dispersion)]

    def _under_baseline(self, baseline: Baseline) -> tuple[Array, Array]:
        """Each row's events and expected events, for as long as the common baseline is known."""
        stop, *entry = (self.values[name] for name in self.model.times[::-1])

        def hazard(times: Array) -> Array:
            return np.interp(times, [0.0, *baseline.times], [0.0, *baseline.hazard])

        risk = np.exp(self.rows.predictor(self.theta) - self.theta @ baseline.centre)
        expected = risk * (hazard(stop) - sum(map(hazard, entry)))
        return self.rows.y * (stop <= baseline.times[-1]), expected

    def _slope(self) -> Figure | None:
        """The factor on all effects that fits these rows best, at the site's own level."""
        p, level = self.X.shape[1], self.model.level
        predictor = self.X @ self.theta[:p]
        if not np.ptp(predictor) > 0:
            return None
        effects = np.pad(self.theta[:p], (0, len(level) - p)) - predictor.mean() * level
        return self._fitted([level, effects] if level.any() else [effects], 1.0)

    def _fitted(self, directions: list[Array], neutral: float) -> Figure | None:
        """Fit a step of θ in each direction. Returns `neutral` plus the last, if that is finite."""
        E = np.column_stack(directions)
        prior, start = _FLAT * np.eye(E.shape[1]), np.zeros((1, E.shape[1]))
        if self.model.measured:  # the level is in the outcome's unit, which can be any
            prior[:-1, :-1] /= np.exp(self.theta[-1])
        try:
            best, (_, _, H) = settle(
                self.reference.surface, self.theta[None], E, prior, start, 1e-12
            )
            variance = np.linalg.inv(E.T @ H[0] @ E + prior)[-1, -1]
        except (FitError, np.linalg.LinAlgError):
            return None
        if not 0 < variance < _LARGEST_SE**2:
            return None
        return Figure.normal(neutral + best[0, -1], np.sqrt(variance * self.inflation))

    def _groups(self, y: Array, expected: Array) -> list[Group]:
        """By the prediction of the columns alone. Rows that tie stay in one group."""
        predictor = self.X @ self.theta[: self.X.shape[1]]
        count = min(_MOST_GROUPS, len(y) // _ROWS_IN_GROUP)
        group = np.searchsorted(np.sort(predictor), predictor) * count // len(y)
        summed = np.mean if self.model.measured or self.model.family.is_ordered else np.sum
        members = [group == k for k in np.unique(group)]
        found = [
            Group(int(x.sum()), float(summed(y[x])), float(summed(expected[x]))) for x in members
        ]
        return found if len(found) > 1 else []

    def _add_notes(self) -> None:
        study, notes = self.study, self.found.notes
        if study.impute:
            notes.append("Only the patients without a gap are compared. Nothing is imputed here.")
        if study.groupings:
            notes.append("Terms that differ by group of sites are those of this site's group.")
        if (study.own & (self.model.level == 0))[: self.X.shape[1]].any():
            notes.append(
                "Effects that differ by site are fitted to these rows, which brings the expected "
                "outcomes nearer to the observed ones."
            )


class Reference:
    """`theta` has the result's shared terms, those of the site's group, and no random effect.

    A per-site term has no typical value, and a masked result lacks it. So it is fitted to these
    rows, together with the random effects, while all other terms are held.
    """

    def __init__(self, record: Record, site: str, values: Values, X: Array) -> None:
        study, posterior = record.study, record.posterior
        likelihood, own_prior = exact_likelihood(study, values, X)
        self.surface, own = likelihood.surface(), study.own
        entries = _entries(record, site)
        self.theta = likelihood.start(study.combined_prior)
        self.theta[~own] = posterior.theta[entries]
        if study.model.r_bfi and not own[-1]:  # the likelihood takes the log of the variance
            self.theta[-1] = np.log(self.theta[-1])

        # Each random effect is its sd times a standard normal, so an sd of zero needs no care.
        names, directions, sd = _random_directions(record)
        E, k = np.hstack([np.eye(len(own))[:, own], directions * sd]), int(own.sum())
        self.effects: dict[str, Figure] = {}
        if not E.size:
            return
        prior = np.eye(E.shape[1])
        prior[:k, :k] = own_prior
        start = np.append(self.theta[own], np.zeros(len(names)))
        best, (_, _, H) = settle(
            self.surface, (self.theta * ~own)[None], E, prior, start[None], 1e-12
        )
        self.theta[own] = best[0, :k]
        given = inverse(E.T @ H[0] @ E + prior)
        gain = given @ E.T @ H[0][:, ~own]
        variance = np.diag(given + gain @ posterior.covariance(posterior.select(entries)) @ gain.T)
        for name, mode, se in zip(names, sd * best[0, k:], sd * variance[k:] ** 0.5, strict=True):
            self.effects[name] = Figure.normal(mode, se)


def _entries(record: Record, site: str) -> Index:
    """Where the result holds the site's terms that are not its own. The site need not be in it."""
    study, names = record.study, record.posterior.layout.names
    wanted = [
        term if by is None else f"{term}@{study.attribute(site, by)}"
        for term, by, own in zip(study.terms, study.varies_by, study.own, strict=True)
        if not own
    ]
    for name in (each for each in wanted if each not in names):
        raise DataError(
            f"The result has no term {name}, since no site of this site's group is in it. Ask the "
            "coordinator for a result with your group."
        )
    return np.array([names.index(name) for name in wanted], dtype=np.intp)


def _random_directions(record: Record) -> tuple[tuple[str, ...], Array, Array]:
    """The random effects' names, the change of θ for one unit of each, and their sds."""
    study, random = record.study, record.uncertainty.random
    if random is None:
        return (), np.zeros((len(study.terms), 0)), np.zeros(0)
    if len(random.terms) == 1:  # under a trustee, one effect shifts all pieces of a baseline
        return random.terms, study.random[:, None].astype(float), random.sd
    places = [study.terms.index(term) for term in random.terms]
    return random.terms, np.eye(len(study.terms))[:, places], random.sd
