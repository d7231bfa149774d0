"""Adding the parties' public keys to a study file, whose comments and order stay as they are."""

import tomllib
from collections.abc import Callable, MutableMapping, Sequence
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.items import InlineTable

from bfi_flower.crypto.roster import Roster
from bfi_flower.deploy.public_file import PublicFile
from bfi_flower.errors import StudyError
from bfi_flower.files import read_text, write_atomic
from bfi_flower.study.earlier import keep_copy
from bfi_flower.study.settings import load_toml
from bfi_flower.study.study import Study


def enrol(
    path: Path, parties: Sequence[PublicFile], replace: bool, say: Callable[[str], None]
) -> Study:
    """Write the parties' keys into the study file at `path`, and return the new study.

    The file changes only if every key can be added and the study is then valid. A key that is there
    already is changed only with `replace`, and a copy of the old file is then kept.
    """
    _refuse_rivals(parties)
    settings, document = load_toml(path), tomlkit.parse(read_text(path))
    additions: dict[str, Any] = {}
    replaced: list[tuple[PublicFile, str]] = []
    try:
        for party in parties:
            if old_line := _set_key(settings, party, replace):
                replaced.append((party, old_line))
            # A new table goes at the end of the file, where it cannot take in a line above it.
            home = document if _has_room(document, _place(party)) else additions
            _set_key(home, party, replace)
        text = tomlkit.dumps(document).rstrip("\n") + "\n"
        text += f"\n{tomlkit.dumps(additions)}" if additions else ""
        if tomllib.loads(text) != settings:
            raise StudyError("Its layout cannot be kept. Write each site as a [sites.NAME] table.")
        study = Study(**settings)
        if any(party.role == "site" for party in parties):
            _refuse_shared_keys(study)
        if study.coordinator.key and study.trustee.key:
            _ = Roster(study).trustee
    except StudyError as error:
        raise StudyError(f"{path} was left as it was. {error}") from None
    if replaced:
        say(f"The study as it was is now {keep_copy(path)}. Keep it with its payloads.")
    write_atomic(path, text)
    for party, old_line in replaced:
        if party.role != "coordinator" and old_line not in (k.line() for k in party.key.history):
            say(
                f"Warning: the old key of {party.role} {party.name!r} has not signed the new one, "
                "so the others' ledgers take it for a new party. Ask if it has kept its ledger."
            )
    return study


def _place(party: PublicFile) -> tuple[str, ...]:
    return ("sites", party.name) if party.role == "site" else (party.role,)


def _refuse_rivals(parties: Sequence[PublicFile]) -> None:
    first: dict[tuple[str, ...], PublicFile] = {}
    for party in parties:
        if first.setdefault(_place(party), party).key != party.key:
            raise StudyError(
                f"Two of the files have different keys for [{'.'.join(_place(party))}]. Give one."
            )


def _has_room(document: MutableMapping[str, Any], place: tuple[str, ...]) -> bool:
    """Whether the party's key can be set in place, and needs no new table at the file's end.

    That is so if its table exists, or belongs in an inline table, which TOML cannot extend later.
    """
    outer = document.get(place[0])
    if outer is None:
        return False
    return len(place) == 1 or place[1] in outer or isinstance(outer, InlineTable)


def _set_key(settings: MutableMapping[str, Any], party: PublicFile, replace: bool) -> str | None:
    """Set the party's key in `settings`, and return the line of any key that it replaces."""
    table, place = settings, _place(party)
    for depth, name in enumerate(place, start=1):
        if name not in table:
            table[name] = tomlkit.inline_table() if isinstance(table, InlineTable) else {}
        table = table[name]
        if not isinstance(table, MutableMapping):
            raise StudyError(f"{'.'.join(place[:depth])} must be a table. Correct it.")
    present = str(table.get("key", "")).strip()
    is_another = present.startswith("bfi-flower-") and present != party.key.line()
    if is_another and not replace:
        raise StudyError(
            f"[{'.'.join(place)}] has another key. If the new one is meant to take its place, "
            "confirm its fingerprint with its owner, and pass --replace."
        )
    table["key"] = party.key.line()
    return present if is_another else None


def _refuse_shared_keys(study: Study) -> None:
    owners: dict[str, str] = {}
    for site, entry in study.sites.items():
        if "key" in entry and owners.setdefault(entry["key"].strip(), site) != site:
            raise StudyError(
                f"Sites {owners[entry['key'].strip()]!r} and {site!r} would have the same key. "
                "Each site needs a key of its own, and one name."
            )
