"""Commands for a deployment: keygen, enrol, run and combine."""

import sys
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal, NoReturn

import typer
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
from bfi_flower.errors import StudyError, TooFewSitesError
from bfi_flower.files import write_atomic
from bfi_flower.text import counted, listing

if TYPE_CHECKING:
    from bfi_flower.coordinator.inbox import Fill, Inbox


def keygen(
    role: Annotated[Literal["coordinator", "site", "trustee"], Argument(help="Whose key it is.")],
    out: Annotated[Path, Option(metavar="NAME", help="Writes NAME.key and NAME.pub.")],
) -> None:
    """Make a key pair. The .key file is private, and never overwritten."""
    from bfi_flower.crypto.keys import CoordinatorKey, SiteKey, TrusteeKey, write_pair

    kinds: dict[str, type[CoordinatorKey | SiteKey | TrusteeKey]]
    kinds = {"coordinator": CoordinatorKey, "site": SiteKey, "trustee": TrusteeKey}
    key = kinds[role].generate()
    secret, public = write_pair(key, out)
    say(f"Wrote {secret} (keep it private) and {public} (its one line goes in the study).")
    say(f"Fingerprint: {key.public.fingerprint}")


def enrol(
    study: StudyFile,
    files: Annotated[list[Path], Argument(help="The parties' .pub files.")],
    link: Annotated[
        Path | None, Option(metavar="DIR", help="Also admit their nodes to this link.")
    ] = None,
    replace: Annotated[bool, Option("--replace", help="Let a new key replace an old.")] = False,
) -> None:
    """Add the parties' public keys to the study."""
    from bfi_flower.deploy.enrol import enrol
    from bfi_flower.deploy.link_folder import LinkFolder
    from bfi_flower.deploy.public_file import PublicFile

    parties = [PublicFile.load(file) for file in files]
    folder = LinkFolder(link) if link else None
    enrolled = enrol(study, parties, replace, say)
    for party in parties:
        say(f"{party.role.capitalize()} {party.name!r}: {party.key.fingerprint}")
        if folder and party.node_key:
            folder.admit(party.node_name, party.node_key)
        elif folder and party.role != "coordinator":
            say(
                "  Its file has no node key, so it can answer only by file. It gets one with "
                f"`bfi-flower {party.role} rotate --node-only`."
            )
    say(f"{study} has {counted(len(enrolled.sites), 'site')}. Confirm each fingerprint by phone.")


def run(
    study: StudyFile,
    key: Key,
    superlink: SuperLink,
    files: Annotated[list[Path] | None, Argument(help="Payloads that came by file.")] = None,
    root_certificates: RootCertificates = None,
    payloads: Annotated[
        Path | None, Option(help="Where payloads are saved as they arrive; else under payloads/.")
    ] = None,
    wait: Annotated[
        float, Option(min=0, help="Seconds for sites to connect, approve or mend a fault.")
    ] = 120,
    timeout: Annotated[float, Option(min=0, help="Seconds to wait for answers.")] = 3600,
    method: Method = None,
    json: Json = None,
    reference: Reference = None,
    yes: Annotated[
        bool | None,
        Option(
            "--yes/--no",
            help="Whether the trustee is to open a sum that leaves sites out. With neither, it "
            "asks at a terminal, and elsewhere takes yes.",
            show_default=False,
        ),
    ] = None,
) -> None:
    """Run the round on a Flower federation. The key stays on this machine."""
    from bfi_flower.coordinator.payload_files import add_files, add_saved, default_folder
    from bfi_flower.coordinator.rounds import concluded_rounds
    from bfi_flower.flower.private.version import private_api

    protect(json, study, key, *files or [])

    def fill(inbox: "Inbox") -> None:
        add_files(inbox, files or [])
        add_saved(inbox, payloads or default_folder(inbox.study))

    inbox = _open(study, key, method, fill, asks_sites=True)
    folder = payloads or default_folder(inbox.study)
    add_files(inbox, files or [], folder)
    with private_api("run", say):
        from bfi_flower.flower.private.control import SuperLink
        from bfi_flower.flower.runner import Runner

        with closing(SuperLink(superlink, root_certificates)) as link:
            runner = Runner(inbox, link, folder, wait, timeout, say, partial(_agrees, yes))
            runner.run()
            try:
                result = concluded_rounds(inbox, runner.follow_up, method)
            finally:
                if folder.is_dir():
                    say(f"The sealed payloads are in {folder}; another `run` adds late sites.")
    emit(result, json, reference)


def _agrees(answer: bool | None, notice: str) -> bool:
    say(notice)
    if answer is not None:
        return answer
    if not all(stream and stream.isatty() for stream in (sys.stdin, sys.stderr)):
        say("There is no terminal to ask at, so the trustee is asked. --no would prevent that.")
        return True
    try:
        return typer.confirm("Open the sum without them?", err=True)
    except typer.Abort:
        return False


def combine(
    study: StudyFile,
    files: Annotated[
        list[Path], Argument(help="Payloads and openings, folders of them, or the log of a run.")
    ],
    key: Key,
    request: Annotated[
        Path | None,
        Option(metavar="FILE", help="Write the next request: to the trustee, or for a follow-up."),
    ] = None,
    method: Method = None,
    json: Json = None,
    reference: Reference = None,
) -> None:
    """Open and combine sealed payloads."""
    from bfi_flower.coordinator.payload_files import add_files
    from bfi_flower.coordinator.rounds import concluded_rounds

    for out in (json, request):
        protect(out, study, key, *files)
    inbox = _open(study, key, method, partial(add_files, paths=files), asks_sites=False)
    if request and not (inbox.study.has_trustee or inbox.study.follow_ups):
        raise StudyError(
            '--request is for a study with mode = "trustee", confirm or [impute]. Drop the option.'
        )
    add_files(inbox, files)
    if request:
        _ask_trustee_by_file(inbox, request)
    emit(concluded_rounds(inbox, partial(_follow_up_by_file, request), method), json, reference)


def _follow_up_by_file(request: Path | None, inbox: "Inbox") -> None:
    """Write what this follow-up still waits for, if anything, and stop there."""
    from bfi_flower.study.rounds import RoundStudy

    assert isinstance(inbox.study, RoundStudy)
    asked = inbox.study.round
    if request is None:
        if inbox.missing or inbox.request():
            say(f"Follow-up {asked.number} is due. --request FILE writes the request for it.")
    elif inbox.missing:
        _write_request(request, asked.to_bytes())
        state = "Nothing is imputed yet" if asked.draws else "The fit is not confirmed yet"
        _wait(
            f"{state}. Wrote {request}, the request for follow-up "
            f"{asked.number}. Send it to {listing(list(inbox.missing), 20)}, where `site fit` "
            "takes it in the place of the study. Combine again with their payloads and all the "
            "earlier files. Without --request you get the result as it stands."
        )
    else:
        _ask_trustee_by_file(inbox, request)


def _ask_trustee_by_file(inbox: "Inbox", request: Path) -> None:
    from bfi_flower.coordinator.unlocking import left_out_notice

    if content := inbox.request():
        _write_request(request, content)
        if notice := left_out_notice(inbox):
            say(f"Warning: {notice} To have them in, hold this request back.")
        _wait(
            f"There is no result until the trustee opens the sum. Wrote {request}. Send it to the "
            "trustee, and combine again with its opening among the files."
        )


def _wait(next_step: str) -> NoReturn:
    """End a normal step by file. The status tells a script that there is no result yet."""
    say(next_step)
    raise typer.Exit(TooFewSitesError.exit_status)


def _write_request(path: Path, content: bytes) -> None:
    from bfi_flower.coordinator.unlocking import set_aside

    if kept := set_aside(path, content):
        say(f"{path} held something else, which is now in {kept}.")
    write_atomic(path, content)


def _open(study: Path, key: Path, method: str | None, fill: "Fill", *, asks_sites: bool) -> "Inbox":
    """An empty inbox, for the keys with which the files that `fill` adds were made."""
    from bfi_flower.coordinator.inbox import Inbox
    from bfi_flower.coordinator.replaced_keys import study_of_files
    from bfi_flower.crypto.keys import CoordinatorKey
    from bfi_flower.recipe import recipe_for

    secret = CoordinatorKey.load(key)
    loaded = study_of_files(study, secret, fill, say, same_digest=asks_sites)
    inbox = Inbox(loaded, secret)
    recipe_for(loaded, method)  # refuses a method that the payloads will not give
    return inbox
