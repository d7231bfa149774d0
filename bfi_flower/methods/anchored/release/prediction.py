"""How well the anchor predicts: sums of predictions and errors, the risk table, concordance."""

from typing import cast

import numpy as np
from scipy.special import expit

from bfi_flower.families.binary import Binary
from bfi_flower.families.survival import Survival
from bfi_flower.methods.anchored.release.evaluation import AnchoredStatistic
from bfi_flower.methods.anchored.release.risk_grid import BINS, merge_keeping_auc, risk_table
from bfi_flower.models.linalg import Array
from bfi_flower.payload.fields import Field, Numbers
from bfi_flower.study.design import Values
from bfi_flower.study.study import Study


class Means(AnchoredStatistic):
    """Not for Cox's model, whose expected events equal the observed ones by construction."""

    def fields(self, study: Study) -> list[Field]:
        fields = [
            Field("observed", "the sum of the outcome"),
            Field("expected", "the sum of what the anchor predicts"),
        ]
        if not study.model.times:
            fields.append(Field("squared_error", "the sum of the squared errors of prediction"))
        if study.model.measured:
            fields.append(Field("outcome_squares", "the sum of the squared outcomes"))
        return fields

    def sums(self, study: Study, values: Values, X: Array, theta: Array) -> Numbers:
        model, y = study.model, study.model.response(values)
        expected = model.family.expected(model.observations(values, X), theta)
        by_row = {
            "observed": y,
            "expected": expected,
            "squared_error": (y - expected) ** 2,
            "outcome_squares": y**2,
        }
        return {name: each.sum(keepdims=True) for name, each in by_row.items()}


class RiskTable(AnchoredStatistic):
    def fields(self, study: Study) -> list[Field]:
        meaning = (
            "non-events and events on a fixed grid of predicted risk, sparse cells merged; and "
            "how far that merging moves the AUC"
        )
        return [
            Field("risk_table", meaning, width=2 * BINS + 2, protect=merge_keeping_auc, whole=True),
            Field("slope_gradient", "the sum of the errors of prediction times their log odds"),
        ]

    def sums(self, study: Study, values: Values, X: Array, theta: Array) -> Numbers:
        rows = study.model.observations(values, X)
        eta = cast(Binary, study.model.family).log_odds(rows.predictor(theta))
        return {
            "risk_table": np.pad(risk_table(eta, rows.y), (0, 2)),
            "slope_gradient": np.array([(expit(eta) - rows.y) @ eta]),
        }


class Concordance(AnchoredStatistic):
    def fields(self, study: Study) -> list[Field]:
        meaning = "how many pairs of patients the anchor orders rightly, and of how many"
        return [Field("concordant_pairs", meaning, width=2)]

    def sums(self, study: Study, values: Values, X: Array, theta: Array) -> Numbers:
        family, rows = cast(Survival, study.model.family), study.model.observations(values, X)
        # Rounded, so that patients with the same covariates tie whatever the order of additions.
        eta = np.round(rows.predictor(theta), 10)
        return {"concordant_pairs": family.concordance(rows, eta)}
