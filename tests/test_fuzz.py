"""Seeded fuzzing: whatever comes from outside raises only the package's own errors."""

import random
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from helpers import hospitals, mutations, refusals, study

from bfi_flower import BFIError, Result, Study, fit_site, simulate
from bfi_flower.coordinator.inbox import Inbox
from bfi_flower.crypto.envelope import read_header, seal, unseal
from bfi_flower.crypto.keys import CoordinatorKey, SiteKey


def test_formulas():
    words = [
        *"xzgy+-:*()01^,.`~[]=<\0é ",
        "log(",
        "I(",
        "rcs(",
        "offset(",
        "Surv(",
        "c(",
        "1e999",
        "2",
        "knots",
    ]
    rng = random.Random(0)
    texts = [
        rng.choice(["y ~ ", "y ~ x + ", ""]) + " ".join(rng.choices(words, k=rng.randrange(7)))
        for _ in range(6000)
    ]
    assert 0 < refusals(lambda text: study(formula=text or " "), texts) < len(texts)


@pytest.mark.parametrize(
    "key", [SiteKey(bytes(64)), CoordinatorKey(bytes(96))], ids=["site", "coordinator"]
)
def test_keys(key):
    for each in (key, key.public):

        def read(data, each=each):
            Path("k").write_bytes(data)
            assert type(each).load("k") == each

        assert refusals(read, mutations(each.line().encode(), 600)) > 400


@pytest.mark.parametrize(
    "model",
    [
        study(),
        study("gaussian", method="refined"),
        study(method="refined"),
        study("cox", privacy={"mode": "masked"}),
        study(
            "cox",
            describe={"columns": ["x", "g"], "times": [1]},
            models={"b": {"errors": "robust"}},
        ),
    ],
    ids=["plain", "linear", "stand-in", "masked", "plan"],
)
def test_payloads_even_when_properly_signed(consortium, model):
    files = consortium.enrol(hospitals(model.family)).publish(model).payloads()
    key, signer = CoordinatorKey.load(consortium.key), SiteKey.load(consortium.root / "s0/site.key")
    first, *others = (file.read_bytes() for file in files)
    body, rng = unseal(first, key, signer.public), np.random.default_rng(0)
    bodies = list(mutations(body, 60))
    for _ in range(120):
        numbers = np.frombuffer(body).copy()
        numbers[rng.integers(len(numbers))] = rng.choice(
            [0, -1, 1e-300, 1e9, -1e30, 1e99, 1e308, np.inf]
        )
        bodies.append(numbers.tobytes())
    accepted = 0
    for payload in [
        *mutations(first, 100),
        *(seal(b, read_header(first), signer, key.public) for b in bodies),
    ]:
        inbox = Inbox(consortium.study, key)
        for each in (payload, *others):
            inbox.add(each)
        accepted += inbox.has("s0")
        with suppress(BFIError):
            inbox.conclude().to_json()
    assert 0 < accepted < 200


def test_study_result_and_data_files(consortium):
    consortium.enrol(hospitals(n=40)).publish(study(heterogeneity={"x": "site"}), approve=False)
    result = simulate(consortium.study, hospitals(), compare=True).to_json().encode()
    for original, reader in (
        (consortium.file.read_bytes(), Study.load),
        (result, Result.load),
        (
            (consortium.root / "s0/a.csv").read_bytes(),
            lambda path: fit_site(consortium.study, path),
        ),
    ):

        def read(data, reader=reader):
            Path("f").write_bytes(data)
            reader("f")

        assert refusals(read, mutations(original, 400)) > 100
