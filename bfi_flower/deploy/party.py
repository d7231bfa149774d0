"""`init` and `rotate` for a site or a trustee: its files in one folder, and new keys.

Under `rotate` the key file keeps its path, so the ledger, its witness and the approvals are not
touched. Each file is replaced whole, and the public file last. After a kill, the same command
finishes the job.
"""

import os
import secrets
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import tomlkit
from filelock import FileLock

from bfi_flower.crypto.keys import SiteKey, TrusteeKey
from bfi_flower.deploy import node_keys
from bfi_flower.deploy.public_file import PublicFile
from bfi_flower.deploy.services import service_file, write_service
from bfi_flower.errors import BFIError, DataError, StudyError
from bfi_flower.files import explained, portable, read_bytes, write_atomic
from bfi_flower.study.checks import check_site_name
from bfi_flower.study.settings import load_toml
from bfi_flower.text import file_stem

_RECORDS = "ledger", "approvals"
Renewal = Literal["both", "node", "lost"]  # both keys; the node key alone; both, without the old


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


def rotate(
    kind: type[SiteKey | TrusteeKey], name: str, key_file: Path, public_file: Path, what: Renewal
) -> PublicFile:
    """Write the new keys, and the public file that the coordinator needs."""
    with explained("write", key_file), FileLock(f"{os.path.realpath(key_file)}.lock", mode=0o600):
        if what == "lost":
            _set_aside_damaged(kind, key_file)
            key = kind.generate()
        else:
            key = _present(kind, key_file)
        if what == "both":
            key = key.rotated()
        if what != "node":
            write_atomic(key_file, key.line() + "\n", private=True)
        node_key, node_file = node_keys.generate(), node_keys.beside(key_file)
        Path(f"{node_file}.id").unlink(missing_ok=True)
        node_keys.save(node_key, node_file, overwrite=True)
        public = PublicFile(name, key.public, node_key.public_key())
        write_atomic(public_file, public.text())
    return public


def _present(kind: type[SiteKey | TrusteeKey], key_file: Path) -> SiteKey | TrusteeKey:
    try:
        return kind.load(key_file)
    except DataError as error:
        raise DataError(
            f"{error} Nothing was changed. Restore the key from a backup, or if there is none, "
            "pass --lost."
        ) from None


def _set_aside_damaged(kind: type[SiteKey | TrusteeKey], key_file: Path) -> None:
    """Keep a copy of an unreadable key file, and refuse `--lost` if the key can be read.

    The copy is kept because the file may be something else of value.
    """
    if not key_file.exists():
        return
    content = read_bytes(key_file)
    try:
        kind.load(key_file)
    except DataError:
        kept = f"{key_file}.damaged-{secrets.token_hex(4)}"
        write_atomic(kept, content, private=True, overwrite=False)
    else:
        raise StudyError(
            f"{key_file} is not lost, and only with it can the others' ledgers tell that the new "
            "key is yours. Drop --lost."
        )
