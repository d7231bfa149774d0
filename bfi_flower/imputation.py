"""Multiple imputation by hand, one study at a time. [impute] does it all under one approval."""

import re
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bfi_flower.errors import StudyError
from bfi_flower.inference.rubin import drawn_parameters, pooled
from bfi_flower.result import Result, record_of
from bfi_flower.results.intervals import wald_table
from bfi_flower.results.patients import read_patients
from bfi_flower.results.predict import linear_predictor


def impute(
    model: Result, data: pd.DataFrame, *, seed: int, site: str | None = None
) -> pd.DataFrame:
    """Return a copy of `data` in which each missing value of `model`'s outcome is drawn at random.

    The parameters are drawn from their posterior first, as Rubin's rules require.

    Args:
        model: The result of a study of the column to fill in: a number, an event or a count.
        data: One site's table, with that study's covariates. It may lack the column altogether.
        seed: The seed of the draw. Use another one for each imputation.
        site: The site's name, if some term of `model` differs by site.
    """
    record, spec = record_of(model), model.study.model
    if spec.times or spec.r_bfi:
        raise StudyError(
            "An imputation model is gaussian (with the default variance), binomial or poisson."
        )
    if record.uncertainty.random or model.study.treatment:
        raise StudyError(
            "An imputation model has no random effects and no [treatment]. Share its terms, or "
            "let them vary by a site attribute."
        )
    rng = np.random.default_rng(seed)
    patients = read_patients(record, data, site, None, None)
    theta, entries = record.posterior.theta.copy(), np.unique(patients.index)
    cov = record.posterior.covariance(record.posterior.select(entries))
    theta[entries] = drawn_parameters(theta[entries], cov, rng.standard_normal(len(entries)))
    eta = linear_predictor(record, patients, theta)
    drawn = spec.family.draw(rng, eta, spec.family.scatter(theta[patients.index]))
    if levels := spec.columns[spec.outcome].levels:
        drawn = np.array(levels, dtype=object)[drawn.astype(int)]
    else:
        drawn = spec.recorded(drawn)
    filled = pd.Series(drawn, data.index).where(~np.isnan(eta))
    if spec.outcome in data:
        filled = filled.where(data[spec.outcome].isna(), data[spec.outcome])
    return data.assign(**{spec.outcome: filled})


def pool_imputations(results: Sequence[Result], alpha: float = 0.05) -> pd.DataFrame:
    """Pool the results of one study on several imputed data sets, by Rubin's rules.

    Returns a DataFrame by term, with the columns estimate, sd, lower, upper, t, p, df and
    missing_information. The estimate is the mean over the m results, its variance is W + (1 + 1/m)
    B, and the 1 - alpha interval is Student's.

    It pools the main model; pass each `result.models[name]` to pool another. Each warning of the
    results is issued as a Python warning, and stands in the table's `attrs["warnings"]`.
    """
    m = len(results)
    if m < 2 or any(not each.params.index.equals(results[0].params.index) for each in results):
        raise StudyError("Pooling takes two or more results with the same terms. Impute again.")
    _check_alike(results)
    estimates = np.array([each.params for each in results])
    within = np.mean([each.bse**2 for each in results], axis=0)
    tables = [each.table() for each in results]
    complete_df = np.mean([each["df"] for each in tables], axis=0) if "df" in tables[0] else None
    variance, share, df, _ = pooled(within, estimates.var(axis=0, ddof=1), m, complete_df)
    names = results[0].params.index
    table = wald_table(names, estimates.mean(axis=0), np.sqrt(variance), alpha, df)
    table = table.rename(columns={"z": "t"}).assign(df=df, missing_information=share)
    table.attrs["warnings"] = _warnings(results)
    for text in table.attrs["warnings"]:
        warnings.warn(text, stacklevel=2)
    return table


def _warnings(results: Sequence[Result]) -> list[str]:
    """Each kind of warning once. Those that differ only in their figures are of one kind."""
    kinds: dict[str, dict[int, str]] = {}
    for k, result in enumerate(results):
        for text in result.warnings:
            kinds.setdefault(re.sub(r"(?<![\w@])\d[\d.,e+-]*", "", text), {})[k] = text
    return [
        f"In {len(texts)} of {len(results)} imputations: {next(iter(texts.values()))}"
        for texts in kinds.values()
    ]


def _check_alike(results: Sequence[Result]) -> None:
    studies = [each.study for each in results]
    if len({(each.model_digest, each.errors, tuple(each.random)) for each in studies}) > 1:
        raise StudyError(
            "These results differ in their model, eligibility or errors, so they are not "
            "imputations of one analysis. Run one study on each completed table."
        )
