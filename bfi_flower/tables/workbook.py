"""Spreadsheets: the sheet and the header row are the ones that hold the study's columns."""

import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from bfi_flower.errors import DataError
from bfi_flower.tables.extras import require
from bfi_flower.tables.table import Request, Table
from bfi_flower.tables.totals import TAIL, labelled_totals
from bfi_flower.text import listing, suggest

Sheets = dict[str, Callable[[], Iterator[Sequence[Any]]]]


def read_workbook(path: Path, request: Request) -> Table:
    with _open(path) as sheets:
        names = list(sheets)
        if chosen := request.options.sheet:
            if chosen not in sheets:
                raise DataError(f"{path} has no sheet {chosen!r}. {suggest(chosen, names)}")
            names = [chosen]
        headers = {name: request.best_header(list(islice(sheets[name](), 200))) for name in names}
        name = max(names, key=lambda name: headers[name][0])
        score, position, header = headers[name]
        rivals = [other for other in names if headers[other][0] == score]
        if score and len(rivals) > 1:
            raise DataError(
                f"In {path} the sheets {listing(rivals)} all hold these columns. Name the one to "
                "use: --sheet, or sheet under [read] in the site file."
            )
        source = f"{path} (sheet {name!r})"
        places = request.locate(header, source)
        used, tail = [], deque[Sequence[Any]](maxlen=TAIL)
        for row in islice(sheets[name](), position + 1, None):
            used.append([row[i] if i < len(row) else None for i in places.values()])
            tail.append(row)
    cells = np.array(used, dtype=object).reshape(len(used), len(places))
    numbers = np.arange(len(used)) + position + 2
    columns = dict(zip(places, cells.T, strict=True))
    return Table(
        source, columns, numbers, places.problems, places.spelled, totals=labelled_totals(tail)
    )


@contextmanager
def _open(path: Path) -> Iterator[Sheets]:
    if path.suffix.lower() in (".xls", ".xlsb", ".ods"):
        calamine = require("python_calamine", "xls", path)
        book = calamine.CalamineWorkbook.from_path(str(path))
        grids = [s.name for s in book.sheets_metadata if s.typ == calamine.SheetTypeEnum.WorkSheet]
        yield {
            name: partial(iter, book.get_sheet_by_name(name).to_python(skip_empty_area=False))
            for name in grids
        }
        return
    import openpyxl

    with open(path, "rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which are not read
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some writers state too few rows
        yield {sheet.title: partial(sheet.iter_rows, values_only=True) for sheet in book.worksheets}
