"""Public data for the polynomial's benchmark: each case is a label, a study and its sites."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from common import Sites, split
from statsmodels.datasets import fair, randhie

from bfi_flower import Study

Case = tuple[str, Study, Sites]
DEATH = "Surv(TD, DIED)"
BASELINES = {
    "exponential": {},
    "gompertz": {},
    "piecewise": {"cuts": [7, 30, 90]},
    "polynomial": {"order": 2},
}


def with_trustee(study: Study) -> Study:
    return study.replace(method="refined", privacy={"mode": "trustee"})


def raw(study: Study) -> Study:
    """With no `center` or `scale`."""
    levels = {name: {"levels": each.levels} for name, each in study.columns.items() if each.levels}
    return study.replace(columns=levels)


def ist_study(shared: Path, family: str = "binomial", left: str = "ID14", **more: object) -> Study:
    study = with_trustee(Study.load(shared / "studies/ist.toml"))
    formula = study.formula.replace("ID14", left)
    return study.replace(family=family, formula=formula, survival=BASELINES.get(family, {}), **more)


def ist_sites(shared: Path, by: str) -> Sites:
    """A death on the day of entry counts at half a day, since a Weibull has none at zero."""
    sites = split(shared / "data/ist.csv", by)
    return {name: rows.assign(TD=rows["TD"].clip(lower=0.5)) for name, rows in sites.items()}


def main_cases(shared: Path) -> Iterator[Case]:
    for by, sites_are in (("COUNTRY", "countries"), ("HOSPNUM", "hospitals")):
        sites = ist_sites(shared, by)
        yield f"ist {sites_are}, logistic", ist_study(shared), sites
        yield f"ist {sites_are}, Cox", ist_study(shared, "cox", DEATH), sites
        yield f"ist {sites_are}, Weibull", ist_study(shared, "weibull", DEATH), sites
        own = ist_study(shared, heterogeneity={"Intercept": "site"})
        yield f"ist {sites_are}, an intercept each", own, sites
    for name in ("trauma", "nurses-common", "nurses-intercepts"):
        study = with_trustee(Study.load(shared / f"studies/{name}.toml"))
        yield name, study, split(shared / f"data/{name.split('-')[0]}.csv", "hospital")


def further_cases(shared: Path) -> Iterator[Case]:
    for by, sites_are in (("COUNTRY", "countries"), ("HOSPNUM", "hospitals")):
        sites = ist_sites(shared, by)
        for label, study in _ist_variants(shared):
            yield f"ist {sites_are}, {label}", study, _with_entry(sites)
    lung = split(shared / "data/lung.csv", "inst")
    for family in ("cox", "exponential", "weibull", "gompertz"):
        study = with_trustee(Study.load(shared / f"studies/lung-{family}.toml"))
        yield f"lung, {family}", study, lung
    study = with_trustee(Study.load(shared / "studies/nurses-intercepts-variances.toml"))
    yield "nurses, a variance each", study, split(shared / "data/nurses.csv", "hospital")
    yield from _indo(shared)
    yield from _statsmodels()


def _ist_variants(shared: Path) -> Iterator[tuple[str, Study]]:
    for family in BASELINES:
        yield family, ist_study(shared, family, DEATH)
    yield "Poisson for `RDELAY`", ist_study(shared, "poisson", "RDELAY")
    rates = ist_study(shared, "poisson", "DIED")
    yield "Poisson with an offset", rates.replace(formula=f"{rates.formula} + offset(log(TD))")
    spline = "DIED ~ rcs(AGE, 50, 65, 75, 87) + SEX * RSBP + RCONSC + log(RDELAY)"
    yield "spline and interaction", ist_study(shared).replace(formula=spline)
    for family in ("cox", "weibull"):
        yield f"{family}, delayed entry", ist_study(shared, family, "Surv(entry, TD, DIED)")
    own = {"log_rate": "site"}
    yield "Weibull, a rate each", ist_study(shared, "weibull", DEATH, heterogeneity=own)


def _with_entry(sites: Sites) -> Sites:
    """Each patient enters at a random time of the first month, or is never seen."""
    rng, late = np.random.default_rng(0), {}
    for name, rows in sites.items():
        entry = rng.uniform(0, 30, len(rows))
        late[name] = rows.assign(entry=np.where(entry < rows["TD"], entry, np.nan))
    return late


def _indo(shared: Path) -> Iterator[Case]:
    table = pd.read_csv(shared / "data/indo_rct.csv")
    columns = {name: {"levels": sorted(set(table[name]))} for name in ("gender", "rx", "outcome")}
    formula = "outcome ~ rx + age + risk + gender"
    study = Study(name="indo", family="binomial", formula=formula, columns=columns)
    yield "indo_rct", with_trustee(study), split(shared / "data/indo_rct.csv", "site")


def _statsmodels() -> Iterator[Case]:
    def dealt(table: pd.DataFrame, size: int) -> Sites:
        table = table.sample(frac=1, random_state=0)
        return {str(k): table[k : k + size] for k in range(0, len(table), size)}

    table = fair.load_pandas().data
    formula = "y ~ rate_marriage + age + yrs_married + children + religious + educ"
    study = with_trustee(Study(name="fair", family="binomial", formula=formula))
    sites = dealt(table.assign(y=table["affairs"] > 0), 80)
    yield "`fair`, dealt out by 80", study, sites
    groups = {name: rows.assign(group="abc"[k % 3]) for k, (name, rows) in enumerate(sites.items())}
    by_group = study.replace(heterogeneity={"Intercept": "group", "age": "group"})
    yield "`fair`, two terms by group", by_group, groups
    formula = "mdvis ~ lncoins + idp + lpi + physlm + disea + hlthg + hlthf + hlthp"
    study = with_trustee(Study(name="randhie", family="poisson", formula=formula))
    yield "`randhie`, Poisson, dealt out by 300", study, dealt(randhie.load_pandas().data, 300)
