"""Payloads that were made before `enrol --replace` put a new key in the study.

`enrol` keeps the study as it was, in a numbered copy. A replaced key may have been stolen, so its
payloads count unasked only where a trustee has opened them, and they cannot be had again.
"""

from collections.abc import Callable, Iterator
from pathlib import Path

from bfi_flower.coordinator.inbox import Fill, Inbox
from bfi_flower.crypto.keys import CoordinatorKey
from bfi_flower.errors import BFIError
from bfi_flower.study.earlier import earlier_copies
from bfi_flower.study.study import Study


def study_of_files(
    path: Path, key: CoordinatorKey, fill: Fill, say: Callable[[str], None], *, same_digest: bool
) -> Study:
    """The study in `path`, with earlier keys where an opened sum needs them.

    With `same_digest` only sites' keys may differ, so that the study is the one they approve now.
    """
    study = Study.load(path)
    earlier = list(_with_earlier_keys(study, path, key, fill, same_digest))
    if not earlier:
        return study
    best, copy = max(
        [(study, path), *earlier], key=lambda each: _sites_in_result(each[0], key, fill)
    )
    if best is study:
        return study
    if not study.has_trustee:
        say(f"Some payloads were made before a key was replaced. They combine with {copy}.")
        return study
    say(f"The sum was opened before a key was replaced, so the keys of {copy} are used for it.")
    return best


def _with_earlier_keys(
    study: Study, path: Path, key: CoordinatorKey, fill: Fill, same_digest: bool
) -> Iterator[tuple[Study, Path]]:
    for copy in reversed(earlier_copies(path)):
        try:
            earlier = Study.load(copy)
            if same_digest and earlier.digest != study.digest:
                continue
            inbox = Inbox(earlier, key)
            fill(inbox)
        except BFIError:  # it was for another coordinator's key, or is no longer a whole study
            continue
        signers = [site for site in earlier.sites if inbox.has(site)]
        if earlier.digest == study.digest:
            sites = {
                site: entry | {"key": earlier.sites[site]["key"]} if site in signers else entry
                for site, entry in study.sites.items()
            }
            if sites != study.sites:
                yield study.replace(sites=sites), copy
        elif signers and _without_keys(earlier) == _without_keys(study):
            yield earlier, copy


def _without_keys(study: Study) -> dict[str, object]:
    """The study file may have moved on to another study, whose result nobody must mistake."""
    return study.settings() | {"sites": None, "coordinator": None, "trustee": study.trustee.rules}


def _sites_in_result(study: Study, key: CoordinatorKey, fill: Fill) -> int:
    try:
        inbox = Inbox(study, key)
        fill(inbox)
        return len(inbox.conclude().included)
    except BFIError:
        return 0
