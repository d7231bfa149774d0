"""The package's errors, and the fixed reason codes that a site may send in their place."""

from collections.abc import Sequence
from typing import Any

REASONS = {
    "not_approved": "refused: its steward has not approved this study",
    "too_few_rows": "refused: it has too few complete rows for its policy (min_rows)",
    "small_cell": "refused: a count of events or of a level is too small for its policy (min_cell)",
    "too_many_parameters": "refused: too many parameters for its rows (max_parameters_per_row)",
    "leverage": "refused: the model would single out a patient (max_leverage)",
    "derived": "refused: a criterion, band or step of a derived column rests on too few patients",
    "anchor": "refused: the anchor is too steep or too far off, or would single out a patient",
    "silenced": "refused: the study's prior or scales could silence a site in the masked sum",
    "little_noise": "refused: the study has less noise than its policy asks for (min_noise)",
    "ledger": "refused: its ledger forbids this release",
    "answered": "refused: it has answered this study on another export; give the study a new name",
    "rounds": "refused: it has answered as many follow-ups as were approved (see confirm)",
    "other_rows": "refused: its export is not the one with which it answered the first round",
    "bad_request": "refused: the request for a follow-up is damaged, or not of the approved study",
    "failures": "refused: several studies have failed there, so its steward must look into them",
    "ledger_damaged": "failed: its ledger or witness is damaged or lost; its steward can mend that",
    "keys": "refused: its name or key does not agree with the study",
    "bad_data": "failed: its data could not be used; the site's own log says why",
    "no_rows": "failed: it has no eligible, complete rows",
    "bad_setup": "failed: its site file could not be used; the site's own log says why",
    "not_converged": "failed: its fit did not converge; centre and scale the columns",
    "perfect_fit": "failed: the linear model fits its rows perfectly, so it has no error variance",
    "overflow": "failed: its numbers are too large to mask; scale the columns",
    "too_large": "failed: its payload is over the size limit",
    "internal": "failed: an unexpected error; the site's own log says why",
}


class BFIError(Exception):
    """Anything that bfi_flower refuses. The text names the cause and the fix.

    The text may quote data, so it stays where it was raised: a site sends `code` alone.
    """

    exit_status = 2
    code = "bad_setup"
    patients: int | None = None  # how many a failed check of values looked at

    def __init__(self, message: str, *, code: str | None = None) -> None:
        super().__init__(message)
        if code is not None:
            self.code = code

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickles an error whatever its class's own arguments are, for a simulation's workers."""
        return type(self).__new__, (type(self), *self.args), vars(self)


class StudyError(BFIError):
    """The study, a site file or an argument is wrong."""


class DataError(BFIError):
    """A table or a stored file cannot be used."""

    code = "bad_data"


class FitError(DataError):
    """The data were read, but give no estimate that can be trusted."""

    code = "not_converged"


class PrivacyError(BFIError):
    """Refused on privacy or trust."""

    exit_status = 3
    code = "keys"
    verdicts: Sequence[Any] = ()  # the disclosure rules that failed; like the text, never sent


class TooFewSitesError(BFIError):
    """Too few sites answered for there to be a result."""

    exit_status = 4
