"""The learner protocol: given rows and a loss, return a function of the covariates for each fold."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Protocol

import torch
from torch import Tensor, nn

from lightning_structdl.core.records import Record, pack, unpack
from lightning_structdl.data.folds import Fold, Part
from lightning_structdl.networks.descent import Stages
from lightning_structdl.networks.features import Features
from lightning_structdl.networks.minibatch import Objective
from lightning_structdl.networks.towers import CHUNK, Structure
from lightning_structdl.networks.training import Training

MAX_VALIDATION_ROWS = 4_000
"""More would tell one epoch from another little better, and would be lost to training."""
Reader = Callable[[Tensor], Tensor]
"""The positions of the features that a function uses → their values (positions, rows). No others are made."""


class Function(Protocol):
    """What a learner found for one fold."""

    def evaluate(self, x: Features, rows: Tensor, v: Tensor | None = None) -> Tensor:
        """The outputs for `rows` of the features x and the controls v: (rows, outputs), float64."""

    def control_curve(self, v: Tensor) -> Tensor:
        """What the controls add to the outputs, differentiable in them: (rows, controls) → (rows, outputs)."""


@dataclass(frozen=True)
class Weights(Record, ABC):
    """A `Function` as it is stored. It describes itself in full, and so does not depend on the defaults of the day."""

    @abstractmethod
    def restored(self, features: Features, device: torch.device, module: nn.Module | None) -> Function:
        """The function again. `module` is the user's own, if the model has one."""


@dataclass(frozen=True)
class PlainWeights(Weights):
    """Weights that are their own `Function`, with so many outputs."""

    outputs: int

    @property
    @abstractmethod
    def device(self) -> torch.device: ...

    @abstractmethod
    def of_covariates(self, read: Reader) -> Tensor:
        """(rows, outputs), float32."""

    def control_curve(self, v: Tensor) -> Tensor:
        return v.new_zeros(len(v), self.outputs, dtype=torch.float64)

    def evaluate(self, x: Features, rows: Tensor, v: Tensor | None = None) -> Tensor:
        chunks = []
        for chunk in rows.split(CHUNK):
            found = self.of_covariates(partial(self._read, x, chunk)).to(rows.device).double()
            chunks.append(found if v is None or not v.shape[1] else found + self.control_curve(v[chunk]))
        return torch.cat(chunks)

    def _read(self, x: Features, rows: Tensor, positions: Tensor) -> Tensor:
        return x.columns(rows, positions).to(self.device)

    def restored(self, features: Features, device: torch.device, module: nn.Module | None) -> Function:
        outline, tensors = pack(self)
        function: Function = unpack(outline, {name: each.to(device) for name, each in tensors.items()})
        return function


@dataclass(frozen=True)
class Standings(Record):
    """How one fold's candidates did on its validation rows. Losses are unit-free, and zero for the constant model.

    Attributes:
        losses: (candidates,); NaN for one that was dropped.
        weights: (candidates, outputs).
        stack_loss: That of their weighted sum.
    """

    names: list[str]
    losses: Tensor
    weights: Tensor
    stack_loss: float


@dataclass(frozen=True)
class History(Record):
    """How one fold's training went.

    Attributes:
        curve: (epochs, 3): the steps taken, and the training and validation loss.
        unfinished: Whether the loss was still falling fast when the steps ran out.
    """

    curve: Tensor
    unfinished: bool = False


@dataclass(frozen=True)
class Learned:
    """One fold's function, its stored form, and how it was trained.

    Attributes:
        out_of_bag: Some of the fold's training rows, and their outputs by a part of the function that never saw them.
    """

    function: Function
    weights: Weights
    history: History | None = None
    standings: Standings | None = None
    out_of_bag: tuple[Tensor, Tensor] | None = None


class Learner(Protocol):
    def fit(self, trainset: "TrainingSet", objective: Objective) -> Stages[list[Learned]]:
        """For each fold, the function that minimises the loss on its rows. No fold may affect another."""


@dataclass(frozen=True)
class TrainingSet:
    """The inputs and rows that the folds of a pass learn from, with the learner and the schedule to use on them.

    Attributes:
        parts: For each fold, the rows that it may learn from.
        weights: (all rows,). Rows of weight zero are not learned from.
        fraction: About what fraction of all rows a part is. It is the same for all folds, and sets their steps.
        device: Where networks train.
        controls: For each fold, further inputs (all rows, controls).
        extend: Whether training goes on while the validation loss falls.
        other_inputs: Whether the features are not the model's covariates, for which a user's module was written.
        standings: For each thing learned so far by a stack, each fold's. Copies of the training set share it.
        units: (all rows,) on `device`, if the loss compares the rows of a unit. Each part has those side by side.
    """

    learner: Learner
    training: Training
    features: Features
    folds: Sequence[Fold]
    parts: Sequence[Part]
    weights: Tensor
    fraction: float
    device: torch.device
    controls: Sequence[Tensor] | None = None
    extend: bool = True
    other_inputs: bool = False
    standings: dict[str, list[Standings]] = field(default_factory=dict)
    units: Tensor | None = None

    def fit(self, objective: Objective) -> Stages[list[Learned]]:
        learned = yield from self.learner.fit(self, objective)
        if standings := [each.standings for each in learned if each.standings is not None]:
            self.standings[objective.purpose] = standings
        return learned

    def on_device(self, tensor: Tensor) -> Tensor:
        """Where training runs. Losses stay in float64, which a large offset needs, unless the device has none."""
        return tensor.to(
            self.device, torch.float32 if self.device.type == "mps" and tensor.is_floating_point() else None
        )

    def stacked(self, tensors: Sequence[Tensor]) -> Tensor:
        """One tensor for each fold → (folds, ...), float32, where training runs."""
        return torch.stack([tensor.float() for tensor in tensors]).to(self.device)

    def reading(self, names: Sequence[str] | None) -> "TrainingSet":
        """The same, on some of the covariates; None means all."""
        if names is None or set(names) == set(self.features.names):
            return self
        return replace(self, features=self.features.only(names), other_inputs=True)

    @property
    def without_extension(self) -> "TrainingSet":
        """The same for a nearly noiseless auxiliary regression, whose training would always be extended."""
        return replace(self, extend=False)

    def unrestricted(self, outputs: int) -> Structure:
        """Outputs that each see all the inputs."""
        controls = 0 if self.controls is None else self.controls[0].shape[1]
        return Structure([self.features.names] * outputs, controls, list(range(outputs if controls else 0)))

    @cached_property
    def splits(self) -> list[tuple[Tensor, Tensor]]:
        """For each fold, the rows to descend on and the rows to watch."""
        share = min(self.training.validation, MAX_VALIDATION_ROWS / (self.fraction * len(self.weights)))
        counted = (
            Part(part.rows[kept], part.places[kept]) for part in self.parts for kept in [self.weights[part.rows] > 0]
        )
        return [(rest.rows, watched.rows) for watched, rest in (part.split(share) for part in counted)]

    def outputs(self, learned: Learned, fold: int, rows: Tensor | None = None) -> Tensor:
        """The outputs of the fold at this position in the pass, for `rows` or for all: (rows, outputs), float64."""
        everyone = torch.arange(len(self.weights), device=self.weights.device)
        controls = None if self.controls is None else self.controls[fold]
        found = learned.function.evaluate(self.features, everyone if rows is None else rows, controls)
        if rows is None and learned.out_of_bag is not None:
            kept_back, values = learned.out_of_bag
            found[kept_back.to(found.device)] = values.to(found)
        return found

    def mean(self, values: Tensor, fold: int) -> Tensor:
        """The weighted mean of (all rows, ...) over a fold's part."""
        rows = self.parts[fold].rows
        return torch.tensordot(self.weights[rows] / self.weights[rows].sum(), values[rows], dims=1)
