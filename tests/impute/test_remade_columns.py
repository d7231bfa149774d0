"""A derived column that follows an imputed value is what the export would have given with it."""

import numpy as np
import pytest
from impute_helpers import imputing, patients
from numpy.testing import assert_array_equal

from bfi_flower.tables.gaps import Gaps
from bfi_flower.tables.plan_rows import study_rows

HIGH = {"pressure": {"min": 0}}
CASES = {
    "a code that arithmetic reads as a number": {
        "risk": {"all": HIGH | {"diabetes": [1]}},
        "other": {"value": "diabetes + age"},
    },
    "a code in another spelling than the study's": {
        "other": {"any": {"icd": ["I64"], "age": {"min": 1}}},
        "risk": {"all": HIGH | {"icd": ["I63"]}},
    },
    "merged codes in another spelling": {
        "other": {"any": {"icd": ["I64"], "age": {"min": 1}}},
        "kind": {"from": "icd", "levels": {"rest": ["I61", "I64"], "infarct": ["I63"]}},
        "risk": {"all": HIGH | {"kind": ["infarct"]}},
    },
    "merged levels of a composite": {
        "other": {"value": "age^2"},
        "both": {"all": HIGH | {"diabetes": [1]}},
        "risk": {"from": "both", "levels": {"low": [0], "high": [1]}},
    },
    "a band of a sum with a band's composite": {
        "other": {"from": "age", "cuts": [-0.5, 0.5]},
        "old": {"any": {"other": [">=0.5"], "diabetes": [1]}},
        "total": {"value": "pressure + old"},
        "risk": {"from": "total", "cuts": [0, 1]},
    },
}


@pytest.mark.parametrize("derive", CASES.values(), ids=CASES)
def test_a_remade_column_is_that_of_the_table_without_gaps(derive):
    rng = np.random.default_rng(0)
    whole = patients(sites=1).assign(
        diabetes=rng.integers(2, size=150), icd=rng.choice(["I61", "i63", "I64"], 150)
    )
    study = imputing("died ~ other + risk", listed=["pressure"], derive=derive)
    lacks = np.arange(150) % 2 == 0
    gaps = Gaps(study_rows(study, whole.assign(pressure=whole["pressure"].mask(lacks))))
    assert_array_equal(gaps.chosen, lacks)
    values = gaps.values()
    values["pressure"][:] = whole["pressure"][lacks]

    gaps.remake(values)

    expected = study_rows(study, whole).values["risk"][lacks]
    assert len(set(expected)) > 1
    assert_array_equal(values["risk"], np.tile(expected, (6, 1)))
