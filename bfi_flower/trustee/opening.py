"""From a request to an opening, if the rules allow."""

from collections.abc import Sequence
from dataclasses import dataclass

from bfi_flower.crypto.envelope import NOTE, read_header
from bfi_flower.crypto.keys import TrusteeKey
from bfi_flower.crypto.lanes import LANE_BYTES
from bfi_flower.crypto.masks import sum_of_masks, unmask
from bfi_flower.crypto.roster import Roster
from bfi_flower.disclosure.openings import check_batches
from bfi_flower.disclosure.reasons import why_shut
from bfi_flower.disclosure.verdict import Verdict
from bfi_flower.errors import PrivacyError
from bfi_flower.payload.fields import FIT
from bfi_flower.payload.manifest import TALLY, Manifest, Share, total_size, unflattened
from bfi_flower.payload.messages import (
    Batch,
    Note,
    OpenedBlock,
    OpenedSum,
    Opening,
    Request,
    bad_request,
    note_id,
)
from bfi_flower.payload.shares import TALLY_STREAM
from bfi_flower.study.views import TOP
from bfi_flower.trustee.judge import SumJudge


def opening_for(
    roster: Roster,
    request: bytes,
    key: TrusteeKey,
    earlier: Sequence[Sequence[str]],
    *,
    second_anchor: bool = False,
) -> Opening:
    """`earlier` holds the sites of each earlier opening of this study."""
    batches, notes = _read(roster, request, key)
    check_batches(roster, [[note.site for note in each] for each in notes], earlier)

    manifest = Manifest(roster.study, read_header(batches[0].notes[0], NOTE).format)
    sums: list[OpenedSum] = []
    refused: dict[str, str] = {}
    faults: list[Verdict] = []
    for batch, its_notes in zip(batches, notes, strict=True):
        outcome = _open_sum(manifest, batch, its_notes, second_anchor)
        if isinstance(outcome, OpenedSum):
            sums.append(outcome)
        else:
            refused |= {note.site: outcome[0].code for note in its_notes}
            faults += outcome
    if not sums:
        raise _refusal(faults)
    try:  # the groups that are left must be enough by themselves
        check_batches(roster, [list(each.notes) for each in sums], earlier)
    except PrivacyError:
        raise _refusal(faults) from None
    return Opening(sums=sums, refused=refused)


def sites_without_rows(roster: Roster, request: bytes, key: TrusteeKey) -> list[str]:
    """They answer for a plan's flow of patients, and add nothing to its models."""
    _, notes = _read(roster, request, key)
    return [note.site for each in notes for note in each if not note.rows]


def _read(roster: Roster, request: bytes, key: TrusteeKey) -> tuple[list[Batch], list[list[Note]]]:
    batches = Request.verified(request, roster, key).batches
    return batches, [[Note.opened(note, roster, key) for note in each.notes] for each in batches]


def _open_sum(
    manifest: Manifest, batch: Batch, notes: list[Note], second_anchor: bool
) -> OpenedSum | list[Verdict]:
    """Nothing of a sum is opened if its main model fails, so its sites can enter a larger one."""
    policy, tally = manifest.study.trustee.rules, _unmasked_tally(manifest, batch, notes)
    faults = SumJudge(manifest, policy, tally, second_anchor).faults()
    if faults[TOP, FIT]:
        return faults[TOP, FIT]
    blocks: list[OpenedBlock | str] = []
    for stream, (block, sent) in enumerate(zip(manifest.blocks, manifest.sent, strict=True), 1):
        if faults[block.key]:
            blocks.append(faults[block.key][0].code)
            continue
        tables = {
            each.name: each.protect(tally[block.key][each.name], policy.min_cell).ravel().tolist()
            for each in block.fields
            if each.protect and not each.gate
        }
        masks = sum_of_masks((note.seed for note in notes), stream, sent.size)
        blocks.append(OpenedBlock(masks=masks, tables=tables))
    ids = {note.site: note_id(sealed) for note, sealed in zip(notes, batch.notes, strict=True)}
    return OpenedSum(notes=ids, blocks=blocks)


def _unmasked_tally(manifest: Manifest, batch: Batch, notes: list[Note]) -> Share:
    size = total_size(manifest.tally)
    if len(batch.tally) != LANE_BYTES * size:
        raise bad_request("its counts have the wrong length for this study")
    masks = sum_of_masks((note.seed for note in notes), TALLY_STREAM, size)
    tally = unflattened(manifest.tally, unmask(batch.tally, masks))
    rows = sum(note.rows for note in notes)
    counted = tally[TALLY, manifest.views[0].name]["pairs"][0, 0]
    if tally[TALLY, "proof"]["proof"].tolist() != [len(notes), rows] or not 0 <= counted <= rows:
        raise bad_request("its counts are not those of the sites whose notes it holds")
    return tally


def _refusal(faults: list[Verdict]) -> PrivacyError:
    found = "; ".join(dict.fromkeys(f"{each.rule} ({each.finding})" for each in faults))
    return PrivacyError(
        f"The trustee's rules refuse this sum: {found}. Nothing is opened, as "
        f"{why_shut(faults[0].code)}.",
        code=faults[0].code,
    )


@dataclass
class SimulatedTrustee:
    """A trustee who has approved the one study, and who keeps no ledger."""

    key: TrusteeKey
    roster: Roster
    seed: int = 0

    def open(self, request: bytes) -> bytes:
        return opening_for(self.roster, request, self.key, []).sealed(self.roster, self.key)
