"""The site steward's commands."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from bfi_flower.briefing.quoting import Quoter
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
    show_listing,
    tell,
)
from bfi_flower.cli.options import (
    FurtherModel,
    JoinAddress,
    NodeKey,
    OutFolder,
    ResultFile,
    RootCertificates,
    SiteConfig,
    StudyFile,
    Yes,
)
from bfi_flower.cli.output import protect, say, show
from bfi_flower.cli.party import AsCsv, CsvFile, report_init, rotate_site, serve_node, show_log
from bfi_flower.files import write_atomic

if TYPE_CHECKING:
    from bfi_flower.site.review import Review
    from bfi_flower.site.site import Site
    from bfi_flower.study.study import Study

app = typer.Typer(help="Check, approve and answer a study at a hospital.", no_args_is_help=True)
OtherData = Annotated[Path | None, Option("--data", help="A table, instead of the site file's.")]


def _site(config: Path, data: Path | None = None) -> "Site":
    from bfi_flower.site.site import Site

    return Site(config, (lambda: data) if data else None)


def _load(study: Path, config: Path, data: Path | None = None) -> tuple["Study", "Site"]:
    from bfi_flower.study.study import Study

    return Study.load(study), _site(config, data)


@app.command()
def init(
    name: Annotated[str, Argument(help="The hospital's name in studies, such as north.")],
    data: Annotated[Path, Option(help="The export that studies will be run on.")],
    out: OutFolder = Path(),
) -> None:
    """Write keys, a site file and a service file, and one public file to send."""
    from bfi_flower.deploy.party import init_site

    report_init(init_site(name, data, out))


def _own_files(site: "Site") -> tuple[Path | None, ...]:
    kept = site.config
    records = site.ledger, site.ledger.witness, site.approvals, site.refusals
    return kept.data, kept.key, *(each.path for each in records)


def _show_review(site: "Site", study: "Study", details: bool, page: Path | None) -> "Review":
    from bfi_flower.site.review import review, values
    from bfi_flower.site.summary import summary

    found, quoted = review(site, study), quoter_for(study, site.approvals)
    listed = found.sections | values(site, study, found.decision) if details else {}
    present(summary(site, study, found.decision, quoted), listed, quoted, page)
    return found


@app.command()
def check(
    study: StudyFile,
    config: SiteConfig,
    data: OtherData = None,
    details: Details = False,
    out: Page = None,
) -> None:
    """Show who asks, what would leave, who learns it, and what the rules say. Sends nothing."""
    with careful_errors(study):
        loaded, site = _load(study, config, data)
        protect(out, study, config, data, *_own_files(site))
        if obstacle := _show_review(site, loaded, details, out).decision.obstacle:
            raise obstacle


@app.command()
def approve(
    study: StudyFile,
    config: SiteConfig,
    yes: Yes = False,
    override: Override = None,
    data: OtherData = None,
    details: Details = False,
    out: Page = None,
) -> None:
    """Show the same as `check`, and record the steward's approval of this study."""
    from bfi_flower.site.review import review

    with careful_errors(study):
        loaded, site = _load(study, config, data)
        require_reason(override)
        protect(out, study, config, data, *_own_files(site))
        found = _show_review(site, loaded, details, out)
        finding, quoted = found.decision.finding, quoter_for(loaded, site.approvals)
        if found.decision.obstacle and not (override and finding):
            tell(f"As things stand nothing would be released. {found.decision.obstacle}", quoted)
        with site.refusals.noting(loaded.digest, loaded.name):
            confirm(yes, override, finding, quoted)
        site.approvals.approve(loaded)
        say(f"Approved; recorded in {site.approvals.path}.")
        if override:
            site.ledger.override(loaded.digest, finding, override)
            report_override(finding, review(site, loaded).decision.finding, quoted)


@app.command()
def revoke(study: StudyFile, config: SiteConfig) -> None:
    """Withdraw an approval. What was already sent stays sent."""
    with careful_errors(study):
        loaded, site = _load(study, config)
        site.approvals.require(loaded.digest)
        site.approvals.revoke(loaded)
    say("The approval is withdrawn.")


@app.command()
def fit(
    study: Annotated[Path, Argument(help="The study file, or the request for a follow-up of it.")],
    config: SiteConfig,
    out: Annotated[Path, Option(help="The payload file, such as north.bfi.")],
    data: OtherData = None,
) -> None:
    """Write the sealed payload to a file, to be sent by any means."""
    from bfi_flower.study.rounds import load_request
    from bfi_flower.study.study import Study

    with careful_errors(study):
        asked, site = load_request(study), _site(config, data)
        protect(out, study, config, data, *_own_files(site))
        payload = site.release(asked) if isinstance(asked, Study) else site.follow_up(asked)
    write_atomic(out, payload)
    say(f"Wrote {out}. Only the coordinator can open it.")


@app.command()
def serve(
    config: SiteConfig,
    superlink: JoinAddress = None,
    root_certificates: RootCertificates = None,
    node_key: NodeKey = None,
    port: Annotated[int, Option(hidden=True)] = 0,  # unused, but scripts may pass it
) -> None:
    """Join a Flower federation, and run only the installed code."""

    serve_node("site", config, _site(config).config.key, superlink, root_certificates, node_key)


@app.command()
def terms(result: ResultFile, config: SiteConfig, data: OtherData = None) -> None:
    """Work out this site's own terms from a masked result. Sends nothing."""
    from bfi_flower.report.terminal import text_table
    from bfi_flower.result import Result
    from bfi_flower.site.own_terms import site_terms

    with careful_errors(result):
        loaded, site = Result.load(result), _site(config, data)
        show(text_table(site_terms(site, loaded)))


@app.command()
def compare(
    result: ResultFile,
    config: SiteConfig,
    data: OtherData = None,
    model: FurtherModel = None,
    json: Annotated[
        str | None, Option(metavar="FILE", help="Save the figures; - for standard output.")
    ] = None,
) -> None:
    """Compare this site's outcomes with what a result expects of its patients. Sends nothing."""
    from dataclasses import asdict
    from json import dumps

    from bfi_flower.result import Result, record_of
    from bfi_flower.site.compare import comparison, words
    from bfi_flower.study.views import TOP
    from bfi_flower.tables.plan_rows import model_rows

    with careful_errors(result):
        whole, site = Result.load(result), _site(config, data)
        protect(json, result, config, data, *_own_files(site))
        record = record_of(whole if model is None else whole.models[model])
        comparison.check_comparable(record)
        rows = site.rows(whole.study)
        found = comparison.compare(record, site.name, model_rows(whole.study, model or TOP, rows))
    quoted, document = Quoter(whole.study.settings()), dumps(asdict(found), indent=1)
    if json == "-":
        show(document)
    else:
        if json:
            write_atomic(json, document)
        show_listing(words.sections(found, record), quoted)
    for caution in rows.cautions:
        tell(f"Warning: {caution}", quoted)


@app.command()
def log(config: SiteConfig, csv: AsCsv = False, out: CsvFile = None) -> None:
    """List all that this site approved, released, refused and overrode."""

    site = _site(config)
    protect(out, config, *_own_files(site))
    show_log(site, csv, out)


app.command("rotate")(rotate_site)
