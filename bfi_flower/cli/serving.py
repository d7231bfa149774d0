"""What the `init` and `serve` commands of the parties share."""

import logging
import signal
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from bfi_flower.cli.output import say
from bfi_flower.errors import StudyError

if TYPE_CHECKING:
    from bfi_flower.deploy.party import PartyFiles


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
