"""Making and comparing the test vectors. See tests/vectors/README.md."""

import json
import tomllib
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd

from bfi_flower import Study, simulate
from bfi_flower.payload.blocks import Block
from bfi_flower.payload.fields import unflatten
from bfi_flower.site.release import SimulatedSite

FOLDER = Path(__file__).parent / "vectors"
STUDIES = tomllib.loads((FOLDER / "studies.toml").read_text(encoding="utf-8"))
COLUMNS = {"arm": {"levels": ["no", "yes"]}, "age": {"center": 60, "scale": 10}}
SITE = "a"
_NOT_PINNED = ("study", "digest", "version", "warnings", "warning_ranks")  # keys, and wording


def vector(name):
    """What one site releases for this study, before any mask, and the result of all sites."""
    study = Study(name=name, **{"columns": COLUMNS} | STUDIES[name])
    released, answering = {}, []
    answer, flat = SimulatedSite.answer, Block.flat

    def watched_answer(site, digest):
        answering.append(site.name)
        try:
            return answer(site, digest)
        finally:
            answering.pop()

    def watched_flat(block, share):  # in every mode, a payload's numbers pass through here
        numbers = flat(block, share)
        if answering == [SITE]:
            for field, x in unflatten(block.fields, numbers).items():
                if x.size and not field.startswith("sketches"):  # they depend on the site's key
                    released["/".join([*block.key, field]).strip("/")] = np.ravel(x).tolist()
        return numbers

    with (
        patch.object(SimulatedSite, "answer", watched_answer),
        patch.object(Block, "flat", watched_flat),
    ):
        result = simulate(study, pd.read_csv(FOLDER / "rows.csv"), site_column="site")
    assert released and not result.left_out, result.left_out
    return {"released": released, "result": dict(_numbers(json.loads(result.to_json())))}


def _numbers(document, path=""):
    """The numbers of a result file by their place. Those of a table's rows stand in one list."""
    found = {}
    if isinstance(document, dict | list):
        parts = document.items() if isinstance(document, dict) else (("", x) for x in document)
        for key, part in parts:
            if key not in _NOT_PINNED:
                for place, numbers in _numbers(part, f"{path}/{key}".strip("/")).items():
                    found.setdefault(place, []).extend(numbers)
    elif isinstance(document, int | float):
        # Very many degrees of freedom are a ratio of rounding errors, and as good as infinite.
        found[path] = [float(min(document, 1000) if path.endswith("df") else document)]
    return found


def differences(found, stored):
    """The places where two vectors differ by more than another processor's rounding."""
    return [
        f"{part}: {place}"
        for part in ("released", "result")
        for place in dict.fromkeys([*stored[part], *found[part]])
        if not _agree(found[part].get(place), stored[part].get(place))
    ]


def _agree(found, stored):
    if found is None or stored is None or len(found) != len(stored):
        return False
    allowed = np.clip(4e-7 * np.abs(stored), 4e-9, 4e-7)
    return bool((np.abs(np.subtract(found, stored)) <= allowed).all())


def load(name):
    return json.loads((FOLDER / f"{name}.json").read_text(encoding="utf-8"))


def save(name, found):
    """One line for each field, so that a diff names what has changed."""

    def line(place, numbers):
        short = [int(x) if x.is_integer() else round(x, 10) for x in numbers]
        return f"  {json.dumps(place)}: {json.dumps(short, separators=(',', ':'))}"

    parts = (
        f' "{part}": {{\n' + ",\n".join(line(*each) for each in places.items()) + "\n }"
        for part, places in found.items()
    )
    (FOLDER / f"{name}.json").write_text("{\n" + ",\n".join(parts) + "\n}\n", encoding="utf-8")
