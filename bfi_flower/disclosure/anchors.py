"""The rule for a second anchor on the same patients (docs/methods/disclosure.md).

Two anchors that differ in one level give, by difference, Σ xx' over that level alone. Its row for
another level then holds the covariates of a patient who alone has both. Its entry for two more
levels holds the weight of a patient who alone has all three. So a second anchor needs `min_cell`
patients in each pair and triple of levels.
"""

import hashlib
import json
from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import TypedDict

import numpy as np

from bfi_flower.models.by_patient import by_patient
from bfi_flower.models.linalg import Index
from bfi_flower.study.design import Values
from bfi_flower.study.rounds import RoundStudy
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
    if isinstance(study, RoundStudy):  # aimed_anchors.py compares these with one another
        text = "a study's own follow-up"
    return {
        "covariates": sorted(map(fold, study.model.formula.covariates)),
        "digest": hashlib.sha256(text.encode()).hexdigest(),
    }


def is_second_anchor(now: AnchorMark | None, then: AnchorMark | None) -> bool:
    if not now or not then or now["digest"] == then["digest"]:
        return False
    return len(set(now["covariates"]) & set(then["covariates"])) > 1


def has_unchecked_triples(study: Study) -> bool:
    """Whether three covariates have levels. A trustee counts pairs of levels, and no triples."""
    return sum(bool(study.model.columns[x].levels) for x in study.model.formula.covariates) > 2


def has_rare_levels(study: Study, values: Values, min_cell: int) -> bool:
    """Whether a pair or a triple of the covariates' levels is rare in a site's own rows."""
    return any(
        len(rare) for size in (2, 3) for *_, rare in rare_cells(study, values, size, min_cell)
    )


def rare_cells(
    study: Study, values: Values, size: int, min_cell: int
) -> Iterator[tuple[Sequence[Index], Index, Index]]:
    """For each `size` covariates with levels: their codes, each row's cell, and the rare cells."""
    model, patients = study.model, by_patient(values)
    coded = {x: np.unique(values[x], return_inverse=True)[1] for x in model.formula.covariates}
    codes = [x for name, x in coded.items() if model.columns[name].levels or x.max(initial=0) < 2]
    for chosen in combinations(codes, size):
        cell = np.asarray(np.ravel_multi_index(chosen, [x.max(initial=0) + 1 for x in chosen]))
        counts = patients.counts(cell)
        yield chosen, cell, np.flatnonzero((counts > 0) & (counts < min_cell))
