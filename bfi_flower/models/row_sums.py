"""Sums over the rows of a tall matrix: in cache-sized blocks, on all cores where it is large."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from contextvars import copy_context
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from bfi_flower.cores import cores

Item = TypeVar("Item")
Found = TypeVar("Found")

FOLD = 100  # NumPy is slow along short rows, so this many are laid end to end where that helps
_BLOCK_CELLS = 250_000  # 2 MB: a block stays in cache between the products that use it
_THREADED_BLOCKS = 8
_SHARES = 8  # fixed, so that the order of the additions does not depend on the machine


def row_blocks(rows: int, width: int) -> list[slice]:
    size = max(500, _BLOCK_CELLS // max(width, 1) // FOLD * FOLD)
    return [slice(start, start + size) for start in range(0, rows, size)]


def sum_blocks(work: Callable[[Sequence[slice]], tuple[Any, ...]], rows: int, width: int) -> Any:
    """Add up the tuples that `work` gives for runs of blocks."""
    blocks = row_blocks(rows, width)
    if len(blocks) < _THREADED_BLOCKS:
        return work(blocks)
    return sum_in_threads(work, blocks)


def map_blocks(work: Callable[[slice], Found], rows: int, width: int) -> list[Found]:
    """What `work` gives for each block, in order."""
    blocks = row_blocks(rows, width)
    if len(blocks) < _THREADED_BLOCKS:
        return [work(block) for block in blocks]
    return in_threads(work, blocks)


def sum_in_threads(work: Callable[[Sequence[slice]], tuple[Any, ...]], blocks: list[slice]) -> Any:
    """Add up the tuples that `work` gives for each share of the blocks."""
    found = in_threads(work, [blocks[k::_SHARES] for k in range(_SHARES)])
    return tuple(sum(column) for column in zip(*found, strict=True))


def in_threads(work: Callable[[Item], Found], items: Iterable[Item]) -> list[Found]:
    """What `work` gives for each item, in order. It runs under the caller's `np.errstate`."""
    with single_threaded_blas():
        pool = ThreadPoolExecutor(min(cores(), _SHARES))
        try:
            jobs = [pool.submit(copy_context().run, work, item) for item in items]
            return [job.result() for job in jobs]
        finally:
            pool.shutdown(cancel_futures=True)


def single_threaded_blas() -> AbstractContextManager[Any]:
    """Our products are too narrow for BLAS's own threads, which only get in each other's way."""
    return _controller().limit(limits=1, user_api="blas")


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()
