"""Imports the optional packages that read some file formats, or says how to install them."""

from importlib import import_module
from pathlib import Path
from typing import Any

from bfi_flower.errors import DataError


def require(module: str, extra: str, path: Path) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise DataError(
            f"Reading {path} needs the extra bfi-flower[{extra}]. In the clone, run: "
            f'pip install ".[{extra}]"'
        ) from None
