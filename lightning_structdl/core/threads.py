"""Work on a large table's columns or blocks, shared among the threads that whoever drives it allows."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from lightning_structdl.core.progress import tracked

T = TypeVar("T")
R = TypeVar("R")
MOST_THREADS = 4
"""Each holds a few copies of a column, and more would mostly wait for the interpreter."""
FEWEST_ROWS = 200_000
"""With fewer, a column's work is too short to share."""

_THREADS = ContextVar("threads", default=1)


@contextmanager
def allowing(threads: int) -> Iterator[None]:
    before = _THREADS.set(min(threads, MOST_THREADS))
    try:
        yield
    finally:
        _THREADS.reset(before)


def mapped(function: Callable[[T], R], items: Sequence[T], stage: str, rows: int) -> list[R]:
    """The function of each item, for a table of so many rows. An error is that of the first item that has one."""
    if _THREADS.get() == 1 or rows < FEWEST_ROWS:
        return [function(item) for item in tracked(items, stage)]
    pool = ThreadPoolExecutor(_THREADS.get())
    try:
        return [job.result() for job in tracked([pool.submit(function, item) for item in items], stage)]
    finally:
        pool.shutdown(cancel_futures=True)  # No thread may be left when ranks are forked.
