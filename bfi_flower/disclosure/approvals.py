"""The studies that a party has approved, and the follow-ups that it has taken up under each.

A request names a digest, and nothing else.
"""

from bfi_flower.disclosure.journal import Journal
from bfi_flower.disclosure.silence import check_no_site_is_silenced
from bfi_flower.errors import PrivacyError
from bfi_flower.study.rounds import Round, too_many_rounds
from bfi_flower.study.study import Study


class Approvals(Journal):
    IF_DAMAGED = "Restore it from a backup, or delete it and approve each study again."

    def approve(self, study: Study) -> None:
        check_no_site_is_silenced(study)
        with self.locked():
            self.append("approval", digest=study.digest, study=study.settings())

    def revoke(self, study: Study) -> None:
        with self.locked():
            self.append("revocation", digest=study.digest)

    def find(self, digest: str) -> Study | None:
        entries = [entry for entry in self.entries() if entry["digest"] == digest]
        return Study(**entries[-1]["study"]) if entries and "study" in entries[-1] else None

    def require(self, digest: str) -> Study:
        study = self.find(digest)
        if study is None:
            raise PrivacyError(
                f"The study with digest {digest[:16]!r} is not approved at this site. Read it with "
                "`bfi-flower site check`, then run `bfi-flower site approve`.",
                code="not_approved",
            )
        return study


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
