"""All kinds of numbers that a model's fit can release, in the order in which they are sent."""

from collections.abc import Iterator

from bfi_flower.inference.fit import SiteFit
from bfi_flower.methods.anchored.release.kinds import KINDS as ANCHORED
from bfi_flower.methods.closed_form.release import Estimate
from bfi_flower.methods.exact_linear.release import CrossProducts
from bfi_flower.methods.polynomial.release import Polynomials
from bfi_flower.methods.robust.release import ScoreProducts
from bfi_flower.methods.site_risks.release import SiteRisks
from bfi_flower.methods.size import Size
from bfi_flower.methods.stand_in.release import ColumnMoments
from bfi_flower.models.lazy_matrix import Matrix
from bfi_flower.payload.fields import Field, Numbers
from bfi_flower.payload.statistic import Count, Kind, Weighting
from bfi_flower.study.design import Values
from bfi_flower.study.study import Study

# Stored payloads rest on this order, so a new kind goes last.
KINDS = (
    Size(),
    Estimate(),
    CrossProducts(),
    ColumnMoments(),
    ScoreProducts(),
    Polynomials(),
    SiteRisks(),
)


def _kinds(study: Study) -> tuple[Kind, ...]:
    """A follow-up has no fit of a site's own, and sends sums at the anchor in its place."""
    return (Size(), *ANCHORED) if study.is_follow_up else KINDS


def sealed_fields(study: Study) -> list[Field]:
    return [field for kind in _kinds(study) for field in kind.alone(study)]


def masked_fields(study: Study) -> list[Field]:
    return [field for kind in _kinds(study) for field in kind.summed(study)]


def exposed_counts(study: Study, values: Values, X: Matrix) -> Iterator[Count]:
    for kind in _kinds(study):
        yield from kind.counts(study, values, X)


def further_sums(study: Study, values: Values, X: Matrix, fit: SiteFit) -> Numbers:
    return {
        name: x for kind in _kinds(study) for name, x in kind.compute(study, values, X, fit).items()
    }


def weightings(study: Study) -> dict[str, Weighting]:
    return {name: each for kind in _kinds(study) for name, each in kind.weightings(study).items()}
