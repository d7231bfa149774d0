"""The README and the pages under docs/, taken apart."""

import re

from helpers import ROOT

PAGES = [ROOT / "README.md", ROOT / "SECURITY.md", *sorted((ROOT / "docs").rglob("*.md"))]
GUIDES = [page for page in PAGES if page.parent.name == "guides"]


def sections(page):
    """The text under each second-level heading, and under "" what stands before the first."""
    parts = ["", *re.split(r"^## (.*)\n", page.read_text(encoding="utf-8"), flags=re.M)]
    return dict(zip(parts[::2], parts[1::2], strict=True))


def blocks(text, language):
    return re.findall(rf"```(?:{language})\n(.*?)```", text, re.S)


def snippets(page):
    """Each block of code on the page, in order, with its language."""
    return re.findall(r"```(\w*)\n(.*?)```", page.read_text(encoding="utf-8"), re.S)


def code_words(text):
    """Every word that the text shows as code."""
    spans = re.findall(r"(`+)(.+?)\1", text, re.S)
    return {word for _, code in spans for word in re.findall(r"[\w-]+", code)}


def lines(block):
    joined = (line.strip() for line in block.replace("\\\n", " ").splitlines())
    return [line for line in joined if line and not line.startswith("#")]


def commands(text):
    return [line for block in blocks(text, "sh|bash|shell") for line in lines(block)]


def links(text):
    """The file and the anchor of each link and image that stays within the project."""
    found = re.findall(r'\]\(([^)\s:]*)\)|src="([^":]*)"', _prose(text))
    return [(link or image).partition("#")[::2] for link, image in found]


def anchors(page):
    titles = re.findall(r"^#+ (.*)", _prose(page.read_text(encoding="utf-8")), re.M)
    return [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]


def _prose(text):
    return re.sub(r"```.*?```", "", text, flags=re.S)
