"""From the centred and scaled columns that sites fit, back to the units that they record."""

from math import prod

import numpy as np

from bfi_flower.study.design import Part, Product
from bfi_flower.study.formula import Factor
from bfi_flower.study.model import Model


def takes_scale(factor: Factor) -> bool:
    """log and sqrt take the recorded value."""
    return factor.kind not in ("log", "sqrt")


def is_centred(model: Model, part: Part) -> bool:
    """Whether the column's centre shifts this part. A spline's knots move with it."""
    curved = part.factor.kind == "rcs" and part.index > 0
    return takes_scale(part.factor) and not curved and model.columns[part.factor.column].center != 0


def step(model: Model, parts: Product) -> float:
    """How many recorded units one unit of this design column is."""
    return prod(
        model.columns[factor.column].scale ** (factor.numbers[0] if factor.kind == "power" else 1)
        for factor in (part.factor for part in parts)
        if takes_scale(factor)
    )


def to_recorded(model: Model, term: str) -> tuple[float, float]:
    """The a and b for which a + bθ is this term in the outcome's recorded units."""
    center, scale = model.outcome_units
    j = model.terms.index(term)
    if j < len(model.design.names):
        return center if j in model.design.constant else 0.0, scale
    if model.measured and not model.r_bfi:  # R's sigma2 stays as R prints it
        return 2 * float(np.log(scale)), 1.0
    return 0.0, 1.0
