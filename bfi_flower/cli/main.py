"""The command's entry point: its tree of commands, and errors as sentences with a true status."""

import atexit
import errno
import gc
import logging
import os
import sys
from typing import Annotated, Any

import typer

from bfi_flower.cli import coordinator, link, local, results, site, trustee
from bfi_flower.cli.output import say
from bfi_flower.errors import BFIError
from bfi_flower.files import remedy

app = typer.Typer(
    help="Regression across hospitals in one encrypted Flower round.",
    epilog="Exit status: 0 done; 2 bad usage, study or data; 3 refused on privacy or trust; "
    "4 too few sites answered, or the trustee has yet to.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
for command in (
    local.demo,
    local.init,
    local.simulate,
    coordinator.keygen,
    coordinator.enrol,
    coordinator.run,
    coordinator.combine,
    results.report,
    results.predict,
    results.follow_up,
):
    app.command()(command)
app.add_typer(site.app, name="site")
app.add_typer(trustee.app, name="trustee")
app.add_typer(link.app, name="link")


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"bfi-flower {version('bfi-flower')} (flwr {version('flwr')})")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """The options that stand before any command."""


class _Say(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(self.format(record))


class _PlainHelp(typer.Context):
    def get_help(self) -> str:
        """Typer escapes brackets for Rich, as in [required], even where Rich is not used."""
        return super().get_help().replace("\\[", "[")


def _with_plain_help(command: Any) -> Any:
    command.context_class = _PlainHelp
    for each in getattr(command, "commands", {}).values():
        _with_plain_help(each)
    return command


def main(args: list[str] | None = None) -> None:
    # Set before Flower is imported, and inherited by every process that a command starts.
    os.environ["FLWR_TELEMETRY_ENABLED"] = "0"
    os.environ["FLWR_DISABLE_UPDATE_CHECK"] = "1"
    # Looking for garbage among the libraries' objects would take a third of a short command.
    gc.set_threshold(20_000)
    atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="backslashreplace")
    for party in ("site", "trustee"):
        log = logging.getLogger(f"bfi_flower.{party}")
        log.handlers, log.level = [_Say()], logging.INFO
    try:
        _with_plain_help(typer.main.get_command(app))(args, prog_name="bfi-flower")
    except BFIError as error:
        say(f"Error: {error}")
        sys.exit(error.exit_status)
    except MemoryError:
        say(
            "Error: The machine ran out of memory. Close other programs, or use a machine with "
            "more: a table needs about three times the size of the columns that the study uses."
        )
        sys.exit(1)
    except Exception as error:
        if os.getenv("BFI_FLOWER_DEBUG"):
            raise
        if isinstance(error, OSError) and error.errno == errno.ENOSPC:  # as for standard output
            say(f"Error: {error.strerror}. {remedy(error)}")
            sys.exit(BFIError.exit_status)
        say(
            f"Error: bfi-flower met a fault of its own ({type(error).__name__}: {error}). Run it "
            "with BFI_FLOWER_DEBUG=1, and report the traceback without patient values."
        )
        sys.exit(1)
