"""The body of a payload in masked mode: a site's share of the sums, one block for each group."""

from collections.abc import Collection

import numpy as np

from bfi_flower.crypto.envelope import OVERHEAD
from bfi_flower.crypto.keys import SiteKey
from bfi_flower.crypto.lanes import LANE_BYTES
from bfi_flower.crypto.masks import add_up, mask
from bfi_flower.crypto.roster import Roster
from bfi_flower.errors import PrivacyError, StudyError
from bfi_flower.inference.fit import SiteFit
from bfi_flower.limits import MAX_PAYLOAD_BYTES
from bfi_flower.models.linalg import Array
from bfi_flower.payload.catalogue import masked_fields
from bfi_flower.payload.fields import flatten, numbers_of, unflatten


def masked_length(roster: Roster) -> int:
    """The bytes of a body."""
    length = LANE_BYTES * len(roster.cells) * sum(f.size for f in masked_fields(roster.study))
    if length + OVERHEAD > MAX_PAYLOAD_BYTES:
        raise StudyError(
            f"A masked payload would be over the limit of {MAX_PAYLOAD_BYTES // 2**20} MiB. Use "
            "fewer groups or terms."
        )
    return length


def encode_share(roster: Roster, fit: SiteFit, key: SiteKey) -> bytes:
    study = roster.study
    blocks = np.zeros(masked_length(roster) // LANE_BYTES).reshape(len(roster.cells), -1)
    fields = masked_fields(study)
    blocks[[fit.site in cell for cell in roster.cells]] = flatten(fields, numbers_of(fields, fit))
    return mask(blocks.ravel(), fit.site, key, roster.sites, study.digest)


def add_shares(roster: Roster, bodies: Collection[bytes]) -> list[dict[str, Array]]:
    """For each group of sites, the sum of each field."""
    study, cells = roster.study, roster.cells
    totals = add_up(bodies, masked_length(roster) // LANE_BYTES).reshape(len(cells), -1)
    sums = [unflatten(masked_fields(study), block) for block in totals]
    if any(
        each["sites"][0] != len(cell) or each["n"][0] < len(cell)
        for each, cell in zip(sums, cells, strict=True)
    ):
        raise PrivacyError(
            "The masks do not cancel, so a site sent something else than its share. Run the study "
            "again under a new name."
        )
    return sums
