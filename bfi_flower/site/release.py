"""From a site's rows to its sealed payload, if the rules allow."""

from dataclasses import dataclass

from bfi_flower.crypto.envelope import Header, seal
from bfi_flower.crypto.keys import SiteKey
from bfi_flower.crypto.roster import Roster
from bfi_flower.disclosure.policy import enforce, judge, judge_fit
from bfi_flower.disclosure.silence import check_no_site_is_silenced
from bfi_flower.inference.fit import SiteFit
from bfi_flower.payload.local_fit import design_matrix, fit_rows
from bfi_flower.payload.masked import encode_share
from bfi_flower.payload.sealed import encode_fit
from bfi_flower.study.rules import Policy
from bfi_flower.study.study import Study
from bfi_flower.tables.rows import Rows


def permitted_fit(study: Study, site: str, rows: Rows, policy: Policy) -> SiteFit:
    """The fit, if every rule allows its release. Otherwise a PrivacyError."""
    check_no_site_is_silenced(study)
    X = design_matrix(study, rows)
    enforce(judge(policy, study, rows.values, X))
    fit = fit_rows(study, site, rows, X)
    enforce(judge_fit(policy, study, rows.values, X, fit))
    return fit


def sealed_payload(roster: Roster, fit: SiteFit, key: SiteKey) -> bytes:
    study = roster.study
    body = encode_share(roster, fit, key) if study.masked else encode_fit(study, fit)
    return seal(body, Header(study.digest, fit.site), key, roster.coordinator)


@dataclass
class SimulatedSite:
    """A site whose steward has approved the one study, and who keeps no ledger."""

    name: str
    key: SiteKey
    rows: Rows
    roster: Roster
    policy: Policy

    def answer(self, digest: str) -> bytes:
        fit = permitted_fit(self.roster.study, self.name, self.rows, self.policy)
        return sealed_payload(self.roster, fit, self.key)
