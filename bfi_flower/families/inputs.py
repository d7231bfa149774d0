"""What a family is given: the settings of a study, and the rows of a table."""

from collections.abc import Callable
from typing import NamedTuple

from bfi_flower.models.by_patient import ByPatient
from bfi_flower.models.lazy_matrix import Matrix
from bfi_flower.models.linalg import Array, Index, Mask


class Settings(NamedTuple):
    """What a study says about its family."""

    unit: float = 1.0  # the recorded units in one fitted unit of the time or measured outcome
    r_bfi: bool = False  # whether the error variance follows the R package BFI
    ties: str | None = None  # this and the next two are the keys of [survival]
    cuts: tuple[float, ...] | None = None
    order: int | None = None
    competing: bool = False  # whether other causes can end follow-up before the event does
    stratified: bool = False  # whether the formula has strata
    levels: tuple[str, ...] = ()  # of the outcome, as the study declares them
    per_site: tuple[str, ...] = ()  # the names that vary by "site" under [heterogeneity]


class Observations(NamedTuple):
    """The rows of a table as numbers, in the units in which they are fitted."""

    X: Matrix
    y: Array  # the outcome; for survival, the event
    offset: Array | None = None
    stop: Array | None = None  # for survival
    entry: Array | None = None  # for survival with delayed entry
    grouping: Callable[[], tuple[ByPatient, ByPatient]] | None = None  # put off, since it sorts
    competing: Mask | None = None  # the rows that end in another cause, where the status has any
    strata: Index | None = None  # each row's stratum, where the formula has any

    def groups(self) -> tuple[ByPatient, ByPatient]:
        """Returns the rows by patient, and by spell: a patient's rows with the same covariates."""
        return self.grouping() if self.grouping else (ByPatient(len(self.y)),) * 2

    def predictor(self, theta: Array) -> Array:
        """Returns each row's linear predictor, η = x'β + offset."""
        eta = self.X @ theta[: self.X.shape[1]]
        if self.offset is not None:
            eta += self.offset
        return eta
