"""The one place that reads a study's mode, method and family, and chooses what goes with them.

    site:         rows -> release -> rules -> channel
    coordinator:  channel -> the method's estimate -> result

The tables below list every statistic of a model. Stored payloads rest on their order, so a new
statistic goes last. `channels/manifest.py` adds a plan's tables, and what only a trustee sees.
"""

from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import partial

from bfi_flower.channels.channel import Channel
from bfi_flower.channels.manifest import Manifest
from bfi_flower.channels.pairwise import PairwiseChannel
from bfi_flower.channels.sealed import SealedChannel
from bfi_flower.channels.trustee.send import TrusteeChannel
from bfi_flower.crypto.envelope import FORMAT
from bfi_flower.crypto.roster import Roster
from bfi_flower.errors import StudyError
from bfi_flower.families.binary import Binary
from bfi_flower.families.cox import Cox
from bfi_flower.families.fine_gray import FineGray
from bfi_flower.families.gaussian import Gaussian
from bfi_flower.families.survival import Survival
from bfi_flower.inference.fit import SiteFit
from bfi_flower.methods.anchored.release.baseline import BaselineHazard
from bfi_flower.methods.anchored.release.derivatives import Derivatives, LinearDerivatives
from bfi_flower.methods.anchored.release.dominance import OwnAudibility, PooledDominance
from bfi_flower.methods.anchored.release.evaluation import AnchoredStatistic
from bfi_flower.methods.anchored.release.fit import AnchoredRelease
from bfi_flower.methods.anchored.release.prediction import Concordance, Means, RiskTable
from bfi_flower.methods.anchored.release.proportional import (
    CutWeights,
    ProportionalHazardsTest,
    ProportionalOddsTest,
)
from bfi_flower.methods.anchored.release.scores import AnchoredScores
from bfi_flower.methods.anchored.release.spread import Steepness
from bfi_flower.methods.anchored.release.treatment import Arms, Balance, WeightedCox
from bfi_flower.methods.closed_form.release import LocalEstimate, SummedEstimate
from bfi_flower.methods.exact_linear.release import CrossProducts, WithinProducts
from bfi_flower.methods.imputed.release import ImputedGradients
from bfi_flower.methods.local_fit import LocalRelease
from bfi_flower.methods.polynomial.release import MixedProducts, Polynomials
from bfi_flower.methods.polynomial.vector import degrees
from bfi_flower.methods.release import Release
from bfi_flower.methods.risk_sets.release import ComparedPatients, StayingPatients
from bfi_flower.methods.robust.release import (
    LinearScoreProducts,
    ScoreProducts,
    SummedScoreProducts,
)
from bfi_flower.methods.site_risks.release import SiteRisks
from bfi_flower.methods.size import EventCount, Size, SubgroupSizes, SummedSize
from bfi_flower.methods.stand_in.release import ColumnMoments, SummedMoments
from bfi_flower.models.lazy_matrix import Matrix
from bfi_flower.payload.fields import Statistic
from bfi_flower.study.advice import only_refined
from bfi_flower.study.exact_fits import is_least_squares, is_mixed_linear
from bfi_flower.study.model_rows import models_without_noise
from bfi_flower.study.study import Study
from bfi_flower.study.views import models_of
from bfi_flower.tables.rows import Rows
from bfi_flower.text import suggest

_CHANNELS: dict[str, type[Channel]] = {
    "sealed": SealedChannel,
    "masked": PairwiseChannel,
    "trustee": TrusteeChannel,
}
_LARGEST_MASKED = 1e28  # a curvature, with room for its products with the estimate


class Method(Enum):
    """How the coordinator gets an estimate. Each has a folder of this name under `methods/`."""

    CLOSED_FORM = auto()
    EXACT_LINEAR = auto()
    STAND_IN = auto()
    POLYNOMIAL = auto()
    ANCHORED = auto()


class Seen(Enum):
    """What the coordinator gets to see."""

    FITS = auto()  # each site's own estimate
    SUMS_BY_SITE = auto()  # each site's sums at an anchor
    TOTALS = auto()  # only sums over sites


@dataclass(frozen=True)
class Recipe:
    """What is done for one model of a study."""

    release: Release
    method: Method
    seen: Seen


def recipe_for(study: Study, method: str | None = None) -> Recipe:
    """`method` is "bfi" or "refined", where the coordinator wants another than the study's.

    Raises StudyError if the sites' numbers do not give that method.
    """
    own = _method(study, study.method)
    release = _follow_up(study) if own is Method.ANCHORED else _first_study(study, own)
    by_site = Seen.SUMS_BY_SITE if own is Method.ANCHORED else Seen.FITS
    seen = Seen.TOTALS if study.hides_sites else by_site
    if not method or method == study.method:
        return Recipe(release, own, seen)
    _check_other_method(study, method)
    return Recipe(release, _method(study, method), seen)


def manifest_for(study: Study) -> Manifest:
    """All that the study has a site send, for each of its models and tables."""
    releases = {}
    for name, each in models_of(study).items():
        release = recipe_for(each).release
        if each.model.event_levels and (study.is_plan or study.has_trustee):
            release = replace(release, statistics=(*release.statistics, EventCount()))
        if column := study.subgroup_models.get(name):
            release = replace(release, statistics=(*release.statistics, SubgroupSizes(column)))
        releases[name] = release
    return Manifest(study, releases, FORMAT)


def channel_of(study: Study) -> type[Channel]:
    return _CHANNELS[study.privacy.mode]


def channel_for(roster: Roster, manifest: Manifest | None = None) -> Channel:
    """Pass the study's manifest where it is at hand."""
    return channel_of(roster.study)(roster, manifest or manifest_for(roster.study))


def fit_rows(study: Study, site: str, rows: Rows, X: Matrix) -> SiteFit:
    """What a site works out for the study's main model, before any rule."""
    return recipe_for(study).release.fit(site, rows, X)


def for_fits_at_hand(study: Study) -> Study:
    """The study under which `combine` takes fits from `fit_site`, which hide nothing.

    Trustee mode stays, without noise, where its sums give another result than the sites' fits.
    """
    copy = partial(study.replace, models=models_without_noise(study))
    if study.has_trustee and (study.method == "refined" or study.is_follow_up):
        return copy(privacy={"mode": "trustee"}) if study.privacy.noise else study
    return copy(privacy={}, trustee={}) if study.hides_sites else study


def _method(study: Study, asked: str) -> Method:
    if study.is_follow_up:
        return Method.ANCHORED
    if asked == "bfi":
        return Method.CLOSED_FORM
    if study.has_trustee and (degrees(study) or is_mixed_linear(study)):
        return Method.POLYNOMIAL
    return Method.EXACT_LINEAR if isinstance(study.model.family, Gaussian) else Method.STAND_IN


def _first_study(study: Study, method: Method) -> Release:
    if not study.hides_sites:
        statistics = _chosen(
            (Size(), True),
            (LocalEstimate(), True),
            (ColumnMoments(), study.moment_columns.any),
            (ScoreProducts(), study.sends_scores),
            *_risk_sets(study),
            (ImputedGradients(), study.imputations),
        )
        return LocalRelease(study, statistics)

    polynomial, refined = method is Method.POLYNOMIAL, study.method == "refined"
    constant, trustee = study.model.design.constant, study.has_trustee
    is_linear = isinstance(study.model.family, Gaussian)
    shares_a_risk = bool(constant) and not (study.own | study.random)[constant].any()
    statistics = _chosen(
        (SummedSize(), True),
        (SummedEstimate(trustee_only=polynomial), not study.is_exact),
        (CrossProducts(), study.pairwise and refined),
        # Beside a polynomial these would be a second Hessian, so only format 2 has both.
        (WithinProducts(until=2 if polynomial else FORMAT), study.is_exact),
        (SummedMoments(), study.descriptives),
        (LinearScoreProducts(refined) if is_linear else SummedScoreProducts(), study.sends_scores),
        (MixedProducts() if is_mixed_linear(study) else Polynomials(), polynomial),
        (SiteRisks(), trustee and isinstance(study.model.family, Binary) and shares_a_risk),
        *_risk_sets(study),
        (ImputedGradients(trustee_only=True), study.imputations),
    )
    if not trustee:
        return LocalRelease(study, statistics)
    return LocalRelease(study, statistics, needs_estimate=not refined, largest=_LARGEST_MASKED)


def _follow_up(study: Study) -> Release:
    family, treatment = study.model.family, study.treatment
    is_cox = isinstance(family, Cox)
    if treatment:
        main: AnchoredStatistic = Arms()
        further = _chosen((WeightedCox(), is_cox), (Balance(), treatment.propensity))
    else:
        kind = LinearDerivatives if is_least_squares(study) else Derivatives
        with_own_terms = not study.hides_sites
        main = kind(with_own_terms)
        has_baseline = (
            study.takes_baseline_times and study.describe.times and not any(study.varies_by)
        )
        further = _chosen(
            (AnchoredScores(judged_in_sum=study.has_trustee, with_own_terms=with_own_terms), True),
            (Means(), not is_cox and not family.is_ordered),
            (RiskTable(), isinstance(family, Binary)),
            (Concordance(), isinstance(family, Survival)),
            (ProportionalHazardsTest(), is_cox),
            (BaselineHazard(), has_baseline),
            (CutWeights(), family.is_ordered),
            (ProportionalOddsTest(), family.is_ordered and study.model.design.names),
        )
    guards = _chosen(
        (PooledDominance(main), study.has_trustee),
        (OwnAudibility(), study.pairwise),
        *_risk_sets(study),
    )
    size = SummedSize() if study.hides_sites else Size()
    return AnchoredRelease(study, (size, Steepness(), main, *further, *guards))


def _risk_sets(study: Study) -> list[tuple[Statistic, object]]:
    return [
        (StayingPatients(), isinstance(study.model.family, FineGray)),
        (ComparedPatients(), study.model.formula.strata),
    ]


def _chosen(*table: tuple[Statistic, object]) -> tuple[Statistic, ...]:
    """The statistics whose condition holds."""
    return tuple(statistic for statistic, is_sent in table if is_sent)


def _check_other_method(study: Study, method: str) -> None:
    if method not in ("bfi", "refined"):
        raise StudyError(f"There is no method {method!r}. {suggest(method, ['bfi', 'refined'])}")
    if method == "refined" and study.replace(method=method).digest != study.digest:
        raise StudyError(
            'A refined fit needs more than these sites sent. Set method = "refined" in the study, '
            "and ask the sites again."
        )
    if study.is_exact or (study.has_trustee and study.random.any()):
        raise only_refined()
    if study.pairwise and study.sends_scores and isinstance(study.model.family, Gaussian):
        raise StudyError(
            'These sums give robust errors under method = "refined" only. Combine with that.'
        )
