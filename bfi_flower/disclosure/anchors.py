"""The rules for a second anchor on the same patients (docs/methods/disclosure.md).

Two anchors that differ in one level give, by difference, Σ xx' over that level alone. Its row for
another level then holds the covariates of a patient who alone has both. Its entry for two more
levels holds the weight of a patient who alone has all three. So a second anchor needs `min_cell`
patients in each pair and triple of levels.

Nobody reviews the anchors of a study's own follow-ups. Suppose that an anchor differs from an
earlier point in one level alone. Within another level, only the patients who have both then change
their weight, and the difference of the two curvatures holds just their covariates. So the patients
of a rare pair or triple of levels must not move by themselves, while the others beside them stay.
"""

import hashlib
import json
from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations
from typing import TypedDict

import numpy as np

from bfi_flower.errors import PrivacyError
from bfi_flower.models.by_patient import by_patient
from bfi_flower.models.linalg import Array, Index, Mask
from bfi_flower.study.design import Values
from bfi_flower.study.rounds import RoundStudy
from bfi_flower.study.study import Study
from bfi_flower.text import fold

# By the number of levels: how much the others must scatter, as a share of the few patients' move.
# The difference shows a pair's covariates, but of a triple only the linear predictor.
_LEAST_SCATTER = {2: 0.2, 3: 0.02}
# So few others often move alike by chance. The coordinator cannot know when, and must reckon with
# the scatter of the whole site.
_BY_CHANCE = 10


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
    if isinstance(study, RoundStudy):  # `check_moves` compares these with one another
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


def check_moves(study: Study, values: Values, moves: Iterable[Array], min_cell: int) -> None:
    """`moves` holds each row's change of the linear predictor, from each earlier point."""
    moves = list(moves)
    for cell, few, others, least in _rare_cells(study, values, min_cell) if moves else ():
        for move in moves:
            centre = move[others].mean()
            scatter = float(np.linalg.norm(move[others] - centre))
            if (count := others.sum()) < _BY_CHANCE:
                scatter = max(scatter, _sd_within(cell, move) * np.sqrt(count))
            if scatter + 1e-12 < least * np.abs(move[few] - centre).max():
                raise PrivacyError(
                    "This follow-up is refused: beside what the site has sent before, its anchor "
                    "would reveal the few patients who have a rare pair or triple of levels. "
                    "Merging rare levels, or trustee mode, avoids that.",
                    code="anchor",
                )


def _sd_within(cell: Index, move: Array) -> float:
    means = np.bincount(cell, move) / np.maximum(np.bincount(cell), 1)
    return float(np.std(move - means[cell]))


def _rare_cells(
    study: Study, values: Values, min_cell: int
) -> Iterator[tuple[Index, Mask, Mask, float]]:
    """Each row's cell, the rows of a rare one, and those that share all its levels but one."""
    patients = by_patient(values)
    for size, least in _LEAST_SCATTER.items():
        if len(study.model.formula.covariates) <= size:
            continue  # with no further covariate, the difference shows nothing but the cell's count
        for chosen, cell, cells in rare_cells(study, values, size, min_cell):
            for few in (cell == rare for rare in cells):
                for shared in combinations([x == x[few][0] for x in chosen], size - 1):
                    others = np.all(shared, axis=0) & ~few
                    if patients.count(others) >= min_cell:
                        yield cell, few, others, least
