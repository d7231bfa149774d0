"""From a request to an opening, if the rules allow."""

import hmac
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bfi_flower.channels.manifest import Manifest
from bfi_flower.channels.trustee.messages import OpenedBlock, Opening, Request, note_id
from bfi_flower.crypto.keys import TrusteeKey
from bfi_flower.crypto.roster import Roster
from bfi_flower.disclosure.history import History, KeptSum, Looked
from bfi_flower.disclosure.openings import Opened, check_batches
from bfi_flower.disclosure.verdict import Verdict, advice_lines
from bfi_flower.errors import FitError, PrivacyError
from bfi_flower.payload.fields import FIT
from bfi_flower.payload.reasons import SHUT, why_shut
from bfi_flower.recipe import manifest_for
from bfi_flower.study.views import TOP
from bfi_flower.trustee.judge import SumJudge
from bfi_flower.trustee.near_sets import NEAR, check_sites, near_blocks
from bfi_flower.trustee.results import PassedSum, opened_part
from bfi_flower.trustee.verified import VerifiedSums

_NOISE_LABEL = b"bfi-flower/3/noise\0"


def opening_for(
    roster: Roster,
    request: bytes,
    key: TrusteeKey,
    history: History,
    *,
    second_anchor: bool = False,
    seed: int | None = None,
) -> Opened:
    """Nothing of a sum is opened if its main model fails, so its sites can enter a larger one.

    The noise follows from the trustee's key and the sites' notes. A simulation gives a `seed`.
    """
    manifest = manifest_for(roster.study)
    asked, notes = Request.verified(request, roster, key, len(manifest.verified))
    check_batches(roster, [[note.site for note in each] for each in notes], history.opened)
    check_sites(history.earlier, notes)

    passed: list[PassedSum] = []
    refused: dict[str, str] = {}
    broken: list[Verdict] = []
    for k, (batch, its_notes) in enumerate(zip(asked.batches, notes, strict=True)):
        ids = {note.site: note_id(x) for note, x in zip(its_notes, batch.notes, strict=True)}
        by_key = {roster.sites[site].first.fingerprint: each for site, each in ids.items()}
        verified = VerifiedSums(manifest, batch, its_notes)
        judge = SumJudge(verified, history, Looked(notes=by_key, sizes={}), second_anchor)
        faults = judge.faults()
        if faults[TOP, FIT]:
            refused |= dict.fromkeys(ids, faults[TOP, FIT][0].code)
            broken += faults[TOP, FIT]
            continue
        drawn = "".join(sorted(ids.values())) if seed is None else f"{seed} {k}"
        secret = hmac.digest(
            key.raw if seed is None else b"", _NOISE_LABEL + drawn.encode(), "sha256"
        )
        shut = {x.key: faults[x.key][0].code for x in manifest.blocks if faults[x.key]}
        passed.append(PassedSum(judge, ids, shut, secret))
    if not passed:
        raise _refusal(broken)
    try:  # the groups that are left must be enough by themselves
        check_batches(roster, [list(each.notes) for each in passed], history.opened)
    except PrivacyError:
        raise _refusal(broken) from None

    near = near_blocks(history.earlier, [(each.judge.sums, each.blocks) for each in passed])
    for each in passed:
        each.shut |= {block.key: NEAR for block in each.blocks if block.key in near}
    _open_parts(manifest, passed, history.kept)
    opening = Opening[OpenedBlock](sums=[each.outcome() for each in passed], refused=refused)
    without_rows = [note.site for each in notes for note in each if not note.rows]
    return Opened(opening, opening.sealed(roster, key), without_rows, [x.kept() for x in passed])


@np.errstate(all="ignore")  # a site can send wild numbers, and what is not finite is refused
def _open_parts(
    manifest: Manifest, passed: Sequence[PassedSum], earlier: Sequence[KeptSum]
) -> None:
    """Open the blocks that pass in each sum. A further model without a fit stays shut."""
    for part in dict.fromkeys(block.part for block in manifest.blocks):
        having = [each for each in passed if any(x.part == part for x in each.blocks)]
        try:
            found = opened_part(part, having, earlier) if having else []
        except (FitError, np.linalg.LinAlgError) as error:
            code = getattr(error, "code", "")
            code = code if code in SHUT else "no_fit"
            if part == TOP:
                raise PrivacyError(f"Nothing is opened, as {why_shut(code)}.", code=code) from None
            for each in having:
                each.shut |= {x.key: code for x in each.blocks if x.part == part}
        else:
            for each, blocks in zip(having, found, strict=True):
                each.opened |= blocks


def _refusal(faults: list[Verdict]) -> PrivacyError:
    found = "; ".join(dict.fromkeys(f"{each.rule} ({each.finding})" for each in faults))
    return PrivacyError(
        f"The trustee's rules refuse this sum: {found}. Nothing is opened, as "
        f"{why_shut(faults[0].code)}.{advice_lines(faults)}",
        code=faults[0].code,
    )


@dataclass
class SimulatedTrustee:
    """A trustee who has approved the one study and keeps no ledger, for the simulation example."""

    key: TrusteeKey
    roster: Roster
    seed: int = 0

    def open(self, request: bytes) -> bytes:
        return opening_for(self.roster, request, self.key, History(), seed=self.seed).sealed
