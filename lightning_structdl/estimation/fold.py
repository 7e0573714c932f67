"""One fold of a structural model: its constant fit, θ̂ for any row, and the derivatives of its loss and targets."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from lightning_structdl.core.progress import tracked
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


def in_chunks(function: Callable[..., Tensor], stage: str, *tensors: Tensor) -> Tensor:
    """A function of each row of the tensors, applied to a bounded number of rows at a time."""
    found, count = None, len(tensors[0])
    if count <= CHUNK:
        return function(*tensors).detach()
    for start in tracked(range(0, count, CHUNK), stage):
        part = function(*(each[start : start + CHUNK] for each in tensors)).detach()
        found = part.new_empty(count, *part.shape[1:]) if found is None else found
        found[start : start + CHUNK] = part
    assert found is not None
    return found


def scattered(values: Tensor, rows: Tensor, count: int) -> Tensor:
    """Values for some rows, as a tensor over so many rows that is zero elsewhere."""
    return values.new_zeros(count, *values.shape[1:]).index_copy_(0, rows, values)


class FoldFit:
    """A fold's view of the data. Derivatives are along its coordinates, and of the loss over its dispersion.

    Attributes:
        train: The rows that θ is fitted on.
        sampled: The `share` of those that the constant fit uses.
        test: The rows that it scores.
        v: (all rows, controls); no columns without a control function.
        propensities: The arms (arms, columns) and their chances (all rows, arms), once they are learned.
    """

    _theta: Tensor
    _pending: Tensor | None  # (all rows,): whether θ̂ is still to be evaluated there.
    _held_out_gradients: Tensor | None

    def __init__(
        self,
        model: Specification,
        space: Space,
        sample: Sample,
        fold: Fold,
        train: Part,
        test: Tensor,
        v: Tensor,
        share: float = 1.0,
    ) -> None:
        self.model, self.sample, self.fold, self.train, self.test, self.v = model, sample, fold, train, test, v
        self.space, self.sampled = space, fold.thinned(train, share).rows
        rows = self.sampled[sample.loss_weights[self.sampled] > 0]
        batch = self.batch(rows)
        self.tuning = model.tunings(batch.y, batch.t)
        start = torch.cat([model.starts(batch.y, batch.t), v.new_zeros(v.shape[1])])

        def total(*, curvature: bool) -> Loss:
            return lambda theta: model.losses(
                batch.y, batch.t, with_controls(theta, batch.v), self.tuning, curvature
            ).sum(-1)

        weights = sample.weights[rows]
        self.optimum = minimise(total(curvature=False), total(curvature=True), start, weights, space.order, space.names)
        self.coordinates = around(self.optimum, space.reach, space.equation, space.bounds, round(len(rows) / share))
        self.theta = self.optimum.theta.expand(len(sample), -1)
        self.learned: Learned | None = None
        self.targets: list[Target] = []
        self.propensities: tuple[Tensor, Tensor] | None = None

    @property
    def theta(self) -> Tensor:
        """(all rows, p + controls), θ̂. It is the constant fit until `adopt` is called."""
        if self._pending is not None:
            self._evaluate(self._pending.nonzero()[:, 0])
            self._pending = None
        return self._theta

    @theta.setter
    def theta(self, values: Tensor) -> None:
        self._theta, self._pending, self._held_out_gradients = values, None, None

    def theta_at(self, rows: Tensor) -> Tensor:
        """The same for some rows. In a large table, a row is evaluated only when it is first asked for."""
        if self._pending is not None:
            self._evaluate(rows[self._pending[rows]])
        return self._theta[rows]

    def adopt(self, learned: Learned) -> None:
        """Take θ̂ from what a learner found."""
        self.learned, self.theta = learned, self._theta.new_empty(self._theta.shape)
        self._pending = torch.ones(len(self.sample), dtype=torch.bool, device=self.test.device)
        if len(self.sample) <= CHUNK:  # One call costs less than several.
            self.theta = self.theta

    def _evaluate(self, rows: Tensor) -> None:
        def at(chunk: Tensor) -> Tensor:
            assert self.learned is not None
            return self.coordinates.theta(
                self.learned.function.evaluate(self.sample.x, chunk, self.v), self.space.bounds
            )

        if len(rows) and self._pending is not None:
            self._theta[rows], self._pending[rows] = in_chunks(at, "evaluating theta", rows), False

    def control_curve(self, v: Tensor) -> Tensor:
        """What the controls' network adds to θ̂, differentiable in v: (rows, controls) → (rows, p + controls)."""
        if self.learned is None:
            return v.new_zeros(len(v), len(self.space.names))
        return self.learned.function.control_curve(v) @ self.coordinates.basis.T

    def prepare_targets(self, targets: Sequence[Target]) -> None:
        """Let each target learn what it needs from the training rows."""
        self.targets, self._held_out_gradients = list(targets), None
        if any(type(each).prepare is not Target.prepare for each in targets):
            rows = self.train.rows
            t, weights, theta = self.sample.t[rows], self.sample.weights[rows], self.theta_at(rows)
            theta, x = with_controls(theta, self.v[rows]), self.columns(rows)
            self.targets = [each.prepare(self.model, t, theta, x, weights) for each in targets]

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
        drawn = (self.model.expected_hessian and self.learned is not None) or (
            t is not None and self.hessian_needs_outcome
        )

        def of(chunk: Tensor, t: Tensor, theta: Tensor) -> Tensor:
            v = self.v[chunk]
            if not drawn:
                return self._hessians(Batch(self.sample.y[chunk], t, v), theta)
            batches = [Batch(self.model.draw(t, with_controls(theta, v)), t, v) for _ in range(HESSIAN_DRAWS)]
            return sum((self._hessians(each, theta) for each in batches), theta.new_zeros(())) / len(batches)

        t, theta = self.sample.t[rows] if t is None else t, self.theta_at(rows)
        with seeded(self.fold.seed_for("hessian"), t.device) if drawn else nullcontext():
            return in_chunks(of, "finding Hessians", rows, t, theta)

    @cached_property
    def hessian_needs_outcome(self) -> bool:
        """Whether ℓ_θθ depends on y, which it does not for a generalised linear model with its canonical link."""
        rows = self.train.rows[:: len(self.train.rows) // PROBED_ROWS + 1]
        batch = replace(self.batch(rows.repeat(2)), y=self.sample.y[torch.cat([rows, rows.flip(0)])])
        own, shuffled = self._hessians(batch, self.theta_at(rows).repeat(2, 1)).chunk(2)
        return not torch.allclose(own, shuffled, atol=1e-6)

    def _hessians(self, batch: Batch, theta: Tensor) -> Tensor:
        basis = self.coordinates.basis
        return hessian(lambda u: self.loss(batch, theta + u @ basis.T, curvature=True), torch.zeros_like(theta))

    def values(self, rows: Tensor, t: Tensor, theta: Tensor) -> Tensor:
        """H of all targets side by side, for the model's own θ (rows, p): (rows, k)."""
        x = self.columns(rows)
        return torch.cat([target.columns(self.model, t, theta, x) for target in self.targets], dim=1)

    def target_gradients(self, rows: Tensor, t: Tensor | None = None) -> Tensor:
        """H_θ at the rows' own treatments or at `t`: (rows, p + controls, k). The held-out rows' own are kept."""

        def of(chunk: Tensor, t: Tensor, theta: Tensor) -> Tensor:
            found = jacobian(lambda point: self.values(chunk, t, with_controls(point, self.v[chunk])), theta)[1]
            return self.coordinates.basis.T @ found

        held_out = t is None and rows is self.test
        if held_out and self._held_out_gradients is not None:
            return self._held_out_gradients
        t = self.sample.t[rows] if t is None else t
        found = in_chunks(of, "differentiating targets", rows, t, self.theta_at(rows))
        self._held_out_gradients = found if held_out else self._held_out_gradients
        return found
