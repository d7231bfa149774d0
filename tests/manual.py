"""The README and the pages under docs/, taken apart."""

import re

from helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
MOVED = {
    ROOT / "docs/deploy.md": ROOT / "docs/guides/engineer.md",
    ROOT / "docs/coordinator.md": ROOT / "docs/guides/coordinator.md",
    ROOT / "docs/flower.md": ROOT / "docs/reference/flower.md",
}


def sections(page):
    """The text under each second-level heading, and under "" what stands before the first."""
    page = MOVED.get(page, page)
    parts = ["", *re.split(r"^## (.*)\n", page.read_text(encoding="utf-8"), flags=re.M)]
    return dict(zip(parts[::2], parts[1::2], strict=True))


def blocks(text, language):
    return re.findall(rf"```(?:{language})\n(.*?)```", text, re.S)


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
