"""The follow-ups that a site or a trustee has taken up under one approval."""

from bfi_flower.disclosure.approvals import Approvals
from bfi_flower.study.rounds import Round, too_many_rounds
from bfi_flower.study.study import Study


def taken_up(approvals: Approvals) -> list[Round]:
    """The requests that this party has counted, of any study."""
    return [Round(**entry["request"]) for entry in approvals if entry["kind"] == "round"]


def admit(approvals: Approvals, approved: Study, asked: Round) -> list[Round]:
    """Count this request against the study's follow-ups, and return those before it, of any study.

    It is counted before it is judged, since a refusal also tells the coordinator something. The
    same request again is not counted twice, and approving the study again resets nothing.
    """
    with approvals.locked():
        rounds = taken_up(approvals)
        if asked in rounds:
            return rounds[: rounds.index(asked)]
        if sum(each.of == asked.of for each in rounds) >= approved.follow_ups:
            raise too_many_rounds(approved)
        approvals.append(
            "round", digest=asked.digest, request=asked.model_dump(exclude_defaults=True)
        )
        return rounds


def once_approved(approvals: Approvals, digest: str) -> Study:
    """The study of an earlier follow-up, even if its approval has been withdrawn since."""
    return Study(**next(e["study"] for e in approvals if e["digest"] == digest and "study" in e))
