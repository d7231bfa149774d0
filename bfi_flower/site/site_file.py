"""The site file: a hospital's name, key, data and policy. Paths are relative to it."""

from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from bfi_flower.files import StrPath
from bfi_flower.study.checks import check_site_name
from bfi_flower.study.rules import Policy
from bfi_flower.study.sections import Label
from bfi_flower.study.settings import Section, load_toml, validating
from bfi_flower.tables.convert import Convert
from bfi_flower.tables.table import ReadOptions
from bfi_flower.text import file_stem, fold


def _one_or_more(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


Codes = Annotated[tuple[Label, ...], BeforeValidator(_one_or_more)]


class SiteFile(Section):
    name: str
    key: Path
    data: Path | None = None
    ledger: Path | None = None
    approvals: Path | None = None
    witness: Path | None = None
    id: str | None = Field(default=None, min_length=1)
    rename: dict[str, str] = Field(default_factory=dict)
    recode: dict[str, dict[str, Codes]] = Field(default_factory=dict)
    convert: dict[str, Convert] = Field(default_factory=dict)
    read: ReadOptions = ReadOptions()
    policy: Policy = Policy()

    @model_validator(mode="after")
    def _unambiguous(self) -> Self:
        if len({fold(local) for local in self.rename.values()}) < len(self.rename):
            raise ValueError(
                "[rename] maps two of the study's columns to one of yours. Correct it."
            )
        for column, targets in self.recode.items():
            codes = [code for codes in targets.values() for code in set(codes)]
            if len(set(codes)) < len(codes):
                raise ValueError(f"[recode.{column}] gives one code two meanings. Keep one.")
        return self

    @classmethod
    def load(cls, path: StrPath) -> Self:
        with validating(f"The site file {path}"):
            config = cls.model_validate(load_toml(path))
        check_site_name(config.name)
        stem, folder = file_stem(config.name), Path(path).absolute().parent
        defaults = {name: Path(f"{stem}.{name}.jsonl") for name in ("ledger", "approvals")}
        paths = defaults | {name: each for name, each in config if isinstance(each, Path)}
        return config.model_copy(
            update={name: folder / each.expanduser() for name, each in paths.items()}
        )
