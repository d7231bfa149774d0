"""Reading files with clear errors, and writing them whole or not at all."""

import codecs
import errno
import os
import re
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from bfi_flower.errors import DataError
from bfi_flower.limits import MAX_SETTINGS_BYTES

StrPath = str | os.PathLike[str]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_REMEDIES: dict[str | None, str] = {
    "ENOSPC": "The disk is full. Free some space, and try again.",
    "EDQUOT": "Your share of the disk is full. Free some space, and try again.",
    "EFBIG": "The file is over this disk's or this account's limit. Use another disk.",
    "EROFS": "The disk is read-only. Use another folder.",
    "EIO": "The disk or network share has failed. Check it, and try again.",
    "ENOMEM": "The machine is out of memory. Close other programs, and try again.",
    "EMFILE": "Too many files are open. Raise the limit, and try again.",
}


@contextmanager
def explained(action: str, path: StrPath) -> Iterator[None]:
    """Turn an OSError about `path` into a DataError that names the action and a remedy."""
    try:
        yield
    except OSError as error:
        raise DataError(
            f"Cannot {action} {path}: {error.strerror or error}. {remedy(error)}"
        ) from None


def remedy(error: OSError) -> str:
    """What to do about an error of the system."""
    return _REMEDIES.get(errno.errorcode.get(error.errno or 0), "Check the path and permissions.")


def marked_encoding(head: bytes) -> str | None:
    """Return the encoding that a byte order mark or UTF-16's zero bytes show, or else None."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    head = head[:512]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 8 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def read_bytes(path: StrPath, limit: int = MAX_SETTINGS_BYTES) -> bytes:
    with explained("read", path), open(path, "rb") as file:
        if os.fstat(file.fileno()).st_size > limit:
            raise DataError(
                f"{path} is over the limit of {limit // 2**20} MiB. Is it the right file?"
            )
        return file.read(limit)


def could_be_cp1252(raw: bytes) -> bool:
    """Whether the bytes are plausible as Windows-1252 text.

    Almost any bytes decode as that, so this looks for the byte patterns of damaged UTF-8 and of
    other scripts.
    """
    return not re.search(rb"[\xc2-\xc5][\x80-\xbf]|[\x80-\xff]{4}", raw)


def read_text(path: StrPath, limit: int = MAX_SETTINGS_BYTES) -> str:
    """Read a file in UTF-8, UTF-16 or Windows-1252, and make all its line ends a newline."""
    raw = read_bytes(path, limit)
    marked = marked_encoding(raw)
    for encoding in [marked] if marked else ["utf-8", "cp1252"]:
        with suppress(UnicodeError):
            if encoding != "cp1252" or could_be_cp1252(raw):
                return raw.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")
    raise DataError(f"{path} is not UTF-8, UTF-16 or Windows-1252 text. Save it as UTF-8.")


def write_atomic(
    path: StrPath,
    content: bytes | str | Iterable[bytes],
    *,
    private: bool = False,
    overwrite: bool = True,
) -> None:
    """Write a file so that a crash leaves either the old content or the new, and never a part.

    The content goes to a temporary file beside `path`, which is flushed and then renamed. A
    `private` file can be read only by its owner.
    """
    data = content.encode() if isinstance(content, str) else content
    pieces = [data] if isinstance(data, bytes) else data
    if Path(path).is_char_device() or Path(path).is_fifo():  # /dev/null must not be replaced
        with explained("write", path):
            Path(path).write_bytes(b"".join(pieces))
        return
    target = Path(os.path.realpath(path))
    draft = target.parent / f".{target.name[:100]}.{secrets.token_hex(4)}.tmp"
    mode = 0o600 if private else 0o666
    with explained("write", path):
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
                file.writelines(pieces)
                file.flush()
                os.fsync(file.fileno())
            if overwrite:
                os.replace(draft, target)
            else:
                _create_from(draft, target)
        except FileExistsError:
            raise DataError(f"{path} exists and is not overwritten. Pick another name.") from None
        finally:
            draft.unlink(missing_ok=True)
        if os.name == "posix":
            folder = os.open(target.parent, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)


def _create_from(draft: Path, target: Path) -> None:
    try:
        os.link(draft, target)
    except OSError:  # the target exists, and `touch` raises too; or the disk has no hard links
        target.touch(0o600, exist_ok=False)
        os.replace(draft, target)
