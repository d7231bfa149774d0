"""Models of the stroke trial in trustee mode. Each case is a label, a study and its sites."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from common import Sites, split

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


def ist_study(shared: Path, family: str = "binomial", left: str = "ID14", **more: object) -> Study:
    study = with_trustee(Study.load(shared / "studies/ist.toml"))
    formula = study.formula.replace("ID14", left)
    return study.replace(family=family, formula=formula, survival=BASELINES.get(family, {}), **more)


def ist_sites(shared: Path, by: str) -> Sites:
    """A death on the day of entry counts at half a day, since a Weibull has none at zero."""
    sites = split(shared / "data/ist.csv", by)
    return {name: rows.assign(TD=rows["TD"].clip(lower=0.5)) for name, rows in sites.items()}


def stroke_cases(shared: Path) -> Iterator[Case]:
    for name in ("ist-12", "ist-12-cox", "ist-poor", "ist-466", "ist-bleeds"):
        study = Study.load(shared / f"wide/{name}.toml")
        yield name, study, split(shared / f"wide/{name}.csv", "site")
    yield from _categorical(shared)
    yield from _ordinal(shared)
    for by in ("COUNTRY", "HOSPNUM"):
        sites = ist_sites(shared, by)
        yield "logistic", ist_study(shared), sites
        for family in ("cox", "weibull", "exponential"):
            yield family, ist_study(shared, family, DEATH), sites
    sites = ist_sites(shared, "COUNTRY")
    yield "polynomial of order 2", ist_study(shared, "polynomial", DEATH), sites
    late = ist_study(shared, "weibull", "Surv(entry, TD, DIED)")
    yield "weibull with late entry", late, _with_entry(sites)


def _categorical(shared: Path) -> Iterator[Case]:
    def case(formula: str, levels: dict[str, str], sites: Sites) -> Case:
        columns = {name: {"levels": list(letters)} for name, letters in levels.items()}
        study = Study(name="ist", family="binomial", formula=formula, columns=columns)
        return formula, with_trustee(study), sites

    yield case("poor ~ RCONSC", {"RCONSC": "FDU"}, split(shared / "wide/ist-poor.csv", "site"))
    sites = {
        name: rows.assign(heparin=np.where(rows["RXHEP"] == "N", "N", "Y"))
        for name, rows in split(shared / "data/ist-wide.csv", "HOSPNUM").items()
    }
    yield case("TRAN14 ~ RXASP * heparin", {"RXASP": "NY", "heparin": "NY"}, sites)


def _ordinal(shared: Path) -> Iterator[Case]:
    study = Study.load(shared / "wide/ist-ordinal.toml")
    for by in ("COUNTRY", "HOSPNUM"):
        sites = split(shared / "data/ist-wide.csv", by).items()
        known = {name: rows[rows["OCCODE"].between(1, 4)] for name, rows in sites}
        yield "ist-ordinal", study, {name: rows for name, rows in known.items() if len(rows)}


def _with_entry(sites: Sites) -> Sites:
    """Each patient enters at a random time of the first month, or is never seen."""
    rng, late = np.random.default_rng(0), {}
    for name, rows in sites.items():
        entry = rng.uniform(0, 30, len(rows))
        late[name] = rows.assign(entry=np.where(entry < rows["TD"], entry, np.nan))
    return late
