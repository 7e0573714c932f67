"""Sends a run to Lightning's loggers: its config, each fold's learning curves, and the estimates."""

from typing import cast

from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.loggers import WandbLogger

from lightning_structdl.engine.module import CrossFitModule


class RunLogging(Callback):
    """Logs each fold's curves as soon as this process has its record, and the result at the end."""

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.logged: set[str] = set()

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        for name, record in cast(CrossFitModule, pl_module).records.items():
            if name not in self.logged and "curve" in record:
                self.logged.add(name)
                for step, training, validation in record["curve"].tolist():
                    metrics = {f"{name}/training_loss": training, f"{name}/validation_loss": validation}
                    for logger in trainer.loggers:
                        logger.log_metrics(metrics, int(step))

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not trainer.loggers or not trainer.is_global_zero:
            return
        self.on_train_epoch_end(trainer, pl_module)
        result = cast(CrossFitModule, pl_module).result
        table = result.tidy()
        metrics = {
            f"{key}/{row['target']}": row[key] for _, row in table.iterrows() for key in ("estimate", "std_error")
        }
        for logger in trainer.loggers:
            logger.log_hyperparams(result.config)
            logger.log_metrics(metrics, trainer.global_step)
            if isinstance(logger, WandbLogger):
                logger.log_table("estimates", dataframe=table)
            logger.finalize("success")
