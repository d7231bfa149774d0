"""The tables of docs/reference/models.md that say which settings go together.

Each cell is found by loading such a study. Run this file to write them into the page.
"""

import re
from pathlib import Path

from bfi_flower import Study, StudyError
from bfi_flower.families import FAMILIES
from bfi_flower.families.survival import Survival
from bfi_flower.recipe import Method, recipe_for

PAGE = Path(__file__).parents[1] / "docs/reference/models.md"
ROUTES = [(m, method) for m in ("trustee", "sealed", "masked") for method in ("refined", "bfi")]
ESTIMATORS = {
    Method.CLOSED_FORM: "Closed forms",
    Method.EXACT_LINEAR: "Exact",
    Method.STAND_IN: "Stand-in",
    Method.POLYNOMIAL: "Polynomial",
}
NEEDS = {
    "ordinal": {"columns": {"y": {"levels": ["0", "1", "2"]}}},
    "piecewise": {"survival": {"cuts": [1]}},
    "polynomial": {"survival": {"order": 2}},
    "fine-gray": {"columns": {"y": {"levels": ["0", "1", "2"]}}, "survival": {"cause": "1"}},
}
OPTIONS = {
    "Robust errors": {"errors": "robust"},
    "Clustered errors": {"errors": "cluster"},
    "A per-site term": {"heterogeneity": {"x": "site"}},
    "A random slope": {"heterogeneity": {"x": "random"}},
    "A random intercept": {"heterogeneity": {"Intercept": "random"}},
    "`confirm`": {"confirm": 1},
    "`[impute]`": {"impute": {"columns": ["x"]}},
}
WITH_INTERCEPT = ["gaussian", "binomial", "poisson", "negative-binomial"]
BUILT_IN = [name for name in FAMILIES if name != "custom"]


def estimator(family, mode, method, **settings):
    """The estimator of such a study, or None if the study is refused."""
    outcome = "Surv(t, y)" if issubclass(FAMILIES[family], Survival) else "y"
    settings |= NEEDS.get(family, {}) | {"method": method, "privacy": {"mode": mode}}
    try:
        study = Study(name="any", family=family, formula=f"{outcome} ~ x + z", **settings)
    except StudyError:
        return None
    return ESTIMATORS[recipe_for(study).method]


def family_rows():
    alike = {}
    for family in BUILT_IN:
        cells = tuple(estimator(family, *route) or "No" for route in ROUTES)
        alike.setdefault(cells, []).append(f"`{family}`")
    return [[", ".join(families), *cells] for cells, families in alike.items()]


def option_cell(option, route):
    """Whether the option goes with the families that have this route at all."""
    families = WITH_INTERCEPT if "Intercept" in str(OPTIONS[option]) else BUILT_IN
    possible = [family for family in families if estimator(family, *route)]
    refused = [family for family in possible if not estimator(family, *route, **OPTIONS[option])]
    if refused == possible:
        return "No"
    return "Not " + ", ".join(f"`{family}`" for family in refused) if refused else "Yes"


def table(corner, rows):
    header = [corner, *(f"{mode.title()}, `{method}`" for mode, method in ROUTES)]
    return "".join(f"| {' | '.join(row)} |\n" for row in [header, ["---"] * len(header), *rows])


def current_page():
    options = [[name, *(option_cell(name, route) for route in ROUTES)] for name in OPTIONS]
    tables = table("Family", family_rows()) + "\n" + table("Option", options)
    between = r"(?s)(?<=<!-- generated -->\n).*(?=<!-- end -->)"
    page, found = re.subn(between, f"\n{tables}\n", PAGE.read_text(encoding="utf-8"))
    assert found == 1
    return page


if __name__ == "__main__":
    PAGE.write_text(current_page(), encoding="utf-8")
