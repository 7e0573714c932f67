"""One fold of a structural model: its constant fit, θ̂ for any row, and the derivatives of its loss and targets."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from lightning_structdl.data.folds import Fold, Part
from lightning_structdl.data.sample import Columns, Sample
from lightning_structdl.learners.base import Learned
from lightning_structdl.networks.custom import seeded
from lightning_structdl.networks.towers import CHUNK
from lightning_structdl.numerics.coordinates import around
from lightning_structdl.numerics.derivatives import gradient, hessian, jacobian
from lightning_structdl.numerics.newton import Loss, minimise
from lightning_structdl.specification.model import Specification
from lightning_structdl.specification.space import Space
from lightning_structdl.targets.base import Target

HESSIAN_DRAWS = 12
"""Outcomes drawn for an expected Hessian. Λ averages over rows too, so a few are enough."""
PROBED_ROWS = 256
"""Rows on which a derivative is tried, to see what it depends on."""


@dataclass(frozen=True)
class Batch:
    """Rows of y, t and the controls v, with any leading dimensions."""

    y: Tensor
    t: Tensor
    v: Tensor


def with_controls(theta: Tensor, v: Tensor) -> Tensor:
    """Move the controls' linear part, whose coefficients end θ, into the intercept: (..., p + controls) → (..., p)."""
    controls = v.shape[-1]
    if not controls:
        return theta
    intercept = theta[..., :1] + (theta[..., -controls:] * v).sum(-1, keepdim=True)
    return torch.cat([intercept, theta[..., 1:-controls].expand(*intercept.shape[:-1], -1)], dim=-1)


class FoldFit:
    """A fold's view of the data. Derivatives are along its coordinates, and of the loss over its dispersion.

    Attributes:
        train: The rows that θ is fitted on.
        test: The rows that it scores.
        v: (all rows, controls); no columns without a control function.
        theta: (all rows, p + controls), θ̂. It is the constant fit until `adopt` is called.
        propensities: The arms (arms, columns) and their chances (all rows, arms), once they are learned.
    """

    def __init__(
        self, model: Specification, space: Space, sample: Sample, fold: Fold, train: Part, test: Tensor, v: Tensor
    ) -> None:
        self.model, self.sample, self.fold, self.train, self.test, self.v = model, sample, fold, train, test, v
        self.space = space
        rows = train.rows[sample.loss_weights[train.rows] > 0]
        batch = self.batch(rows)
        self.tuning = model.tunings(batch.y, batch.t)
        start = torch.cat([model.starts(batch.y, batch.t), v.new_zeros(v.shape[1])])

        def total(*, curvature: bool) -> Loss:
            return lambda theta: model.losses(
                batch.y, batch.t, with_controls(theta, batch.v), self.tuning, curvature
            ).sum(-1)

        weights = sample.weights[rows]
        self.optimum = minimise(total(curvature=False), total(curvature=True), start, weights, space.order, space.names)
        self.coordinates = around(self.optimum, space.reach, space.equation, space.bounds, len(rows))
        self.theta = self.optimum.theta.expand(len(sample), -1)
        self.learned: Learned | None = None
        self.targets: list[Target] = []
        self.propensities: tuple[Tensor, Tensor] | None = None

    def adopt(self, learned: Learned) -> None:
        """Take θ̂ from what a learner found."""
        everyone = torch.arange(len(self.sample), device=self.test.device)
        outputs = learned.function.evaluate(self.sample.x, everyone, self.v)
        self.learned, self.theta = learned, self.coordinates.theta(outputs, self.space.bounds)

    def control_curve(self, v: Tensor) -> Tensor:
        """What the controls' network adds to θ̂, differentiable in v: (rows, controls) → (rows, p + controls)."""
        if self.learned is None:
            return v.new_zeros(len(v), len(self.space.names))
        return self.learned.function.control_curve(v) @ self.coordinates.basis.T

    def prepare_targets(self, targets: Sequence[Target]) -> None:
        """Let each target learn what it needs from the training rows."""
        rows = self.train.rows
        theta, x = with_controls(self.theta[rows], self.v[rows]), self.columns(rows)
        self.targets = [
            each.prepare(self.model, self.sample.t[rows], theta, x, self.sample.weights[rows]) for each in targets
        ]

    def columns(self, rows: Tensor) -> Columns:
        return Columns(self.sample.frame, rows, propensities=self.propensities)

    def batch(self, rows: Tensor) -> Batch:
        return Batch(self.sample.y[rows], self.sample.t[rows], self.v[rows])

    def loss(self, batch: Batch, theta: Tensor, *, curvature: bool = False) -> Tensor:
        """(rows, p + controls) → (rows,)."""
        losses = self.model.losses(batch.y, batch.t, with_controls(theta, batch.v), self.tuning, curvature)
        return (losses / self.coordinates.dispersion).sum(-1)

    def loss_gradient(self, batch: Batch, theta: Tensor) -> Tensor:
        """ℓ_θ: (rows, p + controls). It is differentiable in `theta` and the controls if `theta` is."""
        return gradient(lambda point: self.loss(batch, point), theta) @ self.coordinates.basis

    def hessians(self, rows: Tensor, t: Tensor | None = None) -> Tensor:
        """ℓ_θθ: (rows, p + controls, p + controls). Given other treatments `t`, its expectation at those."""
        model, theta, batch = self.model, self.theta[rows], self.batch(rows)
        batches = [batch if t is None else Batch(batch.y, t, batch.v)]
        if (model.expected_hessian and self.learned is not None) or (t is not None and self.hessian_needs_outcome):
            t = batches[0].t
            with seeded(self.fold.seed_for("hessian"), t.device):
                batches = [
                    Batch(model.draw(t, with_controls(theta, batch.v)), t, batch.v) for _ in range(HESSIAN_DRAWS)
                ]
        return sum((self._hessians(each, theta) for each in batches), theta.new_zeros(())) / len(batches)

    @cached_property
    def hessian_needs_outcome(self) -> bool:
        """Whether ℓ_θθ depends on y, which it does not for a generalised linear model with its canonical link."""
        rows = self.train.rows[:: len(self.train.rows) // PROBED_ROWS + 1]
        batch, theta = self.batch(rows), self.theta[rows]
        shuffled = Batch(batch.y.flip(0), batch.t, batch.v)
        return not torch.allclose(self._hessians(batch, theta), self._hessians(shuffled, theta), atol=1e-6)

    def _hessians(self, batch: Batch, theta: Tensor) -> Tensor:
        basis = self.coordinates.basis
        return hessian(lambda u: self.loss(batch, theta + u @ basis.T, curvature=True), torch.zeros_like(theta))

    def values(self, rows: Tensor, t: Tensor, theta: Tensor) -> Tensor:
        """H of all targets side by side, for the model's own θ (rows, p): (rows, k)."""
        x = self.columns(rows)
        return torch.cat([target.columns(self.model, t, theta, x) for target in self.targets], dim=1)

    def target_gradients(self, rows: Tensor, t: Tensor | None = None) -> Tensor:
        """H_θ at the rows' own treatments or at `t`: (rows, p + controls, k)."""

        def of(chunk: Tensor, t: Tensor) -> Tensor:
            return jacobian(
                lambda theta: self.values(chunk, t, with_controls(theta, self.v[chunk])), self.theta[chunk]
            )[1]

        chunks = map(of, rows.split(CHUNK), (self.sample.t[rows] if t is None else t).split(CHUNK))
        return self.coordinates.basis.T @ torch.cat(list(chunks))

    def scattered(self, values: Tensor, rows: Tensor) -> Tensor:
        """Values for some rows, as a tensor over all rows that is zero elsewhere."""
        return values.new_zeros(len(self.sample), *values.shape[1:]).index_copy_(0, rows, values)
