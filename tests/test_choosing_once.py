"""The mode, the method and the family are chosen in one place, and the other code calls them.

A line asks for them if it reads a setting below, compares a method, mode or family with a fixed
one, or tests the class of a family, likelihood, channel, statistic or kind of evidence. It does not
ask if it calls what was chosen, looks that up in a table, or reads what any family may declare,
such as whether its outcome is ordered.
"""

import ast
import re
from functools import cache
from pathlib import Path

import pytest

import bfi_flower

PACKAGE = Path(bfi_flower.__file__).parent
MAY_CHOOSE = ("study/", "formats/", "recipe.py")
MATHEMATICS = ("models/", "families/", "inference/", "methods/")
MOST_LINES = 60

# Each is true of certain modes, methods or families, whatever else the study says.
SETTINGS = {
    *("hides_sites", "masked", "has_trustee", "is_exact", "is_follow_up"),
    *("sends_cross_products", "takes_baseline_times"),
    *("is_least_squares", "is_mixed_linear", "is_exact_from_any_anchor"),
}
COMPARED = ("method", "mode", "family", "family.name")
BASES = {"Family", "Likelihood", "Channel", "Receiver", "Release", "Statistic", "Evidence", "Step"}


@cache
def sources():
    paths = sorted(PACKAGE.rglob("*.py"))
    return {x.relative_to(PACKAGE).as_posix(): x.read_text(encoding="utf-8") for x in paths}


@cache
def chosen_classes():
    classes = re.findall(r"^class (\w+)\((.*)\):", "\n".join(sources().values()), re.MULTILINE)
    found = set(BASES)
    while new := {name for name, of in classes if found & set(re.findall(r"\w+", of))} - found:
        found |= new
    return found


def names_in(node):
    return {getattr(x, "id", None) or getattr(x, "attr", None) for x in ast.walk(node)} - {None}


def is_fixed(node):
    if isinstance(node, ast.Tuple | ast.List | ast.Set):
        return all(map(is_fixed, node.elts))
    return isinstance(getattr(node, "value", None), str) or bool(names_in(node) & {"Method"})


def asks(node):
    match node:
        case ast.Attribute(attr=name, ctx=ast.Load()) if name in SETTINGS | {"pairwise"}:
            return True
        case ast.Call(func=ast.Name(id="isinstance" | "issubclass"), args=[_, kinds]):
            return bool(names_in(kinds) & chosen_classes())
        case ast.Call(func=ast.Name(id=name)):
            return name in SETTINGS
        case ast.Compare(left=left, comparators=[right, *_]):
            is_setting = any(f".{ast.unparse(left)}".endswith(f".{x}") for x in COMPARED)
            return (is_setting and is_fixed(right)) or ast.unparse(right) in chosen_classes()
    return False


@cache
def asking_lines():
    outside = ((name, text) for name, text in sources().items() if not name.startswith(MAY_CHOOSE))
    nodes = ((name, node) for name, text in outside for node in ast.walk(ast.parse(text)))
    return sorted({(name, node.lineno) for name, node in nodes if asks(node)})


@pytest.mark.parametrize(
    ("line", "is_asking"),
    [
        ("x = 1 if study.pairwise else 2", True),
        ("record.method == 'refined'", True),
        ("study.privacy.mode in ('sealed', 'masked')", True),
        ("recipe.method is Method.POLYNOMIAL", True),
        ("isinstance(model.family, Weibull | Cox)", True),
        ("type(channel) is SealedChannel", True),
        ("is_mixed_linear(study)", True),
        ("pairwise(ends)", False),
        ("first.family.name != here.family.name", False),
        ("study.model.family.mean(eta)", False),
    ],
)
def test_the_search_knows_a_question_from_a_call(line, is_asking):
    assert any(map(asks, ast.walk(ast.parse(line)))) == is_asking


def test_few_lines_ask():
    assert len(asking_lines()) <= MOST_LINES, asking_lines()


def test_the_mathematics_never_asks():
    assert not [each for each in asking_lines() if each[0].startswith(MATHEMATICS)]
