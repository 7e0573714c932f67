"""A progress bar over folds, on standard error."""

from typing import cast

from pytorch_lightning import LightningModule, Trainer
from pytorch_lightning.callbacks import ProgressBar
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from lightning_structdl.engine.module import CrossFitModule


class FoldProgress(ProgressBar):
    """Lightning's own bars count epochs, which says little when passes come and go. This one counts folds."""

    bar: Progress | None = None
    enabled = True

    def disable(self) -> None:
        self.enabled = False

    def enable(self) -> None:
        self.enabled = True

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        console = Console(stderr=True)
        if self.enabled and (console.is_terminal or console.is_jupyter):
            columns = (TextColumn("{task.description}"), BarColumn(), TimeElapsedColumn())
            self.bar = Progress(*columns, console=console, transient=True, redirect_stdout=False)
            self.bar.add_task("Starting", total=len(cast(CrossFitModule, pl_module).share))
            self.bar.start()

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.bar is None:
            return
        model = cast(CrossFitModule, pl_module)
        done, under_way = sum(fold.name in model.records for fold in model.share), 0.0
        if model.current is not None and (descent := model.current.descent) is not None and not descent.finished:
            # Training θ is about half of a pass; Λ is the rest.
            under_way = len(model.current.folds) * descent.step / descent.rounds[0] / 2
        self.bar.update(
            self.bar.task_ids[0], completed=done + under_way, description=f"{done}/{len(model.share)} folds"
        )

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.bar is not None:
            self.bar.stop()
            self.bar = None

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self.on_train_end(trainer, pl_module)
