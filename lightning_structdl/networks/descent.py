"""A training that somebody else steps. Code that needs a network yields one, and goes on when it has finished."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterable
from typing import TypeVar

import torch
from torch import nn

from lightning_structdl.networks.training import Training

EPOCH = 20
"""Steps between looks at the validation rows. Fewer would spend more on looking than on learning."""

Backward = Callable[..., None]
"""Does what `Tensor.backward` does, given the tensor first."""


class Descent(ABC):
    """Gradient descent on independent networks, one for each fold, in rounds that each decay the rate to zero.

    A step is `find_gradients`, the optimiser's step, and `advance`.

    Attributes:
        purpose: What is learned, such as "theta" or "propensity".
        networks: All that is trained. Every parameter leads with the fold.
        rounds: The steps of the current round, and of any that may follow.
        step: The steps taken in the current round.
        curves: For each fold, the steps taken and the training and validation loss after each epoch.
        epoch_losses: The last epoch's training and validation loss, averaged over the folds.
    """

    networks: nn.Module

    def __init__(self, purpose: str, training: Training, rounds: list[int], folds: int) -> None:
        self.purpose, self.training, self.rounds, self.step, self.steps_taken = purpose, training, rounds, 0, 0
        self.curves: list[list[tuple[float, float, float]]] = [[] for _ in range(folds)]
        self.epoch_losses = (math.nan, math.nan)

    @property
    def finished(self) -> bool:
        return not self.rounds

    @property
    def decay(self) -> float:
        """The share of the first learning rate that is left."""
        return (1 + math.cos(math.pi * (self.step / self.rounds[0]))) / 2

    def step_alone(self) -> bool:
        """Take a whole step without an optimiser or any hook, if there is such a way. Returns whether there is."""
        return False

    def make_optimizer(self) -> torch.optim.Optimizer:
        return self.training.make_optimizer(each for each in self.networks.parameters() if each.requires_grad)

    def prepare_step(self, optimizer: torch.optim.Optimizer) -> None:
        """Clear the gradients, and lower the learning rate along a cosine from the optimiser's first one."""
        for group in optimizer.param_groups:
            group["lr"] = group.setdefault("initial_lr", group["lr"]) * self.decay
            for parameter in group["params"]:
                parameter.grad = None

    @abstractmethod
    def find_gradients(self, backward: Backward) -> None:
        """Leave the gradient of the next batch's penalised loss in the parameters."""

    def advance(self) -> None:
        """Count a step."""
        self.step, self.steps_taken = self.step + 1, self.steps_taken + 1
        if self.step % EPOCH == 0 or self.step == self.rounds[0]:
            self.end_epoch()

    @abstractmethod
    def end_epoch(self) -> None:
        """Note the losses. If the round is over, begin the next one or finish."""


T = TypeVar("T")
Stages = Generator[Descent, None, T]
"""Work that yields each training it needs, and returns a T. Call it as `value = yield from work()`."""


@torch.no_grad()
def clip_by_fold(parameters: Iterable[nn.Parameter], limit: float, *, by_norm: bool) -> None:
    """Limit each entry of the gradients, or each fold's own norm of them, so that no fold affects another."""
    gradients = [each.grad for each in parameters if each.grad is not None]
    norms = torch.cat([each.flatten(1) for each in gradients], dim=1).norm(dim=1)
    for gradient in gradients:
        if by_norm:
            gradient.mul_((limit / norms).clamp(max=1).view(-1, *[1] * (gradient.ndim - 1)))
        else:
            gradient.clamp_(-limit, limit)
