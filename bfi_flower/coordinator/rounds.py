"""The rounds of one study: its first, and then the follow-ups that it declares.

All follows from the payloads and openings at hand. The same ones always lead to the same next
request, so a run that was killed, and a `combine` by file, go on from where they were.
"""

from collections.abc import Collection
from dataclasses import replace
from typing import Protocol

from bfi_flower.coordinator.absence import by_reason, turned_away
from bfi_flower.coordinator.confirmation import Confirming
from bfi_flower.coordinator.imputing import Imputing, with_advice
from bfi_flower.coordinator.inbox import Fill, Inbox
from bfi_flower.errors import BFIError
from bfi_flower.result import Result, record_of
from bfi_flower.results.record import Record
from bfi_flower.study.rounds import Round, round_study
from bfi_flower.text import some_sites


class Course(Protocol):
    """What a study's follow-ups ask, and what becomes of their answers."""

    def request(self, number: int) -> Round | None:
        """The request for this follow-up, or None if no further one is needed."""

    def sites(self) -> Collection[str]:
        """The sites that it asks."""

    def take(self, inbox: Inbox) -> None:
        """Take in a follow-up that all of them have answered. Raises if it gives no result."""

    def record(self, obstacle: str | None) -> Record:
        """The result so far. `obstacle` says why a follow-up that was due gave nothing."""


class _Confirming:
    def __init__(self, first: Inbox, method: str | None) -> None:
        self._digest = first.study.digest
        self._models = models = Confirming(record_of(first.conclude(method)))
        self.sites, self.record = models.sites, models.record

    def request(self, number: int) -> Round | None:
        anchors = self._models.anchors()
        return Round(of=self._digest, number=number, anchors=anchors) if anchors else None

    def take(self, inbox: Inbox) -> None:
        self._models.take(record_of(inbox.conclude()), inbox.noise_shares())


def concluded_rounds(
    first: Inbox, fill: Fill, method: str | None = None, seed: int | None = None
) -> Result:
    """The study's result, after as many follow-ups as it needs and allows.

    `fill` is called for each follow-up, whose inbox holds already what `first` was given of it.
    If one stays incomplete, the last good result stands, with a warning that says why. A simulation
    gives the `seed` of the draws for [impute].
    """
    study = first.study
    if not study.follow_ups:
        return first.conclude(method)
    try:
        course: Course = (
            Imputing(first, method, seed) if study.impute else _Confirming(first, method)
        )
    except BFIError:
        first.reject_others()
        try:
            first.conclude(method)  # an error of the first round now names those payloads too
        except BFIError as error:
            raise with_advice(study, error) from None
        raise
    inbox, obstacle = first, None
    for number in range(1, study.follow_ups + 1):
        if not (asked := course.request(number)):
            break
        try:
            inbox = inbox.next(round_study(study, asked, course.sites()))
        except BFIError as error:
            obstacle = str(error)
            break
        fill(inbox)
        if obstacle := _absences(inbox):
            break
        try:
            course.take(inbox)
        except BFIError as error:
            obstacle = str(error).splitlines()[0]
            break
    record = course.record(obstacle)
    cautions = [*record.cautions, *turned_away(inbox.reject_others())]
    return Result(replace(record, cautions=cautions))


def _absences(inbox: Inbox) -> str | None:
    """A follow-up over fewer sites would be the fit of other patients."""
    if not (missing := by_reason(inbox.missing)):
        return None
    causes = "; ".join(f"{some_sites(sites)} ({why})" for why, sites in missing.items())
    return f"It needs all sites of the first round, and lacks {causes}."
