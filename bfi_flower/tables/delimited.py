"""CSV and TSV as people save them: any encoding, separator, title rows and line ends."""

import codecs
import csv
import io
import re
from array import array
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv
from pandas.api.types import union_categoricals

from bfi_flower.errors import DataError
from bfi_flower.files import could_be_cp1252, marked_encoding
from bfi_flower.tables.csv_rows import SEPARATORS, Dialect, RaggedRows, blocks
from bfi_flower.tables.headers import has_row_names
from bfi_flower.tables.numbers import MISSING_SPELLINGS, could_be_thousands, marks_shown
from bfi_flower.tables.table import Request, Table, refuse
from bfi_flower.tables.totals import TAIL, labelled_totals

_HEAD_ROWS = 200
_CHUNK = 2**20
_MOST_CATEGORIES = 1000
_PARSERS = 2  # each holds a block's tokens, so more would cost memory

Columns = dict[int, Any]  # of one block, as Arrow has them, by their places in the file


def read_delimited(path: Path, request: Request) -> Table:
    csv.field_size_limit(2**30)
    for encoding in _encodings(path, request.options.encoding):
        try:
            return _read(Dialect(path, codecs.lookup(encoding).name), request)
        except (UnicodeError, LookupError):
            continue
        except (csv.Error, pa.ArrowInvalid) as error:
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

    def parse(block: bytes) -> Columns:
        read, plain = partial(_columns, block, dialect.separator_of_blocks, decimal), set(numbers)
        with suppress(pa.ArrowInvalid):
            return read(plain, set(texts))
        found = read(set(), set(texts)) if texts else {}
        for i in plain:
            with suppress(pa.ArrowInvalid):
                found |= read({i}, set())
        return found

    for columns in _in_threads(parse, blocks(dialect, used)):
        for i in list(numbers):
            if i in columns:
                numbers[i].frombytes(columns[i].to_numpy().data.cast("B"))
            else:
                del numbers[i]
        for i, parts in texts.items():
            parts.append(_as_text(pc.utf8_ltrim(columns[i], " ").combine_chunks(), parts))
    joined = {
        i: np.concatenate(parts) if isinstance(parts[0], np.ndarray) else union_categoricals(parts)
        for i, parts in texts.items()
    }
    return {i: np.asarray(values) for i, values in numbers.items()} | joined


def _columns(
    block: bytes, separator: str, decimal: str, numeric: set[int], text: set[int]
) -> Columns:
    """Raises ArrowInvalid if a numeric column holds text. Each number is the nearest double."""
    types = {str(i): pa.float64() if i in numeric else pa.string() for i in numeric | text}
    table = arrow_csv.read_csv(
        pa.BufferReader(block),
        arrow_csv.ReadOptions(use_threads=False, block_size=len(block) + 1),
        arrow_csv.ParseOptions(
            delimiter=separator, newlines_in_values=True, ignore_empty_lines=False
        ),
        arrow_csv.ConvertOptions(
            column_types=types,
            include_columns=list(types),
            null_values=MISSING_SPELLINGS,
            decimal_point=decimal,
        ),
    )
    return {int(name): table[name] for name in types}


def _as_text(cells: pa.Array, earlier: list[Any]) -> np.ndarray | pd.Categorical:
    """One block of a column, as a categorical unless its first block looks like ids."""
    if not (earlier and isinstance(earlier[0], np.ndarray)):
        coded = cells.dictionary_encode()
        if earlier or len(coded.dictionary) <= max(_MOST_CATEGORIES, len(cells) / 2):
            distinct = pd.Index(coded.dictionary.to_pylist(), dtype=object)
            return pd.Categorical.from_codes(coded.indices.to_numpy(), distinct)
    return cells.to_numpy(zero_copy_only=False)


def _in_threads(parse: Callable[[bytes], Columns], source: Iterator[bytes]) -> Iterator[Columns]:
    """Parse the blocks in threads, and yield the results in order.

    It reads only a few blocks ahead, whereas `Executor.map` would take in the whole file at once.
    """
    pending: deque[Future[Columns]] = deque()
    with ThreadPoolExecutor(_PARSERS) as pool:
        for block in source:
            pending.append(pool.submit(parse, block))
            if len(pending) > _PARSERS:
                yield pending.popleft().result()
        yield from (future.result() for future in pending)
