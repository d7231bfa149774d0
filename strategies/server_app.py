"""The coordinator's half of the Flower App. docs/reference/flower.md lists its run config."""

from bfi_flower.flower.apps import server as app

__all__ = ["app"]
