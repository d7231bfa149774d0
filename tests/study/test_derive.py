"""[derive] in a study file: its grammar, its limits, its words and its digest."""

import random
import tomllib

import numpy as np
import pytest
from helpers import study, write_study

from bfi_flower import Study, StudyError
from bfi_flower.limits import MAX_DERIVED, MAX_VALUE_DEPTH, MAX_VALUE_LENGTH
from bfi_flower.study.arithmetic import parse_value
from bfi_flower.study.derive import described
from bfi_flower.study.merging import merging_advice

BAND = {"from": "x", "cuts": [-1, 0.5]}
MERGED = {"from": "g", "levels": {"low": ["a"], "high": ["b", "c"]}}


def deriving(formula="y ~ d", columns=None, **derive):
    columns = {"g": {"levels": ["a", "b", "c"]}, **(columns or {})}
    return study(formula=formula, derive=derive, columns=columns)


def worked_out(text, values):
    return parse_value(text).result(lambda node: values.get(node.column))


def test_each_kind_has_its_terms_and_its_words():
    made = deriving(
        "y ~ band + level + event + bmi",
        band=BAND,
        level=MERGED,
        event={"any": {"z": [1], "x": {"min": 2}}},
        bmi={"value": "weight / (height / 100)^2"},
    )
    assert made.terms[1:] == ("band[-1-0.5]", "band[>=0.5]", "level[high]", "event", "bmi")
    assert described(made.derive) == [
        "band is x in 3 bands (under -1; from -1 to under 0.5; 0.5 or more).",
        "level is low where g is a, and high where g is b or c.",
        "event is 1 if z is 1, or x is at least 2; otherwise 0.",
        "bmi is weight divided by ((height divided by 100) to the power 2).",
    ]
    assert Study.load(write_study("study.toml", made)).digest == made.digest


def test_the_digest_holds_each_definition_and_only_if_there_is_one():
    assert study(derive={}).digest == study().digest
    turned = {"from": "g", "levels": {"high": ["b", "c"], "low": ["a"]}}
    entries = [BAND, BAND | {"from": "z"}, BAND | {"cuts": [-1, 0.6]}, MERGED, turned]
    entries += [{"value": "x"}, {"value": "2*x"}, {"any": {"z": 1}}, {"all": {"z": 1}}]
    assert len({deriving(d=each).digest for each in entries}) == len(entries)
    further = [study(derive={"d": x}, models={"m": {"formula": "y ~ d"}}) for x in entries[:2]]
    assert further[0].further["m"].model_digest != further[1].further["m"].model_digest


def test_new_cuts_replace_the_levels_and_columns_can_reorder_them():
    first = deriving(d=BAND)
    assert first.replace(derive={"d": BAND | {"cuts": [0]}}).terms == ("Intercept", "d[>=0]")
    ordered = deriving(columns={"d": {"levels": [">=0.5", "<-1", "-1-0.5"]}}, d=BAND)
    assert ordered.replace(name="again").terms[1:] == ("d[<-1]", "d[-1-0.5]")


@pytest.mark.parametrize(
    ("entry", "words"),
    [
        ({}, "write one of"),
        ({"cuts": [1]}, "write one of"),
        (BAND | {"value": "x"}, "write one of"),
        ({"form": "x", "cuts": [1]}, "Did you mean 'from'"),
        (BAND | {"cuts": [2, 2]}, "rising"),
        (BAND | {"cuts": list(range(50))}, "at most 49"),
        (BAND | {"from": "d"}, "from itself"),
        (BAND | {"from": "g"}, "has levels"),
        (MERGED | {"levels": {"low": ["a"], "high": ["b"]}}, "no new level takes 'c'"),
        (MERGED | {"levels": {"low": ["a", "b"], "high": ["b", "c"]}}, "stands twice"),
        ({"any": {"g": ["d"]}}, "no level of 'g'"),
        ({"value": "x > 1"}, "use `any`"),
        ({"value": "exp(x)"}, r"'exp' \(character 1\)"),
        ({"value": "__import__('os').system('ls')"}, "no such function"),
        ({"value": "x.real"}, "backticks"),
        ({"value": "x - 2021-08-31"}, "this is a date"),
        ({"value": "(x"}, "ends too early"),
        ({"value": "1 + 2"}, "names no column"),
        ({"value": "x * 9^9^9"}, "too large"),
        ({"value": "x / (1 - 1) + 1 / 0"}, "undefined"),
        ({"value": "x" + " " * MAX_VALUE_LENGTH}, "at most 500"),
        ({"value": "(" * 200 + "x" + ")" * 200}, "steps deep"),
        ({"value": "-" * 400 + "x"}, "steps deep"),
        ({"value": "x" + "+x" * (MAX_VALUE_DEPTH + 1)}, "steps deep"),
    ],
)
def test_a_faulty_definition_is_refused_with_its_cause(entry, words):
    with pytest.raises(StudyError, match=words):
        deriving(d=entry)


def test_the_limits_on_the_whole_table():
    def chain(length):
        return {f"d{k}": {"value": f"d{k + 1} * d{k + 1}"} for k in range(length)}

    deriving("y ~ d0", **chain(5))
    for too_long in (chain(6), dict(reversed(chain(6).items())), chain(MAX_DERIVED)):
        with pytest.raises(StudyError, match="chain of over 5"):
            deriving("y ~ d0", **too_long)
    with pytest.raises(StudyError, match="at most 100"):
        deriving(**{f"d{k}": BAND for k in range(MAX_DERIVED + 1)})
    with pytest.raises(StudyError, match="never leaves a site"):
        study(id="MRN", derive={"d": {"value": "mrn + 0"}})


def test_random_arithmetic_means_what_it_does_in_python():
    rng, values = random.Random(0), {"a": 1.7, "b": 0.4}

    def text(depth):
        if not depth or rng.random() < 0.2:
            return rng.choice(["a", "b", "2.0", "0.5", "1e-1"])
        form = rng.choice(["{} + {}", "{} - {}", "{} * {}", "{} / {}", "{}^{}", "-{}", "({})"])
        return rng.choice([form] * 6 + ["log({})", "sqrt({})"]).format(*map(text, [depth - 1] * 2))

    compared = 0
    for each in (f"a * {text(4)}" for _ in range(400)):
        try:
            with np.errstate(all="raise"):  # the oracle may evaluate: the test wrote the text
                names = {"log": np.log, "sqrt": np.sqrt, **values}
                expected = eval(each.replace("^", "**"), names)  # noqa: S307
            found = worked_out(each, {name: np.array(x) for name, x in values.items()})
        except (ArithmeticError, ValueError):
            continue
        if not np.isnan(found):
            assert found == pytest.approx(expected, rel=1e-9), each
            compared += 1
    assert compared > 250


def test_a_gap_stays_a_gap_in_any_arithmetic():
    values = {"a": np.array([np.nan, 0.0, 1.0])}
    for text, gaps in {"a^0": [0], "1^a": [0], "1 / (1 / a)": [0, 1], "log(a)": [0, 1]}.items():
        assert np.flatnonzero(np.isnan(worked_out(text, values))).tolist() == gaps


def test_fuzzed_definitions_are_taken_or_refused_and_nothing_else():
    rng = random.Random(1)
    pieces = [*"xzg+-*/^()` .,'[]\n\0²é", "log(", "sqrt(", "**", "1", "0", "1e999", "9e39", "٣"]
    things = [None, True, -1, 1e400, "", "x", "d", [], [1], [[]], ["a", 1], {}, {"z": 1}, {"": []}]
    things += [{"x": {"min": "a"}}, MERGED["levels"], [["a", ["b"]], ["c", ["a", "c"]]]]
    taken = 0
    for _ in range(4000):
        try:
            tree = parse_value("".join(rng.choices(pieces, k=rng.randrange(9))))
        except ValueError:
            continue
        assert tree.words()
        assert tree.result(lambda node: np.ones(2) if node.column else None).shape == (2,)
        taken += 1
    for _ in range(500):
        keys = rng.sample(["from", "cuts", "levels", "any", "all", "value"], rng.choice([1, 2, 2]))
        try:
            made = deriving(d={key: rng.choice(things) for key in keys})
        except StudyError:
            continue
        assert described(made.derive) and made.replace().digest == made.digest
        taken += 1
    assert taken > 100


@pytest.mark.parametrize(
    ("name", "entry", "levels"),
    [
        ("g", BAND, ("a", "b or c")),
        ("d", BAND, ("<-1", ">=-1")),
        ("d", {"from": "s", "levels": {"p": [1], "q": [2, 3], "r": [4]}}, ("p", "q or r")),
    ],
)
def test_the_line_that_merges_a_rare_level_can_be_pasted(name, entry, levels):
    advice = merging_advice(deriving("y ~ d + g", d=entry), name, np.array([50, 40, 1]))
    line = tomllib.loads(advice.partition(": ")[2])
    (new,) = line
    assert deriving(f"y ~ {new}", **line).columns[new].levels == levels
