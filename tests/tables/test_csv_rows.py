import csv
import io
import random

import pytest

from bfi_flower import DataError
from bfi_flower.tables import csv_rows
from bfi_flower.tables.delimited import read_delimited
from bfi_flower.tables.table import Request

CELLS = ["1", "2.5", "é", "a,b", "a;b", 'say "no"', "two\nlines", "\n\nx", '"']
HEADER = [f"c{i}" for i in range(9)]


@pytest.fixture(params=[1, 50, 100_000], autouse=True)
def piece_size(request, monkeypatch):
    monkeypatch.setattr(csv_rows, "_PIECE_CHARACTERS", request.param)
    monkeypatch.setattr(csv_rows, "_BLOCK_BYTES", 2 * request.param)


def test_any_choice_of_columns_reads_back_what_was_written(tmp_path):
    rng, path = random.Random(0), tmp_path / "a.csv"
    for _ in range(40):
        pool = rng.sample(CELLS, 3)
        rows = [rng.choices(pool, k=9) for _ in range(rng.randint(1, 12))]
        text = io.StringIO()
        csv.writer(text, delimiter=rng.choice(",;\t")).writerows([HEADER, *rows])
        path.write_bytes(text.getvalue().removesuffix(rng.choice(["", "\r\n"])).encode())
        names = rng.sample(HEADER, rng.choice([1, 2, 3, 9]))
        table = read_delimited(path, Request(names, frozenset(names)))
        for name in names:
            assert list(table.cells[name]) == [row[HEADER.index(name)] for row in rows]


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("1,2,3,4,5,6,7,8\n1,2,3,4,5,6,7,8,9,10\n", "Row 22 has 8 cells(?s:.*)Row 23 has 10"),
        ('1,2,3,4,5,6,7,8,"9\n', "unclosed quote"),
        ("1,2,3,4,5,\0,7,8,9\n", "zero bytes"),
    ],
)
def test_a_fault_among_unused_columns_is_refused(tmp_path, fault, message):
    good, path = "1,2,3,4,5,6,7,8,9\n" * 20, tmp_path / "a.csv"
    path.write_text(",".join(HEADER) + "\n" + good + fault + good)
    with pytest.raises(DataError, match=message):
        read_delimited(path, Request(["c0"]))
