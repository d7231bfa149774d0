"""The result, as users hold it. Names follow statsmodels where it has one."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from bfi_flower.files import StrPath, write_atomic
from bfi_flower.inference.fit import SiteFit
from bfi_flower.report.csv_file import coefficient_csv
from bfi_flower.report.terminal import summary
from bfi_flower.results import by_site, descriptives, estimates, file, nested, predictions, wald
from bfi_flower.results.flow import flow
from bfi_flower.results.follow_up import tables as follow_up
from bfi_flower.results.follow_up_draft import draft_follow_up
from bfi_flower.results.life_table import life_table
from bfi_flower.results.load import load_record
from bfi_flower.results.patients import read_patients
from bfi_flower.results.record import Record
from bfi_flower.results.standardized import standardized
from bfi_flower.results.table_one import table_one
from bfi_flower.study.study import Study
from bfi_flower.tables.read import Data
from bfi_flower.tables.table import ReadOptions


class Result:
    """Made by `simulate`, `combine`, `BFIStrategy` or `Result.load`.

    Tables of estimates have the columns estimate, sd, lower, upper, z and p. Where intervals are
    Student's, as under random effects or clustered errors, z is a t and the column df follows.

    study, method: what was run.
    n: the number of patients analysed.
    included: the names of the sites that the result rests on.
    left_out: each other site, with the reason.
    warnings: what may be wrong with the numbers, and the remedy; the gravest first.
    models: a Result for each entry of [models] that has one.
    withheld: each other entry of [models], with the reason.
    dispersion: Pearson's χ² over its degrees of freedom, for counts under robust errors.
    rounds: how many rounds the result rests on; 1 but for the follow-ups of `confirm`.
    converged: under `confirm`, whether the last follow-up confirmed the fit; else None.
    """

    def __init__(self, record: Record) -> None:
        self._record = record
        self.study: Study = record.study
        self.method: str = record.method
        self.n: int = record.n
        self.included: list[str] = record.included
        self.left_out: dict[str, str] = record.left_out
        self.warnings: list[str] = record.warnings
        self.models: Mapping[str, Result] = nested.Models(record, Result)
        self.withheld: dict[str, str] = dict(record.withheld)
        self.dispersion: float | None = record.uncertainty.dispersion
        self.rounds: int = record.confirmation.rounds if record.confirmation else 1
        self.converged: bool | None = record.confirmation.converged if record.confirmation else None

    @classmethod
    def load(cls, path: StrPath) -> Self:
        """Read what `save` or `--json` wrote, in this release or an earlier one."""
        return cls(load_record(path))

    def save(self, path: StrPath) -> None:
        """Write the result file, which is enough by itself to report and predict."""
        write_atomic(path, self.to_json())

    def to_json(self) -> str:
        """The text of the result file (docs/formats.md)."""
        return file.to_json(self._record)

    # Estimates and tests

    def table(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row a parameter, with its 1 - alpha interval and a two-sided test against zero."""
        return estimates.table(self._record, alpha)

    @property
    def params(self) -> pd.Series:
        """The estimates by term, for the columns as the study centres and scales them."""
        return self.table()["estimate"]

    @property
    def bse(self) -> pd.Series:
        """The standard errors of `params`."""
        return self.table()["sd"]

    @property
    def tvalues(self) -> pd.Series:
        """Each estimate over its standard error."""
        return self.table()["z"]

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of the Wald tests against zero."""
        return self.table()["p"]

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Credible intervals, with the columns 0 and 1 as in statsmodels."""
        return self.table(alpha)[["lower", "upper"]].set_axis([0, 1], axis=1)

    def cov_params(self) -> pd.DataFrame:
        """The whole covariance. With per-site terms it grows with the square of the sites."""
        posterior = self._record.posterior
        cov = posterior.covariance(posterior.select(np.arange(len(posterior.theta))))
        return pd.DataFrame(cov, posterior.layout.names, posterior.layout.names)

    def ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Odds, rate or hazard ratios of the covariates, with intervals."""
        return estimates.ratios(self._record, alpha)

    def contrast(self, weights: Any, alpha: float = 0.05) -> pd.DataFrame:
        """Linear contrasts: `{"age": 1, "sex[M]": -1}`, a list of such, or a matrix."""
        R = wald.restrictions(self._record, weights)
        return wald.contrasts(self._record, [f"c{i}" for i in range(len(R))], R, alpha)

    def wald_test(self, hypothesis: Any, value: Any = 0.0) -> wald.WaldTest:
        """Test jointly that terms (by name) or contrasts (as for `contrast`) equal `value`."""
        return wald.wald_test(self._record, wald.restrictions(self._record, hypothesis), value)

    def descriptives(self) -> pd.DataFrame:
        """Pooled means and standard deviations as recorded; for a level, its share."""
        return descriptives.descriptives(self._record)

    def standardized(self, alpha: float = 0.05) -> pd.DataFrame:
        """The refit on z-scores. Raises StudyError for a term that would change the model."""
        return standardized(self._record, alpha)

    # An analysis plan

    def flow(self) -> dict[str, Any]:
        """Patients by name: rows, ineligible, incomplete, analysed and events; None if not sent.

        Also `sites` and `incomplete_by_column`, and in a simulation `refused`.
        """
        return flow(self._record)

    def table_one(self) -> pd.DataFrame:
        """The columns of [describe], overall and by group. Rows are (column, statistic)."""
        return table_one(self._record)

    def life_table(self, alpha: float = 0.05) -> pd.DataFrame:
        """Kaplan-Meier survival at the times of [describe]. Rows are (group, time)."""
        return life_table(self._record, alpha)

    def compare_models(self, name: str, other: str | None = None) -> wald.WaldTest:
        """A Wald test of the terms that one model has beyond another, by default the main one."""
        return nested.compare(*(nested.further(self._record, each) for each in (name, other)))

    # A follow-up study

    def validation(self, alpha: float = 0.05) -> dict[str, Any]:
        """A follow-up's figures by name, such as `distance` and `auc`, and its tables."""
        return follow_up.validation(self._record.follow_up, alpha)

    def treatment_effect(self, alpha: float = 0.05) -> pd.DataFrame:
        """Under [treatment]: each arm's mean, their difference and ratios, with intervals."""
        return follow_up.treatment_effect(self._record.follow_up, alpha)

    def follow_up(
        self,
        study: Study | Mapping[str, Any] | None = None,
        times: Sequence[float] | None = None,
    ) -> Study:
        """The study that has this result as its anchor. `times` is for a Cox model's baseline.

        A loaded result holds no keys, so pass its `study` to run the follow-up at the sites. For
        a [treatment] whose propensity model this is, pass that study's keys as a dict.
        """
        study = self.study if study is None else study
        settings = study.settings() if isinstance(study, Study) else study
        return draft_follow_up(self._record, settings, times)

    # Other estimators

    def comparison(self) -> pd.DataFrame:
        """Beside the pooled fit on all patients, the weighted average and the largest site.

        `distance` is in pooled sds. The columns with `_included` leave out the sites that refused.
        """
        return estimates.comparison(self._record)

    @property
    def closed_form_distance(self) -> float | None:
        """For a refined result: the closed forms' largest distance from it, in its sds."""
        return estimates.closed_form_distance(self._record)

    # Sites

    def heterogeneity(self) -> pd.DataFrame:
        """Cochran's Q, its df and p, and I2, for each term."""
        return by_site.heterogeneity(self._record)

    def random_effects(self, alpha: float = 0.05) -> pd.DataFrame:
        """For each random term: its sd between sites with a 95% interval, p against an sd of zero,
        and the 1 - alpha interval in which the term lies at a new site.
        """
        return by_site.random_effects(self._record, alpha)

    def site_effects(self, term: str | None = None, alpha: float = 0.05) -> pd.DataFrame:
        """Each site's shrunken departure from a random term's mean; by default the first term's."""
        return by_site.site_effects(self._record, term, alpha)

    def site_estimates(self, term: str, alpha: float = 0.05) -> pd.DataFrame:
        """Each site's own estimate of one term."""
        return by_site.estimates(self._record, term, alpha)

    def site_difference(
        self, site: str, other: str | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """One site's estimates minus another's, or minus those of all other sites combined."""
        return by_site.difference(
            self._record, str(site), other if other is None else str(other), alpha
        )

    def against_reference(self, reference: str, alpha: float = 0.05) -> pd.DataFrame:
        """Per-site or per-group terms as differences from one site or group."""
        return by_site.against_reference(self._record, str(reference), alpha)

    def site_line(
        self, covariates: str | Sequence[str], term: str = "Intercept", alpha: float = 0.05
    ) -> pd.DataFrame:
        """The least-squares line of a per-site term on numeric site attributes."""
        return by_site.line(
            self._record, [covariates] if isinstance(covariates, str) else covariates, term, alpha
        )

    def site_terms(self, fit: SiteFit, alpha: float = 0.05) -> pd.DataFrame:
        """A site's per-site terms. Masks withhold them from all but that site."""
        return by_site.own(self._record, fit, alpha)

    # Prediction

    def predict(
        self,
        data: Data,
        *,
        site: str | None = None,
        site_column: str | None = None,
        times: Sequence[float] | None = None,
        observation: bool = False,
        alpha: float = 0.05,
        read: Mapping[str, Any] | None = None,
    ) -> pd.DataFrame:
        """For each row of a DataFrame or file: prediction, lower and upper (docs/python.md).

        site, site_column: where the patients are, if some term differs by site. Under random
            effects, patients of no site or of an unknown one are taken to be at a new site.
        times: for a parametric survival family, when to give the survival.
        observation: for a linear model, an interval for one patient instead of for the mean.
        read: as [read] in a site file.
        """
        record = self._record
        predictions.check_options(record, times, observation)
        patients = read_patients(record, data, site, site_column, ReadOptions.of(read))
        return predictions.for_patients(record, patients, times, observation, alpha)

    # Display

    def summary(self) -> str:
        """What the command prints: the tables of the report, and the warnings."""
        return summary(self._record)

    def plot(self, ax: Any = None) -> Any:
        """A forest plot, on these matplotlib Axes or on new ones. Returns the Axes."""
        from bfi_flower.report.forest import plot

        return plot(self._record, ax)

    def to_csv(self, path: StrPath, *, sites: bool = True) -> None:
        """The coefficients of every model. With `sites=False` it leaves out per-site terms."""
        write_atomic(path, coefficient_csv(self._record, sites))

    def to_html(self, path: StrPath, *, sites: bool = True) -> None:
        """The report. With `sites=False` it holds no estimate of any single site."""
        from bfi_flower.report.html import page

        write_atomic(path, page(self._record, sites))

    def _repr_html_(self) -> str:
        from bfi_flower.report.html import fragment

        return fragment(self._record)

    def __repr__(self) -> str:
        return self.summary()


def record_of(result: Result) -> Record:
    """For the package's own use: what a result holds."""
    return result._record
