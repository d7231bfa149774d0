"""A party's record of what it refused, for its log. No rule reads it.

A ledger keeps only the refusals that bear on later releases. This file also has the others, such as
a request for a study that nobody approved. Anyone who can reach a party can cause those, so each
day adds a bounded number of lines.
"""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path

from bfi_flower.disclosure.journal import Journal
from bfi_flower.errors import BFIError

DECLINED, FLOOD = "declined", "flood"
MOST_A_DAY = 100
log = logging.getLogger("bfi_flower")


class Refusals(Journal):
    IF_DAMAGED = "Restore it from a backup, or move it away to start a new one."

    def __init__(self, ledger: Path) -> None:
        super().__init__(ledger.with_name(f"{ledger.name}.refusals"))

    @contextmanager
    def noting(self, digest: str, study: str = "") -> Iterator[None]:
        """Record the code of any error that passes through. Its text could hold data."""
        try:
            yield
        except Exception as error:
            try:
                self._add(digest, study, error.code if isinstance(error, BFIError) else "internal")
            except BFIError as fault:  # it must not take the place of the refusal
                log.warning("A refusal could not be recorded. %s", fault)
            raise

    def _add(self, digest: str, study: str, code: str) -> None:
        digest = digest if re.fullmatch("[0-9a-f]{64}", digest) else ""
        day = datetime.now(UTC).date().isoformat()
        with self.locked():
            today = [(x["digest"], x["code"]) for x in self if x["time"].startswith(day)]
            if len(today) >= MOST_A_DAY:
                digest, study, code = "", "", FLOOD
            if (digest, code) not in today:
                self.append("refusal", digest=digest, study=study, code=code)
