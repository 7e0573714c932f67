"""The Trainer behind `fit`: defaults that write nothing, and a process that is left as it was."""

import logging
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from pytorch_lightning import LightningDataModule, LightningModule, Trainer
from pytorch_lightning.callbacks import Checkpoint, ProgressBar
from pytorch_lightning.plugins.environments import ClusterEnvironment, LightningEnvironment
from pytorch_lightning.utilities.exceptions import MisconfigurationException
from pytorch_lightning.utilities.warnings import PossibleUserWarning

from lightning_structdl.core.exceptions import InputError, require
from lightning_structdl.core.scratch import reuse_memory
from lightning_structdl.core.threads import allowing
from lightning_structdl.estimation.plan import Plan
from lightning_structdl.lightning.callbacks.logging import connect_loggers
from lightning_structdl.lightning.callbacks.progress import FoldProgress
from lightning_structdl.lightning.callbacks.resume import FoldStore
from lightning_structdl.lightning.ranks import FoldParallel, check_strategy
from lightning_structdl.lightning.ranks.clusters import current_cluster
from lightning_structdl.lightning.ranks.cores import fitting_threads, reading_threads, spare_ranks


def run_trainer(
    module: LightningModule,
    data: LightningDataModule,
    prepare: Callable[[], Plan[Any]],
    given: dict[str, Any],
    *,
    alone: bool,
) -> None:
    """Call `prepare`, then fit. `given` has the Trainer's arguments and `resume`. `alone` ignores any other ranks."""
    trainer = {**({"plugins": LightningEnvironment()} if alone else {}), **given}
    resume = trainer.pop("resume", None)
    reuse_memory()
    with _undisturbed():
        store = resume if isinstance(resume, FoldStore | None) else FoldStore(resume)
        runner = _trainer(trainer, store)
        try:
            # Ranks meet before they read the data, so that a mistake on one stops them all.
            with runner.strategy.joined() if isinstance(runner.strategy, FoldParallel) else nullcontext():
                with _progress(runner), allowing(reading_threads(trainer)):
                    plan = prepare()
                if (ranks := spare_ranks(plan, trainer)) > 1:
                    runner = _trainer({**trainer, "devices": ranks}, store)
                    if runner.progress_bar_callback is not None:
                        print(f"Fitting on {ranks} cores. For fewer, set devices or OMP_NUM_THREADS.", file=sys.stderr)
                connect_loggers(runner)
                with _progress(runner), fitting_threads(plan):
                    runner.fit(module, datamodule=data)
        except MisconfigurationException as error:
            raise InputError(f"the Trainer's settings do not suit this fit: {error}") from error
        except SystemExit as error:
            if runner.interrupted and isinstance(error.__context__, KeyboardInterrupt):
                raise KeyboardInterrupt from None  # Lightning turns Ctrl-C into an exit, which would end a notebook.
            raise


def _progress(runner: Trainer) -> AbstractContextManager[None]:
    bar = runner.progress_bar_callback
    return bar.showing() if isinstance(bar, FoldProgress) else nullcontext()


def _trainer(given: dict[str, Any], store: FoldStore | None) -> Trainer:
    """A Trainer with the user's arguments, over defaults that write nothing."""
    given = {name: value for name, value in given.items() if value is not None}
    for name, value in given.items():
        for kind in (base for each in _listed(value) for base in type(each).__mro__):
            require(
                not kind.__module__.startswith("lightning."),
                f"{name} has a {kind.__name__} from the package 'lightning', whose objects this Trainer does not take. "
                "Import it from 'pytorch_lightning' in place of 'lightning.pytorch'.",
            )
    callbacks = ([] if store is None else [store]) + _listed(given.get("callbacks"))
    bare = given.get("enable_progress_bar") is False or given.get("barebones")
    if not bare and not any(isinstance(each, ProgressBar) for each in callbacks):
        callbacks.append(FoldProgress())
    defaults = {
        "logger": False,
        "max_epochs": -1,
        "enable_checkpointing": any(isinstance(each, Checkpoint) for each in callbacks),
        "enable_model_summary": False,
    }
    try:
        trainer = Trainer(**{**defaults, **given, **_placement(given), "callbacks": callbacks})
    except InputError:
        raise
    except (MisconfigurationException, ValueError, TypeError, ImportError) as error:
        raise InputError(f"the Trainer's settings do not suit this fit: {error}") from error
    check_strategy(trainer)
    return trainer


def _placement(given: dict[str, Any]) -> dict[str, Any]:
    """Where the folds run: on one device, unless the arguments or a launcher ask for more."""
    plugins = _listed(given.get("plugins"))
    if not (cluster := next((each for each in plugins if isinstance(each, ClusterEnvironment)), None)):
        plugins.append(cluster := current_cluster())
    launched = cluster.creates_processes_externally and cluster.world_size() > 1
    devices, strategy = given.get("devices", "auto" if launched else 1), given.get("strategy", "auto")
    if launched and str(devices).isdigit() and strategy == "auto":
        asked = int(devices) * given.get("num_nodes", 1)
        require(
            asked <= cluster.world_size(),
            f"devices and num_nodes ask for {asked} processes, but the launcher started {cluster.world_size()}. "
            "Start one for each device, or leave both unset.",
        )
    if (accelerator := given.get("accelerator", "auto")) == "auto":
        accelerator = "cuda" if torch.cuda.is_available() else "cpu"  # MPS has no float64, so it is used on request.
    if strategy == "auto":
        one = devices in (1, "1") or (isinstance(devices, list) and len(devices) == 1) or accelerator == "mps"
        if launched or not one or given.get("num_nodes", 1) != 1:
            strategy = FoldParallel()
    if not isinstance(strategy, str) and getattr(strategy, "accelerator", None) is not None:
        require(not isinstance(strategy, FoldParallel), "this FoldParallel has been used. Give each fit a new one.")
        accelerator = given.get("accelerator", "auto")
    return {"accelerator": accelerator, "devices": devices, "strategy": strategy, "plugins": plugins}


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, Sequence) else [value] if value else []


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
