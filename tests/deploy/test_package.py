"""pyproject.toml against the source."""

import ast
import re
import sys
import tomllib
from importlib.metadata import packages_distributions

from helpers import ROOT


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (each.name.partition(".")[0] for each in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield node.module.partition(".")[0]


def test_each_import_is_a_dependency():
    required = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    declared = {re.match(r"[\w-]+", line)[0] for line in required}
    modules = {name for path in (ROOT / "bfi_flower").rglob("*.py") for name in imported(path)}
    homes = packages_distributions()
    outside = modules - sys.stdlib_module_names - {"bfi_flower"}
    assert {homes[name][0].lower() for name in outside} - declared == set()
