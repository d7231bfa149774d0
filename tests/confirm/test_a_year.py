"""A federation's second year, by file: eight studies, and one override."""

import pandas as pd
import pytest
import statsmodels.formula.api as smf
from confirm_helpers import Confirmed
from federation import WITH_IDS, numbered, under_trustee
from helpers import cli, patients, study

from bfi_flower.deploy.public_file import PublicFile

pytestmark = pytest.mark.without_commitments

SIZES = 30, 40, 40, 50, 60, 60, 70, 80, 100, 120, 150, 200
SECOND_OUTCOME = "y2 ~ x + z + g"


def export(k, n):
    """The first `n` patients of hospital `k`. Every twenty-fifth lacks the second outcome."""
    rows, other = (patients(n=300, seed=[seed, k]) for seed in (0, 1))
    return rows.assign(y2=other.y.where(rows.index % 25 != 3))[:n]


def test_a_year_at_a_dozen_hospitals_takes_one_override():
    tables = {f"s{k}": export(k, n) for k, n in enumerate(SIZES)}
    group = Confirmed(tables, WITH_IDS)

    def begin(name, formula="y ~ x + z + g", **settings):
        return group.begin(under_trustee(study(name=name, formula=formula, **settings)))

    def finish():
        """Each step must succeed, and every patient must be in the result."""
        result = group.finish()
        fit = smf.logit(result.study.formula, pd.concat(tables, ignore_index=True)).fit(disp=0)
        assert (result.n, result.left_out, result.withheld) == (fit.nobs, {}, {})
        if result.study.confirm:
            assert result.converged
            assert abs(result.params["x"] - fit.params["x"]) < 0.02 * fit.bse["x"]
        return result

    def play(*args, **settings):
        begin(*args, **settings)
        return finish()

    models = {"crude": {"formula": "y ~ z"}, "treated": {"formula": "y ~ x", "include": {"z": [1]}}}
    plan = play("plan", models=models, describe={"by": "g", "columns": ["x"]})
    assert len(plan.models) == 2 and len(plan.table_one())
    assert play("second outcome", SECOND_OUTCOME).n < plan.n
    play("confirmed", method="refined", confirm=2)

    tables |= {f"s{k}": export(k, n + n // 10) for k, n in enumerate(SIZES)}
    for name, rows in numbered(tables).items():
        group.export(name, rows)
    play("refreshed")

    assert cli("site", "rotate", "--config", group.config("s4")).status == 0
    before = group.keys["s4"]
    group.keys["s4"] = PublicFile.load(group.root / "s4/site.pub").key.line()
    assert group.keys["s4"] != before
    play("new keys", "y ~ x + g")

    tables["s12"] = export(12, 90)
    group.enrol(numbered({"s12": tables["s12"]}), WITH_IDS)
    begin("new hospital")
    assert group.combined("--request", "request").status == 4
    refused = group.trustee("open", "request", "--out", "opening")
    assert refused.status == 3 and "s12" in refused.err
    group.approve("--override", "s12 has joined")
    finish()

    play("second outcome again", SECOND_OUTCOME)
    play("confirmed again", method="refined", confirm=2)
    overrides = {name: len(group.entries(name, "override")) for name in [*tables, "trustee"]}
    assert overrides == dict.fromkeys(tables, 0) | {"trustee": 1}
