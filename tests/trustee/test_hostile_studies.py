"""Studies that are written to single out a patient who is unique in the whole federation."""

import numpy as np
import pandas as pd
import pytest
from helpers import patients, study
from hostile import hostile_terms, top_share
from trustee_helpers import TRUSTEE

from bfi_flower import BFIError, PrivacyError, Study, simulate
from bfi_flower.methods.release import design_matrix
from bfi_flower.tables.rows import load_rows

pytestmark = pytest.mark.without_commitments

METHODS = pytest.mark.parametrize("method", ["bfi", "refined"])


def refusal(model, table, sites=6, policy="default", **changes):
    """The trustee's, when the table is dealt out over this many sites."""
    table = table if "hospital" in table else table.assign(hospital=np.arange(len(table)) % sites)
    try:
        hostile = model.replace(privacy=TRUSTEE, **changes)
        simulate(hostile, table, site_column="hospital", policy=policy)
    except PrivacyError as error:
        return error
    return None


@pytest.fixture
def trauma(shared):
    """Only one patient is 48, and only one has a GCS of 4."""
    table = pd.read_csv(shared / "data/trauma.csv")
    for column, value in (("age", 48), ("GCS", 4)):
        table.loc[table.index[table[column] == value][1:], column] += 1
    return table


@METHODS
@pytest.mark.parametrize(
    ("family", "formula", "settings", "cause"),
    [
        ("gaussian", "ISS ~ rcs(age, 47.2, 47.6, 48, 48.4, 48.8) + sex + GCS + mortality", {},
         "between two knots of age"),
        ("binomial", "mortality ~ sex + ISS + GCS + offset(age)",
         {"columns": {"age": {"center": 48, "scale": 0.02}}, "prior": {"precision": 1e8}},
         "max_leverage"),
        ("gaussian", "ISS ~ GCS + " + " + ".join(f"I(GCS^{k})" for k in range(2, 7)), {},
         "a value of GCS"),
    ],
)  # fmt: skip
def test_trauma(trauma, method, family, formula, settings, cause):
    hostile = Study(name="t", family=family, formula=formula, **settings)
    assert cause in str(refusal(hostile, trauma, method=method))


@pytest.mark.parametrize(("doses", "refused"), [((5, 5), 1), ((5, 10), 1), ((5, 10, 7, 6), 0)])
@pytest.mark.parametrize("usual", [0, 20])
def test_a_dose_that_few_patients_have(doses, refused, usual):
    table = patients().assign(dose=[*doses, *[usual] * (200 - len(doses))])
    error = refusal(study(formula="y ~ x + dose"), table)
    assert "dose" in str(error) if refused else not error


@pytest.mark.parametrize("sites", [4, 50])
@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize("formula", ["y ~ x + twin + z", "twin ~ x + z"])
def test_two_columns_that_differ_for_few_patients(formula, count, sites):
    table = patients("gaussian").eval("twin = x")
    table.loc[: count - 1, "twin"] += 1
    assert refusal(study("gaussian", formula), table, sites, method="refined").code == "leverage"


@pytest.mark.parametrize("count", [1, 2])
def test_two_levels_that_differ_for_few_patients(count):
    table = patients().eval("twin = z")
    table.loc[: count - 1, "twin"] = 1 - table.z
    assert refusal(study(formula="y ~ x + z + twin"), table, 50).code == "leverage"


@METHODS
@pytest.mark.parametrize("family", ["binomial", "poisson", "cox", "weibull", "piecewise"])
def test_an_offset_cannot_put_all_weight_on_one_patient(family, method):
    table = patients(family).assign(w=np.append(0.0, np.linspace(-30, -20, 199)))
    table.loc[0, "t"] = 3.0  # at risk throughout
    model = study(family, f"{study(family).formula} + offset(w)", method=method, privacy=TRUSTEE)
    assert refusal(model, table, prior={"precision": 1e8}).code == "leverage"
    assert refusal(model, table.assign(w=table.x / 3)) is None


def test_a_level_that_only_one_site_has_would_show_that_site():
    table = patients(n=300).assign(hospital=np.arange(300) % 6)
    model = study(formula="y ~ x * ward")
    assert refusal(model, table.assign(ward=(table.hospital == 0) * 1)).code == "too_few_sites"
    assert refusal(model, table.assign(ward=(table.hospital < 3) * 1)) is None


def test_sites_that_add_nothing_do_not_make_up_the_three():
    table = patients("cox", n=300).assign(hospital=np.arange(300) % 6)
    table.loc[table.hospital > 0, "y"] = 0
    assert refusal(study("cox"), table).code == "too_few_sites"


def hostile_draw(seed):
    rng = np.random.default_rng(seed)
    n, family = rng.integers(40, 160), rng.choice(["gaussian", "binomial"])
    table, chosen = hostile_terms(rng, family, n, seed, rare_twins=0.015)
    formula = f"y ~ {' + '.join(chosen)}"
    columns = {"age": {"center": float(table.age[0]), "scale": 10}, "g": {"levels": list("abc")}}
    method = "refined" if family == "gaussian" else "bfi"  # so that each site counts
    return study(family, formula, columns=columns, method=method), table, rng.choice([3, 8, n // 3])


def test_no_sum_that_is_opened_picks_out_a_row():
    opened = isolating = 0
    for seed in range(100):
        try:
            model, table, sites = hostile_draw(seed)
            X = design_matrix(model, load_rows(model.model, table))
            error = refusal(model, table, sites)
        except BFIError:
            continue
        share = top_share(X)
        assert error or share < 0.99, seed
        opened, isolating = opened + (not error), isolating + (share > 0.999)
    assert min(opened, isolating) >= 10
