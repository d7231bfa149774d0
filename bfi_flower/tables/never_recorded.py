"""A column of [impute] that a hospital never recorded: its export need not have it at all."""

from collections.abc import Mapping, Sequence

import numpy as np

from bfi_flower.models.linalg import Array
from bfi_flower.study.study import Study
from bfi_flower.text import listing


def never_recorded(study: Study, values: Mapping[str, Array]) -> list[str]:
    """Return the listed columns in which none of a site's eligible patients has a value."""
    return [name for name in study.imputed if len(values[name]) and np.isnan(values[name]).all()]


def never_recorded_caution(study: Study, names: Sequence[str]) -> str:
    text = (
        f"No eligible patient here has a value of {listing(names)}, so it is imputed for all of "
        "them, from the other hospitals' patients. If the export has it under another name, map "
        "that under [rename] in the site file."
    )
    if not study.has_trustee:
        return text
    return (
        f"{text} If other hospitals have few gaps, the difference of the study's two results shows "
        "sums over this hospital's patients."
    )
