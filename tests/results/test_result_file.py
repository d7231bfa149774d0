"""A result file with one damaged part is refused, and is never read as another result."""

import json
from functools import reduce
from operator import getitem
from pathlib import Path

import pytest

from bfi_flower import DataError, Result

STORED = Path(__file__).parents[1] / "formats" / "2"


@pytest.mark.parametrize(
    ("name", "place", "value"),
    [
        ("linear", ["n"], -1),
        ("linear", ["route"], "by post"),
        ("linear", ["terms", 0, "name"], "other"),
        ("linear", ["terms", 0, "estimate"], None),
        ("linear", ["covariance", "cov"], [[1.0]]),
        ("linear", ["covariance", "cov", 0, 0], float("nan")),
        ("linear", ["confirmation"], {"rounds": 0, "converged": True}),
        ("linear", ["confirmation"], {"rounds": 2, "converged": True}),  # without a follow-up
        ("sealed-random", ["uncertainty"], {}),
        ("sealed-random", ["uncertainty", "df", 0], -1),
        ("sealed-random", ["uncertainty", "random", "terms"], ["other"]),
        ("sealed-random", ["uncertainty", "random", "sites", "mean"], [[0.0]]),
        ("sealed-random", ["uncertainty", "random", "sites"], None),
        ("sealed-random", ["local", "n"], [1]),
        ("validation", ["validation"], None),
        ("validation", ["validation", "fit"], {}),
        ("plan", ["models"], {}),
        ("plan", ["plan"], {}),
        ("plan", ["flow"], None),
        ("plan", ["flow", "incomplete"], -1),
    ],
)
def test_a_damaged_part_is_refused(name, place, value, tmp_path):
    document = json.loads((STORED / name / "result.json").read_text(encoding="utf-8"))
    reduce(getitem, place[:-1], document)[place[-1]] = value
    (tmp_path / "result.json").write_text(json.dumps(document))
    with pytest.raises(DataError, match="is damaged"):
        Result.load(tmp_path / "result.json")
