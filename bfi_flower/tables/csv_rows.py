"""Splits a delimited file into blocks of rows, checks their width, and drops unused columns.

This comes before Arrow's parser, which would not name a row that is too long or too short, would
take an unclosed quote for one long cell, and would spend time on every column.
"""

import csv
import io
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import TextIO

import numpy as np

from bfi_flower.errors import DataError
from bfi_flower.progress import track

SEPARATORS = ",;\t|"
_PIECE_CHARACTERS = 2**18  # checked at once, within the processor's cache
_BLOCK_BYTES = 2**22  # handed on at once
_MOST_RAGGED = 5
_QUOTE, _LINE_END = b'"\n'


class RaggedRows(Exception):
    """Some rows have another number of cells than the header. The arguments describe the first."""


@dataclass
class Dialect:
    path: Path
    encoding: str
    separator: str = ","
    header_row: int = 0  # rows above the header
    width: int = 0
    tail: str = ""  # the last lines that were read

    @property
    def separator_of_blocks(self) -> str:
        """A file with any other separator is written anew, row by row."""
        return self.separator if self.separator in SEPARATORS else "\t"

    def open(self) -> TextIO:
        return open(self.path, encoding=self.encoding)  # any line end is read as \n

    def records(self, lines: Iterator[str]) -> Iterator[list[str]]:
        if self.separator == " ":
            lines = (line.rstrip(" \n") + "\n" for line in lines)
        return csv.reader(lines, delimiter=self.separator, skipinitialspace=True)

    def refuse_binary(self, text: str) -> None:
        if "\0" in text:
            raise DataError(
                f"{self.path} holds zero bytes, so it is damaged or no text file. Export it again, "
                "or give it the extension of its format."
            )


def blocks(dialect: Dialect, used: set[int]) -> Iterator[bytes]:
    """Yield the file's rows as one or more small UTF-8 tables, which hold the `used` columns.

    Each has a header that names its columns by their positions in the file.
    """
    kept = sorted(used | {dialect.width - 1})  # the last cell brings the line end
    if 2 * len(kept) > dialect.width:
        kept = list(range(dialect.width))
    header = (dialect.separator_of_blocks.join(map(str, kept)) + "\n").encode()
    block = bytearray(header)
    for piece in _pieces(dialect, kept):
        if len(block) > _BLOCK_BYTES:
            yield bytes(block)
            block = bytearray(header)
        block += piece
    yield bytes(block)


def _pieces(dialect: Dialect, kept: list[int]) -> Iterator[bytes]:
    number, ragged = dialect.header_row + 2, []
    with dialect.open() as file:
        for _ in islice(dialect.records(iter(file.readline, "")), dialect.header_row + 1):
            pass
        texts = iter(lambda: file.read(_PIECE_CHARACTERS) + file.readline(), "")
        for text in track(texts, "Reading", dialect.path.stat().st_size // _PIECE_CHARACTERS + 1):
            dialect.refuse_binary(text)
            dialect.tail = text
            if plain := _cut_plain(dialect, text, kept):
                piece, count = plain
            else:
                rows = list(_records(dialect, text, file))
                ragged += _ragged(dialect, rows, number)
                piece, count = _written(dialect, rows, kept), len(rows)
            number += count
            if len(ragged) >= _MOST_RAGGED:
                break
            yield piece
    if ragged:
        raise RaggedRows(*ragged[:_MOST_RAGGED])


def _cut_plain(dialect: Dialect, text: str, kept: list[int]) -> tuple[bytes, int] | None:
    """Return the kept cells of these rows and the number of rows, by a fast path.

    It applies where every row is full and quotes stand only around whole cells. Otherwise this
    returns None.
    """
    if dialect.separator not in SEPARATORS:  # spaces may be repeated to align the columns
        return None
    separator, width = ord(dialect.separator), dialect.width
    raw = (text if text.endswith("\n") else text + "\n").encode()
    data = np.frombuffer(raw, np.uint8)
    line_ends = data == _LINE_END
    cell_ends = line_ends | (data == separator)
    ends = np.flatnonzero(cell_ends)
    count = int(np.count_nonzero(line_ends))
    if _QUOTE in raw:
        quotes = np.flatnonzero(data == _QUOTE)
        before = quotes[::2] - 1
        if len(quotes) % 2 or not (cell_ends[before] | (data[before] == _QUOTE)).all():
            return None
        cell_of_quote = np.searchsorted(ends, quotes)
        if (cell_of_quote[::2] != cell_of_quote[1::2]).any():  # quotes hold a separator or line end
            ends = ends[np.searchsorted(quotes, ends) % 2 == 0]
            count = int(np.count_nonzero(line_ends[ends]))
    if len(ends) != count * width or not line_ends[ends[width - 1 :: width]].all():
        return None
    if len(kept) == width:
        return raw, count
    cells = (np.arange(count)[:, None] * width + kept).ravel()
    stops = ends[cells] + 1
    sizes = stops - np.where(cells > 0, ends[cells - 1] + 1, 0)
    places = np.repeat(stops - np.cumsum(sizes), sizes)
    places += np.arange(len(places))
    return data.take(places).tobytes(), count


def _records(dialect: Dialect, text: str, file: TextIO) -> Iterator[list[str]]:
    """The rows that begin in `text`. A cell with line ends in it may go on in `file`."""

    def rest() -> Iterator[str]:
        for line in iter(file.readline, ""):
            dialect.refuse_binary(line)
            yield line
        raise csv.Error("it ends inside a cell")

    lines = io.StringIO(text)
    records = dialect.records(chain(lines, rest()))
    while lines.tell() < len(text):
        yield next(records)


def _ragged(dialect: Dialect, rows: list[list[str]], first: int) -> list[str]:
    problems = (
        f"Row {number} has {len(row)} cells, but the header has {dialect.width}. Put a value "
        f"that holds {dialect.separator!r} in quotes, give each row all its cells, and remove "
        "notes below the table. From R, write it with row.names = FALSE."
        for number, row in enumerate(rows, first)
        if len(row) != dialect.width and "".join(row).strip()
    )
    return list(islice(problems, _MOST_RAGGED))


def _written(dialect: Dialect, rows: list[list[str]], kept: list[int]) -> bytes:
    out, blank = io.StringIO(), [""] * len(kept)
    csv.writer(out, delimiter=dialect.separator_of_blocks, quoting=csv.QUOTE_ALL).writerows(
        [row[i] for i in kept] if len(row) == dialect.width else blank for row in rows
    )
    return out.getvalue().encode()
