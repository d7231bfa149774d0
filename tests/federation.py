"""A federation that runs one study after another by file, with every party's real ledger."""

import json
from pathlib import Path

from helpers import Consortium, cli, hospitals
from trustee_helpers import trustee_here

from bfi_flower import Result
from bfi_flower.site.site import Site

WITH_IDS = 'id = "mrn"\n'


def numbered(tables):
    return {name: rows.assign(mrn=range(len(rows))) for name, rows in tables.items()}


def under_trustee(study, **privacy):
    trustee = {"key": trustee_here().key.public.line()}
    return study.replace(privacy={"mode": "trustee", **privacy}, trustee=trustee)


class Federation(Consortium):
    def __init__(self, tables=None, settings=""):
        super().__init__(Path.cwd())
        self.enrol(numbered(tables or hospitals()), settings)

    def publish(self, study, sites=None, approve=True):
        """The stewards approve without `site approve`, whose trial run would double the time."""
        super().publish(study, sites, approve=False)
        for name in self.study.sites if approve else ():
            Site(self.config(name)).approvals.approve(self.study)
        return self

    def trustee(self, command, *args):
        return cli("trustee", command, *args, "--config", "trustee.toml")

    def approve(self, *options):
        """As the trustee."""
        done = self.trustee("approve", self.file, "--yes", *options)
        assert done.status == 0, done.err
        return done

    def play(self, study, sites=None):
        """The outcome of the first command that fails, or of the last `combine`."""
        self.publish(study, sites)
        if study.has_trustee:
            self.approve()
        self.fits = {name: self.fit(name) for name in self.study.sites}
        return next((done for done in self.fits.values() if done.status), None) or self.open()

    def open(self, sites=None):
        """From the payloads of these sites to result.json."""
        payloads = [f"{name}.bfi" for name in sites or self.study.sites]
        combine = ["combine", self.file, *payloads, "--key", self.key]
        for stale in ("request", "opening", "result.json"):
            Path(stale).unlink(missing_ok=True)
        if self.study.has_trustee:
            asked = cli(*combine, "--request", "request")
            assert asked.status == 4 and "Error" not in asked.err
            if (done := self.trustee("open", "request", "--out", "opening")).status:
                return done
            combine.append("opening")
        return cli(*combine, "--json", "result.json")

    @property
    def result(self):
        return Result.load("result.json")

    def entries(self, name, kind):
        path = Path(f"{name}.ledger.jsonl" if name == "trustee" else f"{name}/{name}.ledger.jsonl")
        entries = map(json.loads, path.read_text().splitlines())
        return [entry for entry in entries if entry["kind"] == kind]
