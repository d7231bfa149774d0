"""`site rotate` and `trustee rotate`: new keys in the place of the old, with the ledger kept.

The key file keeps its path, so the ledger, its witness and the approvals are not touched. Each file
is replaced whole, and the public file last. After a kill, the same command finishes the job.
"""

import os
import secrets
from pathlib import Path
from typing import Literal

from filelock import FileLock

from bfi_flower.crypto.keys import SiteKey, TrusteeKey
from bfi_flower.deploy import node_keys
from bfi_flower.deploy.public_file import PublicFile
from bfi_flower.errors import DataError, StudyError
from bfi_flower.files import explained, read_bytes, write_atomic

Renewal = Literal["both", "node", "lost"]  # both keys; the node key alone; both, without the old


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
