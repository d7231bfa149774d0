"""Asking a steward or a trustee for an approval."""

import typer

from bfi_flower.errors import PrivacyError, StudyError


def require_reason(override: str | None) -> None:
    if override is not None and not override.strip():
        raise StudyError("An override goes on the record with its reason. Give one.")


def confirm(yes: bool, override: str | None) -> None:
    question = "Approve this study" + (", and overrule the ledger?" if override else "?")
    try:
        agreed = yes or typer.confirm(question)
    except (typer.Abort, OSError, RuntimeError):  # or no input to read, as under nohup or cron
        agreed = False
    if not agreed:
        raise PrivacyError("Not approved. Answer y, or pass --yes.")
