"""What .ci/windows runs: two studies, with one site and the trustee on Windows Python.

The first goes by file, and the second over a link and through a proxy. The coordinator, the link
and the other sites are on Linux. Each result must equal that of `simulate`.
"""

import json
import os
import re
import shutil
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path
from xml.etree import ElementTree

from loopback import Machines, free_ports
from numpy.testing import assert_allclose
from proxy import HOST, Proxy

from bfi_flower import Result, Study, simulate
from bfi_flower.cli import demo_data

SITE, TRUSTEE = "Hôpital Zoë's ward & co", "Treuhänder (Büro 2)"  # their folders
TABLES = dict(zip(["con", "east", "south", "west"], demo_data.hospitals().values(), strict=True))
LINUX_SITES = list(TABLES)[1:]
CONFIGS = {SITE: "_con.toml", TRUSTEE: "trustee.toml"}
STUDY = """name = "{name}"
family = "{family}"
formula = "{formula}"
columns.sex.levels = ["F", "M"]
privacy.mode = "trustee"
"""
PRIVATE = ".key", ".jsonl", ".witness", ".refusals", ".env", ".log"
INTERNET_SETTINGS = r"HKCU\Software\Microsoft\Windows\CurrentVersion\Internet Settings"
# With sharing 3 others may write to the file, and with 1, as in Excel, they may only read it.
READER = """import _winapi, sys
_winapi.CreateFile(sys.argv[1], _winapi.GENERIC_READ, int(sys.argv[2]), 0, 3, 0, 0)
print("open", flush=True)
sys.stdin.read()"""
ACCESS_LISTS = """import ctypes, json, os
from bfi_flower.windows import user_sid
api, lists, text = ctypes.windll.advapi32, {"user": user_sid()}, ctypes.c_wchar_p()
for name in os.listdir():
    found, size = ctypes.create_string_buffer(4096), ctypes.c_ulong()
    assert api.GetFileSecurityW(name, 4, found, len(found), ctypes.byref(size))
    api.ConvertSecurityDescriptorToStringSecurityDescriptorW(found, 1, 4, ctypes.byref(text), None)
    lists[name] = text.value
print(json.dumps(lists))"""
FOLDERS = """from pathlib import Path
from bfi_flower.files import can_write_in
print(can_write_in(Path()), can_write_in(Path("page.html")))  # os.access says yes to both"""
START = "import subprocess, sys; subprocess.run(sys.argv[1])"  # a command line as Windows reads it


class Parties(Machines):
    def wine(self, folder, *command, **variables):
        """Start a Windows program. Under Wine its standard streams must be pipes."""
        settings = {k: x for k, x in os.environ.items() if not k.lower().endswith("_proxy")}
        settings.pop("PYTHONPATH")
        return subprocess.Popen(
            ["wine", *command],
            cwd=self.folder(folder),
            env=settings | variables,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            encoding="cp1252",
        )

    def finish(self, folder, *command, status=0, **variables):
        process = self.wine(folder, *command, **variables)
        output = process.communicate(timeout=600)[0]
        assert process.returncode == status, (command, process.returncode, output)
        return output

    def windows(self, folder, line, status=0, **variables):
        """Run a command of bfi-flower on Windows."""
        if " init" not in line:
            line += f" --config {CONFIGS[folder]}"
        command = "python", "-m", "bfi_flower", *line.split()
        output = self.finish(folder, *command, status=status, **variables)
        passed(f"{line} exits with {status}")
        return output

    def linux(self, folder, line):
        return self.bfi_flower(folder, *line.split())

    def send(self, sender, pattern, *receivers):
        for file in self.folder(sender).glob(pattern):
            for receiver in receivers:
                shutil.copy(file, self.folder(receiver))

    @contextmanager
    def reading(self, folder, name, sharing):
        """A Windows program has this file open."""
        with self.wine(folder, "python", "-c", READER, name, str(sharing)) as reader:
            assert reader.stdout.readline() == "open\n"
            yield
        passed(f"  with {name} open in a reader that {'locks' if sharing == 1 else 'shares'} it")


def passed(what):
    print(f"ok  {what}", flush=True)


def set_up(parties, proxy, port):
    for name, table in TABLES.items():
        table.to_csv(parties.folder(SITE if name == "con" else name) / "données.csv", index=False)
    parties.windows(SITE, "site init con --data données.csv", https_proxy=proxy.url("con"))
    parties.windows(TRUSTEE, "trustee init")
    for name in LINUX_SITES:
        parties.linux(name, f"site init {name} --data données.csv")
    for party in (SITE, TRUSTEE, *LINUX_SITES):
        parties.send(party, "*.pub", "boss")
    parties.linux("boss", "keygen coordinator --out boss")
    parties.linux("boss", f"link init --host {HOST} --port {port} --out link")
    settings = parties.folder("boss") / "link/link.toml"  # the SuperLink itself takes that port
    settings.write_text(f'host = "127.0.0.1"\nport = 1\ncontrol_port = {port}\n')
    parties.send("boss", "link/ca.crt", SITE, TRUSTEE, *LINUX_SITES)


def publish(parties, **study):
    home = parties.folder("boss")
    (home / "study.toml").write_text(STUDY.format(**study))
    keys = " ".join(path.name for path in home.glob("*.pub"))
    parties.linux("boss", f"enrol study.toml {keys} --link link")
    parties.send("boss", "study.toml", SITE, TRUSTEE, *LINUX_SITES)
    parties.windows(SITE, "site check study.toml")
    parties.windows(SITE, "site approve study.toml --yes")
    parties.windows(TRUSTEE, "trustee approve study.toml --yes")
    for name in LINUX_SITES:
        parties.linux(name, f"site approve study.toml --yes --config {name}.toml")


def compare_with_simulate(parties):
    home = parties.folder("boss")
    result = Result.load(home / "result.json")
    expected = simulate(Study.load(home / "study.toml").replace(sites={}), TABLES)
    assert result.n == sum(map(len, TABLES.values()))
    assert_allclose([result.params, result.bse], [expected.params, expected.bse], rtol=1e-6)
    (home / "result.json").unlink()
    passed("the result has every site, and equals that of simulate")


def by_file(parties):
    publish(parties, name="by file", family="binomial", formula="died ~ sex")
    site, fit = parties.folder(SITE), "site fit study.toml --out north.bfi"
    assert "device" in parties.windows(SITE, "site fit study.toml --out con.bfi", status=2)
    payload = site / "north.bfi"
    parties.windows(SITE, fit)
    first = payload.read_bytes()
    with parties.reading(SITE, "north.bfi", 1):
        parties.windows(SITE, fit)
    payload.write_bytes(b"an older, longer file" * 9999)
    with parties.reading(SITE, "north.bfi", 1):
        assert "another program has it open" in parties.windows(SITE, fit, status=2)
    (copy,) = site.glob("north.new-*.bfi")
    assert copy.read_bytes() == first
    copy.unlink()
    with parties.reading(SITE, "north.bfi", 3):
        parties.windows(SITE, fit)
    assert payload.read_bytes() == first and list(site.glob("*.bfi")) == [payload]

    for name in LINUX_SITES:
        parties.linux(name, f"site fit study.toml --out {name}.bfi --config {name}.toml")
    for party in (SITE, *LINUX_SITES):
        parties.send(party, "*.bfi", "boss")
    combine = "combine study.toml . --key boss.key"
    try:
        parties.linux("boss", f"{combine} --request request")
    except RuntimeError:  # it exits with 4, as the trustee has yet to answer
        parties.send("boss", "request", TRUSTEE)
    (parties.folder(TRUSTEE) / "opening.bfi").write_text("an older opening")
    opening = "trustee open request --out opening.bfi"
    with parties.reading(TRUSTEE, "trustee.approvals.jsonl", 3):
        refusal = parties.windows(TRUSTEE, "trustee approve study.toml --yes", status=2)
        assert "Nothing was changed" in refusal
    with parties.reading(TRUSTEE, "opening.bfi", 3):
        parties.windows(TRUSTEE, opening)
    parties.send(TRUSTEE, "opening.bfi", "boss")
    parties.linux("boss", f"{combine} --json result.json")
    compare_with_simulate(parties)


def over_the_link(parties, proxy, port):
    """The site runs as its task says, with the proxy that `init` saw. The trustee has Windows'."""
    publish(parties, name="over the link", family="gaussian", formula="age ~ sex")
    parties.start("link", "bfi-flower", "link", "serve", "../boss/link", "--no-proxy")
    await_text(parties.folder("link") / "log.txt", "The link is up")
    link = f"--superlink 127.0.0.1:{port} --root-certificates"
    for name in LINUX_SITES:
        parties.start(name, *f"bfi-flower site serve --config {name}.toml {link} ca.crt".split())

    def set_system_proxy(address):
        for name, kind, value in ("ProxyEnable", "DWORD", "1"), ("ProxyServer", "SZ", address):
            words = "/f", "/v", name, "/t", f"REG_{kind}", "/d", value
            parties.finish(TRUSTEE, "reg", "add", INTERNET_SETTINGS, *words)

    set_system_proxy(proxy.address)
    refusal = parties.windows(TRUSTEE, "trustee serve", status=2)
    assert f"{proxy.address} (from the system's settings) wants a login" in refusal, refusal
    serve = f"python -m bfi_flower trustee serve --config trustee.toml {link} ca.crt"
    parties.processes[TRUSTEE] = parties.wine(TRUSTEE, *serve.split())  # loopback takes no proxy

    task = ElementTree.parse(parties.folder(SITE) / "bfi-_con.xml").find(".//{*}Exec")
    line = f"{task.findtext('{*}Command')} {task.findtext('{*}Arguments')}"
    parties.processes[SITE] = parties.wine("elsewhere", "python", "-c", START, line)
    log = parties.folder(SITE) / "bfi-_con.log"
    await_text(log, f"through the proxy http://{proxy.address}")
    parties.linux("boss", f"run study.toml --key boss.key {link} link/ca.crt --json result.json")
    await_text(log, "Sent a sealed payload")
    passed("site serve, started as its scheduled task says, and trustee serve")
    compare_with_simulate(parties)


def keep_house(parties):
    """The steward's other commands. The page is written over one that a browser still shows."""
    page = parties.folder(SITE) / "page.html"
    page.write_text("an older page")
    with parties.reading(SITE, page.name, 3):
        parties.windows(SITE, f"site check study.toml --out {page.name}")
    assert "over the link" in page.read_text()
    assert "by file" in parties.windows(SITE, "site log")
    parties.windows(SITE, "site rotate")
    assert parties.finish(SITE, "python", "-c", FOLDERS).split() == ["True", "False"]
    passed("a folder is tried before a witness is put there")


def await_text(path, text, seconds=300):
    deadline = time.monotonic() + seconds
    while not (path.exists() and text in path.read_text()):
        assert time.monotonic() < deadline, f"{path} does not say {text!r}"
        time.sleep(0.5)


def check_access(parties):
    """Wine lists the system's account for every file, and derives the rest from the file's mode."""
    for folder in (SITE, TRUSTEE):
        lists = json.loads(parties.finish(folder, "python", "-c", ACCESS_LISTS))
        owner = {lists.pop("user"), "SY"}
        closed = {n for n, text in lists.items() if set(re.findall(r"([\w-]+)\)", text)) <= owner}
        secret = {name for name in lists if name.endswith(PRIVATE)}
        assert len(secret) >= 6 and closed == secret, lists
    passed("keys, ledger, witness, approvals, proxy settings and log are their owner's alone")


def main(root):
    root.mkdir()
    os.umask(0o022)  # so that other files are open to all, as in most folders
    (port,) = free_ports(1)
    with Proxy(port) as proxy, Parties(root) as parties:
        set_up(parties, proxy, port)
        by_file(parties)
        over_the_link(parties, proxy, port)
        keep_house(parties)
        check_access(parties)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
