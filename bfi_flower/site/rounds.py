"""A site's part in a study's own follow-ups: the same rows, and no anchor aimed at a patient."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from bfi_flower.channels.manifest import Manifest
from bfi_flower.disclosure.anchors import check_moves
from bfi_flower.disclosure.approvals import Approvals, admit, once_approved, taken_up
from bfi_flower.errors import DataError, PrivacyError
from bfi_flower.methods.release import design_matrix
from bfi_flower.methods.tables.patient_sets import patient_sets
from bfi_flower.models.linalg import Array
from bfi_flower.recipe import fit_rows
from bfi_flower.site.decision import Decider
from bfi_flower.site.discretion import Hidden
from bfi_flower.site.imputation import completed_rows
from bfi_flower.site.share import leaves_rules_to_trustee
from bfi_flower.study.anchor import anchor_at
from bfi_flower.study.plan_columns import export_columns
from bfi_flower.study.rounds import Round, round_study
from bfi_flower.study.rules import Policy
from bfi_flower.study.study import Study
from bfi_flower.study.views import TOP, models_of
from bfi_flower.tables.plan_rows import model_rows
from bfi_flower.tables.rows import Rows
from bfi_flower.text import fold


def answer_round(
    asked: Round,
    approvals: Approvals,
    decider_for: Callable[[Study], Decider],
    read: Callable[[Study], Rows],
    secret: bytes | None = None,
) -> bytes:
    """The payload for a follow-up of an approved study, on the record in the ledger.

    The imputations follow from the site's key. Only a simulation gives another `secret`.
    """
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
        again = rows_again(approved, first.rows, first.hidden)
        seed = secret or _secret(decider)
        return rows_for(decider.channel.manifest, decider.name, again, decider.policy, seed)

    decision = decider.decide(rows)
    if decision.rows and decision.payload and not decision.is_repeat:
        now = Evaluation(approved, asked, decision.rows)
        check_aim(now, _earlier(approved, earlier, approvals, read), decider.name, decider.policy)
    return decider.carry_out(decision)


def rows_again(approved: Study, rows: Rows | None, hidden: Hidden) -> Rows:
    """The rows that stood in the first answer. Where that added nothing, so does a follow-up."""
    if rows is None or TOP in hidden:
        error = DataError("It added nothing to the study's first round.", code="no_rows")
        error.patients = 0
        raise error
    if not hidden:
        return rows
    return rows.without(
        name for x in patient_sets(approved) if x.name in hidden for name in x.models
    )


def rows_for(manifest: Manifest, site: str, rows: Rows, policy: Policy, secret: bytes) -> Rows:
    """The rows of a follow-up, from those of the first answer. [impute] adds the incomplete."""
    if manifest.study.imputations:
        return completed_rows(manifest, site, rows, policy, secret)
    return rows


def rows_as_imputed(
    approved: Study, approvals: Approvals, decider_for: Callable[[Study], Decider], rows: Rows
) -> Rows:
    """The completed rows with which the site has answered the second round of [impute]."""
    asked = next((each for each in taken_up(approvals) if each.of == approved.digest), None)
    if asked is None:
        raise DataError("This site has not answered the second round of that study.")
    decider = decider_for(round_study(approved, asked))
    return rows_for(decider.channel.manifest, decider.name, rows, decider.policy, _secret(decider))


def _secret(decider: Decider) -> bytes:
    """No two studies share their chance, which their difference would then be free of."""
    return decider.key.first.raw + decider.study.digest.encode()


class Evaluation(NamedTuple):
    """A follow-up, with its approved study and that study's rows at this site."""

    approved: Study
    asked: Round
    rows: Rows


def _earlier(
    study: Study, rounds: Sequence[Round], approvals: Approvals, read: Callable[[Study], Rows]
) -> Iterator[Evaluation]:
    """Those whose study shares two columns with this one, and can still be read."""
    for digest in dict.fromkeys(each.of for each in rounds if not each.draws):
        other = once_approved(approvals, digest)
        if len({*map(fold, export_columns(other))} & {*map(fold, export_columns(study))}) > 1:
            with suppress(DataError):
                rows = read(other)
                yield from (Evaluation(other, each, rows) for each in rounds if each.of == digest)


def check_aim(now: Evaluation, earlier: Iterable[Evaluation], site: str, policy: Policy) -> None:
    """Compare each anchor with all other points at which the coordinator knows this site's sums.

    Those are the anchors of the other models and of earlier follow-ups, and in sealed mode the
    site's own estimates. A site that leaves its rules to the trustee leaves this too.
    """
    if leaves_rules_to_trustee(now.approved, policy) or policy.min_cell < 2 or now.asked.draws:
        return
    anchored = list(_predictors(now, site))
    known = [eta for each in earlier for _, _, eta in _predictors(each, site)]
    known += [eta for _, _, eta in anchored]
    for name, model in models_of(now.approved).items() if not now.approved.hides_sites else ():
        if (own := model_rows(now.approved, name, now.rows)).n:
            with suppress(DataError):  # then no estimate was sent
                X = np.asarray(design_matrix(model, own))
                known.append(X @ fit_rows(model, site, own, X).theta_hat[: X.shape[1]])
    for model, own, eta in anchored:
        # A linear model's curvature is the same at any anchor.
        if model.model.family.steepness or model.errors == "robust":
            moves = (eta - other for other in known if len(other) == own.n and other is not eta)
            check_moves(model, own.values, moves, policy.min_cell)


def _predictors(each: Evaluation, site: str) -> Iterator[tuple[Study, Rows, Array]]:
    """Each model of a follow-up that has rows here, with their linear predictors."""
    for name, model in models_of(round_study(each.approved, each.asked)).items():
        if (own := model_rows(each.approved, name, each.rows)).n:
            X = np.asarray(design_matrix(model, own))
            yield model, own, X @ anchor_at(model, site)[: X.shape[1]]
