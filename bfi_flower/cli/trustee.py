"""The trustee's commands."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from bfi_flower.cli.approval import confirm, report_override, require_reason
from bfi_flower.cli.options import JoinAddress, NodeKey, OutFolder, RootCertificates, StudyFile, Yes
from bfi_flower.cli.output import protect, say, show
from bfi_flower.cli.rotate import rotate_trustee
from bfi_flower.cli.serving import report_init, serve_node
from bfi_flower.files import read_bytes, write_atomic
from bfi_flower.limits import MAX_PAYLOAD_BYTES

app = typer.Typer(help="Approve a study, and open its sum, as its trustee.", no_args_is_help=True)
Config = Annotated[Path, Option("--config", metavar="TRUSTEE", help="The trustee's file.")]


@app.command()
def init(
    name: Annotated[str, Argument(help="What its files are called.")] = "trustee",
    out: OutFolder = Path(),
) -> None:
    """Write keys, the trustee's file and a service file, and one public file to send."""
    from bfi_flower.deploy.party import init_trustee

    report_init(init_trustee(name, out))


@app.command()
def approve(
    study: StudyFile,
    config: Config,
    yes: Yes = False,
    override: Annotated[
        str | None, Option(metavar="REASON", help="Also accept the ledger's finding.")
    ] = None,
) -> None:
    """Record the approval of this study, with its roster as it stands."""
    from bfi_flower.study.study import Study
    from bfi_flower.trustee.trustee import Trustee

    loaded, trustee = Study.load(study), Trustee(config)
    require_reason(override)
    show(f"{trustee.review(loaded)}\n")
    finding = next(iter(trustee.findings(loaded)), None)
    if finding and not override:
        say(f"As things stand the ledger would refuse: {finding.text}")
    confirm(yes, override, finding)
    trustee.approve(loaded, override, finding)
    say(f"Approved; recorded in {trustee.approvals.path}.")
    if override:
        report_override(finding, next(iter(trustee.findings(loaded)), None))


@app.command("open")
def open_request(
    request: Annotated[Path, Argument(metavar="REQUEST", help="The coordinator's request.")],
    config: Config,
    out: Annotated[Path, Option(metavar="FILE", help="The opening, such as opening.bfi.")],
) -> None:
    """Write the opening of a sum to a file, if the rules allow it."""
    from bfi_flower.trustee.trustee import Trustee

    trustee = Trustee(config)
    kept = trustee.config
    protect(
        out, request, config, kept.key, kept.ledger, trustee.ledger.witness.path, kept.approvals
    )
    write_atomic(out, trustee.open(read_bytes(request, MAX_PAYLOAD_BYTES)))
    say(f"Wrote {out}. Only the coordinator can read it.")


@app.command()
def serve(
    config: Config,
    superlink: JoinAddress = None,
    root_certificates: RootCertificates = None,
    node_key: NodeKey = None,
) -> None:
    """Join a Flower federation, and open the sums of approved studies."""
    from bfi_flower.trustee.trustee import Trustee

    key = Trustee(config).config.key
    serve_node("trustee", config, key, superlink, root_certificates, node_key)


app.command("rotate")(rotate_trustee)
