"""A site's part in a study's own follow-ups: the same rows, and no anchor aimed at a patient."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from bfi_flower.crypto.roster import Roster
from bfi_flower.disclosure.aimed_anchors import check_moves
from bfi_flower.disclosure.approvals import Approvals
from bfi_flower.disclosure.rounds import admit
from bfi_flower.errors import DataError, FitError, PrivacyError
from bfi_flower.methods.local_fit import design_matrix, fit_rows
from bfi_flower.methods.tables.patient_sets import patient_sets
from bfi_flower.site.decision import Decider
from bfi_flower.site.discretion import Hidden
from bfi_flower.site.share import leaves_rules_to_trustee
from bfi_flower.site.what_leaves import what_leaves
from bfi_flower.study.anchor import anchor_at
from bfi_flower.study.rounds import Round, RoundStudy, round_study, typical_round
from bfi_flower.study.rules import Policy
from bfi_flower.study.study import Study
from bfi_flower.study.views import TOP, models_of
from bfi_flower.tables.plan_rows import model_rows
from bfi_flower.tables.rows import Rows
from bfi_flower.text import counted


def answer_round(
    asked: Round,
    approvals: Approvals,
    decider_for: Callable[[Study], Decider],
    read: Callable[[Study], Rows],
) -> bytes:
    """The payload for a follow-up of an approved study, on the record in the ledger."""
    approved = approvals.require(asked.of)
    study = round_study(approved, asked)
    first = decider_for(approved).decide(lambda: read(approved))
    if not first.is_repeat:
        if first.obstacle and (first.rows is None or first.obstacle.code == "ledger_damaged"):
            raise first.obstacle
        raise PrivacyError(
            f"A follow-up is answered on the rows with which the site answered {approved.name!r}, "
            "and the ledger has no answer on today's export. Answer the study itself first, or "
            "restore the export of that time.",
            code="other_rows",
        )
    earlier, decider = admit(approvals, approved, asked), decider_for(study)

    def rows() -> Rows:
        return rows_again(approved, first.rows, first.hidden)

    decision = decider.decide(rows)
    if decision.rows and decision.payload and not decision.is_repeat:
        check_aim(approved, study, earlier, decider.name, decision.rows, decider.policy)
    return decider.carry_out(decision)


def rows_again(approved: Study, rows: Rows | None, hidden: Hidden) -> Rows:
    """The rows that stood in the first answer. Where that added nothing, so does a follow-up."""
    if rows is None or TOP in hidden:
        error = DataError("It added nothing to the study's first round.", code="no_rows")
        error.patients = 0
        raise error
    if not (hidden and rows.cohort):
        return rows
    emptied = [
        name for each in patient_sets(approved) if each.name in hidden for name in each.models
    ]
    members = {**rows.cohort.members, **dict.fromkeys(emptied, np.zeros(rows.n, dtype=bool))}
    return replace(rows, cohort=replace(rows.cohort, members=members))


def check_aim(
    approved: Study,
    study: RoundStudy,
    earlier: Sequence[Round],
    site: str,
    rows: Rows,
    policy: Policy,
) -> None:
    """Compare each anchor with the earlier ones, and in sealed mode with the site's own estimate.

    A site that leaves its rules to the trustee leaves this too.
    """
    if leaves_rules_to_trustee(approved, policy) or policy.min_cell < 2:
        return
    before = [models_of(round_study(approved, each)) for each in earlier]
    for name, model in models_of(study).items():
        own = model_rows(approved, name, rows)
        if not own.n or (model.model.family.linear and model.errors != "robust"):
            continue  # a linear model's curvature is the same at any anchor
        X = design_matrix(model, own)
        points = [anchor_at(each[name], site) for each in before if name in each]
        if not approved.masked:
            try:
                points.append(fit_rows(models_of(approved)[name], site, own, X).theta_hat)
            except FitError:  # then no estimate was sent
                continue
        theta, columns = anchor_at(model, site), np.asarray(X)
        moves = (columns @ (theta - point)[: columns.shape[1]] for point in points)
        check_moves(model, own.values, moves, policy.min_cell)


def about_follow_ups(study: Study, policy: Policy) -> dict[str, list[str]]:
    """The section of `site check` on what `confirm` adds to an approval."""
    if not study.confirm:
        return {}
    if leaves_rules_to_trustee(study, policy):
        guard = "The trustee refuses coefficients that lie far from its own estimate."
    else:
        guard = (
            "The site refuses coefficients that single out the patients with a rare pair of "
            "levels. That check is not a proof; pairs = true under [policy] leaves no such pair."
        )
    return {
        f"Your approval also covers up to {counted(study.confirm, 'follow-up')}": [
            "In each, the site evaluates the study's models on the same rows, at coefficients "
            "that the coordinator sends. You are not asked again, so keep the export as it is.",
            f"{guard} The rules and the ledger apply as ever.",
            "Each follow-up sends this:",
            *what_leaves(Roster(typical_round(study))),
        ]
    }
