"""What a follow-up tells of a Cox model: whether hazards are proportional, and the baseline."""

import numpy as np
from scipy.special import chdtrc

from bfi_flower.methods.anchored.estimate.step import Step
from bfi_flower.methods.anchored.estimate.sums import having, rows_of, total, withheld
from bfi_flower.methods.anchored.release.baseline import TIES, BaselineTable, efron_corrections
from bfi_flower.models.linalg import Array, damped, solve
from bfi_flower.results.caution import Caution, Rank
from bfi_flower.results.follow_up.findings import Baseline, ChiSquare
from bfi_flower.study.advice import pooling_remedy
from bfi_flower.text import listing

GLOBAL = "GLOBAL"
_LEVEL = 0.01  # for all of a model's terms together


def proportional_hazards(step: Step, cautions: list[Caution]) -> dict[str, ChiSquare]:
    """For each term of the formula, and for all, the score test that x t adds nothing.

    The score is first freed of the coefficients' own (as Neyman did), so the test holds although
    the anchor is not quite the estimate.
    """
    study, layout, units = step.study, step.layout, step.units
    remedy = pooling_remedy(study, "merge levels with few events")
    covered = rows_of(having(units, "trend_gradient"))
    cautions += withheld("the test of proportional hazards", covered, int(rows_of(units)), remedy)
    if not covered:
        return {}
    m, p = len(layout.names), len(study.terms)
    gradient, H = np.zeros(m + p), np.zeros((m + p, m + p))
    for sums, entries in zip(units, layout.index, strict=True):
        if "trend_gradient" in sums:
            places = np.append(entries, m + np.arange(p))
            gradient[places] += sums["trend_gradient"]
            H[np.ix_(places, places)] += sums["trend_hessian"]
    try:
        regular = damped(H[:m, :m], 1e-12) + 1e-300 * np.eye(m)  # an absent level has no curvature
        gain = solve(regular, H[:m, m:])
    except np.linalg.LinAlgError:
        return {}
    score, cov = gradient[m:] - gradient[:m] @ gain, H[m:, m:] - H[m:, :m] @ gain

    groups = np.array(study.model.term_groups)
    chosen = {str(term): groups == term for term in groups} | {GLOBAL: np.full(p, True)}
    tests = {
        term: test
        for term, these in chosen.items()
        if (test := _chi_square(score[these], cov[np.ix_(these, these)], np.diag(H)[m:][these]))
    }
    cautions += _not_proportional(tests)
    return tests


def _chi_square(score: Array, cov: Array, sizes: Array) -> ChiSquare | None:
    """On as many degrees of freedom as `cov` has rank, beside the `sizes` that it came from."""
    unit = np.sqrt(np.where(sizes > 0, sizes, np.inf))
    variances, vectors = np.linalg.eigh(cov / np.outer(unit, unit))
    kept = variances > 1e-9
    statistic = (((score / unit) @ vectors[:, kept]) ** 2 / variances[kept]).sum()
    return ChiSquare(float(statistic), int(kept.sum())) if kept.any() else None


def _not_proportional(tests: dict[str, ChiSquare]) -> list[Caution]:
    p = {term: chdtrc(test.df, test.statistic) for term, test in tests.items()}
    terms = [term for term in p if term != GLOBAL and p[term] < _LEVEL / (len(p) - 1)]
    if not terms and p.get(GLOBAL, 1.0) >= _LEVEL:
        return []
    text = (
        f"Hazards are not proportional for {listing(terms) if terms else 'the terms together'}, so "
        "a hazard ratio is an average over follow-up, and predicted risks are off early and late. "
        "Report it as such, or fit shorter periods of follow-up."
    )
    return [Caution(Rank.MODEL, text)]


def baseline(step: Step, cautions: list[Caution]) -> Baseline | None:
    """A constant hazard between the study's times: the events over the risk-weighted exposure."""
    study, units = step.study, step.units
    if not (study.describe.times and study.model.family.curve):
        return None
    if any(study.varies_by):
        text = "A Cox model with [heterogeneity] gets no common baseline. Remove it to have one."
        cautions.append(Caution(Rank.NOTE, text))
        return None
    times = np.array(study.describe.times)
    table = BaselineTable.of(total(units, "baseline"), len(times))
    remedy = pooling_remedy(study, "give fewer times under [describe], and centre the columns")
    cautions += withheld("the baseline hazard", round(table.rows[0]), int(rows_of(units)), remedy)
    known = int((np.cumsum(table.exposure[::-1]) > 0).sum())  # nobody is followed past these
    if not known:
        return None
    centre = table.columns / table.exposure.sum()
    lengths = np.diff(times, prepend=0.0) / study.model.time_scale
    events, exposure = np.rint(table.events), table.exposure
    for sums in having(units, TIES):
        if sums["baseline"][0]:  # the rules let its table through
            extra, lost, *_ = efron_corrections(sums[TIES], 0).reshape(-1, len(times))
            events, exposure = events + extra, exposure - lost
    per_event = np.divide(
        lengths * np.exp(centre @ step.anchor),
        exposure,
        out=np.zeros(len(times)),
        where=exposure > 0,
    )
    hazard, variance = np.cumsum(events * per_event), np.cumsum(events * per_event**2)
    return Baseline(
        times=tuple(times[:known].tolist()),
        hazard=tuple(hazard[:known].tolist()),
        variance=tuple(variance[:known].tolist()),
        centre=tuple(centre.tolist()),
    )
