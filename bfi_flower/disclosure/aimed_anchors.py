"""A site's rule against an anchor that is aimed at a few patients (docs/methods/disclosure.md).

Nobody reviews the anchors of a study's own follow-ups. Suppose that an anchor differs from an
earlier point in one level alone. Within another level, only the patients who have both then change
their weight, and the difference of the two curvatures holds just their covariates. So the patients
of a rare pair or triple of levels must not move by themselves, while the others beside them stay.
"""

from collections.abc import Iterable, Iterator
from itertools import combinations

import numpy as np

from bfi_flower.disclosure.anchors import rare_cells
from bfi_flower.errors import PrivacyError
from bfi_flower.models.by_patient import by_patient
from bfi_flower.models.linalg import Array, Index, Mask
from bfi_flower.study.design import Values
from bfi_flower.study.study import Study

# By the number of levels: how much the others must scatter, as a share of the few patients' move.
# The difference shows a pair's covariates, but of a triple only the linear predictor.
_LEAST_SCATTER = {2: 0.2, 3: 0.02}
# So few others often move alike by chance. The coordinator cannot know when, and must reckon with
# the scatter of the whole site.
_BY_CHANCE = 10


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
