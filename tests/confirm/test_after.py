"""`simulate --after`: the ledgers of a simulation refuse what those of real parties would."""

import pandas as pd
import pytest
from federation import numbered
from helpers import cli, hospitals, study, warned, write_study

from bfi_flower import PrivacyError, StudyError, TooFewSitesError, simulate

pytestmark = pytest.mark.without_commitments

TABLES = {name: rows.assign(y2=rows.y) for name, rows in numbered(hospitals(count=4)).items()}
TABLES["s0"].loc[0, "y2"] = None
FIRST = study(name="first", id="mrn")
SECOND = study(name="second", id="mrn", formula="y2 ~ x + z + g")
TRUSTEE = {"privacy": {"mode": "trustee"}}


def test_a_site_refuses_a_study_that_lacks_one_of_its_patients():
    assert simulate(SECOND, TABLES).left_out == {}
    result = simulate(SECOND, TABLES, after=[FIRST])
    assert list(result.left_out) == ["s0"] and warned(result, "At s0", "'first'", "by 1 row")
    with pytest.raises(TooFewSitesError, match="by 1 row"):
        simulate(SECOND.replace(min_sites=4), TABLES, after=FIRST)


def test_the_trustee_refuses_it_for_the_pool():
    with pytest.raises(PrivacyError, match="by 1 patient"):
        simulate(SECOND.replace(**TRUSTEE), TABLES, after=[FIRST.replace(**TRUSTEE)])


def test_where_nothing_is_refused_the_result_is_the_same_with_its_noise():
    noisy = FIRST.replace(privacy={"mode": "trustee", "noise": 1}, confirm=2)
    alone = simulate(noisy, TABLES, seed=3)
    result = simulate(noisy, TABLES, seed=3, after=[noisy.replace(name="before")])
    assert result.converged and result.warnings == alone.warnings
    assert result.params.to_numpy() == pytest.approx(alone.params.to_numpy())


def test_the_command_takes_several_and_tells_of_one_that_gave_no_result():
    pd.concat(TABLES, names=["site", "row"]).to_csv("all.csv")
    small = study(name="small", id="mrn", include={"x": {"min": 2.2}})
    for each in (FIRST, SECOND, small):
        write_study(f"{each.name}.toml", each)
    command = "simulate", "second.toml", "all.csv", "--site-column", "site", "--after"
    done = cli(*command, "small.toml", "first.toml")
    assert done.status == 0 and "ledger refuses" in done.err and "'small' gave no" in done.err
    with pytest.raises(StudyError, match="takes studies"):
        simulate(SECOND, TABLES, after=["first.toml"])
