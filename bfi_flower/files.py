"""Reading files with clear errors, and writing them whole or not at all."""

import codecs
import csv
import errno
import filecmp
import io
import os
import re
import secrets
import shutil
import sys
import time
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
_DEVICE = re.compile(r"(con|prn|aux|nul|com[0-9]|lpt[0-9])(\.|$)", re.IGNORECASE)
_HELD = 5, 32  # Windows' codes for a file that another program has open
_HELD_PAUSES = 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 1, 2  # a virus scanner lets go within these


@contextmanager
def explained(action: str, path: StrPath) -> Iterator[None]:
    """Turn an OSError about `path` into a DataError that names the action and a remedy."""
    if sys.platform == "win32" and Path(path).suffix and _is_windows_device(path):
        raise DataError(
            f"Cannot {action} {path}: Windows keeps that name for a device. Use another name, such "
            f"as {portable(Path(path).name)}."
        )
    try:
        yield
    except OSError as error:
        raise DataError(
            f"Cannot {action} {path}: {error.strerror or error}. {remedy(error)}"
        ) from None


def _is_windows_device(path: StrPath) -> bool:
    """Up to Windows 10, con.bfi in any folder is the console. Only Windows can tell."""
    return bool(_DEVICE.match(Path(path).name)) and os.path.abspath(path).startswith("\\\\.\\")


def portable(name: str) -> str:
    """Return a file name that Windows takes too: con, aux and the like get a _ in front."""
    return f"_{name}" if _DEVICE.match(name) else name


def can_write_in(folder: Path) -> bool:
    """Whether a file can be made there. On Windows `os.access` says yes for every folder."""
    if sys.platform != "win32":
        return os.access(folder, os.W_OK)
    probe = _draft_for(folder / "probe")
    try:
        os.close(os.open(probe, os.O_WRONLY | os.O_CREAT | os.O_EXCL | os.O_TEMPORARY))
    except OSError:
        return False
    return True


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
    `private` file can be read only by its owner. For a file that another program has open on
    Windows, see `_replace`.
    """
    data = content.encode() if isinstance(content, str) else content
    pieces = [data] if isinstance(data, bytes) else data
    with explained("write", path):
        if Path(path).is_char_device() or Path(path).is_fifo():  # /dev/null must not be replaced
            Path(path).write_bytes(b"".join(pieces))
            return
        target = Path(os.path.realpath(path))
        draft = _draft_for(target)
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            with open(_create(draft, private), "wb") as file:
                file.writelines(pieces)
                file.flush()
                os.fsync(file.fileno())
            if overwrite:
                _replace(draft, target, private)
            else:
                _create_from(draft, target, private)
        except FileExistsError:
            raise DataError(f"{path} exists and is not overwritten. Pick another name.") from None
        finally:
            with suppress(OSError):  # it was renamed, or a virus scanner has it open
                draft.unlink()
        if os.name == "posix":
            folder = os.open(target.parent, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)


def _draft_for(target: Path) -> Path:
    return target.parent / f".{target.name[:100]}.{secrets.token_hex(4)}.tmp"


def _create(path: Path, private: bool) -> int:
    """Make a new file, and return its descriptor for writing."""
    if sys.platform == "win32" and private:
        from bfi_flower.windows import create_private

        return create_private(path)
    flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL | getattr(os, "O_BINARY", 0)
    return os.open(path, flags, 0o600 if private else 0o666)


def _create_from(draft: Path, target: Path, private: bool) -> None:
    try:
        os.link(draft, target)
    except OSError:  # the target exists, and `touch` raises too; or the disk has no hard links
        target.touch(0o600, exist_ok=False)
        _replace(draft, target, private)


def _replace(draft: Path, target: Path, private: bool) -> None:
    """Rename the draft. Windows refuses that while any program has the target open.

    If the program does not let go, a key or ledger stays as it was. Any other file is overwritten
    in place, while a whole copy lies beside it; that copy stays if the program forbids this too.
    """
    if _renamed(draft, target):
        return
    held = f"Cannot write {target}: another program has it open, or you may not change it."
    if private:
        raise DataError(f"{held} Close it there, and try again. Nothing was changed.")
    with suppress(OSError):
        if filecmp.cmp(draft, target, shallow=False):
            return
    copy = target.with_stem(f"{target.stem}.new-{secrets.token_hex(2)}")
    draft.rename(copy)
    try:
        with open(copy, "rb") as source, open(target, "r+b") as file:
            shutil.copyfileobj(source, file)
            file.truncate()
            os.fsync(file.fileno())
    except OSError:
        raise DataError(
            f"{held} The new content is in {copy.name}, beside it. Use that file, or close the "
            "other and try again."
        ) from None
    with suppress(OSError):
        copy.unlink()


def _renamed(draft: Path, target: Path) -> bool:
    for pause in (*_HELD_PAUSES, 0):
        try:
            os.replace(draft, target)
        except PermissionError as error:
            if getattr(error, "winerror", None) not in _HELD or target.is_dir():
                raise
            time.sleep(pause)
        else:
            return True
    return False


def csv_text(rows: Iterable[Iterable[object]]) -> str:
    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows(rows)
    return out.getvalue()
