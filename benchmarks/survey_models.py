"""The survey's models, each drawn by its seed from a real table.

`draw(seed, shared)` gives a study in trustee mode and its sites' tables. Each thousand seeds begin
with 700 of the same mix of families. The method's constants were set on the tuning seeds. The
reported seeds' results were known, but not used, when it was last changed. The fresh seeds were
first run after that.
"""

from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from common import Sites
from statsmodels.datasets import anes96, fair, randhie

from bfi_flower import Study

MODELS = 700
TUNING = [*range(0, MODELS, 2), *range(1000, 1150), *range(2000, 2000 + MODELS, 2)]
REPORTED, FRESH = range(1, MODELS, 2), range(3000, 3000 + MODELS, 2)
# Each of these families has a hundred seeds in each thousand, and its outcomes by table.
FURTHER = {
    "ordinal": range(400, 500),
    "negative-binomial": range(500, 600),
    "fine-gray": range(600, 700),
}
_FURTHER_OUTCOMES = {
    "fine-gray": {"ist": "TD,of_stroke TD,of_stroke TD,of_DEAD1 TD,of_DEAD2 TD,of_DEAD4"},
    "negative-binomial": {
        "ist": "RDELAY",
        "fair": "kids trysts",
        "randhie": "mdvis",
        "anes96": "TVnews",
    },
    "ordinal": {
        "ist": "recovery recovery pressure",
        "fair": "rate_marriage kids_to_3",
        "randhie": "visits_to_5",
        "anes96": "PID TVnews",
        "nurses": "stress_2_to_6",
    },
}
FEWEST_TERMS, MOST_TERMS = 3, 25
EVENTS_PER_TERM = 5  # a model with fewer is drawn again, as no paper would fit it

_SURVIVAL = {
    "cox": 0.4,
    "weibull": 0.2,
    "exponential": 0.1,
    "gompertz": 0.1,
    "piecewise": 0.13,
    "polynomial": 0.07,
}


class Model(NamedTuple):
    table: str
    study: Study
    sites: Sites


@dataclass(frozen=True)
class Table:
    share: float  # of the survey's models
    outcomes: dict[str, str]  # the kind of each outcome, as words with spaces between them
    numbers: str
    levels: str
    sites: dict[str, float] = field(default_factory=dict)  # columns that name sites, by share


_TABLES = {
    "ist": Table(
        0.62,
        {
            "binary": "ID14 DIED poor recovered DEAD1 H14 ISC14 PE14 TRAN14",
            "survival": "TD,DIED " * 4 + "TD,DEAD1 TD,DEAD1 TD,DEAD2 TD,DEAD4",
            "count": "RDELAY",
            "rate": "DIED",
            "number": "RSBP",
        },
        numbers="AGE RSBP RDELAY",
        levels="SEX RCONSC STYPE RSLEEP RVISINF RXASP RXHEP RATRIAL RASP3",
        sites={"HOSPNUM": 0.75, "COUNTRY": 0.25},
    ),
    "fair": Table(
        0.1,
        {"binary": "affair unhappy", "count": "kids", "number": "rate_marriage"},
        numbers="age yrs_married educ",
        levels="religious occupation occupation_husb",
    ),
    "randhie": Table(
        0.12,
        {"binary": "visited frequent", "count": "mdvis mdvis", "number": "log_visits"},
        numbers="lncoins lpi fmde disea",
        levels="idp limited health",
    ),
    "anes96": Table(
        0.04,
        {"binary": "vote", "count": "TVnews"},
        numbers="age logpopul selfLR ClinLR DoleLR income",
        levels="party",
    ),
    "nurses": Table(
        0.04,
        {"number": "stress stress", "binary": "stressed"},
        numbers="age experien",
        levels="gender wardtype hospsize",
        sites={"hospital": 1},
    ),
    "trauma": Table(0.03, {"binary": "mortality"}, numbers="age ISS GCS", levels="sex"),
    "lung": Table(0.03, {"survival": "years,died"}, "age", "sex", sites={"inst": 1}),
    "indo_rct": Table(0.02, {"binary": "ill"}, "age risk", "gender rx", sites={"site": 1}),
}
_FAMILIES = {"binary": "binomial", "count": "poisson", "rate": "poisson", "number": "gaussian"}
_TWINS = {"pressure": "RSBP", "PID": "party"}  # an outcome, and a column that it settles


def draw(seed: int, shared: Path) -> Model:
    """The model of this seed. `shared` is the folder whose data/ holds the tables."""
    rng = np.random.default_rng([seed, 23])
    name, kind, outcome, family = _subject(rng, seed)
    table = _TABLES[name]
    while True:
        rows = _with_sites(rng, table, _load(name, shared))
        right, used = _right_side(rng, table, rows, outcome)
        rows = rows.dropna(subset=[*used, *outcome.split(",")])
        if rows["site"].nunique() < 4 or (rows[used].nunique() < 2).any():
            continue
        if kind == "ordinal" and rows[outcome].nunique() < 3:
            continue
        left = f"Surv({outcome})" if "," in outcome else outcome
        study = Study(
            name=f"survey-{seed}",
            family=family,
            formula=f"{left} ~ {right}" + " + offset(log(TD))" * (kind == "rate"),
            columns=_columns(rng, table, rows[used]) | _ordered(kind, rows, outcome),
            survival=_baseline(rng, family, rows, outcome),
            heterogeneity=_heterogeneity(rng, family, rows["site"].nunique()),
            method="refined",
            privacy={"mode": "trustee"},
        )
        if _is_sensible(study, rows, kind, outcome):
            kept = ["site", *study.model.formula.columns]
            sites = {str(site): each for site, each in rows[kept].groupby("site")}
            return Model(name, study, sites)


def _subject(rng: np.random.Generator, seed: int) -> tuple[str, str, str, str]:
    """A table's name, the kind of outcome, the outcome and the family."""
    for family, seeds in FURTHER.items():
        if seed % 1000 in seeds:
            outcomes = _FURTHER_OUTCOMES[family]
            total = sum(_TABLES[name].share for name in outcomes)
            name = _choose(rng, {name: _TABLES[name].share / total for name in outcomes})
            return name, family, str(rng.choice(outcomes[name].split())), family
    name = _choose(rng, {name: table.share for name, table in _TABLES.items()})
    by_kind = _TABLES[name].outcomes.items()
    pairs = [(kind, each) for kind, words in by_kind for each in words.split()]
    kind, outcome = pairs[rng.integers(len(pairs))]
    return name, kind, outcome, _FAMILIES.get(kind) or _choose(rng, _SURVIVAL)


def _ordered(kind: str, rows: pd.DataFrame, outcome: str) -> dict[str, dict]:
    if kind == "fine-gray":
        return {outcome.split(",")[1]: {"levels": [0, 1, 2]}}
    if kind != "ordinal":
        return {}
    return {outcome: {"levels": [f"{level:g}" for level in np.unique(rows[outcome])]}}


def _choose(rng: np.random.Generator, shares: dict[str, float]) -> str:
    return str(rng.choice(list(shares), p=list(shares.values())))


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> int:
    return round(np.exp(rng.uniform(np.log(low), np.log(high))))


@cache
def _load(name: str, shared: Path) -> pd.DataFrame:
    """A table, with the outcomes and levels that are made from its columns."""
    if name == "fair":
        t = fair.load_pandas().data
        jobs = {job: t[job].clip(2, 5) for job in ("occupation", "occupation_husb")}
        made = {"affair": t.affairs > 0, "unhappy": t.rate_marriage < 3, "kids": t.children.round()}
        made["trysts"] = np.ceil(t.affairs)
        made["kids_to_3"] = made["kids"].clip(upper=3)
        return t.assign(**{**jobs, **made}).astype(dict.fromkeys([*jobs, *made, "religious"], int))
    if name == "randhie":
        t = randhie.load_pandas().data
        health = t.hlthg + 2 * t.hlthf + 3 * t.hlthp
        made = {"visited": t.mdvis > 0, "frequent": t.mdvis > 14, "limited": t.physlm > 0.5}
        made["visits_to_5"] = t.mdvis.clip(upper=5)
        t = t.assign(**made, health=health, log_visits=np.log1p(t.mdvis))
        return t.astype(dict.fromkeys([*made, "health", "idp"], int))
    if name == "anes96":
        t = anes96.load_pandas().data
        return t.assign(party=np.digitize(t.PID, [2, 5]))
    t = pd.read_csv(shared / "data" / f"{'ist-wide' if name == 'ist' else name}.csv")
    if name == "ist":
        known = t.OCCODE.where(t.OCCODE.between(1, 4))
        t = t.assign(recovery=known, pressure=np.digitize(t.RSBP, [120, 140, 160, 180, 200]))
        # A status is 1 for a death of that cause, and 2 for any other death.
        causes = {name: t[name] > 0 for name in ("DEAD1", "DEAD2", "DEAD4")}
        causes["stroke"] = t.DEAD1 + t.DEAD2 + t.DEAD3 > 0
        t = t.assign(**{f"of_{name}": t.DIED * (2 - each) for name, each in causes.items()})
        # A death on the day of entry counts at half a day, since a Weibull has none at zero.
        return t.assign(poor=1 - (known - 1) // 2, recovered=known // 4, TD=t.TD.clip(lower=0.5))
    if name == "nurses":
        return t.assign(stressed=(t.stress > 5) * 1, stress_2_to_6=t.stress.clip(2, 6))
    return t.assign(ill=(t.outcome == "1_yes") * 1) if name == "indo_rct" else t


def _with_sites(rng: np.random.Generator, table: Table, rows: pd.DataFrame) -> pd.DataFrame:
    """All of a table's own sites or some of them. A table that has none is dealt out."""
    if table.sites:
        site = rows[_choose(rng, table.sites)]
        names = site.unique()
        if rng.random() > (0.06 if len(names) > 100 else 0.4):
            names = rng.choice(names, _log_uniform(rng, 4, min(len(names), 200)), replace=False)
        return rows.assign(site=site)[site.isin(names)]
    # The sites are unequal, and differ in one covariate.
    n = _log_uniform(rng, min(len(rows), 600), len(rows))
    rows = rows.iloc[rng.permutation(len(rows))[:n]]
    x = rows[rng.choice(table.numbers.split())]
    order = np.argsort(rng.uniform(0, 0.8) * (x - x.mean()) / x.std() + rng.normal(size=n))
    sizes = rng.lognormal(0, 0.7, _log_uniform(rng, 4, min(n / 15, 150)))
    site = np.searchsorted(np.cumsum(sizes) / sizes.sum(), np.arange(n) / n)
    return rows.iloc[order].assign(site=site)


def _right_side(
    rng: np.random.Generator, table: Table, rows: pd.DataFrame, outcome: str
) -> tuple[str, list[str]]:
    """Main effects, splines for a third of the models, and interactions for a third."""
    twin = _TWINS.get(outcome)
    numbers = [name for name in table.numbers.split() if name not in (outcome, twin)]
    columns = numbers + [name for name in table.levels.split() if name != twin]
    count = rng.integers(2, len(columns) + 1)
    used = [str(name) for name in rng.choice(columns, count, replace=False)]
    terms, curved = [], rng.random() < 1 / 3
    for name in used:
        knots = []
        if curved and name in numbers and rng.random() < 0.7:
            knots = np.unique(rows[name].quantile(np.linspace(0.1, 0.9, rng.integers(3, 5))))
            knots = np.unique(knots.round(1))
        terms.append(f"rcs({name}, {', '.join(map(str, knots))})" if len(knots) > 2 else name)
    if rng.random() < 1 / 3:
        pairs = {tuple(sorted(rng.choice(used, 2, replace=False))) for _ in range(2)}
        terms += [":".join(pair) for pair in sorted(pairs)]
    return " + ".join(terms), used


def _columns(rng: np.random.Generator, table: Table, rows: pd.DataFrame) -> dict[str, dict]:
    """The commonest level is the reference. Half of the models leave their numbers as recorded."""
    columns, scaled = {}, rng.random() < 0.5
    for name, x in rows.items():
        if name in table.levels.split():
            columns[name] = {"levels": [str(level) for level in x.value_counts().index]}
        elif scaled:
            columns[name] = {"center": round(x.mean(), 1), "scale": round(x.std(), 2)}
    return columns


def _baseline(
    rng: np.random.Generator, family: str, rows: pd.DataFrame, outcome: str
) -> dict[str, object]:
    if family == "fine-gray":
        return {"cause": 1}
    if family == "piecewise":
        time, event = outcome.split(",")
        thirds = rows[time][rows[event] > 0].quantile([1 / 3, 2 / 3]).dropna()
        return {"cuts": np.unique(thirds.round(2)).tolist() or [1]}
    return {"order": int(rng.integers(1, 3))} if family == "polynomial" else {}


def _heterogeneity(rng: np.random.Generator, family: str, sites: int) -> dict[str, str]:
    """Most linear models get a variance for each site, since without one their fit is exact."""
    chance = rng.random()
    level = "log_rate" if family in _SURVIVAL else "Intercept"
    if family == "gaussian" and chance > 0.4:
        return {"log_sigma2": "site"}
    if family in ("cox", "fine-gray") or chance > 0.2:
        return {}
    if family == "ordinal":
        return {"cut": "site"}
    return {level: "random" if chance < 0.07 and 10 <= sites <= 60 else "site"}


def _is_sensible(study: Study, rows: pd.DataFrame, kind: str, outcome: str) -> bool:
    y, terms = rows[outcome.split(",")[-1]], len(study.terms)
    events = len(y) if kind == "number" else (y > 0).sum()
    if kind == "binary":
        events = min(events, len(y) - events)
    if kind == "ordinal":
        events = len(y) - y.value_counts().max()
    if kind == "fine-gray":
        events = (y == 1).sum()
    return FEWEST_TERMS <= terms <= min(MOST_TERMS, events / EVENTS_PER_TERM)
