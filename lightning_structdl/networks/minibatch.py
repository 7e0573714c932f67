"""Stochastic gradient descent for several folds at once, in which no fold affects another."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from lightning_structdl.core.exceptions import FitError
from lightning_structdl.networks.descent import EPOCH, Backward, Descent
from lightning_structdl.networks.discovery import MAX_ROWS
from lightning_structdl.networks.features import Features
from lightning_structdl.networks.penalty import Penalty
from lightning_structdl.networks.rows import TrainingRows, padded, pick
from lightning_structdl.networks.towers import Structure, Towers
from lightning_structdl.networks.training import Training

ROUNDS = (1, 4)
"""The lengths of the first round and of its extension, in multiples of the default."""
CLEAR_GAIN, FAST_GAIN = 0.01, 0.03
"""A fall in loss over half a round, beyond two standard errors, that earns an extension, or at the end a warning."""
KEPT_CELLS = 20_000_000
"""Up to this many numbers, every fold's inputs are kept, which is faster than making them for each batch."""

CLEAR_LOSS, MOST_LOSS = 1.5, 0.1
"""A round's last weights give way to earlier ones if worse by this many standard errors, or by this much."""
LEAST_NOISE = 1e-4
"""The penalty falls with the residuals' variance, but not below this share of where it began."""
FEW_STEPS = 0.25
"""A training that was given less than this share of the default steps counts as unfinished."""

Attack = Callable[[Towers, Features, Tensor], Tensor]
"""The network, all rows' features and row numbers (folds, rows) → the losses to descend on (folds, rows)."""
RowLoss = Callable[[Tensor, Tensor], Tensor]
"""Outputs (folds, rows, outputs) and row numbers (folds, rows) → losses (folds, rows), of about unit curvature."""
RowGradient = Callable[[Tensor, Tensor], Tensor]
"""Outputs (folds, outputs, rows) and row numbers (folds, rows) → the loss's gradient, shaped as those outputs."""


@dataclass(frozen=True)
class Objective:
    """What is to be learned. Outputs of zero are the best constant fit.

    Attributes:
        purpose: Its name, which also names its stream of random numbers.
        structure: What each output may depend on.
        rescale: Whether the loss has an unknown noise level, so that the penalty should fall as the residuals do.
        step_limit: The most steps that it may take.
        attack: What replaces the loss in training steps, under an adversary.
        gradient: The loss's gradient in closed form, which spares a stack's candidates the autodiff.
        uncentred: If the loss's gradient is centred, the same loss with its true gradient, for Newton's method.
    """

    purpose: str
    structure: Structure
    loss: RowLoss
    rescale: bool = False
    step_limit: int | None = None
    attack: Attack | None = None
    gradient: RowGradient | None = None
    uncentred: RowLoss | None = None

    def gradient_at(self, outputs: Tensor, index: Tensor) -> Tensor:
        """As a `RowGradient`, by the quickest way."""
        if self.gradient is not None:
            return self.gradient(outputs, index)
        return losses_and_gradients(self.loss, outputs.mT.contiguous(), index)[1].mT


def check_finite(losses: Tensor, steps: int) -> None:
    if not losses.isfinite().all():
        raise FitError(
            f"the loss turned NaN or infinite by step {steps}. Lower training.learning_rate, look for extreme "
            "outcomes or treatments, and check that the loss is defined for every value of its parameters."
        )


def losses_and_gradients(loss: RowLoss, outputs: Tensor, index: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's loss (folds, rows) and its gradient in the outputs (folds, rows, outputs)."""
    outputs = outputs.detach().requires_grad_()
    losses = loss(outputs, index)
    return losses.detach(), torch.autograd.grad(losses.sum(), outputs)[0]


def first_residuals(loss: RowLoss, data: TrainingRows, outputs: int) -> list[tuple[Tensor, Tensor]]:
    """For each fold, some training rows, and the loss's gradient at the start, which says where each should move."""
    chosen = [data.thinned(MAX_ROWS, rows) for rows in data.train]
    index = padded(chosen)
    gradients = losses_and_gradients(loss, index.new_zeros(*index.shape, outputs, dtype=torch.float32), index)[1]
    pairs = zip(chosen, gradients, strict=True)
    return [(rows, each[: len(rows)] * data.weights[rows, None].float()) for rows, each in pairs]


class MinibatchDescent(Descent):
    """Descent on shuffled batches of each fold's rows.

    A fold keeps its last weights, unless an earlier epoch was clearly better on its validation rows, and gets a longer
    round if its loss was clearly still falling.
    """

    networks: Towers

    def __init__(
        self, network: Towers, goal: Objective, data: TrainingRows, training: Training, generators: Sequence[Generator]
    ) -> None:
        default, limit = training.default_steps(data.count), goal.step_limit
        rounds = [training.steps] if training.steps else [default * multiple for multiple in ROUNDS]
        if not data.extend or (limit is not None and limit < sum(rounds)):
            rounds = [min(rounds[0], limit or rounds[0])]
        super().__init__(goal.purpose, training, rounds, len(generators))
        self.networks, self.objective, self.data, self.generators = network, goal, data, generators
        self.cut_short = rounds[0] < FEW_STEPS * default
        self.penalty = Penalty(network, training.penalty / data.count)
        self.batches = data.batches(training.batch_rows(data.count), generators)
        self.batch_weight = data.mean_weight * training.batch_rows(data.count)
        for fold, (rows, residuals) in enumerate(first_residuals(goal.loss, data, network.outputs)):
            network.discover(fold, data.x[rows], residuals)
        width = sum(each.shape[2] for each in network.read(data.x[data.watched[:, :1]]))
        self.kept = None
        if len(generators) * len(data.x) * width <= KEPT_CELLS:
            self.kept = [each.contiguous() for each in network.read(data.x.dense().expand(len(generators), -1, -1))]
        self.best_losses, self.first_noise = self._validate()
        self.midway, self.noise = self.best_losses, torch.ones_like(self.first_noise)
        self.best = [tensor.clone() for tensor in network.state_dict().values()]
        self.active = torch.ones_like(self.noise, dtype=torch.bool)
        self.running = torch.zeros_like(self.noise)

    @property
    def unfinished_folds(self) -> Tensor:
        """Whether each fold's loss was still falling fast when the steps ran out: (folds,)."""
        return self.active | self.cut_short

    def find_gradients(self, backward: Backward) -> None:
        index, attack = next(self.batches), self.objective.attack
        if attack is None:
            losses = self.objective.loss(self._outputs(index), index)
        else:
            losses = attack(self.networks, self.data.x, index)
        shares = self.data.weights[index] / self.batch_weight
        self.running += (losses.detach() * shares).sum(1)
        relaxed = 2 * self.step >= self.rounds[0]
        total = (losses * (shares / self.noise[:, None]).to(losses.dtype)).sum()
        backward(total, inputs=self.penalty.all_but_gates if relaxed else None)
        self.penalty.apply(relaxed=relaxed)

    def end_epoch(self) -> None:
        losses, noise = self._validate()
        training, validation = self.running / ((self.step - 1) % EPOCH + 1), self.data.mean(losses)
        self.running = torch.zeros_like(self.running)
        check_finite(training[self.active], self.steps_taken)
        for fold in self.active.nonzero()[:, 0].tolist():
            self.curves[fold].append((self.steps_taken, float(training[fold]), float(validation[fold])))
        self.epoch_losses = (float(training.mean()), float(validation.mean()))
        if self.objective.rescale:
            self.noise = torch.fmin(self.noise, (noise / self.first_noise).clamp_min(LEAST_NOISE))
        if 2 * self.step <= self.rounds[0]:
            self.midway = losses
        if self.step < self.rounds[0]:
            self._keep(validation < self.data.mean(self.best_losses), losses)
        else:
            self._end_round(losses)

    def _outputs(self, index: Tensor) -> Tensor:
        v = None if self.data.v is None else pick(self.data.v, index)
        if self.kept is None:
            return self.networks.forward(self.data.x[index], v)
        return self.networks.respond([pick(each, index) for each in self.kept], v, index.shape[1])

    def _end_round(self, losses: Tensor) -> None:
        # The best of many looks at a few rows is mostly luck, so the last weights stand unless they are clearly worse.
        excess, error = self._difference(losses, self.best_losses)
        self._keep(excess <= (CLEAR_LOSS * error).clamp(max=MOST_LOSS), losses)
        for tensor, best in zip(self.networks.state_dict().values(), self.best, strict=True):
            tensor.copy_(best)
        gain, error = self._difference(self.midway, self.best_losses)
        self.active &= gain > (CLEAR_GAIN if self.rounds[1:] else FAST_GAIN) + 2 * error
        self.step, self.rounds = 0, self.rounds[1:] if self.active.any() else []
        self.networks.train(not self.finished)

    def _keep(self, better: Tensor, losses: Tensor) -> None:
        better = better & self.active
        self.best_losses = torch.where(better[:, None], losses, self.best_losses)
        for tensor, best in zip(self.networks.state_dict().values(), self.best, strict=True):
            torch.where(better.view(-1, *[1] * (tensor.ndim - 1)), tensor, best, out=best)

    def _validate(self) -> tuple[Tensor, Tensor]:
        """Each validation row's loss, and each fold's mean squared gradient, which measures the noise."""
        self.networks.eval()
        with torch.no_grad():
            outputs = self._outputs(self.data.watched)
        self.networks.train()
        losses, gradient = losses_and_gradients(self.objective.loss, outputs, self.data.watched)
        return losses, self.data.mean(gradient.square().sum(-1))

    def _difference(self, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
        """The mean difference in loss and its standard error, in units of the noise."""
        return self.data.mean_and_error((first - second) / self.noise[:, None])
