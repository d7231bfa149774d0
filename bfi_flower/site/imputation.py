"""A site's part in the second round of [impute]: its completed rows, as far as its rules allow."""

import hmac

import numpy as np

from bfi_flower.channels.manifest import Manifest
from bfi_flower.disclosure.isolation import design_columns, judge_leverage, judge_share
from bfi_flower.disclosure.plan import judge_models
from bfi_flower.disclosure.policy import judge
from bfi_flower.disclosure.verdict import Verdict, failed
from bfi_flower.errors import DataError
from bfi_flower.methods.imputed.chains import filled
from bfi_flower.methods.imputed.release import (
    effective_patients_needed,
    evaluation_point,
    movements,
)
from bfi_flower.models.linalg import Array
from bfi_flower.payload.fields import Numbers
from bfi_flower.payload.tally.tally import ADDS
from bfi_flower.site.share import leaves_rules_to_trustee, rows_in
from bfi_flower.study.checks import MIN_MASKED_SITES
from bfi_flower.study.derive import behind
from bfi_flower.study.imputation_views import IncompleteView
from bfi_flower.study.rounds import RoundStudy
from bfi_flower.study.rules import Policy
from bfi_flower.study.views import TOP, View
from bfi_flower.tables.cohort import Cohort
from bfi_flower.tables.gaps import CompletedCohort, Gaps, of_incomplete
from bfi_flower.tables.plan_rows import model_rows
from bfi_flower.tables.rows import Rows

_LABEL = b"bfi-flower/1/imputation\0"


def completed_rows(
    manifest: Manifest, site: str, rows: Rows, policy: Policy, secret: bytes
) -> Rows:
    """Return the rows of the second round, from those of the first.

    The imputations follow from `secret` and the request, so the same request gets the same answer.
    A site that holds its own rules answers for its complete rows again, if the others fail them.
    """
    study, gaps = manifest.study, Gaps(rows)
    assert isinstance(study, RoundStudy)
    unasked = manifest.models.keys() - study.round.anchors.keys()
    # A subgroup that added nothing to the first round for a hidden failure adds nothing now.
    unasked |= gaps.emptied()
    if not gaps.count:
        return gaps.completed(None).without(unasked)
    seed = hmac.digest(secret, _LABEL + _what_is_asked(study), "sha256")
    try:
        values = filled(gaps, study.round.draws, np.random.default_rng(int.from_bytes(seed)))
    except DataError as error:
        error.patients = rows.n + gaps.count
        raise
    if leaves_rules_to_trustee(study, policy):
        return gaps.completed(values).without(unasked)
    rare = _rarely_changing(gaps, values, policy)
    completed = _frozen(gaps, values, rare).without(unasked)
    faults = _faults(manifest, completed, policy)
    if faults[TOP]:
        return gaps.completed(None).without(unasked)
    unasked |= {name for name, found in faults.items() if found}
    shown = {
        x
        for x in manifest.models.keys() - unasked
        if _shows_a_patient(manifest, x, site, completed, policy)
    }
    if TOP in shown:
        return _frozen(gaps, values, {*gaps.listed}).without(unasked)
    return completed.without(unasked | shown)


def _what_is_asked(study: RoundStudy) -> bytes:
    """Without the digest, which in a simulation turns on keys that are new in each run."""
    return study.round.model_copy(update={"of": study.name}).to_bytes()


def _rarely_changing(gaps: Gaps, values: dict[str, Array], policy: Policy) -> set[str]:
    """The listed columns behind those in which two tables differ for just a few patients."""
    found: set[str] = set()
    for name in gaps.columns:
        changing = (values[name] != np.roll(values[name], 1, axis=0)).sum(axis=1).mean()
        if policy.min_cell > 1 and 0 < changing < policy.min_cell:
            found.update(x for x in behind(gaps.study.derive, [name]) if x in gaps.listed)
    return found


def _frozen(gaps: Gaps, values: dict[str, Array], names: set[str]) -> Rows:
    """The completed rows, in which these columns are imputed only once."""
    for name in names:
        values[name][1:] = values[name][0]
    gaps.remake(values)
    return gaps.completed(values, is_frozen=bool(names))


def _faults(manifest: Manifest, rows: Rows, policy: Policy) -> dict[str, list[Verdict]]:
    """For each model, the rules that its incomplete patients fail, or all its patients together."""

    def of_rows(view: View, chosen: Rows) -> list[Verdict]:
        X = view.study.model.design.matrix(chosen.values, chosen.n)
        return failed(judge(policy, view.study, chosen.values, X))

    def judge_view(view: View) -> list[Verdict]:
        if not (few := rows_in(manifest.incomplete[view], rows)).n:
            return []
        return of_rows(view, few) or of_rows(view, rows_in(view, rows))

    return judge_models(manifest, policy, judge_view, manifest.sets.overlaps(of_incomplete(rows)))


@np.errstate(all="ignore")
def _shows_a_patient(manifest: Manifest, name: str, site: str, rows: Rows, policy: Policy) -> bool:
    """Whether the differences between one model's completed tables rest on too few patients."""
    study, own = manifest.models[name], model_rows(manifest.study, name, rows)
    assert isinstance(study, RoundStudy)
    if not (own.n and policy.leverage_limit):
        return False
    X = study.model.design.matrix(own.values, own.n)
    weights = movements(study, evaluation_point(study, site, own.values, X), own.values)
    if not weights.any():
        return False
    weights = weights / weights.max()
    if not weights.sum() ** 2 > effective_patients_needed(study) * (weights @ weights):
        return True
    columns = study.model.columns
    for x in (own.values[each] for each in study.model.formula.covariates if columns[each].levels):
        if any(judge_share(policy, weights[x == level], "", ()) for level in np.unique(x)):
            return True
    return not judge_leverage(policy, design_columns(study, own.values, X), weights, "them").passed


def as_counted(view: View, cohort: Cohort, tally: Numbers) -> Numbers:
    """Return a site's tally of this view, in which a hospital that lacks a column counts as three.

    If no other site has gaps, the two rounds differ by that hospital alone, whose steward is told
    so before approving. Any other gaps must lie at three sites, like the patients of every sum.
    """
    if not (isinstance(view, IncompleteView) and isinstance(cohort, CompletedCohort)):
        return tally
    if not cohort.stands_alone:
        return tally
    return tally | {name: MIN_MASKED_SITES * tally[name] for name in ("sites", ADDS)}
