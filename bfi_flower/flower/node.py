"""`site serve` and `trustee serve`: a node of the federation that runs only the installed code.

A stock SuperNode runs whatever the server ships, which would void every rule of the site. This
node talks to the SuperLink itself, and has no executor. It is one process, so a kill leaves nothing
behind.
"""

import hashlib
import io
import logging
import time
import tomllib
import zipfile
from contextlib import ExitStack, closing, suppress
from http import HTTPStatus
from pathlib import Path

import httpx
from flwr.app import Context, Error, Message, RecordDict
from flwr.clientapp import ClientApp

from bfi_flower.deploy import node_keys
from bfi_flower.errors import BFIError
from bfi_flower.files import read_text, write_atomic
from bfi_flower.flower import wire
from bfi_flower.flower.private.fleet import Fleet
from bfi_flower.flower.route import Route, is_from_superlink

NOT_OUR_APP = 7  # Flower's ErrorCode.INVALID_FAB
_RETRY_SECONDS = 2
# A SuperLink keeps an unfinished upload for 180 seconds, and one attempt can hang for 30.
_UPLOAD_SECONDS, _LONGEST_UPLOAD_PAUSE = 140, 10
# An idle node polls at Flower's own pace, and faster for a minute after joining or a message.
_IDLE_SECONDS, _BRISK_SECONDS, _BRISK_SPELL = 3, 1, 60
_PACKAGE = Path(__file__).parents[1]
_LARGEST_FILE = 2**20
# The repository's clients/client_app.py, which the wheel does not install. A test keeps it current.
CLIENT_APP_SHA256 = "45f0ab8c65c67c739e9e8398451abaeb0ba55be932ebde71f19b0d22bf44d702"


class Node:
    def __init__(
        self,
        app: ClientApp,
        address: str,
        root_certificates: Path | None,
        key_file: Path | None,
        log: logging.Logger,
    ) -> None:
        self._app, self._key_file, self._log = app, key_file, log
        key = node_keys.load(key_file) if key_file else node_keys.generate()
        self._route = Route(address, root_certificates)
        self._fleet = Fleet(self._route, key)
        self._has_joined = False
        self._last_fault = ""

    def serve(self) -> None:
        """Answer requests until stopped.

        After any fault the node signs on again, which makes the coordinator repeat its request.
        """
        with closing(self._fleet):
            while True:
                try:
                    self._join_and_answer()
                except httpx.HTTPError as error:
                    self._report(error)
                time.sleep(_RETRY_SECONDS)

    def _join_and_answer(self) -> None:
        with ExitStack() as stack:
            if self._key_file is None:
                stack.enter_context(self._fleet.as_guest())
            elif earlier := self._recall_id(self._key_file):
                self._fleet.sign_off(earlier)
            node_id = stack.enter_context(self._fleet.online())
            if self._key_file:
                self._remember_id(self._key_file, node_id)
            self._has_joined, self._last_fault = True, ""
            self._log.info("Joined the SuperLink at %s. Stop with Ctrl-C.", self._route)
            active = time.monotonic()
            while True:
                if self._answer_one(node_id):
                    active = time.monotonic()
                else:
                    brisk = time.monotonic() - active < _BRISK_SPELL
                    time.sleep(_BRISK_SECONDS if brisk else _IDLE_SECONDS)

    def _answer_one(self, node_id: int) -> bool:
        """Answer the next waiting message, and return whether one was answered."""
        try:
            received = self._fleet.receive()
            if received:
                self._send(self._reply(*received, node_id))
            return received is not None
        except httpx.HTTPStatusError as error:
            if error.response.status_code != HTTPStatus.FORBIDDEN or not is_from_superlink(error):
                raise
            self._log.info("The run has ended.")
        except httpx.HTTPError:
            raise
        except Exception:
            self._log.exception("A message from the SuperLink could not be handled.")
        return False

    def _send(self, reply: Message) -> None:
        """Upload the reply, despite interruptions. It is logged as sent once it has arrived."""
        upload, began, pause = self._fleet.upload(reply), time.monotonic(), _RETRY_SECONDS / 2
        self._last_fault = ""
        while True:
            try:
                taken = upload.resume()
                break
            except httpx.HTTPError as error:
                if is_from_superlink(error) or time.monotonic() - began > _UPLOAD_SECONDS:
                    self._log.warning("The SuperLink did not confirm that the reply arrived.")
                    raise
                self._report(error, "The upload is not finished. ")
            time.sleep(pause)
            pause = min(2 * pause, _LONGEST_UPLOAD_PAUSE)
        content = wire.read_reply(reply)
        if not taken:
            self._log.warning("The SuperLink no longer waited for the reply, and did not take it.")
        elif content and isinstance(content.answer, bytes):
            kind = "opening" if content.site is None else "payload"
            self._log.info("Sent a sealed %s of %d bytes.", kind, len(content.answer))
        elif content and content.answer != wire.PRESENT:
            self._log.info("Sent only the reason code %r.", content.answer)

    def _reply(self, message: Message, fab: bytes, node_id: int) -> Message:
        if is_our_app(fab) and message.metadata.message_type == wire.MESSAGE_TYPE:
            self._log.info("Run %d has a request.", message.metadata.run_id)
            context = Context(message.metadata.run_id, node_id, {}, RecordDict(), {})
            return self._app(message, context)
        self._log.warning(
            "Refused an app that is not the installed bfi_flower. None of it was run."
        )
        refusal = Error(NOT_OUR_APP, "This site runs only its installed bfi_flower.")
        return Message(refusal, reply_to=message)

    def _report(self, error: httpx.HTTPError, preface: str = "") -> None:
        """Log a fault of the connection, or raise it if it shows that the set-up is wrong.

        It raises only in a node that has never joined. A node that has joined keeps trying.
        """
        fault = self._route.obstacle(error) or self._refusal(error)
        if fault and not self._has_joined:
            raise BFIError(fault) from None
        fault = preface + (fault or self._route.outage(error))
        if fault != self._last_fault:
            self._log.warning("%s Trying again.", fault)
        self._last_fault = fault

    def _refusal(self, error: httpx.HTTPError) -> str | None:
        if not isinstance(error, httpx.HTTPStatusError) or error.response.is_server_error:
            return None
        if not error.request.url.path.endswith(("/register-node", "/activate-node")):
            return None  # the SuperLink has restarted, or the like; signing on anew will tell
        link, status = f"The SuperLink at {self._route}", error.response.status_code
        if status == HTTPStatus.UNAUTHORIZED:
            return (
                f"{link} does not accept this node's signed time. Set the clocks right: this one "
                "may be at most 5 seconds ahead of the SuperLink's, and 5 minutes behind."
            )
        if status != HTTPStatus.PRECONDITION_FAILED:
            return f"{link} answers with HTTP {status}. Check the address, and any proxy between."
        if self._key_file is None:
            return f"{link} admits only enrolled nodes. Give this node's key with --node-key."
        return (
            f"This node is not enrolled at the SuperLink at {self._route.address}. Send your .pub "
            "file to the coordinator, who enrols it with `bfi-flower enrol --link`. If that was "
            f"done, another node is online with the key {self._key_file.name}, or was a moment ago."
        )

    # A killed node counts as online for a while, and cannot sign on again. With its id, which is
    # no secret, its successor can sign it off at once.
    @staticmethod
    def _remember_id(key_file: Path, node_id: int) -> None:
        with suppress(BFIError):
            write_atomic(f"{key_file}.id", f"{node_id}\n")

    @staticmethod
    def _recall_id(key_file: Path) -> int | None:
        with suppress(BFIError, ValueError):
            return int(read_text(f"{key_file}.id")) % 2**64
        return None


def is_our_app(fab: bytes) -> bool:
    """True if all that the FAB would run at a site is, byte for byte, what is installed here."""
    try:
        with zipfile.ZipFile(io.BytesIO(fab)) as archive:
            if any(info.file_size > _LARGEST_FILE for info in archive.infolist()):
                return False
            project = tomllib.loads(archive.read("pyproject.toml").decode())
            entry = project["tool"]["flwr"]["app"]["components"]["clientapp"]
            code = [name for name in archive.namelist() if name.endswith(".py")]
            installed = {
                p.relative_to(_PACKAGE.parent).as_posix(): p for p in _PACKAGE.rglob("*.py")
            }
            return (
                project["project"]["name"] == "bfi-flower"
                and entry in ("bfi_flower.flower.apps:client", "clients.client_app:app")
                and all(_is_known(name, archive.read(name), installed) for name in code)
            )
    except Exception:  # whatever is wrong with it, it is not ours
        return False


def _is_known(name: str, source: bytes, installed: dict[str, Path]) -> bool:
    if name == "strategies/server_app.py":  # the server's half, which an engineer may adapt
        return True
    if name == "clients/client_app.py":
        return sha256(source) == CLIENT_APP_SHA256
    return name in installed and sha256(source) == sha256(installed[name].read_bytes())


def sha256(source: bytes) -> str:
    return hashlib.sha256(source.replace(b"\r\n", b"\n")).hexdigest()
