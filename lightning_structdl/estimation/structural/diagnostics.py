"""Whether θ(x) was trained for long enough, and to any purpose."""

from collections.abc import Sequence

import torch
from torchmetrics import MeanMetric

from lightning_structdl.core.exceptions import InferenceWarning, TrainingWarning
from lightning_structdl.estimation.records import StructuralRecord, by_row
from lightning_structdl.numerics.moments import robust_mean
from lightning_structdl.specification.findings import Findings

WORSE_ERRORS, WORSE_SPREAD = 4, 0.03
"""θ(x) is worse than a constant if by this many standard errors, and by this share of the losses' spread."""


def diagnose_training(records: Sequence[StructuralRecord], findings: Findings) -> None:
    sample, losses = findings.sample, by_row(records, [record.losses for record in records])
    histories = [record.history for record in records if record.history is not None]
    held_out, constant = (MeanMetric(sync_on_compute=False).set_dtype(torch.float64) for _ in range(2))
    for record in records:
        held_out.update(record.losses[:, 0], sample.loss_weights[record.rows])
        constant.update(record.losses[:, 1], sample.loss_weights[record.rows])
    excess, variance = robust_mean(-losses.diff(dim=1), sample.loss_weights, sample.clustering)
    unfinished = sum(history.unfinished for history in histories)
    findings.values["training"] = {
        "held_out_loss": float(held_out.compute()),
        "constant_model_loss": float(constant.compute()),
        "loss_difference_std_error": float(variance.sqrt()),
        "steps": max((int(history.curve[-1, 0]) for history in histories), default=0),
        "folds_stopped_early": unfinished,
    }
    steps, penalty = "training.steps", "Raise training.penalty, or use"
    if any(record.standings for record in records):
        steps, penalty = "training.steps for an MLP of your own among the learner's candidates", "Use"
    findings.warn(
        2 * unfinished >= len(records),
        TrainingWarning,
        f"Training stopped too early in {unfinished} of {len(records)} folds, which can bias the estimates. "
        f"Raise {steps}, and the Trainer's max_epochs or max_steps if you set one.",
    )
    findings.warn(
        excess > WORSE_ERRORS * variance.sqrt() and excess > WORSE_SPREAD * losses[:, 1].std(),
        TrainingWarning,
        f"On held-out rows θ(x) fits worse than constant parameters (loss {held_out.compute():.4g} against "
        f"{constant.compute():.4g}). {penalty} fewer covariates.",
    )
    findings.warn(
        len(records) == 1,
        InferenceWarning,
        "Nothing was held out, so overfitting can make the intervals too narrow. Leave data.splitting unset.",
    )
