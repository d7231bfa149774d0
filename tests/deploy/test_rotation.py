"""Each lost or replaced key and each lost ledger, mended as docs/reference/deployment.md says."""

import shutil
from pathlib import Path

import pytest
from helpers import ROOT, cli, hospitals, numbers, study, write_study

from bfi_flower import DataError, PrivacyError, Study
from bfi_flower.crypto.envelope import Header, seal, unseal
from bfi_flower.crypto.keys import CoordinatorKey, SiteKey, SitePublicKey, TrusteeKey
from bfi_flower.deploy import node_keys
from bfi_flower.deploy import party as party_files
from bfi_flower.deploy.public_file import PublicFile

pytestmark = pytest.mark.without_commitments

TABLES = {
    name: rows.assign(id=[f"{name}-{k}" for k in rows.index])
    for name, rows in hospitals(count=4).items()
}
OVERRIDE = "--override", "as the docs say"


def ok(*words):
    done = cli(*words)
    assert done.status == 0, (words, done.err)
    return done


class Federation:
    """Four sites and a trustee in the working folder. A study's files go in a folder of its own."""

    def __init__(self):
        self.coordinator = "boss"
        ok("keygen", "coordinator", "--out", "boss")
        ok("trustee", "init")
        for name, rows in TABLES.items():
            rows.to_csv(f"{name}.csv", index=False)
            ok("site", "init", name, "--data", f"{name}.csv")

    def publish(self, name, mode="trustee"):
        self.name = name
        write_study("study.toml", study(name=name, id="id", privacy={"mode": mode}))
        parties = [self.coordinator, *TABLES] + ["trustee"] * (mode == "trustee")
        ok("enrol", "study.toml", *(f"{party}.pub" for party in parties))

    def fit(self, site, *options):
        config = "--config", f"{site}.toml"
        cli("site", "approve", "study.toml", *config, "--yes", *options)
        return cli("site", "fit", "study.toml", *config, "--out", f"{self.name}/{site}.bfi")

    def combine(self, *options, file="study.toml"):
        key = f"{self.coordinator}.key"
        return cli("combine", file, self.name, "--key", key, "--json", "-", *options)

    def open(self):
        out = f"{self.name}/opening.bfi"
        return cli("trustee", "open", "sum.request", "--config", "trustee.toml", "--out", out)

    def play(self, name, mode="trustee", *, sites=(), trustee=()):
        """The result's numbers. `sites` and `trustee` are the options with which those approve."""
        self.publish(name, mode)
        for site in TABLES:
            done = self.fit(site, *sites)
            assert done.status == 0, done.err
        if mode == "trustee":
            ok("trustee", "approve", "study.toml", "--config", "trustee.toml", "--yes", *trustee)
            assert self.combine("--request", "sum.request").status == 4
            done = self.open()
            assert done.status == 0, done.err
        assert self.combine().json["n"] == 800
        return numbers(self.combine().json)


@pytest.fixture
def group():
    return Federation()


def rotate(party, *options):
    role = "trustee" if party == "trustee" else "site"
    return cli(role, "rotate", "--config", f"{party}.toml", *options)


def assert_withdrawal_is_refused(group):
    TABLES["s0"][1:].to_csv("s0.csv", index=False)
    group.publish("one patient fewer", "sealed")
    assert group.fit("s0").status == 3


@pytest.mark.parametrize(
    ("mode", "parties"), [("trustee", ["s0"]), ("trustee", ["trustee", "s0"]), ("masked", ["s0"])]
)
def test_after_a_rotation_no_study_needs_an_override_and_the_ledger_holds(group, mode, parties):
    group.play("first", mode)
    for party in parties * 2:
        before = PublicFile.load(Path(f"{party}.pub"))
        assert rotate(party).status == 0
        after = PublicFile.load(Path(f"{party}.pub"))
        assert after.key.raw != before.key.raw and after.node_key != before.node_key
    group.play("second", mode)
    assert_withdrawal_is_refused(group)


@pytest.mark.parametrize("party", ["s0", "trustee", "new boss"])
def test_an_opened_result_still_combines_after_a_key_is_replaced(group, party):
    expected, before = group.play("first"), Path("study.toml").read_bytes()
    ok("keygen", "coordinator", "--out", "new boss")
    assert party == "new boss" or rotate(party).status == 0
    assert "Warning" not in ok("enrol", "study.toml", f"{party}.pub", "--replace").err
    assert Path("study.before-1.toml").read_bytes() == before
    assert numbers(group.combine().json) == expected
    if party == "s0":
        link = "--superlink", "127.0.0.1:1", "--payloads", "first"  # nothing is left to ask it
        again = cli("run", "study.toml", "--key", "boss.key", *link, "--json", "-")
        assert numbers(again.json) == expected
    Path("first/opening.bfi").unlink()
    assert group.open().status == 0

    write_study("study.toml", Study.load("study.toml").replace(name="another study"))
    assert group.combine().status != 0


def test_without_an_opening_a_replaced_key_counts_only_with_the_earlier_study(group):
    expected = group.play("first", "sealed")
    rotate("s0")
    ok("enrol", "study.toml", "s0.pub", "--replace")
    done = group.combine()
    assert (done.json["n"], "study.before-1.toml" in done.err) == (600, True)
    assert numbers(group.combine(file="study.before-1.toml").json) == expected
    assert group.fit("s0").status == 0 and numbers(group.combine().json) == expected


def test_a_lost_coordinators_key_takes_no_override(group):
    group.play("first")
    shutil.rmtree("first")
    group.coordinator = "new"
    ok("keygen", "coordinator", "--out", "new")
    group.play("first")


@pytest.mark.parametrize("party", ["s0", "trustee"])
def test_a_lost_key_is_replaced_and_the_ledger_kept(group, party):
    group.play("first")
    assert "Drop --lost" in rotate(party, "--lost").err
    Path(f"{party}.key").write_text("damaged")
    assert "--lost" in rotate(party).err and rotate(party, "--lost").status == 0
    assert [path.read_text() for path in Path().glob("*.damaged-*")] == ["damaged"]
    assert "has not signed" in ok("enrol", "study.toml", f"{party}.pub", "--replace").err
    group.play("second", **{"sites" if party == "trustee" else "trustee": OVERRIDE})
    assert_withdrawal_is_refused(group)


def test_lost_ledgers_stop_everything_until_an_override(group):
    group.play("first")
    for path in ("s0.ledger.jsonl", "trustee.ledger.jsonl", "s1.key.witness", "s2.approvals.jsonl"):
        Path(path).unlink()
    Path("s3.key.witness").write_text("damaged\n")
    group.publish("second")
    assert [group.fit(site).status for site in TABLES] == [3, 0, 0, 3]
    assert group.fit("s0", *OVERRIDE).status == group.fit("s3", *OVERRIDE).status == 0
    approve = "trustee", "approve", "study.toml", "--config", "trustee.toml", "--yes"
    cli(*approve)
    group.combine("--request", "sum.request")
    assert group.open().status == 3
    ok(*approve, *OVERRIDE)
    assert group.open().status == 0 and group.combine().json["n"] == 800


@pytest.mark.parametrize("writes", [0, 1, 2])
def test_a_killed_rotation_is_finished_by_the_next(group, monkeypatch, writes):
    first, write, budget = SiteKey.load("s0.key"), party_files.write_atomic, iter(range(writes))

    def dying(*args, **options):
        if next(budget, None) is None:
            raise SystemExit(137)
        write(*args, **options)

    with monkeypatch.context() as patch:
        patch.setattr(party_files, "write_atomic", dying)
        patch.setattr(node_keys, "write_atomic", dying)
        assert rotate("s0").status == 137
    assert rotate("s0").status == 0
    key, public = SiteKey.load("s0.key"), PublicFile.load(Path("s0.pub"))
    assert (key.first, public.key, public.key.first) == (first, key.public, first.public)
    assert public.node_key == node_keys.load(Path("s0.node.key")).public_key()
    assert Path("s0.key").stat().st_mode & 0o077 == 0


def test_a_format_1_site_gets_a_node_key_and_keeps_its_key():
    shutil.copytree(ROOT / "tests/formats/1", ".", dirs_exist_ok=True)
    key, before = Path("a.key").read_bytes(), Study.load("sealed.toml").sites
    ok("site", "rotate", "--config", "a.toml", "--node-only")
    ok("link", "init", "--host", "127.0.0.1", "--out", "link")
    ok("enrol", "sealed.toml", "a.pub", "--link", "link")
    assert (Path("a.key").read_bytes(), Study.load("sealed.toml").sites) == (key, before)
    admitted = node_keys.parse_public(Path("link/nodes/a.pub").read_text(), "It")
    assert admitted == node_keys.load(Path("a.node.key")).public_key()


@pytest.mark.parametrize(
    "command",
    [
        "site init s0 --data s0.csv",
        "site init s0 --data s1.csv --out elsewhere",
        "site init other --data s0.csv",
        "keygen site --out s0",
        "trustee init",
    ],
)
def test_setting_up_again_points_to_rotate(group, command):
    group.publish("first")
    assert group.fit("s0").status == 0
    before, done = set(Path().rglob("*")), cli(*command.split())
    assert (done.status, " rotate" in done.err, set(Path().rglob("*"))) == (2, True, before)


@pytest.mark.parametrize("kind", [SiteKey, TrusteeKey])
def test_a_history_cannot_be_made_up(kind):
    key, stranger = kind.generate().rotated().rotated().public, kind.generate().public
    assert type(key).parse(key.line(), "It") == key
    for forged in (type(key)(stranger.raw, key.earlier), type(key)(key.raw, key.earlier[1:])):
        with pytest.raises(DataError, match="mistyped"):
            type(key).parse(forged.line(), "It")


def test_a_roster_cannot_hide_a_history():
    key, coordinator = SiteKey.generate().rotated(), CoordinatorKey.generate()
    payload = seal(b"body", Header("00" * 32, "s0"), key, coordinator.public)
    assert unseal(payload, coordinator, key.public) == b"body"
    with pytest.raises(PrivacyError, match="signature"):
        unseal(payload, coordinator, SitePublicKey(key.public.raw))
