"""From the folds' scores to the result."""

from pytorch_lightning import Callback, LightningModule, Trainer

from lightning_structdl.core.exceptions import Unfinished
from lightning_structdl.core.notices import warn
from lightning_structdl.lightning.callbacks.base import run_of
from lightning_structdl.lightning.callbacks.progress import FoldProgress
from lightning_structdl.results.assembly import assemble


class Aggregation(Callback):
    """Merges the folds' score moments into estimates and intervals, and leaves them in `model.result`."""

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        run = run_of(pl_module)
        if missing := [fold for fold in run.plan.folds if fold.name not in run.records]:
            raise Unfinished(
                f"the Trainer stopped with {len(missing)} of {len(run.plan.folds)} folds unfinished, so there is no "
                "estimate. Remove max_time or any callback that stops it; max_epochs shortens training instead."
            )
        pl_module._result = result = assemble(run)  # type: ignore[assignment]
        if isinstance(bar := trainer.progress_bar_callback, FoldProgress):
            bar.clear()
        if trainer.is_global_zero:
            for warning in result.warnings:
                warn(warning)
