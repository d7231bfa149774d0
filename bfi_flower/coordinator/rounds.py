"""The rounds of one study: its first, and then the follow-ups that it declares.

All follows from the payloads and openings at hand. The same ones always lead to the same next
request, so a run that was killed, and a `combine` by file, go on from where they were.
"""

from collections.abc import Callable
from dataclasses import replace

from bfi_flower.coordinator.absence import by_reason, turned_away
from bfi_flower.coordinator.confirmation import Confirming
from bfi_flower.coordinator.inbox import Inbox
from bfi_flower.errors import BFIError
from bfi_flower.result import Result, record_of
from bfi_flower.study.rounds import Round, round_study
from bfi_flower.text import some_sites

Fill = Callable[[Inbox], None]  # puts the payloads and the opening of one round into its inbox


def concluded_rounds(first: Inbox, fill: Fill, method: str | None = None) -> Result:
    """The study's result, after as many follow-ups as it needs and allows.

    `fill` is called for each follow-up, whose inbox holds already what `first` was given of it.
    If one stays incomplete, the last good result stands, with a warning that says why.
    """
    study = first.study
    if not study.confirm:
        return first.conclude(method)
    try:
        confirming = Confirming(record_of(first.conclude(method)))
    except BFIError:
        first.reject_others()
        return first.conclude(method)  # raises again, and now names those payloads too
    inbox, obstacle = first, None
    for number in range(1, study.confirm + 1):
        if not (anchors := confirming.anchors()):
            break
        asked = Round(of=study.digest, number=number, anchors=anchors)
        try:
            inbox = inbox.next(round_study(study, asked, confirming.sites()))
        except BFIError as error:
            obstacle = str(error)
            break
        fill(inbox)
        if obstacle := _absences(inbox):
            break
        try:
            confirming.take(record_of(inbox.conclude()), inbox.noise_shares())
        except BFIError as error:
            obstacle = str(error).splitlines()[0]
            break
    record = confirming.record(obstacle)
    cautions = [*record.cautions, *turned_away(inbox.reject_others())]
    return Result(replace(record, cautions=cautions))


def _absences(inbox: Inbox) -> str | None:
    """A follow-up over fewer sites would be the fit of other patients."""
    if not (missing := by_reason(inbox.missing)):
        return None
    causes = "; ".join(f"{some_sites(sites)} ({why})" for why, sites in missing.items())
    return f"It needs all sites of the first round, and lacks {causes}."
