"""A site's part in the second round of [impute]: its completed rows, as far as its rules allow."""

import hmac
from dataclasses import replace

import numpy as np

from bfi_flower.channels.manifest import Manifest
from bfi_flower.disclosure.isolation import design_columns, judge_leverage
from bfi_flower.disclosure.plan import judge_models
from bfi_flower.disclosure.policy import judge
from bfi_flower.disclosure.verdict import Verdict, failed
from bfi_flower.errors import DataError
from bfi_flower.methods.imputed.chains import changing, filled
from bfi_flower.methods.imputed.release import evaluation_point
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
        return _without(gaps.completed(None), unasked)
    seed = hmac.digest(secret, _LABEL + _what_is_asked(study), "sha256")
    try:
        values = filled(gaps, study.round.draws, np.random.default_rng(int.from_bytes(seed)))
    except DataError as error:
        error.patients = rows.n + gaps.count
        raise
    if leaves_rules_to_trustee(study, policy):
        return _without(gaps.completed(values), unasked)
    is_frozen = _freeze(gaps, values, policy)
    completed = _without(gaps.completed(values, is_frozen), unasked)
    faults = _faults(manifest, site, completed, policy)
    if faults[TOP]:
        return _without(gaps.completed(None), unasked)
    return _without(completed, {name for name, found in faults.items() if found})


def _what_is_asked(study: RoundStudy) -> bytes:
    """Without the digest, which in a simulation turns on keys that are new in each run."""
    return study.round.model_copy(update={"of": study.name}).to_bytes()


def _without(rows: Rows, models: set[str]) -> Rows:
    """These further models then have no rows, and so are not sent."""
    assert rows.cohort
    members = {name: x & (name not in models) for name, x in rows.cohort.members.items()}
    return replace(rows, cohort=replace(rows.cohort, members=members))


def _freeze(gaps: Gaps, values: dict[str, Array], policy: Policy) -> bool:
    """Impute only once each column whose imputations differ in just a few patients.

    The differences between the imputations would otherwise be those patients' own numbers.
    """
    frozen: set[str] = set()
    for name in gaps.columns:
        if 0 < changing([values[name][1:].T]) < policy.min_cell and policy.min_cell > 1:
            frozen.update(x for x in behind(gaps.study.derive, [name]) if x in gaps.listed)
    for name in frozen:
        values[name][1:] = values[name][0]
    gaps.remake(values)
    return bool(frozen)


def _faults(manifest: Manifest, site: str, rows: Rows, policy: Policy) -> dict[str, list[Verdict]]:
    """For each model, the rules that its incomplete patients fail, or all its patients together."""
    cohort = rows.cohort
    assert isinstance(cohort, CompletedCohort)

    def judge_view(view: View) -> list[Verdict]:
        if not (few := rows_in(manifest.incomplete[view], rows)).n:
            return []
        model, whole = view.study.model, rows_in(view, rows)
        X, X_few = (model.design.matrix(each.values, each.n) for each in (whole, few))
        found = failed(judge(policy, view.study, few.values, X_few))
        found = found or failed(judge(policy, view.study, whole.values, X))
        if found or not (view.is_own and policy.leverage_limit):
            return found
        assert isinstance(view.study, RoundStudy)
        with np.errstate(all="ignore"):
            point = evaluation_point(view.study, site, whole.values, X).whole
            weights = model.row_weights(whole.values, X, point)
        if weights is None:
            return []
        curvature = np.nan_to_num(weights.curvature)[
            cohort.added[view.models[0]][cohort.rows_in(view)]
        ]
        columns = design_columns(view.study, few.values, X_few)
        return [judge_leverage(policy, columns, curvature, "the imputations")]

    return judge_models(manifest, policy, judge_view, manifest.sets.overlaps(of_incomplete(rows)))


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
