"""Private API may move in any release of Flower, so the commands that use it check the version."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.metadata import version

from bfi_flower.errors import BFIError

OLDEST, NEWEST = (1, 40), (1, 42)  # the series that .ci/run tests
_TESTED = f"flwr {OLDEST[0]}.{OLDEST[1]} to {NEWEST[0]}.{NEWEST[1]}"
_FIX = (
    f'Run `pip install "flwr=={NEWEST[0]}.{NEWEST[1]}.*"`, in an environment of its own if need be.'
)


@contextmanager
def private_api(command: str, say: Callable[[str], None]) -> Iterator[None]:
    """Import the other modules of this folder inside this block.

    A newer Flower is tried, since that puts no data at risk: a node runs no code that it is sent.
    """
    installed = version("flwr")
    series = tuple(int(part) for part in re.findall(r"[0-9]+", installed)[:2])
    need = f"`bfi-flower {command}` uses Flower's private API, and is tested with {_TESTED}"
    if series < OLDEST:
        raise BFIError(f"{need}. This is {installed}. {_FIX}")
    if series > NEWEST:
        say(f"Warning: {need}. This is {installed}.")
    try:
        yield
    except (ImportError, AttributeError, TypeError) as error:
        if series <= NEWEST:
            raise
        raise BFIError(f"{need}. In {installed} it has changed ({error}). {_FIX}") from None
