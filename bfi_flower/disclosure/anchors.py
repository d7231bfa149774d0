"""The rule for a second anchor on the same patients (docs/follow-up.md).

Two anchors that differ in one level give, by difference, Σ xx' over that level alone. Its row for
another level then holds the covariates of a patient who alone has both. So a second anchor needs
`min_cell` patients in each pair of levels, at the site or in the trustee's sum.
"""

import hashlib
import json
from typing import TypedDict

from bfi_flower.payload.cells import pair_cells
from bfi_flower.study.design import Values
from bfi_flower.study.study import Study
from bfi_flower.text import fold


class AnchorMark(TypedDict):
    """What a ledger keeps of a follow-up."""

    covariates: list[str]
    digest: str


def anchor_mark(study: Study) -> AnchorMark | None:
    """None for a first study, and for a treatment effect, which sends no products of columns."""
    if not study.anchor or study.treatment:
        return None
    settings = study.settings()
    shaping = ("family", "formula", "columns", "survival", "heterogeneity", "anchor")
    text = json.dumps([settings.get(key) for key in shaping], sort_keys=True)
    return {
        "covariates": sorted(map(fold, study.model.formula.covariates)),
        "digest": hashlib.sha256(text.encode()).hexdigest(),
    }


def is_second_anchor(now: AnchorMark | None, then: AnchorMark | None) -> bool:
    if not now or not then or now["digest"] == then["digest"]:
        return False
    return len(set(now["covariates"]) & set(then["covariates"])) > 1


def has_rare_pair(study: Study, values: Values, min_cell: int) -> bool:
    """Among the covariates, in a site's own rows."""
    return any(
        ((counts > 0) & (counts < min_cell)).any()
        for what, counts in pair_cells(study.model, values)
        if study.model.outcome not in getattr(what, "columns", ())
    )
