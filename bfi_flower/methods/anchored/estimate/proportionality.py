"""Score tests that an effect is the same at all times, or at all cuts of an ordered outcome."""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtrc

from bfi_flower.inference.heterogeneity import quadratic_form
from bfi_flower.methods.anchored.estimate.step import Step
from bfi_flower.methods.anchored.estimate.sums import having, rows_of, withheld
from bfi_flower.methods.anchored.release.proportional import contrasts
from bfi_flower.models.linalg import Array, damped, solve
from bfi_flower.results.caution import Caution, Rank
from bfi_flower.results.follow_up.findings import ChiSquare
from bfi_flower.study.advice import pooling_remedy
from bfi_flower.text import listing

GLOBAL = "GLOBAL"
_LEVEL = 0.01  # for all of a model's terms together


def proportional_hazards(step: Step, cautions: list[Caution]) -> dict[str, ChiSquare]:
    """Returns for each term of the formula, and for all, the test that x t adds nothing."""
    remedy = "merge levels with few events"
    cautions += _withheld(step, "the test of proportional hazards", remedy)
    tests = _score_tests(step, step.study.model.term_groups)
    if terms := _rejected(tests):
        text = (
            f"Hazards are not proportional for {terms}, so a hazard ratio is an average over "
            "follow-up, and predicted risks are off early and late. Report it as such, or fit "
            "shorter periods of follow-up."
        )
        cautions.append(Caution(Rank.MODEL, text))
    return tests


def proportional_odds(step: Step, cautions: list[Caution]) -> dict[str, ChiSquare]:
    """Returns for each term of the formula, and for all, the test of one effect at every cut."""
    model = step.study.model
    remedy = "merge rare levels of the outcome or of a covariate"
    cautions += _withheld(step, "the test of proportional odds", remedy)
    tests = _score_tests(step, model.design.term_names * contrasts(model).shape[1])
    if terms := _rejected(tests):
        text = (
            f"Odds are not proportional for {terms}, so an odds ratio is an average over the "
            "cuts, and the predicted chances of single levels are off. Report it as such, with "
            'errors = "robust", or add a logistic model for each cut.'
        )
        cautions.append(Caution(Rank.MODEL, text))
    return tests


def _withheld(step: Step, what: str, remedy: str) -> list[Caution]:
    covered = rows_of(having(step.units, "trend_gradient"))
    return withheld(what, covered, int(rows_of(step.units)), pooling_remedy(step.study, remedy))


def _score_tests(step: Step, further: Sequence[str]) -> dict[str, ChiSquare]:
    """`further` names, for each further term that the sites sent, the formula's term that it bends.

    The score is first freed of the coefficients' own (as Neyman did), so the test holds although
    the anchor is not quite the estimate.
    """
    layout, units = step.layout, step.units
    if not rows_of(having(units, "trend_gradient")):
        return {}
    m, p = len(layout.names), len(further)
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

    groups = np.array(further)
    chosen = {str(term): groups == term for term in groups} | {GLOBAL: np.full(p, True)}
    return {
        term: test
        for term, these in chosen.items()
        if (test := _chi_square(score[these], cov[np.ix_(these, these)], np.diag(H)[m:][these]))
    }


def _chi_square(score: Array, cov: Array, sizes: Array) -> ChiSquare | None:
    """On as many degrees of freedom as `cov` has rank, beside the `sizes` that it came from."""
    test = quadratic_form(score, cov, np.sqrt(np.where(sizes > 0, sizes, np.inf)), 1e-9)
    return ChiSquare(*test) if test.df else None


def _rejected(tests: dict[str, ChiSquare]) -> str:
    """Returns the terms whose effect clearly changes, in words; nothing if there are none."""
    p = {term: chdtrc(test.df, test.statistic) for term, test in tests.items()}
    if terms := [term for term in p if term != GLOBAL and p[term] < _LEVEL / (len(p) - 1)]:
        return listing(terms)
    return "the terms together" if p.get(GLOBAL, 1.0) < _LEVEL else ""
