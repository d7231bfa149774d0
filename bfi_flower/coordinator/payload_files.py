"""Payloads and openings at rest, still sealed: as files, and as lines in a Flower run's log."""

import base64
import binascii
import hashlib
import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import datetime
from pathlib import Path

from bfi_flower.coordinator.inbox import Inbox, header_in
from bfi_flower.crypto.envelope import MAGIC, OPENING, Header
from bfi_flower.errors import BFIError
from bfi_flower.files import explained, marked_encoding, read_bytes, write_atomic
from bfi_flower.limits import MAX_PAYLOAD_BYTES
from bfi_flower.payload.reasons import Answer
from bfi_flower.progress import track
from bfi_flower.study.study import Study
from bfi_flower.text import file_stem, listing

_LOG_LINE = re.compile(r"bfi-flower (payload|refusal) 1 ([A-Za-z0-9+/=]+) ([A-Za-z0-9+/=]*) end")


def default_folder(study: Study) -> Path:
    return Path("payloads") / f"{file_stem(study.name)}-{study.digest[:8]}"


def save_payload(folder: Path, site: str, payload: bytes) -> None:
    """The name holds a hash, so that a forged payload cannot overwrite a true one."""
    name = f"{file_stem(site)}-{hashlib.sha256(payload).hexdigest()[:12]}.bfi"
    write_atomic(folder / name, payload)


def save_opening(folder: Path, opening: bytes) -> None:
    write_atomic(folder / f"opening.{hashlib.sha256(opening).hexdigest()[:12]}.bfi", opening)


def log_line(site: str, answer: Answer) -> str:
    kind = "payload" if isinstance(answer, bytes) else "refusal"
    return f"bfi-flower {kind} 1 {encoded(site)} {encoded(answer)} end"


def answers_in_log(text: str) -> list[tuple[str, Answer]]:
    answers = []
    for kind, site, answer in _LOG_LINE.findall(text):
        with suppress(binascii.Error):
            answers.append((str(decoded(site, is_text=True)), decoded(answer, kind == "refusal")))
    return answers


def encoded(answer: Answer) -> str:
    """Return bytes or text as one word of a log line."""
    return base64.b64encode(answer if isinstance(answer, bytes) else answer.encode()).decode()


def decoded(word: str, is_text: bool) -> Answer:
    """Undo `encoded`, or raise binascii.Error."""
    content = base64.b64decode(word)
    return content.decode(errors="replace") if is_text else content


def deliver(inbox: Inbox, site: str, answer: Answer) -> None:
    if isinstance(answer, bytes):
        inbox.add(answer, sender=site)
    else:
        inbox.refuse(site, answer)


def is_labelled(payload: bytes, study: Study, site: str) -> bool:
    """Whether the clear header names this study and site. Only the key can tell if it is true."""
    return _header_if_of(study, payload) == Header(study.digest, site)


def add_saved(inbox: Inbox, folder: Path) -> list[str]:
    """Take in what an earlier run saved and `inbox` lacks, and name the sites that were gained."""
    lacking = {site for site in inbox.roster.sites if not inbox.has(site)}
    for path in sorted(folder.glob("*.bfi")):
        with suppress(BFIError):  # the site of a file that cannot be read is asked again
            content = read_bytes(path, MAX_PAYLOAD_BYTES)
            header = _header_if_of(inbox.study, content)
            if header and (header.site in lacking or content.startswith(OPENING)):
                inbox.add(content, f"in {path.name}")
    return [site for site in inbox.roster.sites if site in lacking and inbox.has(site)]


def reuse_notice(saved: list[str], folder: Path) -> str:
    """A study's result stays that of the exports it was first answered on. The user must know."""
    with explained("read", folder):
        since = datetime.fromtimestamp(min(path.stat().st_mtime for path in folder.glob("*.bfi")))
    return (
        f"Using the saved payloads of {listing(saved)}, which came on or after {since:%Y-%m-%d}. "
        "These sites are not asked again, so nothing that their exports have gained since is in "
        "the result. For refreshed exports, give the study a new name."
    )


def add_files(inbox: Inbox, paths: Iterable[Path], folder: Path | None = None) -> None:
    """Each path is a payload, an opening, a folder of .bfi files, or the log of a `flwr run`.

    An opening is of no use without all its payloads, so in trustee mode `folder` gets copies.
    """
    files = []
    for path in paths:
        with explained("read", path):
            path.stat()
            files += sorted(path.glob("*.bfi")) if path.is_dir() else [path]
    for path in track(files, "Opening"):
        source = f"in {path.name}"
        try:
            content = read_bytes(path, MAX_PAYLOAD_BYTES)
        except BFIError as error:
            inbox.reject(str(error).rstrip("."), source)
            continue
        log = b"" if content.startswith((MAGIC, OPENING)) else content
        answers = answers_in_log(log.decode(marked_encoding(log) or "ascii", errors="replace"))
        for site, answer in answers:
            deliver(inbox, site, answer)
        if not answers:
            inbox.add(content, source)
        if folder and inbox.study.has_trustee and path.parent.resolve() != folder.resolve():
            for each in [answer for _, answer in answers] or [content]:
                _copy(each, inbox, folder)


def _copy(answer: Answer, inbox: Inbox, folder: Path) -> None:
    if isinstance(answer, bytes) and (header := _header_if_of(inbox.study, answer)):
        if answer.startswith(OPENING):
            save_opening(folder, answer)
        elif inbox.has(header.site):
            save_payload(folder, header.site, answer)


def _header_if_of(study: Study, content: bytes) -> Header | None:
    header = header_in(content)
    return header if header and header.digest == study.digest else None
