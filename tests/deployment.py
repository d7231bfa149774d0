"""docs/guides/engineer.md, followed on 127.0.0.1 with only the host and ports changed.

Every party has a proxy in its environment, through which alone the link's host can be reached.
"""

import os
import shlex
import shutil
import signal
import time
from contextlib import chdir
from pathlib import Path
from unittest.mock import patch

from helpers import ROOT, cli, hospitals, write_study
from loopback import Machines, free_ports
from manual import blocks, lines, sections
from proxy import HOST, Proxy

from bfi_flower import Study

NGINX = shutil.which("nginx") or shutil.which("nginx", path="/usr/sbin")
TABLES = {
    name: rows.assign(died=rows.y, age=rows.x, sex=rows.z)
    for name, rows in zip(
        ["north", "east", "south", "west"], hospitals(count=4).values(), strict=True
    )
}
THREE = ["north", "east", "south"]


def steps(title, page="guides/engineer.md"):
    """The commands of a section, block by block."""
    return [lines(block) for block in blocks(sections(ROOT / "docs" / page)[title], "sh")]


def eventually(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.1)


class Deployment(Machines):
    """Commands that serve are processes. The others run in this one, in their party's folder."""

    def __init__(self, root):
        super().__init__(root)
        self.port, self.control_port = free_ports(2)
        self.home, self.link = self.folder("coordinator"), root / "coordinator/link"
        self.typed, self.serving = [], {}
        *parties, (self.run_line,) = steps("From keys to a result")
        self.init_site, self.init_trustee, self.set_up, self.join, self.join_trustee = parties
        self.public_port = self.port if NGINX else self.control_port
        self.proxy = Proxy(self.public_port)
        self.proxy.inspected.append("east")

    def __exit__(self, *_):
        with self.proxy:
            super().__exit__()

    def settings(self, party):
        """No party exempts loopback, and Flower's own HTTP client could not read this no_proxy."""
        exempt = "fd00::/8,[2001:db8::1]"
        return {"https_proxy": self.proxy.url(party), "no_proxy": exempt, "NO_PROXY": exempt}

    def start(self, name, *command):
        with patch.dict(os.environ, self.settings(name)):
            super().start(name, *command)

    def follow_the_page(self):
        for site in THREE:
            self.new_site(site)
        self.type("trustee", *self.init_trustee)
        shutil.copy(self.folder("trustee") / "trustee.pub", self.home)
        TABLES["north"].to_csv(self.home / "sample.csv", index=False)
        self.type("coordinator", *self.set_up)
        self.await_log("link", "The link is up")
        for site in THREE:
            self.send_out(site)
            self.type(site, *self.join)
        self.send_out("trustee")
        self.type("trustee", *self.join_trustee)

    def new_site(self, site):
        TABLES[site].to_csv(self.folder(site) / "export.csv", index=False)
        self.type(site, *self.init_site)
        shutil.copy(self.folder(site) / f"{site}.pub", self.home)

    def send_out(self, party):
        for file in (self.home / "study.toml", self.link / "ca.crt"):
            shutil.copy(file, self.folder(party))
        if party in self.proxy.inspected:
            self.proxy.trusted_by(self.folder(party) / "ca.crt")

    def words(self, party, line):
        line = line.replace(":8000", f":{self.control_port}").replace(
            "link.example.org", f"{HOST} --port {self.port} --control-port {self.control_port}"
        )
        if party in TABLES:
            line = line.replace("north", party)
        if not NGINX and "link serve" in line:
            line += " --no-proxy"
        elif not NGINX and " serve" in line:
            line += f" --superlink {HOST}:{self.control_port} --root-certificates ca.crt"
        return shlex.split(line)

    def type(self, party, *lines):
        for line in lines:
            self.typed.append(line)
            words = self.words(party, line)
            if words[1:3] == ["link", "serve"]:
                settings = self.link / "link.toml"  # so that nginx listens on loopback alone
                settings.write_text(settings.read_text().replace(HOST, "127.0.0.1"))
                self.serving["link"] = [*words[:3], self.home / words[3], *words[4:]]
                self.restart("link")
            elif words[2] == "serve":
                self.serving[party] = words
                self.restart(party)
            else:
                done = self.command(party, *words[1:])
                assert done.status == 0, (line, done.err)

    def command(self, party, *args):
        with (
            chdir(self.folder(party)),
            patch("typer.confirm", return_value=True),
            patch.dict(os.environ, self.settings(party)),
        ):
            return cli(*args)

    def restart(self, party):
        self.start(party, *self.serving[party])

    def kill(self, party, how=signal.SIGKILL):
        process = self.processes.pop(party)
        process.send_signal(how)
        return process.wait(60)

    def log(self, party):
        return (self.folder(party) / "log.txt").read_text()

    def await_log(self, party, text):
        def found():
            ended = self.processes[party].poll() is not None
            assert text in self.log(party) or not ended, self.log(party)
            return text in self.log(party)

        eventually(found)

    def publish(self, study, sites=THREE, approve=True):
        """Another study, in the place of the page's."""
        write_study(self.home / "study.toml", study)
        files = " ".join(f"{name}.pub" for name in ["coordinator", *sites])
        self.type("coordinator", f"bfi-flower enrol study.toml {files} --link link")
        if approve:
            self.approve(sites)

    def approve(self, sites, *options):
        for site in sites:
            self.send_out(site)
            self.type(site, f"{self.join[0]} {shlex.join(options)}")

    def round(self, *args):
        return self.command("coordinator", *self._round(args)[1:])

    def start_round(self, *args):
        self.start("coordinator", *self._round(args))

    def _round(self, args):
        Path(self.home / "result.json").unlink(missing_ok=True)
        return [*self.words("coordinator", self.run_line), *map(str, args)]

    @property
    def study(self):
        return Study.load(self.home / "study.toml")
