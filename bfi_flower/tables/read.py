"""The one way in for tables: a DataFrame, or a file in any supported format."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bfi_flower.errors import BFIError, DataError
from bfi_flower.files import StrPath, explained
from bfi_flower.tables.dates import is_date_format
from bfi_flower.tables.delimited import read_delimited
from bfi_flower.tables.extras import require
from bfi_flower.tables.headers import innermost
from bfi_flower.tables.table import Request, Table
from bfi_flower.tables.totals import TAIL, labelled_totals
from bfi_flower.tables.workbook import read_workbook

Data: TypeAlias = StrPath | pd.DataFrame

_STATISTICAL = {
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".por": "read_por",
    ".dta": "read_dta",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
}
_WORKBOOKS = (".xlsx", ".xlsm", ".xls", ".xlsb", ".ods")


def read_table(data: Data, request: Request, source: str = "The table") -> Table:
    if isinstance(data, pd.DataFrame):
        table = _from_frame(data, request, source)
    elif isinstance(data, str | os.PathLike):
        with explained("read", data):
            table = _from_file(Path(data), request)
    else:
        raise DataError(
            f"{source} must be a pandas DataFrame or a path, not {type(data).__name__}."
        )
    table.decimal = request.options.decimal
    return table


def _from_frame(frame: pd.DataFrame, request: Request, source: str) -> Table:
    header = frame.columns.tolist()
    places = request.locate([innermost(name) for name in header], source)
    cells = {name: _cells(frame[header[i]]) for name, i in places.items()}
    first = next((cells[name] for name, i in places.items() if i == 0), None)
    if first is None and header:
        first = _cells(frame.iloc[:, 0])
    totals = _labelled_totals(frame, first)
    rows = np.arange(1, len(frame) + 1)
    return Table(source, cells, rows, places.problems, places.spelled, totals=totals)


def _cells(column: pd.Series) -> Any:
    """Return a column's cells as a NumPy or pandas array. A time loses its zone, not its hour."""
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        column = column.dt.tz_localize(None)
    return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array


def _labelled_totals(frame: pd.DataFrame, first: Any) -> list[int]:
    """Return the last rows that are labelled as totals, counted back from the end.

    The label may be in the first column, or in the index, as after `frame.loc["Total"] = sums`.
    """
    labels = [x for x in (frame.index, first) if x is not None and x.dtype.kind == "O"]
    return [row for each in labels for row in labelled_totals([[x] for x in each[-TAIL:].tolist()])]


def _from_file(path: Path, request: Request) -> Table:
    if path.is_fifo() or path.is_char_device():
        raise DataError(f"{path} is a stream, but a table is read twice. Save it as a file first.")
    with open(path, "rb") as file:
        magic = file.read(4)
    suffix = path.suffix.lower()
    if suffix in _STATISTICAL:
        reader = _read_statistical
    elif magic == b"PAR1" or suffix in (".parquet", ".pq"):
        reader = _read_parquet
    elif magic == b"PK\3\4" or (suffix in _WORKBOOKS and magic == b"\xd0\xcf\x11\xe0"):
        reader = read_workbook
    else:
        return read_delimited(path, request)
    try:
        return reader(path, request)
    except (BFIError, MemoryError):
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        raise DataError(
            f"{path} cannot be read as a {suffix} file ({error}). It may be damaged or locked with "
            "a password. Export it again, as CSV if need be."
        ) from None


def _read_parquet(path: Path, request: Request) -> Table:
    """Read a Parquet file one column at a time, so that the table is in memory only once."""
    file = require("pyarrow.parquet", "parquet", path).ParquetFile(path)
    header = file.schema_arrow.names
    places = request.locate(header, str(path))
    columns = {}
    for name in sorted({header[i] for i in places.values()}):
        # Arrow's allocator keeps what is freed, so the column is copied out of it.
        columns[name] = file.read([name]).to_pandas(ignore_metadata=True)[name].copy()
    require("pyarrow", "parquet", path).default_memory_pool().release_unused()
    table = _from_frame(pd.DataFrame(columns, copy=False), request, str(path))
    return replace(table, problems=places.problems)  # those of the file's whole header


def _read_statistical(path: Path, request: Request) -> Table:
    """SPSS, Stata and SAS. The library turns their declared missing codes into NaN."""
    read = getattr(require("pyreadstat", "stats", path), _STATISTICAL[path.suffix.lower()])
    options = {"encoding": request.options.encoding} if request.options.encoding else {}
    header = read(str(path), metadataonly=True, **options)[1].column_names
    places = request.locate(header, str(path))
    frame, meta = read(str(path), usecols=[header[i] for i in places.values()], **options)
    labels = {name: meta.variable_value_labels.get(header[i], {}) for name, i in places.items()}
    formats = meta.original_variable_types
    dates = {name for name, i in places.items() if is_date_format(formats.get(header[i]))}
    table = _from_frame(frame, request, str(path))
    return replace(table, problems=places.problems, labels=labels, dates=dates)
