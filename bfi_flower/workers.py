"""Shares slow work out over the machine's cores, in processes of our own.

`multiprocessing` would run the user's script again in each process on Windows and macOS, and is
unsafe beside threads where it forks. So each worker here is a fresh Python that runs only this
file, and talks to its parent through its standard streams. Only those two unpickle what the other
wrote. The parent works too, and takes over whatever a worker fails to do.
"""

import gc
import os
import pickle
import subprocess
import sys
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from queue import SimpleQueue
from typing import Any, Generic, Self, TypeVar

from bfi_flower.cores import cores

Item = TypeVar("Item")
Found = TypeVar("Found")

_START_SECONDS = 2.0  # of work that must be left for each worker, which first loads the libraries
_WARM_UP_SECONDS = 1.0  # that the first item may spend on imports
_BATCH_SECONDS = 0.25
_SETTINGS = {
    "OMP_NUM_THREADS": "1",
    "FLWR_TELEMETRY_ENABLED": "0",
    "FLWR_DISABLE_UPDATE_CHECK": "1",
}


class Workers:
    """A context whose processes start once the work proves slow, and serve until it ends.

    >>> with Workers() as workers:
    ...     sorted(workers.share_out(abs, [-3, 1, -2]))
    [1, 2, 3]
    """

    def __init__(self) -> None:
        self._workers: list[_Worker] = []
        # In a frozen or embedding program, `sys.executable` is that program.
        is_python = Path(sys.executable or "").name.lower().startswith("python")
        self._most = cores() - 1 if is_python else 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        while self._workers:
            self._workers.pop().end()

    def share_out(self, work: Callable[[Item], Found], items: Sequence[Item]) -> Iterator[Found]:
        """Yield what `work` gives for each item, in any order. Both travel by `pickle`."""
        job, left, assisting = _Job(work, items), len(items), 0
        while left:
            self._start(job.seconds_left)
            while job.seconds_each and assisting < len(self._workers):
                self._workers[assisting].assist(job)
                assisting += 1
            found = job.next_found()
            left -= len(found)
            yield from found

    def _start(self, seconds_left: float) -> None:
        while len(self._workers) < min(self._most, seconds_left // _START_SECONDS):
            try:
                self._workers.append(_Worker())
            except OSError:  # such as a limit on processes
                self._most = len(self._workers)


class _Job(Generic[Item, Found]):
    """The items that wait, and what the workers have found. Several threads use it at once."""

    def __init__(self, work: Callable[[Item], Found], items: Sequence[Item]) -> None:
        self.work, self.waiting = work, deque(items)
        self.returned = SimpleQueue[tuple[list[Item], list[Found]]]()  # items not done; results
        self.seconds_each = 0.0  # until it is known
        self._seconds, self._count = 0.0, 0

    @property
    def seconds_left(self) -> float:
        return self.seconds_each * len(self.waiting)

    def next_found(self) -> list[Found]:
        """Take what a worker has returned, or else do an item here, or else wait for a worker."""
        if self.returned.empty() and (mine := self._take(1)):
            began = time.perf_counter()
            found = [self.work(mine[0])]
            seconds = time.perf_counter() - began
            self._seconds += seconds if self._count else max(seconds - _WARM_UP_SECONDS, 0.0)
            self._count += 1
            self.seconds_each = self._seconds / self._count
            return found
        undone, found = self.returned.get()
        self.waiting.extend(undone)
        return found

    def batch(self) -> list[Item]:
        """Enough items to be worth the journey, and fewer toward the end."""
        seconds = min(_BATCH_SECONDS, self.seconds_left / (2 * cores()))
        return self._take(max(round(seconds / self.seconds_each), 1))

    def _take(self, count: int) -> list[Item]:
        taken: list[Item] = []
        with suppress(IndexError):
            while len(taken) < count:
                taken.append(self.waiting.popleft())
        return taken


class _Worker:
    """One process, and the thread that feeds it."""

    def __init__(self) -> None:
        path = os.pathsep.join(map(os.path.abspath, sys.path))
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | _SETTINGS | {"PYTHONPATH": path},
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )
        self._thread = ThreadPoolExecutor(1)

    def assist(self, job: _Job[Any, Any]) -> None:
        """The work is pickled here, since the calling thread fills its caches as it goes."""
        with suppress(pickle.PicklingError, TypeError, AttributeError):  # then it stays here
            self._thread.submit(self._feed, job, pickle.dumps(job.work))

    def _feed(self, job: _Job[Any, Any], work: bytes) -> None:
        batch: list[Any] = []
        try:
            self._ask(work)  # which waits until the worker is ready
            while batch := job.batch():
                job.returned.put(([], self._ask(pickle.dumps(batch))))
        except Exception:  # the parent does these items itself, and raises if they are at fault
            self._process.kill()
            job.returned.put((batch, []))

    def _ask(self, message: bytes) -> Any:
        assert self._process.stdin and self._process.stdout
        self._process.stdin.write(message)
        self._process.stdin.flush()
        return pickle.load(self._process.stdout)  # noqa: S301

    def end(self) -> None:
        self._process.kill()
        self._thread.shutdown()
        with suppress(OSError), self._process:  # which closes the pipes, and waits
            pass


def _serve() -> None:
    """Each message is the work to do from now on, or a list of items for it."""
    replies = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # so that no print lands among the replies
    gc.set_threshold(20_000)  # as in a command, so that the libraries load faster
    work: Any = None
    while True:  # until the parent ends this process, or its pipe
        message, found = pickle.load(sys.stdin.buffer), None  # noqa: S301
        if callable(message):
            work = message
        else:
            found = list(map(work, message))
        replies.write(pickle.dumps(found))
        replies.flush()


if __name__ == "__main__":
    _serve()
