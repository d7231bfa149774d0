"""The former name, until its last user is gone."""

from typing import Any

from bfi_flower.study.model import Model

row_weights: Any = Model.row_weights
