"""The part of `site check --details` that shows the values of the numbers that would leave."""

from collections.abc import Iterator
from contextlib import suppress

from bfi_flower.channels.manifest import TALLY
from bfi_flower.errors import BFIError
from bfi_flower.payload.blocks import Block, Share, block_name
from bfi_flower.recipe import channel_for
from bfi_flower.site.decision import Decision
from bfi_flower.site.rounds import rows_again
from bfi_flower.site.share import Answerer
from bfi_flower.site.site import Site
from bfi_flower.site.tallies import tallies
from bfi_flower.study.study import Study

_BEFORE = (
    "They are shown before any mask and the encryption, to 10 digits. Of a symmetric matrix the "
    "upper triangle is sent, row by row."
)
_AGAIN = (
    "The stored answer would leave again, and only the coordinator can open it. These values are "
    "worked out anew from the same rows, under today's rules."
)


def values(site: Site, study: Study, decision: Decision) -> dict[str, list[str]]:
    """A section under its heading. It is empty if nothing would leave."""
    if not (decision.payload and decision.rows):
        return {}
    channel = channel_for(site.roster(study))
    manifest, answer, share = channel.manifest, decision.answer, {}
    with suppress(BFIError):  # then the site adds nothing
        rows = rows_again(study, decision.rows, decision.hidden)
        if decision.is_repeat:
            answer = Answerer(manifest, site.name, rows, site.config.policy).answer()
        share = answer.share | (tallies(manifest, rows, answer) if study.has_trustee else {})
    lines = [_BEFORE, *[_AGAIN] * decision.is_repeat]
    return {"The values": [*lines, *_listed(channel.shown_blocks, share)]}


def _listed(blocks: list[Block], share: Share) -> Iterator[str]:
    last = None
    for block in blocks:
        is_tally = block.part == TALLY
        if block.key != last:
            yield (
                f"For the trustee, {block.name}:" if is_tally else f"For {block_name(*block.key)}:"
            )
        last = block.key
        if block.key in share:
            for field in (each for each in block.fields if each.size):
                numbers = block.only([field]).flat(share)
                yield f"- {field.name} = {' '.join(f'{x:.10g}' for x in numbers)}"
        elif is_tally and block.name.startswith("sketches"):
            yield "- keyed hashes, which mean nothing to a reader"
        else:
            yield "- none of your numbers"
