"""`fit`: the one call from a model and data to a result."""

import logging
import os
import signal
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from pytorch_lightning import Trainer
from pytorch_lightning.callbacks import Checkpoint, ProgressBar
from pytorch_lightning.utilities.exceptions import MisconfigurationException
from pytorch_lightning.utilities.warnings import PossibleUserWarning

from lightning_structdl.callbacks.progress import FoldProgress
from lightning_structdl.data.module import CrossFitDataModule
from lightning_structdl.engine.module import CrossFitModule
from lightning_structdl.exceptions import InputError, require
from lightning_structdl.results.result import Result
from lightning_structdl.targets.base import Target


def fit(
    model: CrossFitModule,
    data: CrossFitDataModule,
    targets: Target | Sequence[Target] | None = None,
    *,
    seed: int = 0,
    **trainer: Any,
) -> Result:
    """Cross-fit a model and estimate its targets. No file is written unless asked, and `model` is left as it was.

    Args:
        model: Such as `Logit()`.
        data: The table and the part that each column plays.
        targets: What to estimate. By default, the model's natural target.
        seed: The same seed gives the same result.
        trainer: Arguments for Lightning's Trainer, such as `devices`, `logger` or `callbacks`.
    """
    require(isinstance(model, CrossFitModule), f"model must be an object such as Logit(), not {model!r}.")
    working = model.unfitted()
    working.pretrained = model.pretrained
    with _undisturbed():
        working.prepare(data, [targets] if isinstance(targets, Target) else targets, seed)
        try:
            (runner := Trainer(**_settings(trainer))).fit(working, datamodule=data)
        except MisconfigurationException as error:
            raise InputError(f"the Trainer's settings do not suit this fit: {error}") from error
        except SystemExit as error:
            if runner.interrupted and isinstance(error.__context__, KeyboardInterrupt):
                raise KeyboardInterrupt from None  # Lightning turns Ctrl-C into an exit, which would end a notebook.
            raise
    plain = {name: trainer[name] for name in ("max_epochs", "max_steps") if name in trainer}
    return working.result.with_config(trainer=plain) if plain else working.result


def _settings(given: dict[str, Any]) -> dict[str, Any]:
    """The Trainer's arguments: the user's, over defaults that write nothing and use one device."""
    callbacks = given.get("callbacks") or []
    callbacks = list(callbacks) if isinstance(callbacks, Sequence) else [callbacks]
    if given.get("enable_progress_bar") is not False and not any(isinstance(each, ProgressBar) for each in callbacks):
        callbacks.append(FoldProgress())
    defaults = {
        "devices": 1,
        "logger": False,
        "max_epochs": -1,
        "enable_checkpointing": any(isinstance(each, Checkpoint) for each in callbacks),
        "enable_model_summary": False,
    }
    return {**defaults, **{name: value for name, value in given.items() if value is not None}, "callbacks": callbacks}


@contextmanager
def _undisturbed() -> Iterator[None]:
    """Quieten Lightning's banners, allow autodiff, and afterwards put back what Lightning changes."""
    loggers = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric")]
    levels, environment = [logger.level for logger in loggers], dict(os.environ)
    interrupt, deterministic = signal.getsignal(signal.SIGINT), torch.are_deterministic_algorithms_enabled()
    for logger in loggers:
        logger.setLevel(logging.WARNING)
    try:
        with (
            torch.inference_mode(False),
            torch.enable_grad(),
            torch.random.fork_rng(devices=[]),
            warnings.catch_warnings(),
        ):
            warnings.simplefilter("ignore", PossibleUserWarning)
            warnings.filterwarnings("ignore", module="pytorch_lightning.utilities._pytree")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
        for name in os.environ.keys() - environment.keys():
            if not name.startswith("WANDB_"):
                del os.environ[name]
        if torch.are_deterministic_algorithms_enabled() != deterministic:
            torch.use_deterministic_algorithms(deterministic)
        if interrupt is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, interrupt)
