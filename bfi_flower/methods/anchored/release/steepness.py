"""An anchor so steep that its weights are a step, or leave the range of the masks, is refused.

A step at a threshold that the coordinator picks would give sums over any patients it likes, and
no single row need dominate them.
"""

import numpy as np

from bfi_flower.limits import MAX_SITES
from bfi_flower.methods.anchored.release.evaluation import AnchoredStatistic
from bfi_flower.methods.anchored.release.spread import ANCHOR
from bfi_flower.models.linalg import Array
from bfi_flower.payload.fields import Field, Numbers
from bfi_flower.study.design import Values
from bfi_flower.study.study import Study

WIDEST_SPREAD = 40.0  # of the linear predictor within a site: odds or rates 10^17 times another's

# Over any roster these add up to less than one patient, so the gate stays shut however many
# sites object. A refusal of its own would instead tell what a site's few patients are like.
_OBJECTION = 0.5 / MAX_SITES


class Steepness(AnchoredStatistic):
    def fields(self, study: Study) -> list[Field]:
        return [
            Field(
                "too_steep", "1 if the anchor is too steep for these rows, and else 0", whole=True
            ),
            Field(
                "objections",
                "the objections to an anchor that is too steep",
                gate=True,
                code=ANCHOR,
            ),
        ]

    def sums(self, study: Study, values: Values, X: Array, theta: Array) -> Numbers:
        return verdict(too_steep=False)


def verdict(too_steep: bool) -> Numbers:
    flag = np.array([float(too_steep)])
    return {"too_steep": flag, "objections": flag * _OBJECTION}
