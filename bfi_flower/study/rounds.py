"""A study's own follow-ups: the request for one, and the study that each party derives from it.

A request holds only what may differ from the approved study. Each party puts it together with its
own copy of that study, so a request cannot ask for other columns, patients, rules or keys.
"""

import hashlib
import json
from collections.abc import Collection
from functools import cached_property
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, ValidationError

from bfi_flower.errors import PrivacyError, StudyError
from bfi_flower.files import StrPath, read_text
from bfi_flower.inference.layout import PER_SITE
from bfi_flower.limits import MAX_MAGNITUDE
from bfi_flower.models.linalg import Array
from bfi_flower.study.anchor import anchor_at, why_no_follow_up
from bfi_flower.study.further import declarations, further_settings
from bfi_flower.study.imputation_models import imputation_models
from bfi_flower.study.model_rows import rows_setting
from bfi_flower.study.settings import Section
from bfi_flower.study.study import Study
from bfi_flower.study.views import TOP, models_of

Anchor = dict[str, float]
_Parameter = Annotated[float, Field(gt=-MAX_MAGNITUDE, lt=MAX_MAGNITUDE)]
_LEAST_SD = 1e-20  # of a random effect, whose precision must be finite
_LABEL = "bfi-flower follow-up 1"
_FIRST_ROUND_ONLY = ("confirm", "describe", "descriptives", "site_covariates", "models")


class Round(Section):
    """The request for a follow-up, as it travels to the sites and the trustee."""

    of: str = Field(pattern="^[0-9a-f]{64}$")  # the digest of the approved study
    number: int = Field(ge=1)
    anchors: dict[str, Anchor]  # by model. The main one is always among them
    # Under [impute], by imputation model: its estimate, and then the m draws of its parameters.
    draws: dict[str, list[list[_Parameter]]] = Field(default_factory=dict)

    @property
    def digest(self) -> str:
        return hashlib.sha256(self.to_bytes()).hexdigest()

    def to_bytes(self) -> bytes:
        content = json.dumps(self.model_dump(exclude_defaults=True), indent=1, sort_keys=True)
        return f"{_LABEL}\n{content}\n".encode()

    @classmethod
    def parse(cls, content: bytes) -> Self:
        try:
            return cls.model_validate_json(content.removeprefix(_LABEL.encode()))
        except ValidationError:
            raise bad_round("it is damaged") from None


def load_request(path: StrPath) -> Study | Round:
    """What a site is asked by file: a study, or a follow-up of one."""
    text = read_text(path)
    return Round.parse(text.encode()) if text.startswith(_LABEL) else Study.load(path)


def bad_round(why: str) -> PrivacyError:
    return PrivacyError(
        f"The request for a follow-up is refused: {why}. Ask the coordinator for a new one.",
        code="bad_request",
    )


class RoundStudy(Study):
    """A follow-up that is made by `round_study`. No study file can be one.

    Under `confirm` it is the approved study at an anchor. Under [impute] it is that study itself,
    on completed tables, and so is each of its further models.
    """

    round: Round
    absent: tuple[str, ...] = ()  # the sites that the coordinator does not ask
    part: str = TOP  # which of the approved study's models this is

    @cached_property
    def digest(self) -> str:
        return self.round.digest

    @cached_property
    def further(self) -> dict[str, Study]:  # type: ignore[override]
        def model(name: str) -> Study:
            if self.imputations:
                return RoundStudy(**further_settings(self, name), round=self.round, part=name)
            return Study(**further_settings(self, name), anchor=self.round.anchors[name])

        return {name: model(name) for name in self.models}

    @property
    def awaits_imputation(self) -> bool:
        return False

    @property
    def imputations(self) -> int:
        return max(map(len, self.round.draws.values()), default=1) - 1

    @property
    def judged_with(self) -> str | None:
        return self.round.of if self.imputations else None

    @cached_property
    def approved(self) -> Study:
        """Under [impute], the study of the first round."""
        return Study(**{k: x for k, x in self.settings().items() if k not in ("round", "absent")})

    @property
    def first_estimate(self) -> Anchor:
        """Under [impute], this model's estimate from the complete rows."""
        return self.round.anchors[self.part]

    @property
    def random_effects(self) -> tuple[Array, Array]:
        """The direction of each of a site's random effects, as a column, and their first sds.

        Under a trustee there is one, which shifts all the random terms alike.
        """
        directions = np.eye(len(self.terms))[:, self.random]
        terms = [term for term, is_random in zip(self.terms, self.random, strict=True) if is_random]
        if self.has_trustee and terms:
            directions, terms = directions.sum(axis=1, keepdims=True), terms[:1]
        sds = np.array([self.first_estimate[sd_name(term)] for term in terms])
        return directions, np.clip(sds, _LEAST_SD, 1 / _LEAST_SD)


def sd_name(term: str) -> str:
    """The name under which an anchor holds the sd of a random term."""
    return f"`sd` of {term}"


def confirmable(study: Study) -> list[str]:
    """The models that a study's follow-ups may evaluate."""
    return [name for name, each in models_of(study).items() if not why_no_follow_up(each)]


def round_study(approved: Study, asked: Round, sites: Collection[str] | None = None) -> RoundStudy:
    """The study that a request asks for. `sites` shortens its roster."""
    if asked.of != approved.digest:
        raise bad_round("it belongs to another study")
    if asked.number > approved.follow_ups:
        raise too_many_rounds(approved)
    settings = (_imputed if approved.impute else _anchored)(approved, asked)
    try:
        study = RoundStudy(**(settings if sites is None else _among(settings, sites)), round=asked)
        for name in asked.anchors if approved.impute else ():
            _check_first_estimate(models_of(study)[name])
    except (StudyError, KeyError):  # its text would quote the request
        raise bad_round("its anchors are not those of the study's terms") from None
    return study


def _imputed(approved: Study, asked: Round) -> dict[str, Any]:
    """The approved study, whole. A model that has no anchor is given no rows."""
    assert approved.impute
    shapes = {name: {len(row) for row in rows} for name, rows in asked.draws.items()}
    wanted = {name: {len(approved.further[name].terms)} for name in imputation_models(approved)}
    if shapes != wanted or {*map(len, asked.draws.values())} != {approved.impute.m + 1}:
        raise bad_round("its draws are not those of the study's imputation models")
    if TOP not in asked.anchors or not asked.anchors.keys() <= {TOP, *approved.models}:
        raise bad_round("its anchors are not those of the study's models")
    return approved.settings()


def _check_first_estimate(model: Study) -> None:
    assert isinstance(model, RoundStudy)
    _ = model.random_effects
    for site in model.sites if model.groupings else [""]:
        further = anchor_at(model, site, model.first_estimate)[len(model.model.design.names) :]
        if not model.own[-1] and (fault := model.model.family.fault(further)):
            raise StudyError(fault)


def _anchored(approved: Study, asked: Round) -> dict[str, Any]:
    """The approved study at the anchors, without its tables.

    It is answered on the rows of the approved study, whichever models it leaves out.
    """
    if asked.draws:
        raise bad_round("it has draws, and the study has no [impute]")
    known = confirmable(approved)
    if TOP not in asked.anchors or not all(x and m in known for m, x in asked.anchors.items()):
        raise bad_round("its anchors are not those of the study's models")
    whole = approved.settings()
    settings: dict[str, Any] = {k: x for k, x in whole.items() if k not in _FIRST_ROUND_ONLY}
    settings["models"] = {
        name: entry.model_dump(mode="json", exclude_defaults=True)
        | {"rows": rows_setting(approved, name)}  # whose default turns on [describe]
        for name, entry in approved.models.items()  # with those that `subgroups` makes
        if name in asked.anchors
    }
    models = [each for name, each in models_of(approved).items() if name in asked.anchors]
    used = {name for each in models for name in (*each.model.columns, *each.include)}
    return (
        settings | declarations(approved, used) | {"anchor": asked.anchors[TOP], "apparent": True}
    )


def too_many_rounds(approved: Study) -> PrivacyError:
    terms = "for one imputation" if approved.impute else f"with confirm = {approved.confirm}"
    return PrivacyError(
        f"The study {approved.name!r} was approved {terms}, and this request would be one "
        "follow-up more. A further one is a study of its own, which needs a new approval.",
        code="rounds",
    )


def _among(settings: dict[str, Any], sites: Collection[str]) -> dict[str, Any]:
    def priors_among(model: dict[str, Any]) -> dict[str, Any]:
        if "prior" not in model:
            return model
        own = {k: x for k, x in model["prior"].get("site_precision", {}).items() if k in sites}
        return model | {"prior": model["prior"] | {"site_precision": own}}

    return priors_among(settings) | {
        "models": {name: priors_among(each) for name, each in settings.get("models", {}).items()},
        "sites": {site: entry for site, entry in settings["sites"].items() if site in sites},
        "absent": [site for site in settings["sites"] if site not in sites],
    }


def typical_round(approved: Study) -> RoundStudy:
    """A follow-up of all models, to show what a follow-up sends.

    Its anchors mean nothing. They rise from term to term, as an ordinal model's cuts must.
    """
    models, drawn = models_of(approved), imputation_models(approved)
    anchors = {
        name: {
            term: j / 1000
            for j, term in enumerate(models[name].terms)
            if models[name].varies_by[j] != PER_SITE
        }
        | {sd_name(term): 1.0 for term in np.compress(models[name].random, models[name].terms)}
        for name in ([TOP, *approved.models] if drawn else confirmable(approved))
    }
    rows = approved.impute.m + 1 if approved.impute else 0
    draws = {name: [[0.0] * len(models[name].terms)] * rows for name in drawn}
    return round_study(approved, Round(of=approved.digest, number=1, anchors=anchors, draws=draws))


def is_confirming(study: Study) -> bool:
    """Whether it is one of the follow-ups that another study's `confirm` asks for."""
    return isinstance(study, RoundStudy) and study.is_follow_up
