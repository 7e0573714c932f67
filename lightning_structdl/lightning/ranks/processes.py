"""Copies of this process, started by torch: forked where that is safe, and otherwise spawned.

Neither way runs the main module again, so notebooks work and a script needs no `__main__` guard.
"""

import gc
import multiprocessing
import os
import pickle
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from multiprocessing.process import BaseProcess
from types import ModuleType
from typing import Any, NoReturn

import torch
from torch.multiprocessing.spawn import start_processes

from lightning_structdl.core.exceptions import InputError


def can_fork() -> bool:
    """Autograd starts threads for any accelerator that it sees, in use or not, and they do not survive a fork."""
    return sys.platform == "linux" and not torch.accelerator.is_available()


@contextmanager
def started(work: Callable[[int], None], size: int) -> Iterator[dict[int, BaseProcess]]:
    """Children that run `work(rank)`, for ranks from 1. They are awaited at the end, or killed after an error."""
    children, threads = _start(partial(_run, work), size - 1), torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield dict(enumerate(children, 1))
    except BaseException:
        for child in children:
            child.kill()
        raise
    finally:
        torch.set_num_threads(threads)
        for child in children:
            child.join()


def _start(child: Callable[[int], None], count: int) -> list[BaseProcess]:
    function, method = (child, "fork") if can_fork() else (_ByValue(_pickled(child)), "spawn")
    main, this = sys.modules["__main__"], multiprocessing.current_process()
    daemon, default_method = this.daemon, multiprocessing.get_start_method(allow_none=True)
    this.daemon = False  # A pool's worker may have no children, lest they outlive it. These do not.
    if method == "spawn":
        sys.modules["__main__"] = ModuleType("__main__")
    try:
        return list(start_processes(function, nprocs=count, join=False, start_method=method).processes)
    finally:
        sys.modules["__main__"], this.daemon = main, daemon
        multiprocessing.set_start_method(default_method, force=True)


def leave(status: int) -> NoReturn:
    """End a child without the parent's exit handlers, which would close the parent's files and runs."""
    for stream in (sys.stdout, sys.stderr):
        with suppress(Exception):
            stream.flush()
    os._exit(status)


def _run(work: Callable[[int], None], index: int) -> None:
    from threadpoolctl import threadpool_limits

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches every process of a terminal. Rank 0 answers for all.
    gc.freeze()  # Or collecting garbage would write to every inherited object, and so copy its page.
    threadpool_limits(1)  # OpenMP would wait for ever for the parent's threads.
    torch.set_num_threads(1)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    try:
        work(index + 1)
    finally:
        leave(1)  # In silence, since rank 0 reports every error.


def _end_with_parent() -> None:
    multiprocessing.parent_process().join()  # type: ignore[union-attr]
    os._exit(1)


class _ByValue(bytes):
    """A pickle that arrives in a spawned child as the object that it holds."""

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (bytes(self),)


def _pickled(work: object) -> bytes:
    """With the code of whatever a child could not import: a notebook's classes, and plugins loaded from a file."""
    import cloudpickle

    unreachable = [module for name, module in list(sys.modules.items()) if _loaded_by_path(name, module)]
    for module in unreachable:
        cloudpickle.register_pickle_by_value(module)
    try:
        return bytes(cloudpickle.dumps(work))
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        raise InputError(
            f"the model, targets and callbacks must be copied to the other devices, but one cannot be: {error}. "
            "Keep open files and locks out of them until the fit has started, or use one device."
        ) from error
    finally:
        for module in unreachable:
            cloudpickle.unregister_pickle_by_value(module)


def _loaded_by_path(name: str, module: object) -> bool:
    if not isinstance(module, ModuleType) or vars(module).get("__name__") != name or "__file__" not in vars(module):
        return False
    package = name.partition(".")[0]
    if package != name and package in sys.modules and "__file__" in vars(sys.modules[package]):
        return False  # It goes with its package.
    return not any(finder.find_spec(package, None) for finder in sys.meta_path)
