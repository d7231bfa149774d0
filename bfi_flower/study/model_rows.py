"""Which patients each model of a plan is fitted to: the key `rows` under [models].

"shared" models with the same eligibility use the patients who are complete for all of them. An
"analysed" one uses the main model's patients who have its columns, and an "own" one all eligible
patients who have them. Neither of the last two costs another model a patient.

In a trial's plan a model of another outcome than the main one is "own" by default, wherever that is
allowed. Every other model is "shared" by default, as in the studies of earlier releases.
"""

from typing import Any

from bfi_flower.errors import StudyError
from bfi_flower.study.definition import Definition
from bfi_flower.study.derive import sources
from bfi_flower.study.formula import parse_formula
from bfi_flower.study.once import once_per_study

ONE_PATIENT = 1.0  # from this `noise` on, a difference of two sums is taken to hide a patient


@once_per_study
def rows_apart(study: Definition) -> dict[str, str]:
    """Map each model whose rows are not "shared" to its setting, be that written or the default."""
    by_default = [] if study.impute or why_not_own(study) else of_other_outcomes(study)
    settings = {
        name: entry.rows or ("own" if name in by_default else "shared")
        for name, entry in study.models.items()
    }
    return {name: setting for name, setting in settings.items() if setting != "shared"}


def of_other_outcomes(study: Definition) -> list[str]:
    """Return the models of a trial's plan that have another outcome, and leave `rows` unwritten."""
    main = _outcome_sources(study, study.formula)
    return [
        name
        for name, entry in study.models.items()
        if study.describe.is_of_a_trial and not (entry.rows or entry.include)
        if main.isdisjoint(_outcome_sources(study, entry.formula))
    ]


def _outcome_sources(study: Definition, formula: str | None) -> set[str]:
    """Return the columns of the export that make an outcome, or a survival outcome's status."""
    return {*sources(study.derive, [parse_formula(formula or study.formula).outcome[-1].column])}


def rows_setting(study: Definition, name: str) -> str:
    return rows_apart(study).get(name, "shared")


def own_models(study: Definition) -> list[str]:
    """Return the models that can have patients whom the main model lacks."""
    return [name for name, setting in rows_apart(study).items() if setting == "own"]


def models_without_noise(study: Definition) -> dict[str, Any]:
    """Return [models] for a copy of the study that has no noise, and the same main patients."""
    models = study.model_dump(mode="json", exclude_defaults=True).get("models", {})
    return models | {name: models[name] | {"rows": "analysed"} for name in own_models(study)}


def choice_of_rows(study: Definition, name: str, model: Definition) -> tuple[object, ...]:
    """Return something that is equal for two models if they are fitted to the same rows.

    Those with "own" rows share them if their outcomes have a source in common. They can then be
    compared, and do not differ by a few patients whose outcome would show.
    """
    setting = rows_setting(study, name)
    outcome = _outcome_sources(study, model.formula)
    alike = (
        x for x in own_models(study) if outcome & _outcome_sources(study, study.models[x].formula)
    )
    among = {"shared": None, "analysed": name, "own": next(alike, None)}
    return model.include, setting, among[setting]


def is_set_apart_by_noise(study: Definition, name: str) -> bool:
    """Whether only gaps part this model's rows from the others', and noise hides who has them.

    The rules then judge its exact counts against the other models', but not its design.
    """
    has_own_set = rows_setting(study, name) != "shared" and not study.models[name].include
    return has_own_set and study.privacy.noise >= ONE_PATIENT


def why_not_own(study: Definition) -> str | None:
    """Return why no model of this study can have "own" rows, if none can."""
    if study.model.is_start_stop:
        return "under Surv(start, stop, event) the main model settles who is analysed"
    if study.privacy.noise < ONE_PATIENT:
        return (
            'without mode = "trustee" and noise = 1 under [privacy], two models that differ by a '
            "few patients could be subtracted"
        )
    return None


def check_rows(study: Definition) -> None:
    for name in own_models(study):
        fault = why_not_own(study)
        if study.models[name].include:
            fault = "a subgroup always lies among the main model's patients"
        if fault:
            raise StudyError(
                f'[models.{name}] cannot have rows = "own": {fault}. With rows = "analysed" it is '
                "fitted to the main model's patients who have its columns."
            )
