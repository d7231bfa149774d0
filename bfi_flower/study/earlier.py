"""The numbered copies of a study file that are kept when a key in it is replaced."""

import glob
from pathlib import Path

from bfi_flower.files import read_bytes, write_atomic


def earlier_copies(path: Path) -> list[Path]:
    """Return the kept copies of this study file, the oldest first."""
    pattern = f"{glob.escape(path.stem)}.before-*{glob.escape(path.suffix)}"
    numbered = [copy for copy in path.parent.glob(pattern) if _mark(copy).isdecimal()]
    return sorted(numbered, key=lambda copy: int(_mark(copy)))


def keep_copy(path: Path) -> Path:
    """Copy study.toml to study.before-1.toml, or to the next such name."""
    copies = earlier_copies(path)
    number = int(_mark(copies[-1])) + 1 if copies else 1
    copy = path.with_name(f"{path.stem}.before-{number}{path.suffix}")
    write_atomic(copy, read_bytes(path), overwrite=False)
    return copy


def _mark(copy: Path) -> str:
    return copy.name.rpartition(".before-")[2].partition(".")[0]
