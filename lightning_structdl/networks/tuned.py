"""The descent of the built-in candidate networks, in which only the loss goes through autodiff."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Generator, Tensor, nn

from lightning_structdl.networks.bank import Bank
from lightning_structdl.networks.descent import Backward, Descent
from lightning_structdl.networks.inputs import Inputs
from lightning_structdl.networks.minibatch import CLEAR_LOSS, LEAST_NOISE, MOST_LOSS, Objective
from lightning_structdl.networks.rows import TrainingRows
from lightning_structdl.networks.training import BETAS, Training


@dataclass(frozen=True)
class Round:
    """A stretch of training, in which the rate decays to zero. `penalty` is as in `Training`."""

    steps: int
    batch: int
    rate: float
    penalty: float


class _Adam(torch.optim.Adam):
    """The banks' own step as an optimiser, so that hooks see it and change nothing by being there."""

    def __init__(self, parameters: Iterable[nn.Parameter], rate: float, update: Callable[[float], None]) -> None:
        super().__init__(parameters, rate, BETAS)
        self.update = update

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        found = closure() if closure else None
        self.update(self.param_groups[0]["lr"])
        return found


class TunedDescent(Descent):
    """One round for the banks of some folds. The other folds rest, and cost only their share of the loss.

    A fold keeps its last weights, unless an earlier epoch was clearly better on its validation rows.

    Attributes:
        folds: The positions of those that train.
        first_noise: (all folds,), the mean squared gradient at the constant fit.
        noise: (all folds,), what share of that is left, if the objective rescales; else 1.
        looked_at: (all folds, rows), the watched rows and then some training rows, for the learning curve.
        opening, midway, best_losses: (all folds, watched rows), the losses at the start, half way and kept.
    """

    networks: nn.ModuleList

    def __init__(
        self,
        towers: Sequence[tuple[Inputs, Bank]],
        folds: Tensor,
        plan: Round,
        goal: Objective,
        data: TrainingRows,
        generators: Sequence[Generator],
        first_noise: Tensor,
    ) -> None:
        super().__init__(goal.purpose, Training(learning_rate=plan.rate), [plan.steps], len(data.train))
        self.towers, self.folds, self.objective, self.data, self.first_noise = towers, folds, goal, data, first_noise
        self.networks, self.strength = nn.ModuleList(bank for _, bank in towers), plan.penalty / data.count
        self.rate, self.batches = plan.rate, data.batches(plan.batch, generators)
        self.looked_at = torch.cat([data.watched, data.spaced(plan.batch)], dim=1)
        self.watched = [inputs.read(self.looked_at[folds], folds) for inputs, _ in towers]
        self.best, self.noise = [bank.flat.clone() for _, bank in towers], torch.ones_like(first_noise)
        self.weights, self.batch_weight = data.weights.float(), data.mean_weight * plan.batch
        self.opening = self.midway = self.best_losses = self._validate()[0]

    def step_alone(self) -> bool:
        self.find_gradients(None)
        self._update(self.rate * self.decay)
        return True

    def make_optimizer(self) -> torch.optim.Optimizer:
        return _Adam(self.networks.parameters(), self.rate, self._update)

    def _update(self, rate: float) -> None:
        for _, bank in self.towers:
            bank.adam_step(rate, self.step + 1)

    def find_gradients(self, backward: Backward | None) -> None:
        """The banks' gradients. Given a way to differentiate, they are left in the parameters too."""
        if self.step in (0, self.rounds[0] // 2):
            for _, bank in self.towers:
                bank.penalise(self.strength, relaxed=self.step > 0)
        index, goal = next(self.batches), self.objective
        own, shares = self._of_those_training(index), self.weights.take(index) * self.scale
        outputs = self._outputs([inputs.read(own, self.folds) for inputs, _ in self.towers])
        if goal.gradient is not None:
            gradient = goal.gradient(outputs, index) * shares[:, None]
        else:
            point = outputs.mT.clone(memory_format=torch.contiguous_format).requires_grad_()
            gradient = torch.autograd.grad(goal.loss(point, index), point, shares)[0].mT
        self._backward(gradient)
        if backward is not None:
            for _, bank in self.towers:
                bank.expose_gradients()
            if backward is not torch.autograd.backward:  # Hooks are to see every step, though nothing is left to do.
                backward((goal.loss(outputs.mT, index) * shares).sum().requires_grad_())

    def end_epoch(self) -> None:
        (losses, training), data = self._validate(), self.data
        validation = data.mean(losses)
        figures = torch.stack([training, validation], 1)[self.folds]
        for fold, (on_train, on_validation) in zip(self.folds.tolist(), figures.tolist(), strict=True):
            self.curves[fold].append((self.steps_taken, on_train, on_validation))
        self.epoch_losses = tuple(figures.mean(0).tolist())
        if self.step < self.rounds[0]:
            self._keep(validation < data.mean(self.best_losses), losses)
            self.midway = self.best_losses if 2 * self.step <= self.rounds[0] else self.midway
            return
        excess, error = data.mean_and_error((losses - self.best_losses) / self.noise[:, None])
        self._keep(excess <= (CLEAR_LOSS * error).clamp(max=MOST_LOSS), losses)
        for (_, bank), best in zip(self.towers, self.best, strict=True):
            bank.flat.copy_(best)
        self.rounds = []

    def _of_those_training(self, values: Tensor) -> Tensor:
        return values if len(self.folds) == len(values) else values.index_select(0, self.folds)

    def _outputs(self, inputs: Sequence[Tensor]) -> Tensor:
        """(all folds, outputs, rows), with zeros for the folds that rest."""
        parts = [bank.forward(x) for (_, bank), x in zip(self.towers, inputs, strict=True)]
        total = parts[0]
        if len(parts) > 1:
            total = total.new_zeros(len(total), len(self.objective.structure.sees), total.shape[2])
            for (own, _), part in zip(self.towers, parts, strict=True):
                total[:, own.outputs] += part
        if len(total) < len(self.noise):
            total = total.new_zeros(len(self.noise), *total.shape[1:]).index_copy_(0, self.folds, total)
        return total

    def _backward(self, gradient: Tensor) -> None:
        gradient = self._of_those_training(gradient)
        for inputs, bank in self.towers:
            bank.backward(gradient if len(self.towers) == 1 else gradient[:, inputs.outputs])

    def _keep(self, better: Tensor, losses: Tensor) -> None:
        """A loss that is NaN is never better, so a network that diverges falls back on its best epoch."""
        self.best_losses = torch.where(better[:, None], losses, self.best_losses)
        better = better[self.folds, None, None]
        for (_, bank), best in zip(self.towers, self.best, strict=True):
            for now, kept in zip(bank.weights.values(), bank.views(best).values(), strict=True):
                torch.where(better, now, kept, out=kept)

    def _validate(self) -> tuple[Tensor, Tensor]:
        """The watched rows' losses, and the mean loss of some training rows. It also updates the noise."""
        goal, outputs, watched = self.objective, self._outputs(self.watched).clone(), self.data.watched.shape[1]
        losses = goal.loss(outputs.mT.contiguous(), self.looked_at)
        if goal.rescale:
            gradient = goal.gradient_at(outputs[..., :watched], self.data.watched)
            left = self.data.mean(gradient.square().sum(1)) / self.first_noise
            self.noise = torch.fmin(self.noise, left.clamp_min(LEAST_NOISE))
        # Coarsely, since the last digits depend on the folds beside it, and training would magnify them.
        self.scale = (self.batch_weight * self.noise[:, None]).reciprocal().bfloat16().float()
        return losses[:, :watched], losses[:, watched:].mean(1)
