"""What one fit is to do. An estimator is a `Plan` and its `Pass`; the engine does the rest."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Any, Generic, TypeVar, cast

import torch
from torch import Tensor

from lightning_structdl.core.exceptions import require
from lightning_structdl.core.records import Record
from lightning_structdl.data.dataset import Dataset
from lightning_structdl.data.folds import Fold
from lightning_structdl.data.sample import Columns
from lightning_structdl.estimation.predictor import Predictor
from lightning_structdl.estimation.records import FoldRecord
from lightning_structdl.networks.descent import Stages
from lightning_structdl.specification.findings import Findings
from lightning_structdl.specification.model import Model, Sampling
from lightning_structdl.targets.base import Target
from lightning_structdl.targets.ratios import as_scored

PASS_CELLS, PASS_FOLDS = 40_000_000, 10
"""By default the passes on a machine hold at most so many numbers, and each so many folds: more would gain no speed."""

M = TypeVar("M", bound=Model)
R = TypeVar("R", bound=Record)


class Pass(ABC):
    """Some folds on their way through the stages together."""

    folds: list[Fold]

    @abstractmethod
    def fit(self) -> Stages[None]:
        """Fit θ, and all that it needs."""

    @abstractmethod
    def estimate_lambda(self) -> Stages[None]:
        """Find the representer of each fold."""

    @abstractmethod
    def score(self, position: int) -> Record:
        """The record of the fold at this position in the pass."""


class Plan(ABC, Generic[M]):
    """Everything is read and checked as a plan is made, so that a mistake costs no training.

    Attributes:
        model: The fit's own copy of the settings, as are `data` and `targets`.
        labels: For each target, the names of its estimates.
        scored: For each target, the one whose columns the folds score. It differs for a ratio with two averages.
        widths: For each of those, the columns of H that it has.
        target_columns: The table's columns that the targets read.
        pretrained: The `fitted` part of an earlier run's records, by fold. Those folds are not trained again.
        step_limit: The most steps for θ, if the Trainer sets a limit.
        clipping: The Trainer's bound on gradients, if any, and whether it is on their norm.
    """

    handles_panels = False
    """Whether the estimator removes unit effects, and so may be given `data.unit`."""

    def __init__(self, model: M, data: Dataset, targets: Sequence[Target], seed: int) -> None:
        require(isinstance(seed, int) and seed >= 0, f"the seed must be a whole number from 0, not {seed!r}.")
        self.model, self.data, self.sample, self.targets, self.seed = model, data, data.sample, list(targets), seed
        self.pretrained: Mapping[str, Any] = {}
        self.step_limit: int | None = None
        self.clipping: tuple[float, bool] | None = None
        require(
            self.sample.panel is None or self.handles_panels,
            f"{type(model).__name__} cannot remove unit effects, so it takes no data.unit. Choose a model that does, "
            f"or pool the periods with cluster: {data.unit}.",
        )
        self.folds = self.make_folds()
        count = sum(fold.repeat == 0 and fold.draw is None for fold in self.folds)
        model.sampling = Sampling(data.covariates, self.sample.clusters, count)
        x = self.all_rows()
        tried = [self.try_target(target, x) for target in targets]
        self.labels, self.scored = [labels for labels, _ in tried], [as_scored(target) for target in targets]
        self.widths = [
            width if scored is target else self.try_target(scored, x)[1]
            for target, scored, (_, width) in zip(targets, self.scored, tried, strict=True)
        ]
        self.target_columns = list(x.used)

    def all_rows(self) -> Columns:
        return Columns(self.sample.frame, torch.arange(len(self.sample), device="cpu"))

    def pass_size(self, ranks: int = 1) -> int:
        """How many folds go through the stages together, on each of so many ranks of one machine."""
        fitting = PASS_CELLS // (ranks * len(self.sample) * self.cells_per_row())
        return self.model.folds_per_pass or max(1, min(PASS_FOLDS, fitting))

    @property
    def training_share(self) -> float:
        """About what share of the rows a fold learns from."""
        count, side = self.model.sampling.folds, self.folds[0].side
        return (1 - 1 / side) ** 2 if side else 1 - 1 / count if count > 1 else 1.0

    @property
    def coefficients(self) -> int:
        """The K in the factor (N − 1)/(N − K) on the clustered covariance of a fit that holds nothing out."""
        return len(self.model.parameter_names)

    @property
    def reported_parameters(self) -> list[str]:
        """The columns of `result.parameters`, which end the model's parameters."""
        return self.model.parameter_names

    def cells_per_row(self) -> int:
        """About how many numbers a fold holds for each row while its pass lasts."""
        return 10 + 3 * len(self.model.parameter_names) ** 2

    @abstractmethod
    def make_folds(self) -> list[Fold]:
        """The folds, after refusing whatever cannot be done."""

    @abstractmethod
    def try_target(self, target: Target, x: Columns) -> tuple[list[str], int]:
        """A target's labels and its number of columns, or a refusal. `x` must be asked for every column needed."""

    @abstractmethod
    def begin_pass(self, folds: list[Fold], device: torch.device) -> Pass:
        """A pass whose networks train on `device`."""

    @abstractmethod
    def predictor(self, fitted: dict[str, Record]) -> Predictor:
        """What turns new rows into parameters, given the `fitted` part of each fold's record."""

    @abstractmethod
    def diagnose(self, records: Mapping[str, Record], findings: Findings) -> None:
        """Add this estimator's diagnostics."""

    def completed(self, records: Sequence[FoldRecord]) -> Sequence[FoldRecord]:
        """One splitting's records, with any values and scores that can be found only from all its folds together."""
        return records

    def bias(self, records: Sequence[FoldRecord]) -> Tensor:
        """The estimated bias (k,) of the mean scores of one splitting, which is taken off them."""
        return torch.zeros_like(records[0].scores[0])

    def shared_error(self, records: Sequence[FoldRecord]) -> float:
        """The share of the corrections' variance that counts twice, since it comes from errors that folds share."""
        return 0.0

    def splittings(self, records: Mapping[str, Record]) -> list[list[FoldRecord]]:
        """The records of each splitting."""
        groups = groupby((fold for fold in self.folds if fold.draw is None), lambda fold: fold.repeat)
        return [[cast(FoldRecord, records[fold.name]) for fold in group] for _, group in groups]

    def complete(self, records: Mapping[str, Record]) -> dict[str, Record]:
        """All the records, with each splitting `completed`."""
        names = [fold.name for fold in self.folds if fold.draw is None]
        finished = [record for each in self.splittings(records) for record in self.completed(each)]
        return {**records, **dict(zip(names, finished, strict=True))}

    def first_splitting(self, records: Mapping[str, Record], kind: type[R]) -> list[R]:
        """The records of one splitting, which hold each row once."""
        found = (records[fold.name] for fold in self.folds if fold.repeat == 0)
        return [record for record in found if isinstance(record, kind)]
