"""A study as a steward gets one, and what the commands print with its line breaks taken out."""

import re

ABOUT = {
    "purpose": "To estimate whether the treatment lowers the risk of death within 14 days, "
    "and whether that differs between groups of patients.",
    "investigator": "The stroke unit, Zürich",
    "ethics": "METC 2026-0412",
    "keep_until": "2999-12-31",
}
PLAN = {
    "method": "refined",
    "about": ABOUT,
    "confirm": 2,
    "formula": "y ~ x + z + merged",
    "derive": {"merged": {"from": "g", "levels": {"a": ["a"], "other": ["b", "c"]}}},
    "include": {"x": {"min": -1.5}},
    "describe": {"by": "merged", "columns": ["x", "z"]},
    "models": {
        "crude": {"formula": "y ~ z"},
        "treated": {"formula": "y ~ x", "include": {"z": [1]}},
    },
}


def unwrapped(text):
    return re.sub(r"\n {4,}(\| )?", " ", text)


def details(consortium, site):
    return unwrapped(consortium.site("check", site, "--details").out)
