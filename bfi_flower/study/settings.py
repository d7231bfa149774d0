"""Reads TOML settings into checked, frozen objects, and names all their faults at once."""

import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, get_args

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from bfi_flower.errors import StudyError
from bfi_flower.files import StrPath, read_text
from bfi_flower.text import printable, suggest


class Section(BaseModel):
    """A table of a settings file. A key that it does not know is refused."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        if isinstance(given, Mapping):
            known = cls._keys()
            faults = [
                f"unknown key {key!r}. {cls._hint(str(key))}" for key in given if key not in known
            ]
            if faults:
                raise ValueError(" ".join(faults))
        return given

    @classmethod
    def _keys(cls) -> list[str]:
        return [field.alias or name for name, field in cls.model_fields.items()]

    @classmethod
    def _hint(cls, key: str) -> str:
        for name, field in cls.model_fields.items():
            for kind in (field.annotation, *get_args(field.annotation)[:1]):
                if key in getattr(kind, "model_fields", ()):
                    return f"It belongs under [{name}]."
        return suggest(key, cls._keys())


@contextmanager
def validating(what: str) -> Iterator[None]:
    """Turn pydantic's report into a StudyError. Values are not quoted: one may be a secret key."""
    try:
        yield
    except ValidationError as error:
        faults = []
        for fault in error.errors():
            place = printable(".".join(str(part) for part in fault["loc"]))
            text = fault["msg"].removeprefix("Value error, ")
            if fault["type"] == "missing":
                text = "this key is missing. Add it."
            elif fault["type"] == "literal_error":
                choices = fault["ctx"]["expected"].replace(" or ", ", ").replace("'", "")
                text = f"unknown value. {suggest(str(fault['input']), choices.split(', '))}"
            faults.append(f"{place}: {text}" if place else text)
        raise StudyError(f"{what} is not valid:\n  " + "\n  ".join(faults[:30])) from None


def load_toml(path: StrPath) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path))
    except (ValueError, RecursionError) as error:
        raise StudyError(
            f"{path} is not valid TOML: {error}. Put text in straight quotes, write decimals "
            "with a point, and write a Windows path with / or in 'single quotes'."
        ) from None
