"""A study with `confirm`, by file, with every party's real approvals and ledger."""

from pathlib import Path

from federation import Federation, under_trustee
from helpers import cli

from bfi_flower.study.rounds import Round, load_request


def in_mode(study, mode):
    return under_trustee(study) if mode == "trustee" else study.replace(privacy={"mode": mode})


class Confirmed(Federation):
    """Keeps all payloads and openings of the study in one folder, as a coordinator would."""

    def begin(self, study, sites=None):
        """Everybody approves, and the sites answer the first round."""
        self.publish(study, sites)
        if study.has_trustee:
            self.approve()
        self.folder = Path(f"inbox {study.name}")
        self.folder.mkdir()
        self.ask(self.file)
        return self

    def answer(self, request, name, out=None):
        out = out or self.folder / f"{len(list(self.folder.iterdir()))}.bfi"
        return cli("site", "fit", request, "--config", self.config(name), "--out", out)

    def ask(self, request, names=None):
        for name in names or self.study.sites:
            done = self.answer(request, name)
            assert done.status == 0, done.err

    def combined(self, *options):
        key = "--key", self.key
        return cli("combine", self.file, self.folder, *key, "--json", "result.json", *options)

    def step(self):
        """Write the next request and have it answered. False once there is a result."""
        done = self.combined("--request", "request")
        assert done.status in (0, 4), done.err
        if done.status and "trustee opens" in done.err:
            out = self.folder / f"{len(list(self.folder.iterdir()))}.bfi"
            opened = self.trustee("open", "request", "--out", out)
            assert opened.status == 0, opened.err
        elif done.status:
            self.ask("request")
        return bool(done.status)

    def finish(self):
        while self.step():
            pass
        return self.result

    def next_round(self):
        """The honest request for the next follow-up, which nobody has answered."""
        while "trustee opens" in self.combined("--request", "request").err:
            self.step()
        return load_request("request")

    def forged(self, anchor, number=1):
        asked = Round(of=self.study.digest, number=number, anchors={"": anchor})
        Path("forged").write_bytes(asked.to_bytes())
        return asked
