"""Asking a steward or a trustee for an approval."""

from typing import TYPE_CHECKING

import typer

from bfi_flower.cli.output import say
from bfi_flower.errors import PrivacyError, StudyError

if TYPE_CHECKING:
    from bfi_flower.disclosure.findings import Finding


def require_reason(override: str | None) -> None:
    if override is not None and not override.strip():
        raise StudyError("An override goes on the record with its reason. Give one.")


def confirm(yes: bool, override: str | None, finding: "Finding | None" = None) -> None:
    """`finding` is what the override would accept."""
    if override and finding:
        say(f"The override accepts this finding, and no other: {finding.text}")
    question = "Approve this study" + (
        ", and accept that finding?" if override and finding else "?"
    )
    try:
        agreed = yes or typer.confirm(question)
    except (typer.Abort, OSError, RuntimeError):  # or no input to read, as under nohup or cron
        agreed = False
    if not agreed:
        raise PrivacyError("Not approved. Answer y, or pass --yes.")


def report_override(accepted: "Finding | None", remaining: "Finding | None") -> None:
    if not accepted:
        say("The ledger has no finding, so the override accepts nothing.")
    elif remaining:
        say(f"The override is recorded. Another finding needs one of its own: {remaining.text}")
    else:
        say("The override is recorded, and holds for later studies too. The ledger now agrees.")
