"""The LightningModule behind every model. It only wires a `Run` to Lightning's loop."""

import math
import os
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NoReturn, Self, cast

import torch
from pytorch_lightning import Callback, LightningModule
from pytorch_lightning.core.optimizer import LightningOptimizer
from torch import nn

from lightning_structdl.core.components import accept_state, settle
from lightning_structdl.core.copies import snapshot
from lightning_structdl.core.exceptions import FitError, InputError, require
from lightning_structdl.core.records import Record, pack, unpack
from lightning_structdl.data.dataset import Dataset
from lightning_structdl.estimation.fingerprint import changes
from lightning_structdl.estimation.plan import Plan
from lightning_structdl.estimation.run import Run
from lightning_structdl.lightning.callbacks import requested_targets, required_callbacks
from lightning_structdl.lightning.data import CrossFitDataModule
from lightning_structdl.lightning.settings import check_hooks, check_optimizer, check_settings, taken_settings
from lightning_structdl.lightning.trainer import run_trainer
from lightning_structdl.networks.descent import EPOCH, clip_by_fold
from lightning_structdl.results import format1
from lightning_structdl.results.result import Fittable, Result
from lightning_structdl.targets.base import Target, require_target

_CHECKPOINT_KEY = "structdl_folds_v2"
_CONFIGURED = ("max_epochs", "max_steps", "gradient_clip_val", "gradient_clip_algorithm")
"""The Trainer's arguments that change the answer, and so belong in a run's config."""


class CrossFitModule(Fittable, LightningModule):
    """A model that is cross-fitted. After `Trainer.fit`, its `result` holds the estimates.

    A fit trains several networks in turn, such as a first stage, θ and Λ, each for several folds at once. The module's
    parameters are those of the one in training, and each gets an optimiser from `configure_optimizers`. An epoch is
    20 steps. The fit ends when every fold is scored, so `max_epochs` and `max_steps` cap θ's training, not the fit.

    Attributes:
        run: The fit in progress, or the last one. It works from its own copy of the settings.
        networks: What is in training.
    """

    not_settings: ClassVar[tuple[str, ...]] = ("run", "networks", "prepare_data_per_node")
    run: Run
    networks: nn.Module
    _planned: Plan[Any] | None = None
    _result: Result | None = None

    def __init__(self, folds_per_pass: int | None = None) -> None:
        super().__init__()
        require(
            folds_per_pass is None or folds_per_pass >= 1, f"folds_per_pass must be 1 or more, not {folds_per_pass}."
        )
        self.automatic_optimization, self.folds_per_pass = False, folds_per_pass

    @abstractmethod
    def natural_targets(self) -> list[Target]:
        """What is reported when no target is asked for."""

    def default_targets(self, data: Dataset) -> list[Target]:
        """The natural targets, unless these data rule them out."""
        return self.natural_targets()

    @abstractmethod
    def make_plan(self, data: Dataset, targets: Sequence[Target], seed: int) -> Plan[Any]:
        """The estimator that fits this model."""

    @property
    def result(self) -> Result:
        """The finished fit."""
        if self._result is None:
            raise FitError("this model has no result yet. Fit it first.")
        return self._result

    @property
    def records(self) -> dict[str, Record]:
        """The finished folds, by name."""
        return self.run.records if hasattr(self, "run") else {}

    def unfitted(self) -> Self:
        """A copy of the settings alone."""
        clone = snapshot(self)
        for name in ("run", "networks", "_planned", "_result"):
            vars(clone).pop(name, None), clone._modules.pop(name, None)
        return clone

    def prepare(self, data: CrossFitDataModule, targets: Sequence[Target] | None, seed: int) -> Plan[Any]:
        """Read the settings and the data for the next fit, once, and refuse whatever cannot be done."""
        require(
            isinstance(data, CrossFitDataModule), f"the data must be a CrossFitDataModule, not {type(data).__name__}."
        )
        read = data.spelled_out()
        while True:
            try:
                self._planned = self._plan(read, targets, seed)
                return self._planned
            except InputError as error:
                if (again := read.read_again_for(error)) is None:
                    raise
                read = again

    def _plan(self, data: CrossFitDataModule, targets: Sequence[Target] | None, seed: int) -> Plan[Any]:
        model = settle(self.unfitted())
        for each in (model, self):
            each.bind(data.sample.layout)
        chosen = list(targets or model.default_targets(data))
        for target in chosen:
            require_target(target)
        return model.make_plan(data, settle(snapshot(chosen)), seed)

    def cross_fit(
        self,
        data: CrossFitDataModule,
        targets: Sequence[Target] | None,
        seed: int,
        trainer: dict[str, Any],
        pretrained: Mapping[str, Record] | None = None,
    ) -> Result:
        """Fit a copy of this model, under a Trainer with these arguments. θ̂ may come from an earlier run's folds."""
        working = self.unfitted()

        def prepare() -> Plan[Any]:
            plan = working.prepare(data, targets, seed)
            plan.pretrained = pretrained or {}
            return plan

        run_trainer(working, data, prepare, trainer, alone=bool(pretrained))
        limits = {name: trainer[name] for name in _CONFIGURED if name in trainer}
        return working.result.with_config(trainer=limits) if limits else working.result

    def configure_callbacks(self) -> list[Callback]:
        """This is the first hook of a fit, and so the one that comes before Lightning acts on its settings."""
        check_settings(self.trainer)
        check_hooks(self, self.trainer)
        return required_callbacks(self.trainer)

    def setup(self, stage: str) -> None:
        trainer, seed = self.trainer, int(os.environ.get("PL_GLOBAL_SEED", "0"))
        require(stage == "fit", f"Trainer.{stage} does not apply: fit scores every held-out row. Use model.result.")
        plan = self._planned or self.prepare(trainer.datamodule, requested_targets(trainer), seed)  # type: ignore[attr-defined]
        taken = taken_settings(trainer)
        plan.step_limit = taken.step_limit
        plan.clipping = (float(taken.clip_value), taken.clip_algorithm != "value") if taken.clip_value else None
        self.run, self._planned, self._result = Run(plan), None, None
        # Lightning asks for an optimiser before the first network exists, and torch refuses one with no parameters.
        self.networks = nn.ParameterList([torch.empty(0, device="cpu")])

    def teardown(self, stage: str) -> None:
        accept_state(self)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        """An optimiser for the network in training. Its learning rate is the first, and decays along a cosine."""
        descent = self.run.descent
        return torch.optim.SGD(self.parameters()) if descent is None else descent.make_optimizer()

    def on_train_epoch_start(self) -> None:
        if self.run.current is None:
            self.run.plan.model.to(self.device)
            self.run.begin_pass(self.device)
        if (descent := self.run.descent) is not None and self.networks is not descent.networks:
            self.networks = descent.networks
            self.trainer.strategy.setup_optimizers(self.trainer)
            check_optimizer(self.trainer)

    def training_step(self, batch: int, batch_idx: int) -> None:
        """An epoch's steps at once, since Lightning's work for a batch is a fair part of a step this small."""
        if (descent := self.run.descent) is None:
            return
        optimizer, taken = cast(LightningOptimizer, self.optimizers()), taken_settings(self.trainer)
        backward = self.manual_backward if taken.watches_backward else torch.autograd.backward
        counter = self.trainer.fit_loop.epoch_loop.manual_optimization.optim_step_progress  # Its `global_step`.
        for _ in range(min(EPOCH, descent.rounds[0] - descent.step)):
            if not taken.watches_steps and descent.step_alone():
                counter.increment_ready()
                counter.increment_completed()
            else:
                descent.prepare_step(optimizer.optimizer)
                descent.find_gradients(backward)
                self.configure_gradient_clipping(optimizer.optimizer, taken.clip_value, taken.clip_algorithm)
                optimizer.step()
            descent.advance()
        for name, loss in zip(("train_loss", "val_loss"), descent.epoch_losses, strict=True):
            if not math.isnan(loss):  # `RunLogging` passes these on, so that a logger's failure costs no fit.
                self.log(name, loss, prog_bar=True, logger=False, batch_size=1)

    def clip_gradients(
        self, optimizer: Any, gradient_clip_val: float | None = None, gradient_clip_algorithm: str | None = None
    ) -> None:
        if gradient_clip_val:
            clip_by_fold(self.networks.parameters(), gradient_clip_val, by_norm=gradient_clip_algorithm != "value")

    def on_train_batch_end(self, *_: Any) -> None:
        if self.run.descent is not None and self.run.descent.finished:
            self.run.proceed()

    def on_train_epoch_end(self) -> None:
        if self.run.current is None and not self.run.waiting and not self.run.awaits_others:
            self.trainer.should_stop = True

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """A checkpoint holds the finished folds. The pass under way starts again, from its own seeds."""
        checkpoint["optimizer_states"] = []
        checkpoint[_CHECKPOINT_KEY] = {"fingerprint": self.run.fingerprint, "records": pack(self.run.records)}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        old = checkpoint.get(format1.CHECKPOINT_KEY)
        stored: Any = old or checkpoint.get(_CHECKPOINT_KEY)
        require(stored, "ckpt_path holds no folds that this release reads. Fit without it.")
        run, theirs = self.run, stored["fingerprint"]
        changed = format1.changes(run.plan, theirs) if old else changes(run.fingerprint, theirs)
        require(not changed, f"{changed} changed since ckpt_path was written. Undo that, or fit without it.")
        if old:
            found = {name: format1.record(flat, run.plan, theirs) for name, flat in old["records"].items()}
            run.records |= {name: record for name, record in found.items() if record is not None}
        else:
            run.records |= unpack(*stored["records"])
        checkpoint["state_dict"] = self.state_dict()
        checkpoint.pop("loops", None)  # Resuming in mid-epoch would skip the hook that begins a pass.

    @classmethod
    def load_from_checkpoint(cls, *args: Any, **kwargs: Any) -> NoReturn:
        raise InputError(
            "a checkpoint holds finished folds, but not the data that make them a result. Pass it to Trainer.fit as "
            "ckpt_path, or store a run with model.result.save(path) and open it with load(path)."
        )
