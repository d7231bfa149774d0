"""What a result holds of its multiple imputation, and the table that shows it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Annotated

import pandas as pd
from pydantic import PositiveInt

from bfi_flower.errors import PrivacyError, StudyError
from bfi_flower.inference.stored import Count, Stored
from bfi_flower.models.linalg import Array
from bfi_flower.study.study import Study

_ByParameter = Annotated[Array, Stored("parameters", lowest=0)]


@dataclass(frozen=True, eq=False)
class CompleteCases:
    """The first round's result. A term of a site that had no complete row is NaN."""

    n: Count
    estimate: Annotated[Array, Stored("parameters", gaps=True)]
    sd: Annotated[Array, Stored("parameters", gaps=True)]


@dataclass(frozen=True, eq=False)
class Imputation:
    m: PositiveInt
    missing_information: _ByParameter
    monte_carlo_error: _ByParameter
    complete: CompleteCases | None = None  # None only until the two rounds are put together
    # Of the main model's patients, by listed column. It is empty if the rules withheld it.
    gaps: Mapping[str, Count] = field(default_factory=dict)


def imputation_table(study: Study, found: Imputation | None, pooled: pd.DataFrame) -> pd.DataFrame:
    """`pooled` is the result's table of estimates."""
    if found is None or found.complete is None:
        if study.impute:
            raise PrivacyError("Nothing was imputed. The result's warnings say why.")
        raise StudyError("Nothing was imputed. List the columns with gaps under [impute].")
    table = pooled[["estimate", "sd"]].assign(
        missing_information=found.missing_information,
        monte_carlo_error=found.monte_carlo_error,
        complete_case_estimate=found.complete.estimate,
        complete_case_sd=found.complete.sd,
    )
    table.attrs = {"m": found.m, "complete_cases": found.complete.n, "gaps": dict(found.gaps)}
    return table
