"""Deals the unfinished folds out to the ranks, and brings each to rank 0 as soon as it is finished."""

import time
from collections.abc import Callable
from typing import cast

from pytorch_lightning import Callback, LightningModule, Trainer

from lightning_structdl.core.exceptions import require
from lightning_structdl.estimation.fingerprint import differences
from lightning_structdl.lightning.callbacks.base import run_of
from lightning_structdl.lightning.callbacks.interruption import check_running
from lightning_structdl.lightning.ranks import FoldParallel, peers_of
from lightning_structdl.lightning.ranks.peers import POLL_SECONDS


class FoldExchange(Callback):
    """Once its own folds are finished, rank 0 runs an empty epoch for each arrival.

    The callbacks that store, log and count folds therefore need to know nothing of ranks.
    """

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if (peers := peers_of(trainer)) is None:
            return
        run, self.external = run_of(pl_module), cast(FoldParallel, trainer.strategy).external
        ours = run.fingerprint if self.external else {}  # A child is a copy of rank 0.
        if trainer.is_global_zero:
            check_running(trainer)
            peers.plan = {"finished": list(run.records), "fingerprint": ours}
            peers.send(plan=peers.plan)
        _wait(trainer, lambda: peers.plan)
        require(
            not (changed := differences(ours, peers.plan["fingerprint"])),
            f"rank {trainer.global_rank} and rank 0 differ in {changed}, but all ranks share one fit. Give them the "
            "same data, settings and seed. For a separate fit in each process, set strategy to 'single_device'.",
        )
        self.delivered = set(peers.plan["finished"])
        left = [fold for fold in run.plan.folds if fold.name not in self.delivered]
        run.assigned = left[trainer.global_rank :: trainer.world_size]
        run.awaits_others = trainer.is_global_zero and bool(peers.working)
        run.neighbours = 1 if self.external or pl_module.device.type != "cpu" else trainer.world_size

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        run = run_of(pl_module)
        if (peers := peers_of(trainer)) is not None and run.awaits_others and not run.waiting:
            _wait(trainer, lambda: peers.folds or not peers.working)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if (peers := peers_of(trainer)) is None:
            return
        run = run_of(pl_module)
        if trainer.is_global_zero:
            peers.receive()
            run.keep(peers.arrivals())
            run.awaits_others = bool(peers.working or peers.failure)
            return
        for name in run.records.keys() - self.delivered:
            peers.send(folds={name: run.records[name]})
            self.delivered.add(name)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Under an external launcher every rank returns to the user's program, so each needs all the folds."""
        if (peers := peers_of(trainer)) is None or (run := run_of(pl_module)).awaits_others:
            return
        if not trainer.is_global_zero:
            peers.send(done=True)
            if self.external:
                _wait(trainer, lambda: not peers.working)
                run.keep(peers.arrivals())
        elif self.external:
            for name, record in run.records.items():
                peers.send(folds={name: record})
            peers.send(done=True)
        peers.hang_up()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        if (peers := peers_of(trainer)) is not None:
            peers.receive()
            if peers.folds:
                run_of(pl_module).keep(peers.arrivals())


def _wait(trainer: Trainer, ready: Callable[[], object]) -> None:
    check_running(trainer)
    while not ready():
        time.sleep(POLL_SECONDS)
        check_running(trainer)
