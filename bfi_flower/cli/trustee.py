"""The trustee's commands."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from bfi_flower.cli.approval import (
    Details,
    Override,
    Page,
    careful_errors,
    confirm,
    present,
    quoter_for,
    report_override,
    require_reason,
    tell,
)
from bfi_flower.cli.options import (
    JoinAddress,
    NodeKey,
    OutFolder,
    RootCertificates,
    StudyFile,
    TrusteeConfig,
    Yes,
)
from bfi_flower.cli.output import protect, say
from bfi_flower.cli.party import AsCsv, CsvFile, report_init, rotate_trustee, serve_node, show_log
from bfi_flower.files import read_bytes, write_atomic
from bfi_flower.limits import MAX_PAYLOAD_BYTES

if TYPE_CHECKING:
    from bfi_flower.trustee.trustee import Trustee

app = typer.Typer(help="Approve a study, and open its sum, as its trustee.", no_args_is_help=True)


def _trustee(config: Path) -> "Trustee":
    from bfi_flower.trustee.trustee import Trustee

    return Trustee(config)


def _own_files(trustee: "Trustee") -> tuple[Path, ...]:
    records = trustee.ledger, trustee.ledger.witness, trustee.approvals, trustee.refusals
    return trustee.config.key, *(each.path for each in records)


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
    config: TrusteeConfig,
    yes: Yes = False,
    override: Override = None,
    details: Details = False,
    out: Page = None,
) -> None:
    """Show the study, and record its approval, with its roster as it stands."""
    from bfi_flower.crypto.roster import Roster
    from bfi_flower.study.study import Study
    from bfi_flower.trustee import review
    from bfi_flower.trustee.review import summary

    with careful_errors(study):
        loaded, trustee = Study.load(study), _trustee(config)
        require_reason(override)
        protect(out, study, config, *_own_files(trustee))
        findings, roster = trustee.findings(loaded), Roster(loaded)
        finding, quoted = next(iter(findings), None), quoter_for(loaded, trustee.approvals)
        listed = review.details(roster, findings) if details else {}
        present(summary(roster, findings, quoted), listed, quoted, out)
        if finding and not override:
            tell(f"As things stand the ledger would refuse: {finding.text}", quoted)
        with trustee.refusals.noting(loaded.digest, loaded.name):
            confirm(yes, override, finding, quoted)
        trustee.approve(loaded, override, finding)
        say(f"Approved; recorded in {trustee.approvals.path}.")
        if override:
            report_override(finding, next(iter(trustee.findings(loaded)), None), quoted)


@app.command("open")
def open_request(
    request: Annotated[Path, Argument(metavar="REQUEST", help="The coordinator's request.")],
    config: TrusteeConfig,
    out: Annotated[Path, Option(metavar="FILE", help="The opening, such as opening.bfi.")],
) -> None:
    """Write the opening of a sum to a file, if the rules allow it."""

    trustee = _trustee(config)
    protect(out, request, config, *_own_files(trustee))
    write_atomic(out, trustee.open(read_bytes(request, MAX_PAYLOAD_BYTES)))
    say(f"Wrote {out}. Only the coordinator can read it.")


@app.command()
def serve(
    config: TrusteeConfig,
    superlink: JoinAddress = None,
    root_certificates: RootCertificates = None,
    node_key: NodeKey = None,
) -> None:
    """Join a Flower federation, and open the sums of approved studies."""

    key = _trustee(config).config.key
    serve_node("trustee", config, key, superlink, root_certificates, node_key)


@app.command()
def log(config: TrusteeConfig, csv: AsCsv = False, out: CsvFile = None) -> None:
    """List all that this trustee approved, opened, refused and overrode."""

    trustee = _trustee(config)
    protect(out, config, *_own_files(trustee))
    show_log(trustee, csv, out)


app.command("rotate")(rotate_trustee)
