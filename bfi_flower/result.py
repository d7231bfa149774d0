"""`Result`, through which users read a fitted model. Names follow statsmodels where it has one."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from bfi_flower.files import StrPath, write_atomic
from bfi_flower.inference.fit import SiteFit
from bfi_flower.report.csv_file import coefficient_csv
from bfi_flower.report.terminal import summary
from bfi_flower.results import by_site, descriptives, estimates, file, nested, predictions, wald
from bfi_flower.results.effect_curve import curve
from bfi_flower.results.file import load_record
from bfi_flower.results.flow import flow
from bfi_flower.results.follow_up import tables as follow_up
from bfi_flower.results.follow_up_draft import draft_follow_up
from bfi_flower.results.imputation import imputation_table
from bfi_flower.results.life_table import life_table, log_rank
from bfi_flower.results.outcomes import outcomes
from bfi_flower.results.patients import read_patients
from bfi_flower.results.record import Record
from bfi_flower.results.standardized import standardized
from bfi_flower.results.subgroups import subgroups
from bfi_flower.results.table_one import table_one
from bfi_flower.study.study import Study
from bfi_flower.tables.read import Data
from bfi_flower.tables.table import ReadOptions


class Result:
    """The combined fit of a study, with its tests, predictions and report.

    Get one from `simulate`, `combine`, `BFIStrategy` or `Result.load`.

    A table of estimates is a DataFrame with the columns estimate, sd (the standard error), lower
    and upper (the ends of the 1 - alpha interval), z, and p (two-sided, against zero). Where the
    intervals are Student's, as under random effects or clustered errors, z is a t statistic and the
    column df follows.

    A method raises StudyError if the study did not ask for what it needs, and PrivacyError if the
    privacy mode or the disclosure rules withheld it.

    Attributes:
        study: The study that was run.
        method: "bfi" for the closed forms, or "refined".
        n: The number of patients analysed.
        included: The names of the sites that the result rests on.
        left_out: Each other site, with the reason.
        warnings: What may be wrong with the numbers, and the remedy. The gravest comes first.
        models: A Result for each entry of [models] that has one.
        withheld: Each other entry of [models], with the reason.
        dispersion: Pearson's χ² over its degrees of freedom, for counts under robust errors.
        rounds: How many rounds the result rests on. It is 1 unless the study sets `confirm` or
            [impute].
        converged: Under `confirm`, whether the last follow-up confirmed the fit. Otherwise None.

    >>> result.n, result.included, result.left_out
    (900, ['A', 'B', 'C'], {})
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
        self.rounds += record.imputation is not None
        self.converged: bool | None = record.confirmation.converged if record.confirmation else None

    @classmethod
    def load(cls, path: StrPath) -> Self:
        """Read the result that `save` or `--json` wrote at `path`, in this or an earlier release.

        Raises DataError if the file is damaged or is no result.

        >>> result.save("result.json")
        >>> Result.load("result.json").params.equals(result.params)
        True
        """
        return cls(load_record(path))

    def save(self, path: StrPath) -> None:
        """Write the result file to `path`. That file is enough by itself to report and predict."""
        write_atomic(path, self.to_json())

    def to_json(self) -> str:
        """Return the text of the result file. Its keys are in docs/reference/formats.md."""
        return file.to_json(self._record)

    # Estimates and tests

    def table(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the table of estimates, with one row for each parameter.

        >>> result.table()[["estimate", "sd", "lower", "upper"]].round(2)
                   estimate    sd  lower  upper
        Intercept      0.07  0.10  -0.12   0.27
        age            0.64  0.08   0.49   0.79
        treated       -0.32  0.14  -0.59  -0.04
        """
        return estimates.table(self._record, alpha)

    @property
    def params(self) -> pd.Series:
        """The estimates as a Series by term, for the columns as the study scales them."""
        return self.table()["estimate"]

    @property
    def bse(self) -> pd.Series:
        """The standard errors of `params`, as a Series by term."""
        return self.table()["sd"]

    @property
    def tvalues(self) -> pd.Series:
        """Each estimate over its standard error, as a Series by term."""
        return self.table()["z"]

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values of the Wald tests against zero, as a Series by term."""
        return self.table()["p"]

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return each term's 1 - alpha credible interval, in columns 0 and 1 as in statsmodels."""
        return self.table(alpha)[["lower", "upper"]].set_axis([0, 1], axis=1)

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of `params`, as a square DataFrame.

        With per-site terms, its size grows with the square of the number of sites.
        """
        posterior = self._record.posterior
        cov = posterior.covariance(posterior.select(np.arange(len(posterior.theta))))
        return pd.DataFrame(cov, posterior.layout.names, posterior.layout.names)

    def ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the covariates' odds, rate or hazard ratios, as columns ratio, lower and upper.

        A ratio is for one step of the column as the study scales it: here, ten years of age.

        >>> result.ratios().loc["age"].round(2).to_dict()
        {'ratio': 1.9, 'lower': 1.63, 'upper': 2.21}
        """
        return estimates.ratios(self._record, alpha)

    def contrast(self, weights: Any, alpha: float = 0.05) -> pd.DataFrame:
        """Return a table of estimates of linear combinations of the parameters.

        `weights` is a dict of weights by term, a list of such dicts, or a matrix with one column
        for each entry of `params`. The rows of the table are named c0, c1 and so on.

        >>> result.contrast({"age": 2, "treated": 1})[["estimate", "sd"]].round(2)
            estimate   sd
        c0      0.96  0.2
        """
        R = wald.restrictions(self._record, weights)
        return wald.contrasts(self._record, [f"c{i}" for i in range(len(R))], R, alpha)

    def wald_test(self, hypothesis: Any, value: Any = 0.0) -> wald.WaldTest:
        """Test jointly that some terms or contrasts equal `value`.

        `hypothesis` is a term's name, a list of names, or weights as for `contrast`. The name of a
        column stands for all its levels. Returns the `statistic`, its `df` and the `pvalue`.

        >>> test = result.wald_test(["age", "treated"])
        >>> round(test.statistic, 1), test.df
        (69.1, 2)
        """
        return wald.wald_test(self._record, wald.restrictions(self._record, hypothesis), value)

    def descriptives(self) -> pd.DataFrame:
        """Return the pooled mean and sd of each column, in its recorded units.

        For a level of a categorical column, the mean is its share of the rows. The study must set
        `descriptives = true`.
        """
        return descriptives.descriptives(self._record)

    def standardized(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the table of estimates that a refit on the pooled z-scores would give.

        The study must set `descriptives = true`. Raises StudyError if standardising a term would
        change the model, as for an interaction without its main effects.
        """
        return standardized(self._record, alpha)

    # An analysis plan

    def flow(self) -> dict[str, Any]:
        """Return the counts of the patient flow diagram, as a dict.

        The keys are rows, ineligible, incomplete, incomplete_by_column, analysed, events and sites,
        and in a simulation also refused. None stands for a count that the sites did not send.
        Where the tables are of all eligible patients, `groups` has the counts of each arm.
        """
        return flow(self._record)

    def table_one(self) -> pd.DataFrame:
        """Return Table 1: the columns listed under [describe], overall and by group.

        Rows are (column, statistic). With groups, the column smd holds the standardised difference
        between them. The last two columns say how many sites and patients a row rests on. A column
        listed under `medians` has the statistics median, q1 and q3.
        """
        return table_one(self._record)

    def outcomes(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the events and patients of each outcome listed under [describe], by group.

        Rows are (outcome, group), with "overall" last. `n` counts the patients whose outcome is
        known, and `missing` the others. `risk_difference` and `risk_ratio` are against the first
        group, each with a 1 - alpha interval in `..._lower` and `..._upper`: Newcombe's for the
        difference, and Katz's for the ratio. They are not adjusted for site or covariates.
        """
        return outcomes(self._record, alpha)

    def life_table(self, alpha: float = 0.05, *, fine: bool = False) -> pd.DataFrame:
        """Return the Kaplan-Meier survival at the times listed under [describe].

        Rows are (group, time). The columns count the patients at risk, the events and the
        censorings, and give the survival with its standard error and 1 - alpha interval. With
        competing causes that is the survival free of them all, and each cause has its cumulative
        `incidence[cause]` and `incidence_sd[cause]`. With `fine`, the table has every time of the
        public grid at which the disclosure rules let the curve be told, as for a figure.
        """
        return life_table(self._record, alpha, fine)

    def log_rank(self) -> pd.DataFrame:
        """Return the log-rank test between the life table's groups, up to its last time.

        The columns are `statistic`, `df`, `p` and `until`. The first row is for any event. With
        competing causes, a row for each tests its cause-specific hazard, not its incidence.
        """
        return log_rank(self._record)

    def subgroups(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the effect of `by` in each level of the `subgroups` under [describe].

        Rows are (column, level). estimate, sd, lower and upper are on the scale of `params`, such
        as the log odds ratio, and adjusted as in the main model. group names the arm that is set
        against the first; with three arms or more a level has a row for each. n counts the level's
        patients, and p_interaction is the Wald test of one effect in all levels of the column.
        A subgroup whose model is among `withheld` has no rows.
        """
        return subgroups(self._record, alpha)

    def curve(
        self,
        column: str,
        values: Sequence[float] | None = None,
        *,
        reference: float | None = None,
        at: Mapping[str, Any] | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Return the effect of a numeric column over a grid, such as that of a spline.

        Rows are the column's values. estimate, sd, lower and upper are the difference from the
        reference value, on the scale of `params`. If the family has ratios, ratio, ratio_lower and
        ratio_upper follow.

        Args:
            column: A numeric covariate of this model.
            values: The grid, in recorded units. By default it spans a spline's knots, and about two
                SDs to each side of the mean where the result tells those.
            reference: By default the column's center, or else its middle knot or the middle of the
                grid. The table's `attrs["reference"]` holds it.
            at: The values of the columns that interact with this one. By default each is at its
                first level, or at its center.
            alpha: The intervals cover 1 - alpha.

        >>> result.curve("age", [50, 60, 80], reference=60)["ratio"].round(2).tolist()
        [0.53, 1.0, 3.6]
        """
        return curve(self._record, column, values, reference, at, alpha)

    def compare_models(self, name: str, other: str | None = None) -> wald.WaldTest:
        """Test the terms that the larger of two nested models has beyond the smaller.

        `name` and `other` are entries of [models], and `other` is the main model by default.
        Returns a Wald test's `statistic`, `df` and `pvalue`.
        """
        return nested.compare(*(nested.further(self._record, each) for each in (name, other)))

    def imputation(self) -> pd.DataFrame:
        """Return what [impute] has done, with one row for each parameter.

        Beside the pooled estimate and sd stand missing_information, the share of the variance that
        is due to the gaps, and monte_carlo_error, by which another run would move the estimate.
        complete_case_estimate and complete_case_sd are of the patients without a gap. The table's
        `attrs` hold m, the number of complete_cases, and the gaps by column.
        """
        return imputation_table(self.study, self._record.imputation, self.table())

    # A follow-up study

    def validation(self, alpha: float = 0.05) -> dict[str, Any]:
        """Return what a follow-up study found, as a dict by name.

        It holds single numbers, such as `distance` and `auc`, and DataFrames, such as
        `calibration`. docs/reference/follow-up.md lists them.
        """
        return follow_up.validation(self._record.follow_up, alpha, self.study.model.family.curve)

    def treatment_effect(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return a table of each arm's mean outcome, and of their difference and ratios.

        The study must have a [treatment]. The sd of a ratio is that of its logarithm.
        """
        return follow_up.treatment_effect(self._record.follow_up, alpha)

    def follow_up(
        self,
        study: Study | Mapping[str, Any] | None = None,
        times: Sequence[float] | None = None,
    ) -> Study:
        """Return the follow-up study that evaluates this result's estimates at the sites.

        Args:
            study: The study to start from, by default this result's. A loaded result holds no
                keys, so pass the original study to run the follow-up at real sites. If this
                result is the propensity model of a [treatment], pass that study's keys as a dict.
            times: For a Cox model, the times at which to estimate the baseline hazard.

        >>> validated = simulate(result.follow_up(), patients, site_column="hospital")
        >>> round(validated.validation()["auc"], 2)
        0.67
        """
        study = self.study if study is None else study
        settings = study.settings() if isinstance(study, Study) else study
        return draft_follow_up(self._record, settings, times)

    # Other estimators

    def comparison(self) -> pd.DataFrame:
        """Return each estimate beside those of the pooled fit and of two simpler estimators.

        It needs `simulate(..., compare=True)`. The column pooled is the fit on all patients, and
        distance is the gap from it in its standard errors. The columns with `_included` leave out
        the sites that refused. weighted_average and largest_site are the simpler estimators.
        """
        return estimates.comparison(self._record)

    @property
    def closed_form_distance(self) -> float | None:
        """How far the closed forms lie from this refined result, or None if it is not refined.

        It is the largest difference over the parameters, in this result's standard errors.
        """
        return estimates.closed_form_distance(self._record)

    # Sites

    def heterogeneity(self) -> pd.DataFrame:
        """Return a test of whether the sites differ, with one row for each term.

        The columns are Cochran's Q, its df and p, and I2. It needs the sites' own fits, which only
        sealed mode shows.

        >>> result.heterogeneity().round(2)
                      Q  df     p    I2
        Intercept  2.35   2  0.31  0.15
        age        0.44   2  0.80  0.00
        treated    1.97   2  0.37  0.00
        """
        return by_site.heterogeneity(self._record)

    def random_effects(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return how much each random term varies between sites, with one row for each term.

        sd is the standard deviation between sites, lower and upper are its 95% interval, and p
        tests it against zero. prediction_lower and prediction_upper are the 1 - alpha interval in
        which the term lies at a new site.
        """
        return by_site.random_effects(self._record, alpha)

    def site_effects(self, term: str | None = None, alpha: float = 0.05) -> pd.DataFrame:
        """Return each site's shrunken departure from the mean of a random term.

        `term` is the first random term by default. The table has one row for each site, and the
        columns estimate, sd, lower and upper.
        """
        return by_site.site_effects(self._record, term, alpha)

    def site_estimates(self, term: str, alpha: float = 0.05) -> pd.DataFrame:
        """Return a table of each site's own estimate of `term`, with the site's size as `n`."""
        return by_site.estimates(self._record, term, alpha)

    def site_difference(
        self, site: str, other: str | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Return a table of the estimates of `site` minus those of `other`, by term.

        Without `other`, the site is compared with all the other sites combined.
        """
        return by_site.difference(
            self._record, str(site), other if other is None else str(other), alpha
        )

    def against_reference(self, reference: str, alpha: float = 0.05) -> pd.DataFrame:
        """Return a table of the per-site or per-group terms minus those of `reference`.

        `reference` is the name of a site or of a group of sites.
        """
        return by_site.against_reference(self._record, str(reference), alpha)

    def site_line(
        self, covariates: str | Sequence[str], term: str = "Intercept", alpha: float = 0.05
    ) -> pd.DataFrame:
        """Regress a per-site term on numeric attributes of the sites, by least squares.

        `covariates` names attributes under [sites]. The table has a row for the line's intercept,
        named after `term`, and one for each slope. It has the column t in the place of z.
        """
        return by_site.line(
            self._record, [covariates] if isinstance(covariates, str) else covariates, term, alpha
        )

    def site_terms(self, fit: SiteFit, alpha: float = 0.05) -> pd.DataFrame:
        """Return a table of one site's per-site terms, given that site's `fit` from `fit_site`.

        In masked and trustee mode the result does not hold these terms, so only the site itself can
        work them out, by this method.
        """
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
        """Return the columns prediction, lower and upper for each row of `data`.

        The prediction is a mean, a probability, an expected count, a survival probability or a
        relative hazard, by family (docs/reference/python.md). An incomplete row gets NaN.
        An ordinal model gives a row for each level of the outcome, named in the column `level`.

        Args:
            data: A DataFrame or the path of a file, with the model's covariates.
            site: The site of all these patients, if some term differs by site. Under random
                effects, patients of no site or of an unknown one are taken to be at a new site.
            site_column: The column that names each patient's site, in the place of `site`.
            times: When to give the survival, for a parametric survival family, or for a Cox
                model whose follow-up estimated the baseline. For such a Fine-Gray model the
                prediction is the cause's cumulative incidence.
            observation: For a linear model, give the interval for one patient, not for the mean.
            alpha: The intervals cover 1 - alpha.
            read: How to read the file, as under [read] in a site file.

        >>> result.predict(pd.DataFrame({"age": [50, 80], "treated": [1, 0]})).round(2)
           prediction  lower  upper
        0        0.29   0.24   0.35
        1        0.79   0.73   0.85
        """
        record = self._record
        predictions.check_options(record, times, observation)
        patients = read_patients(record, data, site, site_column, ReadOptions.of(read))
        return predictions.for_patients(record, patients, times, observation, alpha)

    # Display

    def summary(self) -> str:
        """Return the text that the command prints: the report's tables, and the warnings."""
        return summary(self._record)

    def plot(self, ax: Any = None) -> Any:
        """Draw a forest plot on the matplotlib Axes `ax`, or on new ones, and return the Axes."""
        from bfi_flower.report.forest import plot

        return plot(self._record, ax)

    def to_csv(self, path: StrPath, *, sites: bool = True) -> None:
        """Write every model's coefficients to `path`. `sites=False` leaves out per-site terms."""
        write_atomic(path, coefficient_csv(self._record, sites))

    def to_html(self, path: StrPath, *, sites: bool = True) -> None:
        """Write the report to `path`. With `sites=False` it has no estimate of any single site."""
        from bfi_flower.report.html import page

        write_atomic(path, page(self._record, sites))

    def export(
        self, path: StrPath, part: str | None = None, *, figures: str = "svg", sites: bool = True
    ) -> list[Path]:
        """Save each table and figure of the report as a file of its own, and return their paths.

        Args:
            path: The folder. It gets each table as CSV, each figure, methods.txt and captions.txt.
                With `part`, the one file to write, which ends in .csv, .svg, .pdf or .txt.
            part: The name of one of those files, without its ending.
            figures: "svg" or "pdf", for the figures in a folder.
            sites: False leaves out every estimate of a single site.

        >>> [path.name for path in result.export("paper", figures="pdf", sites=False)][:2]
        ['coefficients.csv', 'coefficients.pdf']
        """
        from bfi_flower.report.export import export

        return export(self._record, Path(path), part, figures, sites)

    def _repr_html_(self) -> str:
        from bfi_flower.report.html import fragment

        return fragment(self._record)

    def __repr__(self) -> str:
        return self.summary()


def record_of(result: Result) -> Record:
    """Return the record behind a result. This is for the package's own use."""
    return result._record
