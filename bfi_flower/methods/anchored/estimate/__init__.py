"""From the sums of a follow-up study to its result (docs/methods/estimation.md)."""

from bfi_flower.methods.anchored.estimate.conclusion import conclude_follow_up

__all__ = ["conclude_follow_up"]
