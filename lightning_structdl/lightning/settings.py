"""What a Trainer's settings, hooks and callbacks mean for a cross-fitted model. What cannot work is refused by name."""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import torch
from lightning_utilities.core.overrides import is_overridden
from pytorch_lightning import Callback, LightningDataModule, LightningModule, Trainer, callbacks

from lightning_structdl.core.exceptions import require
from lightning_structdl.lightning.ranks import check_strategy
from lightning_structdl.networks.descent import EPOCH
from lightning_structdl.networks.training import OPTIMIZERS

_UNSET_EPOCHS = 1000  # What Lightning puts in place of max_epochs=None.
_OWN_CODE = ("lightning_structdl.", "pytorch_lightning.core.", "pytorch_lightning.callbacks.callback")
_VALIDATION = "each fold watches its own validation rows after every epoch (see the model's training.validation)"
_BATCHES = "each fold draws its own batches (see the model's training.batch_size and training.steps)"
_IN_TURN = "a fit trains several networks in turn, each with its own optimiser (see the model's training)"
_ARGUMENTS = {
    **dict.fromkeys(("limit_val_batches", "val_check_interval", "check_val_every_n_epoch"), (1, _VALIDATION)),
    **dict.fromkeys(("limit_train_batches", "accumulate_grad_batches"), (1, _BATCHES)),
    **dict.fromkeys(("overfit_batches", "min_epochs", "min_steps"), (0, _BATCHES)),
}
"""Arguments that do not apply: the value that they must keep, and why."""
_CALLBACKS = {
    "EarlyStopping": _VALIDATION,
    **dict.fromkeys(("BatchSizeFinder", "GradientAccumulationScheduler"), _BATCHES),
    **dict.fromkeys(("LearningRateFinder", "StochasticWeightAveraging", "WeightAveraging"), _IN_TURN),
    **dict.fromkeys(("BaseFinetuning", "ModelPruning", "SpikeDetection"), _IN_TURN),
}
_HOOKS = {
    **dict.fromkeys(("validation_step", "val_dataloader"), _VALIDATION),
    **dict.fromkeys(("on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer"), _BATCHES),
    **dict.fromkeys(("optimizer_step", "optimizer_zero_grad", "on_before_zero_grad", "lr_scheduler_step"), _IN_TURN),
}


@dataclass(frozen=True)
class Taken:
    """The settings that the module applies itself, fold by fold, in place of Lightning's loop.

    Attributes:
        step_limit: `max_epochs` and `max_steps`, as a cap on θ's steps in each pass.
        watches_backward: Whether a hook needs to see each backward pass, which otherwise goes straight to torch.
        watches_steps: Whether a hook, a clip or the user's optimiser has a part in each step.
    """

    step_limit: int | None = None
    clip_value: float | None = None
    clip_algorithm: str | None = None
    watches_backward: bool = False
    watches_steps: bool = False


_TAKEN: WeakKeyDictionary[Trainer, Taken] = WeakKeyDictionary()


def taken_settings(trainer: Trainer) -> Taken:
    return _TAKEN[trainer]


def check_settings(trainer: Trainer) -> None:
    """Refuse what would have no effect, or would leave folds unfinished. Then take what the module applies itself."""
    check_strategy(trainer)
    given: list[Callback] = trainer.callbacks  # type: ignore[attr-defined]
    require(trainer.precision == "32-true", f"precision {trainer.precision!r} is not supported. Leave it unset.")
    for name in ("max_epochs", "max_steps"):
        require(getattr(trainer, name) != 0, f"{name} is 0, so nothing would be fitted. Leave it unset.")
    for name, (usual, reason) in _ARGUMENTS.items():
        unset = getattr(trainer, name) in (usual, None) or trainer.fast_dev_run  # type: ignore[attr-defined]
        require(unset, f"{name} does not apply, since {reason}. Leave it unset.")
    require(trainer._accelerator_connector._layer_sync is None, "sync_batchnorm would mix folds. Leave it unset.")
    for name, reason in _CALLBACKS.items():
        for each in given:
            refusal = f"{type(each).__name__} does not apply, since {reason}. Remove it."
            require(not isinstance(each, getattr(callbacks, name)), refusal)
    _take_settings(trainer, given)


def _take_settings(trainer: Trainer, given: list[Callback]) -> None:
    """They stay in force for later fits of the same Trainer."""
    before, epochs = _TAKEN.get(trainer, Taken()), trainer.max_epochs or 0
    limits = [limit for limit in (trainer.max_steps, EPOCH * epochs * (epochs != _UNSET_EPOCHS)) if limit > 0]
    watchers = [(trainer.lightning_module, LightningModule), *((each, Callback) for each in given)]
    clip = trainer.gradient_clip_val or before.clip_value

    def watched(*hooks: str) -> bool:
        return any(
            hasattr(base, hook) and not getattr(getattr(each, hook), "__module__", "").startswith(_OWN_CODE)
            for each, base in watchers
            for hook in hooks
        )

    backward = watched("backward", "on_before_backward", "on_after_backward")
    steps = watched("on_before_optimizer_step", "configure_optimizers", "configure_gradient_clipping", "clip_gradients")
    limit = min(limits, default=before.step_limit)
    _TAKEN[trainer] = Taken(limit, clip, trainer.gradient_clip_algorithm, backward, backward or steps or bool(clip))
    trainer.fit_loop.max_epochs = trainer.fit_loop.epoch_loop.max_steps = -1
    trainer.gradient_clip_val = None


def check_hooks(module: LightningModule, trainer: Trainer) -> None:
    """Refuse an overridden hook that would never be called on the rows, or at all."""
    data = trainer.datamodule  # type: ignore[attr-defined]
    for owner, base in ((module, LightningModule), (data, LightningDataModule)):
        for hook, reason in _HOOKS.items():
            own = isinstance(owner, base) and hasattr(base, hook) and is_overridden(hook, owner, base)
            require(not own, f"{type(owner).__name__}.{hook} does not apply, since {reason}. Remove it.")


def check_optimizer(trainer: Trainer) -> None:
    """Refuse what a user's `configure_optimizers` returned, if it cannot train stacked folds."""
    require(
        len(trainer.optimizers) == 1 and not trainer.lr_scheduler_configs,
        "configure_optimizers must return one optimiser and no scheduler: its rate decays along a cosine.",
    )
    require(
        isinstance(optimizer := trainer.optimizers[0], tuple(getattr(torch.optim, name) for name in OPTIMIZERS)),
        f"configure_optimizers returned {type(optimizer).__name__}, which could mix the folds that share a tensor. "
        f"Use one of {', '.join(OPTIMIZERS)}.",
    )
