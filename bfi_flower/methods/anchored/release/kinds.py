"""The kinds of numbers of a follow-up study, in the order in which they are sent."""

from bfi_flower.methods.anchored.release.baseline import BaselineHazard
from bfi_flower.methods.anchored.release.derivatives import Derivatives
from bfi_flower.methods.anchored.release.dominance import OwnAudibility, PooledDominance
from bfi_flower.methods.anchored.release.prediction import Concordance, Means, RiskTable
from bfi_flower.methods.anchored.release.proportional import ProportionalHazardsTest
from bfi_flower.methods.anchored.release.scores import ScoreProducts
from bfi_flower.methods.anchored.release.steepness import Steepness
from bfi_flower.methods.anchored.release.treatment import Arms, Balance, WeightedCox

# Stored payloads rest on this order, so a new kind goes last.
KINDS = (
    Steepness(),
    Derivatives(),
    ScoreProducts(),
    Means(),
    RiskTable(),
    Concordance(),
    ProportionalHazardsTest(),
    BaselineHazard(),
    Arms(),
    WeightedCox(),
    Balance(),
    PooledDominance([Derivatives(), Arms()]),
    OwnAudibility(),
)
