"""What a rule says of a release, and the refusal that follows."""

from collections.abc import Sequence
from dataclasses import dataclass

from bfi_flower.errors import PrivacyError

_SMALLER = "a smaller model or merged levels"
_FIXES = {
    "leverage": "a model with fewer terms or knots, and with ordinary scales, offsets and priors",
    "anchor": "an anchor that is for the columns as [columns] centres and scales them",
    "silenced": "centres and scales near the columns' means and sds, and a weaker prior",
}


@dataclass(frozen=True)
class Verdict:
    """`finding` and `columns` tell of the data, so they stay at the site."""

    rule: str
    passed: bool
    finding: str
    code: str
    columns: tuple[str, ...] = ()  # the study's columns at fault


def enforce(verdicts: Sequence[Verdict]) -> None:
    """Raise a PrivacyError, with the failed ones as its `verdicts`, unless all passed."""
    failed = tuple(verdict for verdict in verdicts if not verdict.passed)
    if not failed:
        return
    faults = "; ".join(f"{verdict.rule} ({verdict.finding})" for verdict in failed)
    error = PrivacyError(
        f"The site's policy refuses this release: {faults}. Ask the coordinator for "
        f"{_FIXES.get(failed[0].code, _SMALLER)}, or change [policy] in the site file.",
        code=failed[0].code,
    )
    error.verdicts = failed
    raise error
