"""Folds over devices and machines."""

from pytorch_lightning import Trainer

from lightning_structdl.exceptions import require


def check_strategy(trainer: Trainer) -> None:
    """Refuse a strategy that would average the gradients of different folds."""
    require(trainer.world_size == 1, f"{type(trainer.strategy).__name__} would mix folds. Use one device.")
