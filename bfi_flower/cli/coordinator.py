"""Commands for a deployment: keygen, run and combine."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Argument, Option

from bfi_flower.cli.options import (
    Json,
    Key,
    Method,
    Reference,
    RootCertificates,
    StudyFile,
    SuperLink,
)
from bfi_flower.cli.output import emit, protect, say

if TYPE_CHECKING:
    from bfi_flower.coordinator.inbox import Inbox


def keygen(
    role: Annotated[Literal["coordinator", "site"], Argument(help="Whose key it is.")],
    out: Annotated[Path, Option(metavar="NAME", help="Writes NAME.key and NAME.pub.")],
) -> None:
    """Make a key pair. The .key file is private, and never overwritten."""
    from bfi_flower.crypto.keys import CoordinatorKey, SiteKey, write_pair

    key = CoordinatorKey.generate() if role == "coordinator" else SiteKey.generate()
    secret, public = write_pair(key, out)
    say(f"Wrote {secret} (keep it private) and {public} (its one line goes in the study).")
    say(f"Fingerprint: {key.public.fingerprint}")


def run(
    study: StudyFile,
    key: Key,
    superlink: SuperLink,
    files: Annotated[list[Path] | None, Argument(help="Payloads that came by file.")] = None,
    root_certificates: RootCertificates = None,
    payloads: Annotated[
        Path | None, Option(help="Where payloads are saved as they arrive; else under payloads/.")
    ] = None,
    wait: Annotated[float, Option(min=0, help="Seconds to wait for sites to connect.")] = 120,
    timeout: Annotated[float, Option(min=0, help="Seconds to wait for answers.")] = 3600,
    method: Method = None,
    json: Json = None,
    reference: Reference = None,
) -> None:
    """Run the round on a Flower federation. The key stays on this machine."""
    from bfi_flower.coordinator.payload_files import default_folder
    from bfi_flower.flower import private, runner

    inbox = _open(study, key, files or [], method, json)
    folder = payloads or default_folder(inbox.study)
    runner.collect(
        inbox, private.SuperLink(superlink, root_certificates), folder, wait, timeout, say
    )
    if folder.is_dir():
        say(f"The sealed payloads are in {folder}; `bfi-flower combine` takes late ones with them.")
    emit(inbox.conclude(method), json, reference)


def combine(
    study: StudyFile,
    files: Annotated[list[Path], Argument(help="Payloads, folders of them, or the log of a run.")],
    key: Key,
    method: Method = None,
    json: Json = None,
    reference: Reference = None,
) -> None:
    """Open and combine sealed payloads."""
    emit(_open(study, key, files, method, json).conclude(method), json, reference)


def _open(
    study: Path, key: Path, files: list[Path], method: str | None, json: str | None
) -> "Inbox":
    from bfi_flower.coordinator.combine import check_method
    from bfi_flower.coordinator.inbox import Inbox
    from bfi_flower.coordinator.payload_files import add_files
    from bfi_flower.crypto.keys import CoordinatorKey
    from bfi_flower.study.study import Study

    protect(json, study, key, *files)
    inbox = Inbox(Study.load(study), CoordinatorKey.load(key))
    check_method(inbox.study, method)
    add_files(inbox, files)
    return inbox
