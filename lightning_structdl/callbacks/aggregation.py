"""From the folds' scores to the result."""

import signal
import warnings
from typing import cast

from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.utilities.exceptions import SIGTERMException

from lightning_structdl.engine.module import CrossFitModule
from lightning_structdl.exceptions import FitError
from lightning_structdl.results.assembly import assemble


class Aggregation(Callback):
    """Merges the folds' score moments into estimates and intervals, and leaves them in `model.result`."""

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        model = cast(CrossFitModule, pl_module)
        if missing := [fold for fold in model.job.folds if fold.name not in model.records]:
            raise FitError(
                f"the Trainer stopped with {len(missing)} of {len(model.job.folds)} folds unfinished, so there is no "
                "estimate. Remove max_time or any callback that stops it; max_epochs shortens training instead."
            )
        model.outcome = assemble(model)
        if trainer.is_global_zero:
            for warning in model.outcome.warnings:
                warnings.warn(warning, stacklevel=1)

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        if isinstance(exception, SIGTERMException):  # Lightning would exit with status 0.
            exception.code = 128 + signal.SIGTERM
