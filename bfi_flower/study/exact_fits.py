"""Says which studies have a likelihood that a few sums over all rows give exactly."""

from bfi_flower.families.gaussian import Gaussian
from bfi_flower.families.glm import GLM
from bfi_flower.families.poisson import Poisson
from bfi_flower.study.definition import Definition


def is_least_squares(study: Definition) -> bool:
    """Whether it is a linear model in which no site has an error variance of its own."""
    return isinstance(study.model.family, Gaussian) and not study.own[-1]


def is_mixed_linear(study: Definition) -> bool:
    """Whether it is a linear model with random site effects, which is fitted by REML."""
    return isinstance(study.model.family, Gaussian) and bool(study.random.any())


def adds_up_in_cells(study: Definition) -> bool:
    """Whether patients with the same covariates can be taken as one row with a weight.

    An offset adds up within such a cell only as a Poisson model's exposure.
    """
    kind = Poisson if study.model.formula.offsets else GLM
    return isinstance(study.model.family, kind) and not (study.own.any() or study.random.any())
