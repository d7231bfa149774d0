"""Payloads at rest, still sealed: as files, and as lines in the log of a Flower run."""

import base64
import binascii
import hashlib
import re
from collections.abc import Iterable
from pathlib import Path

from bfi_flower.coordinator.inbox import Inbox
from bfi_flower.crypto.envelope import MAGIC, Header, read_header
from bfi_flower.errors import BFIError
from bfi_flower.files import explained, marked_encoding, read_bytes, write_atomic
from bfi_flower.limits import MAX_PAYLOAD_BYTES
from bfi_flower.progress import track
from bfi_flower.study.study import Study
from bfi_flower.text import file_stem

_LOG_LINE = re.compile(r"bfi-flower (payload|refusal) 1 ([A-Za-z0-9+/=]+) ([A-Za-z0-9+/=]*) end")
Answer = bytes | str  # a payload, or a reason code


def default_folder(study: Study) -> Path:
    return Path("payloads") / f"{file_stem(study.name)}-{study.digest[:8]}"


def save_payload(folder: Path, site: str, payload: bytes) -> None:
    """The name holds a hash, so that a forged payload cannot overwrite a true one."""
    name = f"{file_stem(site)}-{hashlib.sha256(payload).hexdigest()[:12]}.bfi"
    write_atomic(folder / name, payload)


def log_line(site: str, answer: Answer) -> str:
    kind, content = (
        ("payload", answer) if isinstance(answer, bytes) else ("refusal", answer.encode())
    )
    name, text = (base64.b64encode(part).decode() for part in (site.encode(), content))
    return f"bfi-flower {kind} 1 {name} {text} end"


def answers_in_log(text: str) -> list[tuple[str, Answer]]:
    answers: list[tuple[str, Answer]] = []
    for kind, name, encoded in _LOG_LINE.findall(text):
        try:
            site, content = base64.b64decode(name), base64.b64decode(encoded)
        except binascii.Error:
            continue
        answer = content if kind == "payload" else content.decode(errors="replace")
        answers.append((site.decode(errors="replace"), answer))
    return answers


def deliver(inbox: Inbox, site: str, answer: Answer) -> None:
    if isinstance(answer, bytes):
        inbox.add(answer, sender=site)
    else:
        inbox.refuse(site, answer)


def is_labelled(payload: bytes, study: Study, site: str) -> bool:
    """Whether the clear header names this study and site. Only the key can tell if it is true."""
    try:
        return read_header(payload) == Header(study.digest, site)
    except BFIError:
        return False


def add_saved(inbox: Inbox, folder: Path) -> list[str]:
    """Take in what an earlier run saved for the sites that `inbox` lacks, and name those gained."""
    lacking = {site for site in inbox.roster.sites if not inbox.has(site)}
    for path in sorted(folder.glob("*.bfi")):
        try:
            payload = read_bytes(path, MAX_PAYLOAD_BYTES)
            header = read_header(payload)
        except BFIError:
            continue  # its site is asked again
        if header.digest == inbox.study.digest and header.site in lacking:
            inbox.add(payload, f"in {path.name}")
    return [site for site in inbox.roster.sites if site in lacking and inbox.has(site)]


def add_files(inbox: Inbox, paths: Iterable[Path]) -> None:
    """Each path is a payload, a folder of .bfi files, or the saved log of a `flwr run`."""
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
        log = b"" if content.startswith(MAGIC) else content
        answers = answers_in_log(log.decode(marked_encoding(log) or "ascii", errors="replace"))
        for site, answer in answers:
            deliver(inbox, site, answer)
        if not answers:
            inbox.add(content, source)
