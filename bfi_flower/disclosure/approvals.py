"""The studies that a site's steward has approved. A request names a digest, and nothing else."""

from bfi_flower.disclosure.journal import Journal
from bfi_flower.disclosure.silence import check_no_site_is_silenced
from bfi_flower.errors import PrivacyError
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
