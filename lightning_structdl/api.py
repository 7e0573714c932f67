"""`fit`: the one call from a model and data to a result."""

import os
from collections.abc import Sequence
from typing import Any

from lightning_structdl.core.exceptions import require
from lightning_structdl.lightning.callbacks.resume import FoldStore
from lightning_structdl.lightning.data import CrossFitDataModule
from lightning_structdl.lightning.module import CrossFitModule
from lightning_structdl.results.result import Result
from lightning_structdl.targets.base import Target


def fit(
    model: CrossFitModule,
    data: CrossFitDataModule,
    targets: Target | Sequence[Target] | None = None,
    *,
    seed: int = 0,
    resume: str | os.PathLike[str] | FoldStore | None = None,
    **trainer: Any,
) -> Result:
    """Cross-fit a model and estimate its targets. No file is left unless asked for, and `model` is left as it was.

    Args:
        model: Such as `Logit()`.
        data: The table and the part that each column plays.
        targets: What to estimate. By default, the model's natural target.
        seed: The same seed gives the same result.
        resume: A directory that keeps each finished fold. The same call then fits only those that are missing.
        trainer: Arguments for Lightning's Trainer, such as `logger` or `callbacks`. Several `devices` share the folds.
            A large job uses the CPU's cores by itself, and `devices=1` keeps it to one process.

    Example:
        >>> import lightning_structdl as sd
        >>> data = sd.CrossFitDataModule("example:wage1", "lwage", "educ", covariates=[])
        >>> result = sd.fit(sd.Linear(), data, sd.AverageParameter("educ"))
        >>> result.tidy()[["target", "estimate", "ci_low", "ci_high"]].round(3)
                           target  estimate  ci_low  ci_high
        0  AverageParameter(educ)     0.083   0.068    0.098
    """
    require(isinstance(model, CrossFitModule), f"model must be an object such as Logit(), not {model!r}.")
    chosen = [targets] if isinstance(targets, Target | str) else targets
    return model.cross_fit(data, chosen, seed, {**trainer, "resume": resume})
