"""CSV and TSV as people save them: any encoding, separator, title rows and line ends."""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from bfi_flower.errors import DataError
from bfi_flower.files import could_be_cp1252, marked_encoding
from bfi_flower.progress import track
from bfi_flower.tables.numbers import MISSING_SPELLINGS, could_be_thousands, marks_shown
from bfi_flower.tables.table import Request, Table, refuse

_SEPARATORS = ",;\t|"
_HEAD_ROWS = 200
_CHUNK = 2**20


@dataclass
class _Dialect:
    path: Path
    encoding: str
    separator: str = ","
    header_row: int = 0  # rows above the header
    width: int = 0
    lines: int = 0  # below the header

    def open(self) -> TextIO:
        return open(self.path, encoding=self.encoding)  # any line end is read as \n

    def records(self, file: TextIO) -> Iterator[list[str]]:
        return csv.reader(iter(file.readline, ""), delimiter=self.separator, skipinitialspace=True)

    def skip_to_data(self, file: TextIO) -> None:
        for _ in islice(self.records(file), self.header_row + 1):
            pass


def read_delimited(path: Path, request: Request) -> Table:
    csv.field_size_limit(2**30)
    for encoding in _encodings(path, request.options.encoding):
        try:
            return _read(_Dialect(path, codecs.lookup(encoding).name), request)
        except (UnicodeError, LookupError):
            continue
        except (csv.Error, pd.errors.ParserError) as error:
            raise DataError(
                f"{path} is not a well-formed table ({error}). Look for an unclosed quote."
            ) from None
    raise DataError(
        f"{path} is not {request.options.encoding or 'UTF-8, UTF-16 or Windows-1252'} text. Save "
        "it as UTF-8, or name its encoding: --encoding, or encoding under [read] in the site file."
    )


def _encodings(path: Path, stated: str | None) -> Iterator[str]:
    with open(path, "rb") as file:
        known = marked_encoding(file.read(512)) or stated
    yield known or "utf-8"
    with open(path, "rb") as file:
        western = not known and all(map(could_be_cp1252, iter(lambda: file.read(_CHUNK), b"")))
    if western:
        yield "cp1252"


def _read(dialect: _Dialect, request: Request) -> Table:
    source = str(dialect.path)
    header, sample = _find_header(dialect, request)
    places = request.locate(header, source)
    ragged = _ragged_rows(dialect)
    if ragged:
        refuse(source, places.problems + ragged)

    numeric = [i for name, i in places.items() if name not in request.text]
    shown = marks_shown(row[i] for row in sample for i in numeric if i < len(row))
    decimal = request.options.decimal or ("," if "," in shown else ".")
    if decimal == dialect.separator:
        numeric = []
    columns = _parse(dialect, set(places.values()), set(numeric), decimal)
    # Whatever the fast parser left as text, or may have misjudged, is looked at cell by cell.
    text = [i for i in numeric if i not in columns]
    if not request.options.decimal and decimal == "." and (text or dialect.separator == ";"):
        text += [i for i in numeric if i not in text and could_be_thousands(columns[i])]
    if text:
        columns |= _parse(dialect, set(text), set(), decimal)

    first = dialect.header_row + 2
    count = len(next(iter(columns.values()), ()))
    return Table(
        source,
        {name: columns[i] for name, i in places.items()},
        np.arange(first, first + count),
        places.problems,
        decimal=request.options.decimal,
        marks=shown,
        semicolons=dialect.separator == ";",
    )


def _find_header(dialect: _Dialect, request: Request) -> tuple[list[str], list[list[str]]]:
    """Settle the separator and the header's row; give the header and some rows below it."""
    with dialect.open() as file:
        head = "".join(islice(file, _HEAD_ROWS))
    if not head.strip():
        raise DataError(f"{dialect.path} is empty. Export the table again.")
    _refuse_binary(dialect, head)
    stated = re.match(r'"?sep=(.)"?\s*\n', head, re.IGNORECASE)
    candidates = []
    for dialect.separator in stated[1] if stated else _SEPARATORS:
        rows = list(dialect.records(io.StringIO(head)))
        score, row = request.best_row(rows)
        candidates.append((score, len(rows[row]), dialect.separator, row, rows))
    best = max(candidates, key=lambda candidate: candidate[:2])
    _, dialect.width, dialect.separator, dialect.header_row, rows = best
    return rows[dialect.header_row], rows[dialect.header_row + 1 :]


def _refuse_binary(dialect: _Dialect, text: str) -> None:
    if "\0" in text:
        raise DataError(
            f"{dialect.path} holds zero bytes, so it is damaged or no text file. Export it again, "
            "or give it the extension of its format."
        )


def _ragged_rows(dialect: _Dialect) -> list[str]:
    """Rows with another number of cells than the header, which pandas would shift in silence."""
    if _is_plainly_regular(dialect):
        return []
    with dialect.open() as file:
        dialect.skip_to_data(file)
        ragged = (
            f"Row {number} has {len(row)} cells, but the header has {dialect.width}. Put a value "
            f"that holds {dialect.separator!r} in quotes, give each row all its cells, and remove "
            "notes below the table."
            for number, row in enumerate(dialect.records(file), dialect.header_row + 2)
            if len(row) != dialect.width and "".join(row).strip()
        )
        return list(islice(ragged, 5))


def _is_plainly_regular(dialect: _Dialect) -> bool:
    """The quick case: separators and line ends alone make the same pattern on every line.

    This pass also counts the lines.
    """
    separator = dialect.separator.encode()
    others = bytes(set(range(256)) - set(separator + b'"\n'))
    line = separator * (dialect.width - 1) + b"\n"
    regular = True
    with dialect.open() as file:
        dialect.skip_to_data(file)
        while chunk := file.read(_CHUNK) + file.readline():
            _refuse_binary(dialect, chunk)
            pattern = chunk.encode().translate(None, others).replace(b'""', b"")
            pattern += b"" if chunk.endswith("\n") else b"\n"
            dialect.lines += pattern.count(b"\n")
            regular = regular and pattern == line * (len(pattern) // len(line))
    return regular


def _parse(dialect: _Dialect, used: set[int], numeric: set[int], decimal: str) -> dict[int, Any]:
    """The `numeric` columns that hold only plain numbers, and all others as categories.

    Numbers go chunk by chunk into their final arrays, so that the file is in memory only once.
    """
    numbers = {i: np.empty(dialect.lines) for i in numeric}
    texts: dict[int, list[Any]] = {i: [] for i in used - numeric}
    count, size = 0, max(500, _CHUNK // dialect.width)
    with dialect.open() as file:
        dialect.skip_to_data(file)
        chunks = pd.read_csv(
            _AfterHeader(dialect, file),
            sep=dialect.separator,
            usecols=[str(i) for i in sorted(used)],
            index_col=False,
            dtype={str(i): object for i in texts},  # as "category", pandas 3 makes 1 of "01"
            keep_default_na=False,
            na_values={str(i): MISSING_SPELLINGS for i in numeric},
            decimal=decimal if numeric else ".",
            skip_blank_lines=False,
            skipinitialspace=True,
            chunksize=size,
            low_memory=False,
        )
        for chunk in track(chunks, "Reading", dialect.lines // size + 1):
            for i in list(numbers):
                values = chunk[str(i)].to_numpy()
                if values.dtype.kind in "iuf":
                    numbers[i][count : count + len(chunk)] = values
                else:
                    del numbers[i]
            for i, parts in texts.items():
                codes, cells = pd.factorize(chunk[str(i)].to_numpy())
                parts.append(pd.Categorical.from_codes(codes, pd.Index(cells, dtype=object)))
            count += len(chunk)
    categories = {i: union_categoricals(parts) for i, parts in texts.items()}
    return {i: values[:count] for i, values in numbers.items()} | categories


class _AfterHeader(io.TextIOBase):
    """The rest of a file, under a header that numbers its columns."""

    def __init__(self, dialect: _Dialect, file: TextIO) -> None:
        self._header = dialect.separator.join(map(str, range(dialect.width))) + "\n"
        self._file = file

    def read(self, size: int | None = -1) -> str:
        header, self._header = self._header, ""
        return header or self._file.read(-1 if size is None else size)
