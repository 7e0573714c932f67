"""How many ranks a fit starts when nobody has said, and how many threads it uses."""

import math
import multiprocessing
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch

from lightning_structdl.core.scratch import memory
from lightning_structdl.data.large import CELL_BYTES
from lightning_structdl.estimation.plan import Plan
from lightning_structdl.lightning.ranks.clusters import current_cluster
from lightning_structdl.lightning.ranks.processes import can_fork

LARGE_JOB = 500_000
"""Rows times folds. A smaller job takes seconds, and gains more from training all its folds in the same products."""
SMALL_TABLE = 2_000_000
"""Rows times features. Below this, the built-in candidates' operations are too short to share among threads."""
MEMORY_SHARE = 0.25
"""Of the machine's memory, for the folds in training. What a fold holds is known only roughly."""
_PLACING = ("devices", "strategy", "num_nodes", "plugins")
_OF_ONE_PROCESS = ("callbacks", "profiler")
"""A child would run copies of these, and what they noted would end with it."""


def spare_ranks(plan: Plan[Any], given: Mapping[str, Any]) -> int:
    """The ranks for this plan under these Trainer arguments: 1, unless it is large and more are safe and of use."""
    folds, rows = len(plan.folds), len(plan.sample)
    if folds * rows < LARGE_JOB or any(given.get(name) for name in (*_PLACING, *_OF_ONE_PROCESS)):
        return 1
    if given.get("accelerator") not in (None, "auto", "cpu") or not can_fork() or _is_worker():
        return 1
    fitting = MEMORY_SHARE * memory() / (rows * plan.cells_per_row() * CELL_BYTES)
    most = max(int(min(cores(), folds, fitting)), 1)
    return math.ceil(folds / math.ceil(folds / most))  # The fewest that finish as soon.


def reading_threads(given: Mapping[str, Any]) -> int:
    """Before any rank has started, their cores can encode the table: one for each device, or else all that are free."""
    if _is_worker():
        return 1
    devices = str(given.get("devices"))
    return max(int(devices), 1) if devices.isdigit() else torch.get_num_threads()


@contextmanager
def fitting_threads(plan: Plan[Any]) -> Iterator[None]:
    """One thread for a small table. More gain nothing, and on a busy machine they mostly wait for each other."""
    threads, own = torch.get_num_threads(), plan.model.module
    built_in = isinstance(own, torch.nn.ModuleDict) and not len(own)  # A stack with none of the user's candidates.
    if threads == 1 or not built_in or len(plan.sample) * plan.sample.x.width > SMALL_TABLE:
        yield
        return
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def cores() -> int:
    """Those that this process may use: torch's threads follow OMP_NUM_THREADS, and joblib knows affinity and quotas."""
    from joblib import cpu_count

    return min(torch.get_num_threads(), int(cpu_count()))


def _is_worker() -> bool:
    """Whether this is one of several processes or threads, among which somebody has already shared the cores."""
    pooled = multiprocessing.parent_process() is not None or threading.current_thread() is not threading.main_thread()
    return pooled or current_cluster().creates_processes_externally
