"""A study's own follow-ups: the request for one, and the study that each party derives from it.

A request holds only what may differ from the approved study. Each party puts it together with its
own copy of that study, so a request cannot ask for other columns, patients, rules or keys.
"""

import hashlib
import json
from collections.abc import Collection
from functools import cached_property
from typing import Any, Self

from pydantic import Field, ValidationError

from bfi_flower.errors import PrivacyError, StudyError
from bfi_flower.files import StrPath, read_text
from bfi_flower.inference.layout import PER_SITE
from bfi_flower.study.anchor import why_no_follow_up
from bfi_flower.study.further import declarations, further_settings
from bfi_flower.study.settings import Section
from bfi_flower.study.study import Study
from bfi_flower.study.views import TOP, models_of

Anchor = dict[str, float]
_LABEL = "bfi-flower follow-up 1"
_FIRST_ROUND_ONLY = ("confirm", "describe", "descriptives", "site_covariates", "models")


class Round(Section):
    """The request for a follow-up, as it travels to the sites and the trustee."""

    of: str = Field(pattern="^[0-9a-f]{64}$")  # the digest of the approved study
    number: int = Field(ge=1)
    anchors: dict[str, Anchor]  # by model. The main one is always among them

    @property
    def digest(self) -> str:
        return hashlib.sha256(self.to_bytes()).hexdigest()

    def to_bytes(self) -> bytes:
        return f"{_LABEL}\n{json.dumps(self.model_dump(), indent=1, sort_keys=True)}\n".encode()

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
    """A follow-up that is made by `round_study`. No study file can be one."""

    round: Round
    absent: tuple[str, ...] = ()  # the sites that the coordinator does not ask

    @cached_property
    def digest(self) -> str:
        return self.round.digest

    @cached_property
    def further(self) -> dict[str, Study]:  # type: ignore[override]
        return {
            name: Study(**further_settings(self, name), anchor=self.round.anchors[name])
            for name in self.models
        }


def confirmable(study: Study) -> list[str]:
    """The models that a study's follow-ups may evaluate."""
    return [name for name, each in models_of(study).items() if not why_no_follow_up(each)]


def round_study(approved: Study, asked: Round, sites: Collection[str] | None = None) -> RoundStudy:
    """The approved study at the anchors, without its tables. `sites` shortens its roster.

    It is answered on the rows of the approved study, whichever models it leaves out.
    """
    if asked.of != approved.digest:
        raise bad_round("it belongs to another study")
    if asked.number > approved.confirm:
        raise too_many_rounds(approved)
    known = confirmable(approved)
    if TOP not in asked.anchors or not all(x and m in known for m, x in asked.anchors.items()):
        raise bad_round("its anchors are not those of the study's models")
    whole = approved.settings()
    settings: dict[str, Any] = {k: x for k, x in whole.items() if k not in _FIRST_ROUND_ONLY}
    settings["models"] = {
        name: entry.model_dump(mode="json", exclude_defaults=True)
        for name, entry in approved.models.items()  # with those that `subgroups` makes
        if name in asked.anchors
    }
    models = [each for name, each in models_of(approved).items() if name in asked.anchors]
    used = {name for each in models for name in (*each.model.columns, *each.include)}
    settings |= declarations(approved, used)
    if sites is not None:
        settings = _among(settings, sites)
    try:
        return RoundStudy(**settings, anchor=asked.anchors[TOP], apparent=True, round=asked)
    except StudyError:  # its text would quote the request
        raise bad_round("its anchors are not those of the study's terms") from None


def too_many_rounds(approved: Study) -> PrivacyError:
    return PrivacyError(
        f"The study {approved.name!r} was approved with confirm = {approved.confirm}, and this "
        "request would be one follow-up more. A further one is a study of its own, which needs a "
        "new approval.",
        code="rounds",
    )


def _among(settings: dict[str, Any], sites: Collection[str]) -> dict[str, Any]:
    def priors_among(model: dict[str, Any]) -> dict[str, Any]:
        if "prior" not in model:
            return model
        own = {k: x for k, x in model["prior"].get("site_precision", {}).items() if k in sites}
        return model | {"prior": model["prior"] | {"site_precision": own}}

    return priors_among(settings) | {
        "models": {name: priors_among(each) for name, each in settings["models"].items()},
        "sites": {site: entry for site, entry in settings["sites"].items() if site in sites},
        "absent": [site for site in settings["sites"] if site not in sites],
    }


def typical_round(approved: Study) -> RoundStudy:
    """A follow-up of all models, to show what a follow-up sends.

    Its anchors mean nothing. They rise from term to term, as an ordinal model's cuts must.
    """
    models = models_of(approved)
    anchors = {
        name: {
            term: j / 1000
            for j, term in enumerate(models[name].terms)
            if models[name].varies_by[j] != PER_SITE
        }
        for name in confirmable(approved)
    }
    return round_study(approved, Round(of=approved.digest, number=1, anchors=anchors))
