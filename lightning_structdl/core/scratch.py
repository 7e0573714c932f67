"""Large arrays in a temporary file that is mapped into memory, so that only the parts in use are resident.

The file has no name, and vanishes with the last of its arrays or with the process. Forked ranks share its pages.
"""

import ctypes
import math
import mmap
import os
import shutil
import sys
import tempfile
import weakref
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from lightning_structdl.core.exceptions import require

LARGE = 64 << 20
"""Fewer bytes stay in memory, so that an ordinary fit writes nothing."""
REUSED = 31 << 20
"""Just under the largest block that glibc will reuse."""
ALIGNMENT = 64
"""Arrays start where torch's own do, so that vector instructions round alike in both."""

_MAPS: weakref.WeakSet[mmap.mmap] = weakref.WeakSet()


class Scratch:
    """Room for arrays of so many bytes in all. They are in memory if that is little, or if the disk has no room."""

    def __init__(self, size: int) -> None:
        self._map, self._used = None, 0
        if is_large(size):
            with suppress(OSError):
                self._file = tempfile.TemporaryFile()  # noqa: SIM115
                weakref.finalize(self, self._file.close)
                self._file.truncate(size + size // 16)  # With room for alignment. Unused parts take no space.
                _MAPS.add(mapped := mmap.mmap(self._file.fileno(), 0))
                self._map = mapped

    def __reduce__(self) -> tuple[Any, ...]:
        return Scratch, (0,)

    def empty(self, shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
        start, size = self._used, math.prod(shape) * np.dtype(dtype).itemsize
        if self._map is None or not 0 < size <= len(self._map) - start or not self._reserve(start, size):
            return np.empty(shape, dtype)
        self._used += size + -size % ALIGNMENT
        return np.frombuffer(self._map, dtype, math.prod(shape), start).reshape(shape)

    def copy(self, array: NDArray[Any]) -> NDArray[Any]:
        kept = self.empty(array.shape, array.dtype)
        kept[...] = array
        release()
        return kept

    def _reserve(self, start: int, size: int) -> bool:
        """Writing to a map that the disk has no room for would kill the process."""
        if size > free_disk() // 2:
            return False
        try:
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(self._file.fileno(), start, size)
        except OSError:
            return False
        return True


def is_large(size: int) -> bool:
    return size >= LARGE


def release() -> None:
    """Hand the resident pages of every such array back to the system. They return when they are next read."""
    for each in list(_MAPS) if hasattr(mmap, "MADV_DONTNEED") else ():
        with suppress(OSError):
            each.madvise(mmap.MADV_DONTNEED)


def trim() -> None:
    """Hand back freed memory too, which glibc otherwise keeps if it came in pieces of under 32 MB."""
    release()
    if _MAPS and sys.platform == "linux" and (malloc_trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        malloc_trim(0)


def reuse_memory() -> None:
    """Spare a fit most of its page faults. glibc reuses only blocks up to the size of the largest that it has freed."""
    np.empty(REUSED, np.uint8)


def free_disk() -> int:
    try:
        return shutil.disk_usage(tempfile.gettempdir()).free
    except OSError:
        return 0


def memory() -> float:
    """The machine's, in bytes; infinite where the system does not say."""
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else math.inf


def require_room(size: int, what: str) -> None:
    """Refuse what fits neither on the disk nor in memory."""
    if is_large(size):
        require(
            size <= (room := free_disk() + memory()),
            f"{what} take {size / 1e9:,.0f} GB, but memory and the temporary directory have room for "
            f"{room / 1e9:,.0f} GB. Use fewer columns or rows, or set TMPDIR to a larger disk.",
        )
