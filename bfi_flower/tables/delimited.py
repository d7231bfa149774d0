"""CSV and TSV as people save them: any encoding, separator, title rows and line ends."""

import codecs
import csv
import io
import re
import threading
from array import array
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from bfi_flower.errors import DataError
from bfi_flower.files import could_be_cp1252, marked_encoding
from bfi_flower.tables.csv_rows import SEPARATORS, Dialect, RaggedRows, blocks
from bfi_flower.tables.headers import has_row_names
from bfi_flower.tables.numbers import (
    MISSING_SPELLINGS,
    could_be_thousands,
    has_long_numbers,
    marks_shown,
)
from bfi_flower.tables.table import Request, Table, refuse
from bfi_flower.tables.totals import TAIL, labelled_totals

_HEAD_ROWS = 200
_CHUNK = 2**20
_MOST_CATEGORIES = 1000
_PARSERS = 2  # each holds a block's tokens, so more would cost memory

# Every number is read as the nearest double, whatever the version of pandas. Before 3.1 its quick
# parser does so only for short numbers, and it needs Python's parser for the others.
_MISREADS_LONG_NUMBERS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_PYTHONS_PARSER = threading.Lock()  # it needs the GIL, so two at once are slower


def read_delimited(path: Path, request: Request) -> Table:
    csv.field_size_limit(2**30)
    for encoding in _encodings(path, request.options.encoding):
        try:
            return _read(Dialect(path, codecs.lookup(encoding).name), request)
        except (UnicodeError, LookupError):
            continue
        except (csv.Error, pd.errors.ParserError) as error:
            if "out of memory" in str(error):  # pandas reports it as a fault of the file
                raise MemoryError from None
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


def _read(dialect: Dialect, request: Request) -> Table:
    source = str(dialect.path)
    header, sample = _find_header(dialect, request)
    places = request.locate(header, source)

    numeric = [i for name, i in places.items() if name not in request.text]
    shown = marks_shown(row[i] for row in sample for i in numeric if i < len(row))
    decimal = request.options.decimal or ("," if "," in shown else ".")
    if decimal == dialect.separator:
        numeric = []
    try:
        columns = _parse(dialect, set(places.values()), set(numeric), decimal)
    except RaggedRows as ragged:
        refuse(source, [*places.problems, *ragged.args])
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
        places.spelled,
        decimal=request.options.decimal,
        marks=shown,
        semicolons=dialect.separator == ";",
        totals=labelled_totals(list(dialect.records(iter(_last_lines(dialect.tail))))),
    )


def _last_lines(text: str) -> list[str]:
    return text.removesuffix("\n").rsplit("\n", TAIL)[-TAIL:]


def _find_header(dialect: Dialect, request: Request) -> tuple[list[str], list[list[str]]]:
    """Set the dialect's separator and header row, and return the header and some rows below it."""
    with dialect.open() as file:
        head = "".join(islice(file, _HEAD_ROWS))
    if not head.strip():
        raise DataError(f"{dialect.path} is empty. Export the table again.")
    dialect.refuse_binary(head)
    stated = re.match(r'"?sep=(.)"?\s*\n', head, re.IGNORECASE)
    candidates = []
    for dialect.separator in stated[1] if stated else SEPARATORS + " ":
        rows = list(dialect.records(io.StringIO(head)))
        score, row, header = request.best_header(rows)
        # Spaces also stand between words, so they must find more columns than any other.
        rank = (score, len(header)) if dialect.separator != " " else (score - 0.5, 0)
        candidates.append((rank, dialect.separator, row, header, rows[row + 1 :]))
    _, dialect.separator, dialect.header_row, header, rows = max(candidates, key=lambda c: c[0])
    quoted = all(line.startswith('"') for line in head.splitlines() if line)
    if has_row_names(header, rows, dialect.separator, quoted):
        header = ["", *header]
    dialect.width = len(header)
    return header, rows


def _parse(dialect: Dialect, used: set[int], numeric: set[int], decimal: str) -> dict[int, Any]:
    """Parse the `used` columns: the `numeric` ones as arrays of numbers, and the others as text.

    A numeric column that holds anything but plain numbers is left out of the result. Numbers go
    block by block into their final arrays, so that the file is in memory only once.
    """
    numbers = {i: array("d") for i in numeric}
    texts: dict[int, list[Any]] = {i: [] for i in used - numeric}

    def parse(block: bytes) -> pd.DataFrame:
        if not (_MISREADS_LONG_NUMBERS and numeric and has_long_numbers(block, decimal)):
            return read(block, used)
        with _PYTHONS_PARSER:
            plain = _only_numbers(block, dialect.separator, numeric) if decimal == "." else None
            if plain is None:
                return read(block, used, float_precision="round_trip")
        return plain.join(read(block, set(texts))) if texts else plain

    def read(block: bytes, columns: set[int], **options: str) -> pd.DataFrame:
        return pd.read_csv(
            io.BytesIO(block),
            sep=dialect.separator,
            usecols=[str(i) for i in sorted(columns)],
            index_col=False,
            dtype={str(i): object for i in texts},  # as "category", pandas 3 makes 1 of "01"
            keep_default_na=False,
            na_values={str(i): MISSING_SPELLINGS for i in numeric},
            decimal=decimal if numeric else ".",
            skip_blank_lines=False,
            skipinitialspace=True,
            low_memory=False,
            **options,
        )

    for frame in _in_threads(parse, blocks(dialect, used)):
        for i in list(numbers):
            values = frame[str(i)].to_numpy()
            if values.dtype.kind in "iuf":
                numbers[i].frombytes(values.astype(float, copy=False).tobytes())
            else:
                del numbers[i]
        for i, parts in texts.items():
            parts.append(_as_text(frame[str(i)].to_numpy(), parts))
    joined = {
        i: np.concatenate(parts) if isinstance(parts[0], np.ndarray) else union_categoricals(parts)
        for i, parts in texts.items()
    }
    return {i: np.asarray(values) for i, values in numbers.items()} | joined


def _as_text(cells: np.ndarray, earlier: list[Any]) -> np.ndarray | pd.Categorical:
    """One block of a column, as a categorical unless its first block looks like ids."""
    if earlier and isinstance(earlier[0], np.ndarray):
        return cells.copy()
    codes, distinct = pd.factorize(cells)
    if not earlier and len(distinct) > max(_MOST_CATEGORIES, len(cells) / 2):
        return cells.copy()  # so that it keeps no other column of the block in memory
    return pd.Categorical.from_codes(codes, pd.Index(distinct, dtype=object))


def _only_numbers(block: bytes, separator: str, numeric: set[int]) -> pd.DataFrame | None:
    """Parse the numeric columns with NumPy, which is exact and quick.

    Returns None unless each of their cells is a finite number.
    """
    header, _, rows = block.partition(b"\n")
    names, wanted = header.decode().split(separator), [str(i) for i in sorted(numeric)]
    try:
        values = np.loadtxt(
            io.BytesIO(rows),
            delimiter=separator,
            usecols=[names.index(name) for name in wanted],
            comments=None,
            quotechar='"',
            ndmin=2,
        )
    except ValueError:
        return None
    is_whole = (
        len(values) == rows.count(b"\n") and np.isfinite(values).all()
    )  # it skips empty lines
    return pd.DataFrame(values, columns=wanted, copy=False) if is_whole else None


def _in_threads(
    parse: Callable[[bytes], pd.DataFrame], source: Iterator[bytes]
) -> Iterator[pd.DataFrame]:
    """Parse the blocks in threads, and yield the results in order.

    It reads only a few blocks ahead, whereas `Executor.map` would take in the whole file at once.
    """
    pending: deque[Future[pd.DataFrame]] = deque()
    with ThreadPoolExecutor(_PARSERS) as pool:
        for block in source:
            pending.append(pool.submit(parse, block))
            if len(pending) > _PARSERS:
                yield pending.popleft().result()
        yield from (future.result() for future in pending)
