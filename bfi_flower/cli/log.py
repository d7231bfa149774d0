"""What `site log` and `trustee log` share."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from bfi_flower.cli.output import say, show
from bfi_flower.files import write_atomic

if TYPE_CHECKING:
    from bfi_flower.site.site import Site
    from bfi_flower.trustee.trustee import Trustee

AsCsv = Annotated[bool, Option("--csv", help="Print CSV, and not text.")]
CsvFile = Annotated[
    Path | None, Option("--out", metavar="FILE", help="Write CSV to a file, as log.csv.")
]


def show_log(party: "Site | Trustee", csv: bool, out: Path | None) -> None:
    """Show all that can be read. Then raise PrivacyError if the records are not whole."""
    from bfi_flower.briefing.log import DAMAGED, events
    from bfi_flower.briefing.log_formats import as_csv, as_text
    from bfi_flower.briefing.quoting import Quoter
    from bfi_flower.briefing.terminal import Screen
    from bfi_flower.disclosure.journal import DamageError

    found = events(party.approvals, party.ledger, party.refusals)
    if out:
        write_atomic(out, as_csv(found).encode("utf-8-sig"))  # without the mark Excel guesses wrong
        say(f"Wrote {out}. Keep it from the coordinator, who is not told all of this.")
    elif csv:
        sys.stdout.write(as_csv(found))
    else:
        studies = (each.get("study") for each in party.approvals.checked() if each)
        show(as_text(found, Quoter(*studies), Screen.of()))
    if damaged := dict.fromkeys(each.file for each in found if each.event == DAMAGED):
        raise DamageError(
            f"This log is not complete: {' and '.join(damaged)} was changed, or has lost lines. "
            "Restore it from a backup."
        )
