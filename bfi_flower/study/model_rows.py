"""Which patients each model of a plan is fitted to: the key `rows` under [models].

"shared" models with the same eligibility use the patients who are complete for all of them. An
"analysed" one uses the main model's patients who have its columns, and an "own" one all eligible
patients who have them. Neither of the last two costs another model a patient.
"""

from typing import Any

from bfi_flower.errors import StudyError
from bfi_flower.study.definition import Definition

ONE_PATIENT = 1.0  # from this `noise` on, a difference of two sums is taken to hide a patient


def rows_setting(study: Definition, name: str) -> str:
    return study.models[name].rows if name in study.models else "shared"


def own_models(study: Definition) -> list[str]:
    """Return the models that can have patients whom the main model lacks."""
    return [name for name, entry in study.models.items() if entry.rows == "own"]


def models_without_noise(study: Definition) -> dict[str, Any]:
    """Return [models] for a copy of the study that has no noise, and the same main patients."""
    models = study.model_dump(mode="json", exclude_defaults=True).get("models", {})
    return models | {name: models[name] | {"rows": "analysed"} for name in own_models(study)}


def choice_of_rows(study: Definition, name: str, model: Definition) -> tuple[object, ...]:
    """Return something that is equal for two models if they are fitted to the same rows.

    Those with "own" rows share them if they have the same outcome, so that they can be compared.
    """
    setting = rows_setting(study, name)
    among = {"shared": None, "analysed": name, "own": model.model.formula.outcome}
    return model.include, setting, among[setting]


def is_set_apart_by_noise(study: Definition, name: str) -> bool:
    """Whether only gaps part this model's rows from the others', and noise hides who has them.

    The rules then judge its exact counts against the other models', but not its design.
    """
    has_own_set = rows_setting(study, name) != "shared" and not study.models[name].include
    return has_own_set and study.privacy.noise >= ONE_PATIENT


def check_rows(study: Definition) -> None:
    for name in own_models(study):
        fault = None
        if study.models[name].include:
            fault = "a subgroup always lies among the main model's patients"
        elif study.model.is_start_stop:
            fault = "under Surv(start, stop, event) the main model settles who is analysed"
        elif study.privacy.noise < ONE_PATIENT:
            fault = (
                'without mode = "trustee" and noise = 1 under [privacy], two models that differ by '
                "a few patients could be subtracted"
            )
        if fault:
            raise StudyError(
                f'[models.{name}] cannot have rows = "own": {fault}. With rows = "analysed" it is '
                "fitted to the main model's patients who have its columns."
            )
