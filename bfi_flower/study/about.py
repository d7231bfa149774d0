"""The table [about]: who asks and why, for the person who approves the study."""

from datetime import date
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from bfi_flower.study.settings import Section


def _day(given: Any) -> Any:
    """Pydantic would take a number, such as a bare year, for seconds since 1970."""
    try:
        return given if given is None else date.fromisoformat(str(given))
    except ValueError:
        raise ValueError("give a date without a time, as in 2031-12-31.") from None


class About(Section):
    """It changes no number, but is part of what is approved. Nothing checks that it is true."""

    purpose: str | None = Field(default=None, max_length=10_000)
    investigator: str | None = Field(default=None, max_length=2_000)
    ethics: str | None = Field(default=None, max_length=2_000)
    keep_until: Annotated[date | None, BeforeValidator(_day)] = None
