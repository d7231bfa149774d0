"""Keeping shut the parts of a sum whose patients are nearly those of an earlier study."""

from collections.abc import Callable, Sequence

from bfi_flower.channels.manifest import TALLY
from bfi_flower.channels.sketches import Sketched, blocks_over, sketch_streams
from bfi_flower.channels.trustee.messages import Note
from bfi_flower.disclosure.differences import PooledSum, key_of
from bfi_flower.disclosure.earlier_sums import EarlierSums, pooled_sum
from bfi_flower.disclosure.findings import Finding
from bfi_flower.payload.blocks import PLAN, Block, Key
from bfi_flower.payload.fields import FIT
from bfi_flower.study.views import TOP
from bfi_flower.trustee.verified import VerifiedSums

NEAR = "earlier_study"  # the code for a part that stays shut


def check_sites(earlier: EarlierSums | None, batches: Sequence[Sequence[Note]]) -> None:
    """Before anything is unmasked. Without a ledger, as in a simulation, nothing is earlier."""
    if earlier:
        earlier.asked = [_by_notes(earlier, notes) for notes in batches]
        earlier.check_sites(earlier.asked)


def near_models(earlier: EarlierSums | None, sums: VerifiedSums) -> set[str]:
    """Before the models' own sums are unmasked, so that the trustee cannot subtract them either."""
    if not earlier:
        return set()
    pooled = _sketched(earlier, sums, lambda each: bool(each.models) and not each.cell)
    findings = earlier.near_sets([pooled], with_total=False)
    return {part for part, _ in _blocks_at_fault(earlier, findings) if part != PLAN}


def near_blocks(
    earlier: EarlierSums | None, passed: Sequence[tuple[VerifiedSums, list[Block]]]
) -> set[Key]:
    """Of the blocks that pass the rules, those that must stay shut in each of these sums."""
    if not earlier:
        return set()

    def without(shut: set[Key]) -> list[PooledSum]:
        found = []
        for sums, blocks in passed:
            keys = {block.key for block in blocks} - shut
            found.append(_sketched(earlier, sums, lambda each: bool(blocks_over(each) & keys)))  # noqa: B023
        return found

    pooled = without(set())
    earlier.check_sites(pooled)  # again, as the rules may have refused a group
    at_fault = _blocks_at_fault(earlier, earlier.near_sets(pooled, with_total=True))
    every = (block.key for _, blocks in passed for block in blocks)
    shut = {key for key in every if key in at_fault or (key[0], FIT) in at_fault}
    earlier.released = without(shut)
    return shut


def _blocks_at_fault(earlier: EarlierSums, findings: Sequence[Finding]) -> set[Key]:
    """Raises if the main model is among them, so that an override can still open the sum."""
    streams = sketch_streams(earlier.roster.study).values()
    blocks = {key_of(each): blocks_over(each) for stream in streams for each in stream}
    of_finding = {x: {key for name in x.sets for key in blocks[name]} for x in findings}
    earlier.refuse([finding for finding, keys in of_finding.items() if (TOP, FIT) in keys])
    earlier.shut += findings
    return {key for keys in of_finding.values() for key in keys}


def _by_notes(earlier: EarlierSums, notes: Sequence[Note]) -> PooledSum:
    return pooled_sum(earlier.roster, {note.site: note.rows for note in notes})


def _sketched(
    earlier: EarlierSums, sums: VerifiedSums, is_wanted: Callable[[Sketched], bool]
) -> PooledSum:
    """A set's cells hold its counts, so they are unmasked only where one of them is wanted."""
    study, numbers = earlier.roster.study, {}
    for name, stream in sketch_streams(study).items():
        if any(map(is_wanted, stream)):
            block = next(x for x in sums.manifest.verified if x.key == (TALLY, name))
            numbers[name] = sums.of(block)[name]
    return _by_notes(earlier, sums.notes).with_sketches(study, numbers, is_wanted)
