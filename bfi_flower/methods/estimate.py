"""What every method's `estimate` hands to the coordinator."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from bfi_flower.inference.posterior import Posterior
from bfi_flower.inference.random_effects import RandomEffects
from bfi_flower.models.linalg import Array
from bfi_flower.models.solver import Likelihood
from bfi_flower.results.caution import Caution


@dataclass
class Estimate:
    """A method's fit with the model's own errors, in the layout of its evidence."""

    posterior: Posterior
    closed: Posterior  # the closed forms, which the warnings judge; or else the fit itself
    cautions: list[Caution] = field(default_factory=list)
    recorded: dict[str, Any] = field(default_factory=dict)  # further fields of the `Record`
    sites: Sequence[Likelihood] = ()  # each site's likelihood, where it is known beyond a parabola
    df: Array | None = None  # for t in the place of z
    random: RandomEffects | None = None  # where the method has fitted them itself
