"""Studies that aim the difference of the two rounds of [impute] at one patient or one site."""

import numpy as np
import pytest
from impute_helpers import imputing, patients, with_gaps

from bfi_flower import simulate
from bfi_flower.result import record_of

pytestmark = pytest.mark.without_commitments


@pytest.mark.parametrize("mode", ["sealed", "trustee"])
@pytest.mark.parametrize("is_complete", [True, False])
def test_a_table_of_the_first_rounds_patients_but_one(mode, is_complete):
    """The twin has the gaps of the pressure, except in one patient of the first site."""
    table = with_gaps(patients(), ["pressure"])
    has_twin = table["pressure"].notna()
    has_twin[(has_twin == is_complete).argmax()] = not is_complete
    keys = {"derive": {"twin": {"value": "died * a"}}, "describe": {"outcomes": ["twin"]}}
    study = imputing("died ~ age + pressure", listed=["pressure"], privacy={"mode": mode}, **keys)
    result = simulate(study, table.assign(a=np.where(has_twin, 1, np.nan)), site_column="site")
    sites = [each.sites for each in record_of(result).plan.outcomes.values()]
    assert result.n == len(table) and sites == ([3] if mode == "sealed" else [])


def test_a_code_for_missing_does_not_make_one_site_the_incomplete_patients():
    table = patients(5).assign(beds=lambda x: x["site"].str[1].astype(int))
    study = imputing("died ~ age + beds", listed=["beds"], columns={"beds": {"missing": [0]}})
    result = simulate(study, table, site_column="site")
    assert result.n == 600 and result.warnings[0].startswith("Nothing is imputed")
