"""A round in trustee mode, step by step, with a real trustee and sites that keep no ledger."""

from pathlib import Path

from helpers import cli

from bfi_flower.channels.trustee.shares import MaskedShare
from bfi_flower.coordinator.inbox import Inbox
from bfi_flower.crypto.envelope import unseal
from bfi_flower.crypto.keys import CoordinatorKey, SiteKey
from bfi_flower.crypto.roster import Roster
from bfi_flower.recipe import manifest_for
from bfi_flower.site.release import SimulatedSite
from bfi_flower.study.rules import Policy
from bfi_flower.tables.plan_rows import study_rows
from bfi_flower.trustee.trustee import Trustee

TRUSTEE = {"mode": "trustee"}


def trustee_here(settings=""):
    """The trustee whose files are in the working folder, made at the first call."""
    if not Path("trustee.toml").exists():
        assert cli("keygen", "trustee", "--out", "trustee").status == 0
        Path("trustee.toml").write_text(f'key = "trustee.key"\n{settings}')
    return Trustee("trustee.toml")


class Round:
    def __init__(self, study, tables, keys=None):
        self.trustee, self.key, self.tables = trustee_here(), CoordinatorKey.generate(), tables
        self.keys = keys or {name: SiteKey.generate() for name in tables}
        self.study = study.replace(
            coordinator={"key": self.key.public.line()},
            trustee={"key": self.trustee.key.public.line(), "policy": study.trustee.policy},
            sites={
                name: study.sites.get(name, {}) | {"key": self.keys[name].public.line()}
                for name in tables
            },
        )
        self.roster, self.inbox = Roster(self.study), Inbox(self.study, self.key)
        self.trustee.approve(self.study)
        self.payloads, self.requests, self.openings = {}, [], []

    def payload(self, name):
        if name not in self.payloads:
            rows = study_rows(self.study, self.tables[name])
            site = SimulatedSite(name, self.keys[name], rows, self.roster, Policy())
            self.payloads[name] = site.answer(self.study.digest)
        return self.payloads[name]

    def share(self, name):
        """All that the coordinator gets out of a payload."""
        body = unseal(self.payload(name), self.key, self.roster.sites[name])
        return MaskedShare.parse(body, manifest_for(self.study), name)

    def open(self, names):
        """The result, once these sites have answered too."""
        for name in names:
            self.inbox.add(self.payload(name))
        if request := self.inbox.request():
            self.requests.append(request)
            self.openings.append(self.trustee.open(request))
            self.inbox.add(self.openings[-1])
        return self.result()

    def result(self):
        return self.inbox.conclude()
