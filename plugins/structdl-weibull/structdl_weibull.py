"""Right-censored Weibull durations."""

import torch
from torch import Tensor

import lightning_structdl as sd


class Weibull(sd.StructuralModel):
    """A duration whose log scale is the index. The outcomes are the time, and 1 if the spell ended or 0 if censored.

    A slope is the change in log duration. Censoring must be independent of the duration, given the treatments and
    the covariates. The model has no `sample`, since it does not say how spells are censored.
    """

    extra_parameters = ("log_shape",)
    outcomes = 2

    def loss(self, y: Tensor, t: Tensor, theta: Tensor) -> Tensor:
        time, ended = y.unbind(-1)
        log_hazard = theta[..., -1].exp() * (time.log() - self.index(t, theta))  # Cumulative.
        return log_hazard.exp() - ended * (log_hazard + theta[..., -1])

    def mean(self, t: Tensor, theta: Tensor) -> Tensor:
        """The mean duration without censoring."""
        return torch.exp(self.index(t, theta) + (1 + (-theta[..., -1]).exp()).lgamma())

    def start(self, y: Tensor, t: Tensor) -> Tensor:
        time, ended = y.unbind(-1)
        if not ((ended == 0) | (ended == 1)).all() or not ended.any():
            name = self.layout.outcomes[1]
            raise sd.InputError(f"outcome {name!r} must be 1 where a spell ended and 0 where it was censored.")
        return self.flat_start((time.sum() / ended.sum()).log(), y.new_zeros(()))

    def check(self, y: Tensor, name: str) -> None:
        if y.min() <= 0:
            raise sd.InputError(f"the duration {name!r} must be positive, but falls to {y.min():g}.")
