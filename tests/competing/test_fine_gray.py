"""The Fine-Gray family against lifelines' weighted Cox fit, and against R on the stroke trial."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from competing_helpers import TRUSTEE, by_site, cohort, of_stroke
from helpers import Consortium, combined, is_refused
from lifelines import CoxTimeVaryingFitter, KaplanMeierFitter
from numpy.testing import assert_allclose
from statsmodels.duration.survfunc import CumIncidenceRight

from bfi_flower import PrivacyError, Study, StudyError, simulate
from bfi_flower.recipe import manifest_for
from bfi_flower.tables.rows import load_rows

pytestmark = pytest.mark.without_commitments
TIED = cohort(150, sites=1).assign(t=lambda rows: np.ceil(rows.t * 8) / 8)


def weighted_rows(rows):
    """Geskus's form of the model: a row for each patient and event time at which they count."""
    is_censored = rows.status == "alive"
    G = KaplanMeierFitter().fit(rows.t + is_censored * 1e-6, is_censored).predict
    parts = []
    for time in np.unique(rows.t[rows.status == "stroke"]):
        part = rows[(rows.t >= time) | (rows.status == "other")]
        weight = G(time) / G(np.minimum(part.t, time).to_numpy()).to_numpy()
        event = (part.t == time) & (part.status == "stroke")
        parts.append(part[["x", "z"]].assign(start=time - 1e-3, stop=time, w=weight, event=event))
    return pd.concat(parts, ignore_index=True)


def lifelines_fit(rows):
    return CoxTimeVaryingFitter().fit(rows, "event", "start", "stop", weights_col="w")


@cache
def likelihood():
    model = of_stroke("fine-gray").model
    values = load_rows(model, TIED).values
    return model.likelihood(values, model.design.matrix(values, len(TIED)))


def test_one_sites_fit_is_the_weighted_cox_fit():
    theirs = lifelines_fit(weighted_rows(TIED))
    ours = combined(of_stroke("fine-gray", errors="model"), {"all": TIED})
    assert_allclose(ours.params, theirs.params_, atol=1e-5)
    assert_allclose(ours.bse, theirs.standard_errors_, rtol=1e-4)


def test_the_test_of_proportional_hazards_has_the_derivatives_of_terms_in_time():
    rows = weighted_rows(TIED).assign(xt=lambda r: r.x * r.stop, zt=lambda r: r.z * r.stop)
    X, theta = rows[["x", "z", "xt", "zt"]], np.array([0.3, -0.2, 0, 0])
    H, gradient, _ = CoxTimeVaryingFitter._get_gradients(
        X.to_numpy(), *(rows[name].to_numpy() for name in ("event", "start", "stop", "w")), theta
    )
    for ours, theirs in zip(likelihood().extended(theta[:2]), (gradient, H), strict=True):
        assert_allclose(ours, -theirs, rtol=1e-8)


def test_a_steep_point_loses_no_risk_set():
    value, gradient, _ = likelihood().derivatives(theta := np.array([400.0, 0.0]))
    assert_allclose(
        likelihood().derivatives(np.array([400.0001, 0]))[0] - value, 1e-4 * gradient[0], 1e-4
    )
    assert_allclose(likelihood().scores(theta).gradients.sum(axis=0), gradient, atol=1e-6)


def test_errors_are_robust_unless_the_study_says_otherwise():
    models = {"specific": {"family": "cox"}}
    plan = of_stroke("fine-gray", models=models)
    assert (plan.errors, plan.further["specific"].errors) == ("robust", "model")
    assert plan.replace(errors="model").replace(name="again").errors == "model"
    assert plan.replace(errors="model").digest != plan.digest


def test_a_follow_up_predicts_the_cumulative_incidence():
    rows, times = cohort(1800), [0.1, 0.3, 0.6, 1, 1.5]
    plan = of_stroke("fine-gray", "z", **TRUSTEE)
    first = simulate(plan, rows, site_column="site")
    with pytest.raises(StudyError, match="no incidence curve"):
        first.predict(rows[:1], times=times)
    second = simulate(first.follow_up(plan, times=times), rows, site_column="site")
    found = second.predict(rows, times=times)
    assert ((found.lower < found.prediction) & (found.prediction < found.upper)).all()
    theirs = CumIncidenceRight(
        rows.t.to_numpy(), rows.status.map({"stroke": 1, "other": 2}).fillna(0).to_numpy(int)
    )
    at = np.searchsorted(theirs.times, times, "right") - 1
    gap = found.groupby("time").prediction.mean().to_numpy() - theirs.cinc[0][at]
    assert np.abs(gap / theirs.cinc_se[0][at]).max() < 0.5
    assert list(second.validation()["baseline"]) == ["cumulative_hazard", "incidence"]
    second.to_html("report.html")
    page = Path("report.html").read_text(encoding="utf-8")
    assert "Fine-Gray" in page and "Incidence, %" in page and "Survival, %" not in page


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"formula": "Surv(t, y) ~ x", "survival": {}}, "three levels"),
        ({"formula": "Surv(s, t, status) ~ x"}, "late entry"),
        (
            {"formula": "Surv(t, status) ~ z", "treatment": {"column": "z", "probability": 0.5}},
            "cover",
        ),
    ],
)
def test_what_it_cannot_do_is_refused_with_the_nearest_thing(changes, words):
    with pytest.raises(StudyError, match=f'(?s){words}.*family = "cox"'):
        of_stroke("fine-gray").replace(**changes)


def test_one_patient_who_stays_at_risk_cannot_be_subtracted_from_the_cause_specific_fit():
    rows = cohort(300)
    late = rows.index[rows.status == "other"][1:]
    rows.loc[late, "t"] += 10
    first = rows.site[(rows.status == "other") & (rows.t < 10)].item()
    rows["site"] = (rows.site - first) % 3
    assert not simulate(of_stroke(), by_site(rows)).left_out
    assert is_refused(of_stroke("fine-gray"), by_site(rows))
    with pytest.raises(PrivacyError):
        simulate(of_stroke("fine-gray", **TRUSTEE), by_site(rows))


def test_the_stroke_trials_causes_of_death_are_those_of_r(shared):
    reference = json.loads((shared / "reference/r-wide.json").read_text())["ist-fine-gray"]
    plan = Study.load(shared / "wide/ist-fine-gray.toml").replace(
        models={"specific": {"family": "cox"}}, describe={"times": [14, 30, 90, 180]}
    )
    result = simulate(plan, shared / "wide/ist-fine-gray.csv", site_column="site")
    for ours, key in ((result, "terms"), (result.models["specific"], "cause_specific")):
        estimate, sd = np.transpose(list(reference[key].values()))
        assert np.abs((ours.params - estimate) / sd).max() < 0.05
        assert_allclose(ours.bse, sd, rtol=0.05)
    table, (_, risk, sd) = result.life_table().loc["overall"], np.transpose(reference["incidence"])
    assert np.abs((table["incidence[stroke]"] - risk) / sd).max() < 0.05
    assert_allclose(table["incidence_sd[stroke]"], sd, rtol=0.01)


def test_site_check_lists_the_counts_by_cause_and_the_trustees_gate():
    plan = of_stroke("fine-gray", describe={"times": [1]}, **TRUSTEE)
    meanings = [f.meaning for block in manifest_for(plan).verified for f in block.fields]
    assert "the patients whose competing event precedes an event" in meanings
    parties = Consortium(Path()).enrol(by_site(cohort()))
    checked = parties.publish(plan.replace(privacy={}, method="bfi")).site(
        "check", "s0", "--details"
    )
    assert "events of each cause" in " ".join(checked.out.split())
    assert "status = stroke" in checked.out
    assert parties.combine(*parties.payloads()).json["life_table"][0]["incidence[other]"] > 0


def test_an_interval_with_one_competing_event_withholds_the_baseline():
    rows, anchor = cohort(), {"x": 0.3, "z": -0.2}
    first, second, third = np.sort(rows.t[(rows.status == "other") & (rows.t > 0.3)])[:3]
    rows.loc[rows.index[rows.status == "stroke"][:8], "t"] = first + 1e-9

    def validation(end):
        plan = of_stroke("fine-gray", anchor=anchor, describe={"times": [0.3, end, 1.5]}, **TRUSTEE)
        return simulate(plan, rows, site_column="site").validation()

    assert "baseline" not in validation((first + second) / 2)
    assert "baseline" in validation(third)
