"""`site init` and `trustee init`: all the files that a party needs, in one folder."""

import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import tomlkit

from bfi_flower.crypto.keys import SiteKey, TrusteeKey
from bfi_flower.deploy import node_keys
from bfi_flower.deploy.public_file import PublicFile
from bfi_flower.deploy.services import service_file, write_service
from bfi_flower.errors import BFIError, DataError
from bfi_flower.files import explained, portable, write_atomic
from bfi_flower.study.checks import check_site_name
from bfi_flower.study.settings import load_toml
from bfi_flower.text import file_stem

_RECORDS = "ledger", "approvals"


@dataclass(frozen=True)
class PartyFiles:
    config: Path
    key: Path
    node_key: Path
    public: Path
    service: Path


def init_site(name: str, data: Path, folder: Path) -> PartyFiles:
    with explained("read", data), open(data, "rb"):
        pass
    _refuse_known_site(name, data, folder)
    data, home = data.expanduser().absolute(), folder.absolute()
    table = data.relative_to(home) if data.is_relative_to(home) else data
    settings, stem = {"name": name, "data": table.as_posix()}, file_stem(name)
    if portable(stem) != stem:  # so the default names will not do on Windows
        settings |= {kind: f"{portable(stem)}.{kind}.jsonl" for kind in _RECORDS}
    return _init(name, SiteKey.generate(), folder, settings)


def init_trustee(name: str, folder: Path) -> PartyFiles:
    return _init(name, TrusteeKey.generate(), folder, {})


def _init(
    name: str, key: SiteKey | TrusteeKey, folder: Path, settings: dict[str, str]
) -> PartyFiles:
    check_site_name(name)
    role, stem = key.KIND[0], portable(file_stem(name))
    files = PartyFiles(
        config=folder / f"{stem}.toml",
        key=folder / f"{stem}.key",
        node_key=node_keys.beside(folder / f"{stem}.key"),
        public=folder / f"{stem}.pub",
        service=service_file(folder, stem),
    )
    _refuse_second_start(files, role, stem)
    node_key = node_keys.generate()
    write_atomic(files.key, key.line() + "\n", private=True, overwrite=False)
    node_keys.save(node_key, files.node_key)
    heading = f"# The {role}'s own file. Paths are relative to it.\n"
    write_atomic(files.config, heading + tomlkit.dumps(settings | {"key": files.key.name}))
    write_service(files.service, role, "--config", files.config.absolute())
    write_atomic(files.public, PublicFile(name, key.public, node_key.public_key()).text())
    return files


def _refuse_second_start(files: PartyFiles, role: str, stem: str) -> None:
    """Refuse to set up a party whose files exist already.

    It would start with an empty ledger, and so could release what its old ledger forbids.
    """
    owner = stem if role == "site" else role
    records = [files.config.with_name(f"{owner}.{kind}.jsonl") for kind in _RECORDS]
    for path in (*vars(files).values(), *records, Path(f"{files.key}.witness")):
        if os.path.lexists(path):
            settings = f'key = "{files.key.name}"' + " and the site's name" * (role == "site")
            first = "" if files.config.exists() else f"write {files.config} with {settings}, and "
            raise DataError(
                f"{path} exists, and is never overwritten. This {role} is set up already, and must "
                f"keep its ledger. For new keys, {first}run `bfi-flower {role} rotate --config "
                f"{files.config}`."
            )


def _refuse_known_site(name: str, data: Path, folder: Path) -> None:
    """Refuse a new site if a nearby site file with a ledger has the same name or data.

    It is then the same site, and must keep the ledger of what it has released.
    """
    for place in dict.fromkeys([folder, data.parent, Path()]):
        for config in sorted(place.glob("*.toml")):
            if _has_released_as(config, name, data):
                raise DataError(
                    f"{config} is a site of this name or on this export, and has a ledger, which a "
                    f"new site would lack. For new keys, run `bfi-flower site rotate --config "
                    f"{config}`."
                )


def _has_released_as(config: Path, name: str, data: Path) -> bool:
    with suppress(BFIError, KeyError, TypeError, AttributeError, OSError):  # it is no site file
        site = load_toml(config)
        ledger = config.parent / site.get("ledger", f"{file_stem(site['name'])}.ledger.jsonl")
        if ledger.exists():
            return site["name"] == name or data.samefile(config.parent / site["data"])
    return False
