"""The former name, until its last user is gone."""

from bfi_flower.models.solver import Likelihood, Surface

__all__ = ["Surface", "looped"]
looped = Likelihood.surface
