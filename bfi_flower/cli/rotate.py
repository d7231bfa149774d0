"""The `rotate` command of a site and of the trustee."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from bfi_flower.cli.options import SiteConfig, TrusteeConfig
from bfi_flower.cli.output import say
from bfi_flower.errors import StudyError

if TYPE_CHECKING:
    from bfi_flower.crypto.keys import SiteKey, TrusteeKey

Lost = Annotated[bool, Option("--lost", help="The old key is gone, and has no backup.")]
NodeOnly = Annotated[
    bool, Option("--node-only", help="Make only a node key, which admits the node to a link.")
]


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
    from bfi_flower.deploy.rotation import Renewal, rotate

    if lost and node_only:
        raise StudyError("For a lost node key --node-only is enough. Give one of the two options.")
    public_file, node_file = config.with_name(f"{key_file.stem}.pub"), node_keys.beside(key_file)
    what: Renewal = "lost" if lost else "node" if node_only else "both"
    public = rotate(kind, name, key_file, public_file, what)
    written = node_file if node_only else f"{key_file} and {node_file}"
    say(f"Wrote {written}, to keep private and to back up. The ledger is kept.")
    say(f"Send {public_file} to the coordinator. Fingerprint: {public.key.fingerprint}")
    say(f"Once it is enrolled, restart `bfi-flower {kind.KIND[0]} serve` if that runs.")
