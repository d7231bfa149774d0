"""Saves the report's tables and figures as files of their own, for a manuscript."""

import re
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain, count
from pathlib import Path

from bfi_flower.errors import StudyError
from bfi_flower.files import write_atomic
from bfi_flower.report import figures
from bfi_flower.report.contents import appendix, contents
from bfi_flower.report.csv_file import grid_csv
from bfi_flower.report.methods import methods
from bfi_flower.report.section import Section, sentences
from bfi_flower.results.record import Record
from bfi_flower.text import listing, near_match, printable

_FIGURE_FORMATS = ("svg", "pdf")
Files = dict[str, Callable[[], bytes | str]]  # by file name, what makes its content


def export(
    record: Record, path: Path, part: str | None, figure_format: str, sites: bool
) -> list[Path]:
    """Write all parts into the folder `path`, or the one `part` to the file `path`."""
    if figure_format not in _FIGURE_FORMATS:
        raise StudyError(f"Figures are saved as svg or pdf, not as {figure_format!r}.")
    if part is not None:
        files = _files(record, sites, _FIGURE_FORMATS)
        write_atomic(path, files[_chosen(files, part, path.suffix.lower())]())
        return [path]
    if path.is_file() or (path.suffix.lower() in (".csv", ".svg", ".pdf") and not path.is_dir()):
        raise StudyError(f"{path} names a file. Name the part to save in it, or give a folder.")
    made = {path / name: make() for name, make in _files(record, sites, (figure_format,)).items()}
    # The user named none of these files, so only an earlier export may be written over.
    if (found := [x.name for x in made if x.exists()]) and not (path / "captions.txt").exists():
        raise StudyError(f"{path} already holds {listing(found)}. Save into another folder.")
    for file, content in made.items():
        write_atomic(file, content)
    return list(made)


def _chosen(files: Files, part: str, suffix: str) -> str:
    if part + suffix in files:
        return part + suffix
    if endings := [Path(name).suffix for name in files if Path(name).stem == part]:
        raise StudyError(f"{part} is saved as {' or '.join(endings)}. End the file's name in that.")
    names = list(dict.fromkeys(Path(name).stem for name in files))
    hint = f" Did you mean {meant!r}?" if (meant := near_match(part, names)) else ""
    raise StudyError(f"The report has no part {part!r}.{hint} It has {listing(names, 60)}.")


def _files(record: Record, sites: bool, formats: tuple[str, ...]) -> Files:
    """A section's table and its figure share a name, unless it has several of them."""
    files: Files = {}
    captions, taken = [], {"methods", "captions"}
    parts = contents(record, sites)
    parts += [(section, []) for section in appendix(record)] if sites else []
    for section, drawn in parts:
        stem, names = _unused(_slug(section.title.partition(". ")[0]), taken), []
        for name, grid in zip(_names(stem, [""] * len(section.grids)), section.grids, strict=True):
            names.append(f"{name}.csv")
            files[names[-1]] = partial(grid_csv, grid)
        labels = [str(each.get_label()) for each in drawn]
        for name, figure in zip(_names(stem, labels), drawn, strict=True):
            for each in formats:
                names.append(f"{name}.{each}")
                files[names[-1]] = partial(figures.saved, figure, each)
        if names:
            captions.append(f"{', '.join(names)}\n{_caption(section)}\n")
    files["methods.txt"] = lambda: printable(methods(record)) + "\n"
    files["captions.txt"] = lambda: "\n".join(captions)
    return files


def _slug(title: str) -> str:
    """Titles hold the coordinator's labels, so only plain letters and digits reach a file name."""
    return "-".join(re.findall("[a-z0-9]+", title.lower()))[:60].rstrip("-")


def _unused(stem: str, taken: set[str]) -> str:
    """Two dashes, which no slug has, keep such a name apart from every other."""
    numbered = (f"{stem}--{k}" for k in count(2))
    name = next(x for x in chain([stem], numbered) if x not in taken)
    taken.add(name)
    return name


def _names(stem: str, labels: list[str]) -> Iterator[str]:
    """Several tables or figures are told apart by their labels, or else by their numbers."""
    slugs = list(map(_slug, labels))
    if not all(slugs) or len(set(slugs)) < len(slugs):
        slugs = [str(k) for k in range(1, len(slugs) + 1)]
    return (f"{stem}_{slug}" if len(slugs) > 1 else stem for slug in slugs)


def _caption(section: Section) -> str:
    return printable(sentences(f"{section.title}.", section.legend, section.note))
