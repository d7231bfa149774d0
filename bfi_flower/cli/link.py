"""The Flower engineer's commands."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from bfi_flower.cli.output import say
from bfi_flower.cli.party import report_service, stop_on_terminate

app = typer.Typer(help="Set up and run the SuperLink that hospitals join.", no_args_is_help=True)
Folder = Annotated[Path, Argument(metavar="DIR", help="The folder that `link init` wrote.")]


@app.command()
def init(
    host: Annotated[str, Option(help="The name or IP address that hospitals connect to.")],
    out: Annotated[Path, Option(metavar="DIR", help="A new folder for the link's files.")],
    port: Annotated[int, Option(help="The public port.")] = 8443,
    control_port: Annotated[int, Option(help="The SuperLink's own port, on 127.0.0.1.")] = 8000,
) -> None:
    """Write certificates, and the files for the proxy and the service."""
    from bfi_flower.deploy.link_folder import LinkFolder

    link = LinkFolder.create(out, host, port, control_port)
    say(f"Wrote {out}, for a link at {link.settings.address}. Keep its .key files private.")
    say(f"Send {out / link.authority.name} to each hospital. Fingerprint: {link.fingerprint}")
    report_service(link.service)


@app.command()
def serve(
    folder: Folder,
    no_proxy: Annotated[bool, Option("--no-proxy", help="You run nginx yourself.")] = False,
) -> None:
    """Run the SuperLink behind nginx, with the enrolled nodes."""
    from bfi_flower.deploy.link_folder import LinkFolder
    from bfi_flower.flower.private.version import private_api

    with private_api("link serve", say), stop_on_terminate():
        from bfi_flower.flower import link

        link.serve(LinkFolder(folder), not no_proxy, say)


@app.command()
def renew(folder: Folder) -> None:
    """Renew the server's certificate. Nothing changes at the hospitals."""
    from bfi_flower.deploy.link_folder import LinkFolder

    link = LinkFolder(folder)
    link.renew()
    say(f"The new certificate is valid until {link.expiry:%Y-%m-%d}. Restart `link serve`.")
