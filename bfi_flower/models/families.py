"""The former name, until its last user is gone."""

from bfi_flower.families import FAMILIES

__all__ = ["FAMILIES"]
