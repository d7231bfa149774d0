"""Generated patients, the command line in this process, and a federation that works by file."""

import io
import json
import random
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import tomlkit
from numpy.testing import assert_allclose
from scipy.special import expit

from bfi_flower import BFIError, PrivacyError, Study, TooFewSitesError, combine, fit_site, simulate
from bfi_flower.cli.main import main

ROOT = Path(__file__).parents[1]
FLAT = {"precision": 1e-12}
COLUMNS = {"g": {"levels": ["a", "b", "c"]}}
SURVIVAL = {
    "cox": {},
    "exponential": {},
    "weibull": {},
    "gompertz": {},
    "piecewise": {"cuts": [0.4, 1.0]},
    "polynomial": {"order": 2},
}


def patients(family="binomial", n=200, seed=0, intercept=-0.4):
    """The true effects are x: 0.5, z: -0.4, g[b]: 0.3 and g[c]: 0.6."""
    rng = np.random.default_rng(seed)
    x, z, g = rng.normal(size=n), rng.integers(2, size=n), rng.integers(3, size=n)
    eta = intercept + 0.5 * x - 0.4 * z + 0.3 * g
    frame = pd.DataFrame({"x": x, "z": z, "g": np.array(list("abc"))[g]})
    if family in SURVIVAL:
        death, end = rng.exponential(np.exp(-eta)), rng.uniform(0.5, 3, n)
        return frame.assign(t=np.minimum(death, end), y=(death < end) * 1)
    if family == "gaussian":
        return frame.assign(y=rng.normal(eta))
    return frame.assign(
        y=rng.poisson(np.exp(eta)) if family == "poisson" else rng.binomial(1, expit(eta))
    )


def hospitals(family="binomial", count=3, n=200, seed=0, shift=0.0):
    return {f"s{k}": patients(family, n, [seed, k], -0.4 + shift * k) for k in range(count)}


def study(family="binomial", formula=None, **settings):
    formula = formula or f"{'Surv(t, y)' if family in SURVIVAL else 'y'} ~ x + z + g"
    defaults = {"name": "test", "columns": COLUMNS, "survival": SURVIVAL.get(family, {})}
    return Study(family=family, formula=formula, **defaults | settings)


def combined(study, sites, **options):
    return combine(study, [fit_site(study, rows, name) for name, rows in sites.items()], **options)


def warned(result, *words):
    return any(all(word in warning for word in words) for warning in result.warnings)


def is_refused(hostile, sites):
    """Whether s0's numbers stay out of any result, by a rule and not by a failure."""
    try:
        result = simulate(hostile, sites)
    except (PrivacyError, TooFewSitesError) as error:
        return "refuse" in str(error)
    return "refused" in result.left_out.get("s0", "")


def write_study(path, study):
    Path(path).write_text(tomlkit.dumps(study.settings()), encoding="utf-8")
    return path


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)


def cli(*args):
    out, err = io.StringIO(), io.StringIO()
    with redirect_stdout(out), redirect_stderr(err):
        try:
            main([str(arg) for arg in args])
        except SystemExit as stop:
            return Outcome(stop.code, out.getvalue(), err.getvalue())


def figures(document, path=""):
    """Each number in a JSON document, by its place."""
    if isinstance(document, dict | list):
        parts = document.items() if isinstance(document, dict) else enumerate(document)
        return {k: x for key, part in parts for k, x in figures(part, f"{path}/{key}").items()}
    return {path: document} if isinstance(document, int | float) else {}


def assert_holds_the_stored_result(document, name, tolerance, correct=dict):
    stored = correct(json.loads(Path(f"{name}/result.json").read_text()))
    assert list(numbers(document)) == list(numbers(stored))
    found, expected = figures(document), figures(stored)
    assert_allclose([found[k] for k in expected], [*expected.values()], tolerance, tolerance)


def assert_site_repeats_itself(name):
    """In a stored sample: the same bytes on the same rows, and a refusal on one row fewer."""
    fit = "site", "fit", f"{name}.toml", "--config", "a.toml", "--out", "again.bfi"
    assert cli(*fit).status == 0
    assert Path("again.bfi").read_bytes() == Path(f"{name}/a.bfi").read_bytes()
    pd.read_csv("a.csv")[1:].to_csv("a.csv", index=False)
    assert cli(*fit).status == 3


def numbers(document):
    return {term["name"]: [term["estimate"], term["sd"]] for term in document["terms"]}


class Consortium:
    """Keys, site files and a study in `root`, as `keygen` and the stewards would leave them."""

    def __init__(self, root):
        self.root, self.key, self.file, self.keys = root, root / "boss.key", root / "study.toml", {}
        cli("keygen", "coordinator", "--out", root / "boss")

    def enrol(self, tables, settings=""):
        for name, rows in tables.items():
            cli("keygen", "site", "--out", self.root / name / "site")
            self.keys[name] = (self.root / name / "site.pub").read_text().strip()
            self.export(name, rows)
            self.config(name).write_text(
                f'name = "{name}"\nkey = "site.key"\ndata = "a.csv"\n{settings}'
            )
        return self

    def export(self, name, rows):
        rows.to_csv(self.root / name / "a.csv", index=False)

    def config(self, name):
        return self.root / name / "site.toml"

    def publish(self, study, sites=None, approve=True):
        roster = {
            name: study.sites.get(name, {}) | {"key": self.keys[name]}
            for name in sites or self.keys
        }
        public = (self.root / "boss.pub").read_text().strip()
        self.study = study.replace(coordinator={"key": public}, sites=roster)
        write_study(self.file, self.study)
        for name in roster if approve else ():
            assert self.site("approve", name, "--yes").status == 0
        return self

    def site(self, command, name, *args):
        return cli("site", command, self.file, "--config", self.config(name), *args)

    def fit(self, name):
        return self.site("fit", name, "--out", self.root / f"{name}.bfi")

    def payload(self, name):
        done = self.fit(name)
        assert done.status == 0, done.err
        return self.root / f"{name}.bfi"

    def payloads(self):
        return [self.payload(name) for name in self.study.sites]

    def combine(self, *files):
        return cli("combine", self.file, *files, "--key", self.key, "--json", "-")


def mutations(original, count):
    rng = random.Random(0)
    for _ in range(count):
        data = bytearray(original)
        for _ in range(rng.choice([1, 1, 2, 8])):
            at = rng.randrange(len(data) + 1)
            piece = rng.choice(
                [
                    b"",
                    rng.randbytes(1),
                    rng.randbytes(8),
                    original[rng.randrange(len(original)) :][:9],
                ]
            )
            data[at : at + rng.choice([0, 1, len(piece), 50])] = piece
        yield bytes(data)


def refusals(reader, inputs):
    count = 0
    for each in inputs:
        try:
            reader(each)
        except BFIError:
            count += 1
    return count
