"""The former names, until their last user is gone."""

from bfi_flower.families.meat import Meat, standardised

__all__ = ["Meat", "standardised"]
