"""The numbers that the coordinator can see: of one site in sealed mode, or else of a sum."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from bfi_flower.channels.manifest import Key, Share


@dataclass(frozen=True)
class Sum:
    sites: list[str]
    share: Share  # the blocks that are open
    shut: Mapping[Key, str] = field(default_factory=dict)  # the trustee's code for each other one
