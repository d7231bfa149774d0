"""What the commands `init`, `serve`, `log` and `rotate` of the parties share."""

import logging
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from bfi_flower.cli.options import SiteConfig, TrusteeConfig
from bfi_flower.cli.output import say, show
from bfi_flower.errors import StudyError
from bfi_flower.files import write_atomic

if TYPE_CHECKING:
    from bfi_flower.crypto.keys import SiteKey, TrusteeKey
    from bfi_flower.deploy.party import PartyFiles
    from bfi_flower.site.site import Site
    from bfi_flower.trustee.trustee import Trustee

AsCsv = Annotated[bool, Option("--csv", help="Print CSV, and not text.")]
CsvFile = Annotated[
    Path | None, Option("--out", metavar="FILE", help="Write CSV to a file, as log.csv.")
]
Lost = Annotated[bool, Option("--lost", help="The old key is gone, and has no backup.")]
NodeOnly = Annotated[
    bool, Option("--node-only", help="Make only a node key, which admits the node to a link.")
]


def report_init(files: "PartyFiles") -> None:
    from bfi_flower.deploy.public_file import PublicFile

    say(f"Wrote {files.config} and {files.service}.")
    say(f"Keep {files.key} and {files.node_key} private.")
    fingerprint = PublicFile.load(files.public).key.fingerprint
    say(f"Send {files.public} to the coordinator. Fingerprint: {fingerprint}")
    report_service(files.service)


def report_service(path: Path) -> None:
    from bfi_flower.deploy.services import installation

    say("\n  ".join(["Once `serve` works, this keeps it running:", *installation(path)]))


class _Terminated(BaseException):
    """Not SystemExit, which a ClientApp would take for a fault of the request in hand."""


@contextmanager
def stop_on_terminate() -> Iterator[None]:
    """Let a service manager's SIGTERM end the command in good order."""

    def terminate(*_: object) -> None:
        raise _Terminated

    before = signal.signal(signal.SIGTERM, terminate)
    try:
        with suppress(_Terminated):
            yield
    finally:
        signal.signal(signal.SIGTERM, before)


def serve_node(
    role: str,
    config: Path,
    key: Path,
    superlink: str | None,
    root_certificates: Path | None,
    node_key: Path | None,
) -> None:
    """What the options leave open comes from the files beside the party's own."""
    from bfi_flower.deploy import node_keys
    from bfi_flower.deploy.trust import address_in
    from bfi_flower.flower.private.version import private_api

    if superlink is None:
        root_certificates = root_certificates or config.with_name("ca.crt")
        if not root_certificates.exists():
            raise StudyError(
                f"There is no {root_certificates}. Put the link's ca.crt there, which names its "
                "address too, or pass --superlink and --root-certificates."
            )
        superlink = address_in(root_certificates)
    if node_key is None and node_keys.beside(key).exists():
        node_key = node_keys.beside(key)
    with private_api(f"{role} serve", say), stop_on_terminate():
        from bfi_flower.flower.client import client_app, trustee_app
        from bfi_flower.flower.node import Node

        app = trustee_app(config) if role == "trustee" else client_app(config)
        log = logging.getLogger(f"bfi_flower.{role}")
        Node(app, superlink, root_certificates, node_key, log).serve()


def show_log(party: "Site | Trustee", csv: bool, out: Path | None) -> None:
    """Show all that can be read. Then raise PrivacyError if the records are not whole."""
    from bfi_flower.briefing.log import DAMAGED, as_csv, as_text, events
    from bfi_flower.briefing.quoting import Quoter
    from bfi_flower.briefing.terminal import Screen
    from bfi_flower.disclosure.journal import DamageError

    found = events(party.approvals, party.ledger, party.refusals)
    if out:
        write_atomic(out, as_csv(found).encode("utf-8-sig"))  # without the mark Excel guesses wrong
        say(f"Wrote {out}. Keep it from the coordinator, who is not told all of this.")
    elif csv:
        sys.stdout.write(as_csv(found))
    else:
        studies = (each.get("study") for each in party.approvals.checked() if each)
        show(as_text(found, Quoter(*studies), Screen.of()))
    if damaged := dict.fromkeys(each.file for each in found if each.event == DAMAGED):
        raise DamageError(
            f"This log is not complete: {' and '.join(damaged)} was changed, or has lost lines. "
            "Restore it from a backup."
        )


def rotate_site(config: SiteConfig, lost: Lost = False, node_only: NodeOnly = False) -> None:
    """Make new keys, and keep the ledger."""
    from bfi_flower.crypto.keys import SiteKey
    from bfi_flower.site.site_file import SiteFile

    site = SiteFile.load(config)
    _rotate(SiteKey, site.name, site.key, config, lost, node_only)
    if lost:
        say("A trustee will take this site for a new one, which may take an override.")


def rotate_trustee(config: TrusteeConfig, lost: Lost = False, node_only: NodeOnly = False) -> None:
    """Make new keys, and keep the ledger."""
    from bfi_flower.crypto.keys import TrusteeKey
    from bfi_flower.trustee.trustee import TrusteeFile

    _rotate(TrusteeKey, config.stem, TrusteeFile.load(config).key, config, lost, node_only)
    if lost:
        say("The sites will take you for another trustee, which may take an override at each.")


def _rotate(
    kind: type["SiteKey | TrusteeKey"],
    name: str,
    key_file: Path,
    config: Path,
    lost: bool,
    node_only: bool,
) -> None:
    from bfi_flower.deploy import node_keys
    from bfi_flower.deploy.party import Renewal, rotate

    if lost and node_only:
        raise StudyError("For a lost node key --node-only is enough. Give one of the two options.")
    public_file, node_file = config.with_name(f"{key_file.stem}.pub"), node_keys.beside(key_file)
    what: Renewal = "lost" if lost else "node" if node_only else "both"
    public = rotate(kind, name, key_file, public_file, what)
    written = node_file if node_only else f"{key_file} and {node_file}"
    say(f"Wrote {written}, to keep private and to back up. The ledger is kept.")
    say(f"Send {public_file} to the coordinator. Fingerprint: {public.key.fingerprint}")
    say(f"Once it is enrolled, restart `bfi-flower {kind.KIND[0]} serve` if that runs.")
