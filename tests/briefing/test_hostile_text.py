"""A coordinator's text stays text, and cannot pass for the product's verdict."""

import random
import re
import unicodedata
from html.parser import HTMLParser
from pathlib import Path

import pytest
from federation import Federation, under_trustee
from helpers import cli, hospitals, study

from bfi_flower.briefing.quoting import Quoter, name
from bfi_flower.briefing.terminal import Screen

pytestmark = pytest.mark.without_commitments
FAKE = "Verdict: FORGED pass"
TRICKS = {
    "newlines": f"a\n\n{FAKE}\r\n  - {FAKE}\u2028{FAKE}\x85{FAKE}",
    "escapes": f"a\x1b[2J\x1b[H\x9b2J\x08\x08 {FAKE}",
    "bidi": f"a\u202e\u2066\u200f {FAKE}",
    "padding": f"a{' ' * 70}{FAKE}",
    "blanks": "a" + "\u3164\u2800\u3000\xa0" * 17 + FAKE,
    "wide": "\u754c" * 39 + f" {FAKE}",
    "quotes": f'a" \u201d {FAKE} "b',
    "markup": f"</dd></blockquote><script>x</script><h2>{FAKE}",
}


def hostile(text):
    """A study with this text wherever a coordinator can write, and tables that fit it."""
    column = " ".join(text.split()).replace("`", "")
    tables = {
        site: rows.assign(g=rows.g.replace("b", text), w=rows.x).rename(columns={"w": column})
        for site, rows in hospitals().items()
    }
    asked = study(
        name=text[:200],
        formula="y ~ made + g",
        about=dict.fromkeys(("investigator", "ethics"), text) | {"purpose": (text * 200)[:9000]},
        derive={"made": {"any": {column: {"min": 0.5}, "z": {"min": 1, "max": 1}}}},
        columns={"g": {"levels": ["a", text, "c"], "label": text[:100]}},
        describe={"by": "g", "columns": [column]},
        models={"Verdict FORGED pass": {"formula": "y ~ z", "include": {"g": ["a", text]}}},
        prior={"site_precision": {"s0": 1}},
        sites={"s0": {text: text}},
    )
    return asked, tables


def width(line):
    return sum(1 + (unicodedata.east_asian_width(c) in "WF") for c in line)


def assert_is_safe(shown):
    for line in shown.split("\n"):
        assert line.isprintable() and width(line) < 80, line
        before = line.partition("FORGED")[0]
        if "FORGED" in line and not line.lstrip().startswith("|"):
            assert before.count('"') % 2, line


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.open, self.tags, self.texts = [], set(), []
        self.feed(Path(path).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        assert not {"src", "href"} & {key for key, _ in attributes}
        self.tags.add(tag)
        self.open += [tag] * (tag not in ("meta", "br"))

    def handle_endtag(self, tag):
        assert self.open.pop() == tag

    def handle_data(self, data):
        self.texts.append((tuple(self.open), data))


@pytest.mark.parametrize("trick", TRICKS)
def test_in_a_terminal_and_on_the_page(trick):
    asked, tables = hostile(TRICKS[trick])
    group = Federation(tables).publish(asked)
    short, full = (
        group.site("check", "s0", "--out", "page.html"),
        group.site("check", "s0", "--details"),
    )
    assert short.status == 0, short.err
    assert len(short.out.splitlines()) <= 50 and "cut short" in short.out
    for shown in (short.out, full.out, cli("site", "log", "--config", group.config("s0")).out):
        assert "FORGED" in shown or "..." in shown
        assert_is_safe(shown)
    assert len(re.findall("^Verdict", full.out, re.M)) == 1
    assert ("hidden characters" in short.out) == (trick in ("escapes", "bidi", "blanks"))

    page = Page("page.html")
    assert "script" not in page.tags and not page.open
    for inside, text in page.texts:
        assert text.replace("\n", "").replace("\u2003", "").isprintable()
        if "FORGED" in text and "blockquote" not in inside:
            assert inside[-1] == "li" and text.partition("FORGED")[0].count('"') % 2


def test_the_trustee_is_as_safe_also_from_the_names_of_sites():
    asked, tables = hostile(TRICKS["newlines"])
    group = Federation(tables).publish(under_trustee(asked.replace(prior={})), approve=False)
    group.file.write_text(group.file.read_text().replace("sites.s1", f'sites."s\\n{FAKE}"'))
    assert_is_safe(group.approve("--details", "--out", "page.html").out)
    assert "script" not in Page("page.html").tags


@pytest.mark.parametrize("trick", ["newlines", "padding"])
def test_an_error_keeps_a_name_on_its_own_line(trick):
    group = Federation().publish(study(include={TRICKS[trick]: [1]}))
    for done in (group.site("check", "s0"), group.site("approve", "s0"), group.fit("s0")):
        assert done.status and "FORGED" in done.err
        for line in done.err.splitlines():
            assert "FORGED" not in line or line.partition("FORGED")[0].count('"') % 2


def test_wrapping_loses_nothing_and_fits_any_console():
    rng = random.Random(0)
    pieces = ["a", "word", "x" * 90, '"', "é", "\u754c", "\u0416", "e" + "\u0301" * 9, " ", "\n"]
    for _ in range(200):
        text = "".join(rng.choices(pieces, k=rng.randrange(1, 60))) + "."
        screen = Screen(rng.randrange(30, 80), rng.choice(["utf-8", "cp1252", "ascii"]))
        safe = Quoter([text])(f"Column {text!r} is odd.", None)
        assert safe == f"Column {name(text, None)} is odd." or name(text) == text
        lines = list(screen.wrap(safe, "  - ", "    "))
        assert max(map(width, lines)) <= screen.width
        spelled = safe.encode(screen.encoding, "backslashreplace").decode(screen.encoding)
        assert re.sub("[ |]", "", "".join(lines))[1:] == spelled.replace(" ", "")
