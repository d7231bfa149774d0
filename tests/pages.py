"""A report, parsed into its text, headings and tables."""

from html.parser import HTMLParser
from pathlib import Path


class Page(HTMLParser):
    """`tables` maps each heading to the rows beneath it, as lists of cells."""

    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.text, self.tables = [], [], "", {}
        self._start, self._rows = 0, []
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.links += [value for name, value in attrs if name.endswith(("href", "src"))]
        if tag in ("h2", "th", "td"):
            self._start = len(self.text)
        if tag == "tr":
            self._rows.append([])

    def handle_endtag(self, tag):
        if tag == "h2":
            self._rows = self.tables[self.text[self._start :]] = []
        if tag in ("th", "td"):
            self._rows[-1].append(self.text[self._start :].strip())

    def handle_data(self, data):
        self.text += data

    def row(self, heading, name):
        return next(cells for first, *cells in self.tables[heading] if first == name)


def page(result, **options):
    result.to_html("r.html", **options)
    return Page(Path("r.html").read_text(encoding="utf-8"))
