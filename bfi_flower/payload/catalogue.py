"""All kinds of numbers that a model's fit can release, in the order in which they are sent."""

from collections.abc import Iterator

from bfi_flower.inference.fit import SiteFit
from bfi_flower.models.linalg import Array
from bfi_flower.payload.estimate import CrossProducts, Estimate
from bfi_flower.payload.fields import Field, Numbers
from bfi_flower.payload.kind import Count, Weighting
from bfi_flower.payload.moments import ColumnMoments
from bfi_flower.payload.size import Size
from bfi_flower.study.design import Values
from bfi_flower.study.study import Study

# Stored payloads rest on this order, so a new kind goes last.
KINDS = (Size(), Estimate(), CrossProducts(), ColumnMoments())


def sealed_fields(study: Study) -> list[Field]:
    return [field for kind in KINDS for field in kind.alone(study)]


def masked_fields(study: Study) -> list[Field]:
    return [field for kind in KINDS for field in kind.summed(study)]


def exposed_counts(study: Study, values: Values, X: Array) -> Iterator[Count]:
    for kind in KINDS:
        yield from kind.counts(study, values, X)


def further_sums(study: Study, values: Values, X: Array, fit: SiteFit) -> Numbers:
    return {name: x for kind in KINDS for name, x in kind.compute(study, values, X, fit).items()}


def weightings(study: Study) -> dict[str, Weighting]:
    return {name: each for kind in KINDS for name, each in kind.weightings(study).items()}
