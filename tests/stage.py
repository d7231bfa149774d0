"""A folder in which a page's commands run. What it takes for granted is made when named."""

import shlex
from itertools import pairwise
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
from helpers import cli, patients

SITES = ("north", "east", "south")
OUTPUTS = ("--out", "--json", "--request")
# The command by which its owner makes each file. It may name further files of this table.
MAKES = {
    "study.toml": 'init patients.csv --formula "died ~ age + sex" --family binomial '
    "--mode trustee --out {}",
    "result.json": "simulate study.toml patients.csv --site-column hospital --json {}",
    "link": "link init --host 127.0.0.1 --out {}",
    "sum.request": "combine study.toml north.bfi east.bfi south.bfi --key coordinator.key "
    "--request {}",
    "opening.bfi": "trustee open sum.request --config trustee.toml --out {}",
    **dict.fromkeys(["coordinator.key", "coordinator.pub"], "keygen coordinator --out coordinator"),
    **dict.fromkeys(["trustee.toml", "trustee.pub"], "trustee init trustee"),
    **{f"{s}.{kind}": f"site init {s} --data {s}.csv" for s in SITES for kind in ("toml", "pub")},
    **{f"{s}.bfi": f"site fit study.toml --config {s}.toml --out {{}}" for s in SITES},
}


def table(name):
    if name == "export":  # with a hospital's own names and codes too, for the steward's guide
        rows = table("north")
        gender = rows.sex.map({"F": "woman", "M": "man"})
        return rows.assign(record_no=rows.patient, age_years=rows.age, gender=gender)
    if name not in SITES:
        return pd.concat(table(site).assign(hospital=site) for site in SITES)
    rows, rng = patients("cox", 400, SITES.index(name)), np.random.default_rng(SITES.index(name))
    return pd.DataFrame(
        {
            "patient": [f"{name}-{k}" for k in range(len(rows))],
            "died": rows.y,
            "days": (100 * rows.t).round() + 1,
            "age": (70 + 10 * rows.x).round(),
            "sex": rows.z.map({0: "F", 1: "M"}),
            "conscious": rows.g.map({"a": "alert", "b": "drowsy", "c": "unconscious"}),
            "aspirin": rng.choice(["no", "yes"], size=len(rows)),
        }
    )


class Stage:
    """All parties share the current folder. The study is in trustee mode."""

    def play(self, words):
        with patch("typer.confirm", return_value=True):
            self._prepare(words)
            done = cli(*words)
            assert done.status == (4 if "--request" in words else 0), (words, done.err)
            written = [name for flag, name in pairwise(words) if flag in OUTPUTS and "." in name]
            assert all(Path(name).stat().st_size for name in written)

    def provide(self, *names):
        for name in names:
            if Path(name).exists():
                continue
            if name.endswith(".csv"):
                table(Path(name).stem).to_csv(name, index=False)
            elif name in MAKES:
                self.play(shlex.split(MAKES[name].format(name)))

    def _prepare(self, words):
        """The other parties' steps: they are enrolled, and whoever answers has approved."""
        if words[0] == "combine" or (words[0] in ("site", "trustee") and words[1] != "init"):
            parties = ["coordinator", "trustee", *SITES]
            self.play(["enrol", "study.toml", "--replace", *(f"{party}.pub" for party in parties)])
        self.provide(*(name for flag, name in pairwise(words) if flag not in OUTPUTS))
        if words[:2] in (["site", "fit"], ["trustee", "open"]):
            self.play(
                [words[0], "approve", "study.toml", "--config", dict(pairwise(words))["--config"]]
            )
