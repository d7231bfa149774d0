"""Says which studies have a likelihood that a few sums over all rows give exactly."""

import numpy as np

from bfi_flower.families.gaussian import Gaussian
from bfi_flower.models.linalg import Mask
from bfi_flower.study.definition import Definition


def is_least_squares(study: Definition) -> bool:
    """Whether it is a linear model in which no site has an error variance of its own."""
    return isinstance(study.model.family, Gaussian) and not study.own[-1]


def is_mixed_linear(study: Definition) -> bool:
    """Whether it is a linear model with random site effects, which is fitted by REML."""
    return isinstance(study.model.family, Gaussian) and bool(study.random.any())


def pooled_variance(study: Definition) -> Mask:
    """Which term, if any, is an error variance that the fit takes from several sites together."""
    return np.append(np.zeros(len(study.terms) - 1, dtype=bool), is_least_squares(study))
