"""Newton's method for a loss that is free of unit effects, with an effect for each period.

The loss is a function of each row's index. Its Hessian W joins the rows of a unit, and is never formed: autodiff
multiplies by it, and conjugate gradients find the period effects. So neither units nor periods become columns.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from lightning_structdl.core.exceptions import FitError, InputError, listing
from lightning_structdl.numerics.derivatives import differentiate
from lightning_structdl.numerics.guards import TINY
from lightning_structdl.numerics.moments import cluster_totals
from lightning_structdl.numerics.newton import INVOLVED
from lightning_structdl.numerics.units import Units

MAX_STEPS, MAX_HALVINGS = 100, 60
"""Newton steps, and halvings of one. A period with no events takes about 30 steps, and all else far fewer."""
CONVERGED, NEAR = 1e-10, 1e-3
"""Squared steps, in standard errors, that need not be taken, and whose gain may be lost in rounding."""
SOLVED, MOST_SWEEPS = 1e-22, 4
"""Conjugate gradients stop at this relative squared residual, or after so many times the steps that theory needs."""
ABSORBED = 1e-12
"""A column that keeps less than this share of its variance is absorbed, but for rounding."""
SEPARATED = 1e-7
"""A slope whose information falls to this share of where it began is on its way to infinity."""
BLOCK_CELLS = 200_000
"""Columns are freed of the effects so many numbers at a time, which stay in the processor's cache."""


@dataclass(frozen=True)
class WithinLoss:
    """Each row's loss as a function of the index (..., rows), with each row's unit and period.

    `squares` says that it is half the squared deviation from the unit's mean, whose Hessian needs no autodiff.
    """

    losses: Callable[[Tensor], Tensor]
    units: Units
    periods: Tensor
    squares: bool = False

    def __call__(self, index: Tensor) -> Tensor:
        return self.losses(index) @ self.units.weights

    @torch.enable_grad()
    def gradient(self, index: Tensor) -> Tensor:
        point = index.detach().requires_grad_()
        return differentiate(self(point), point)

    def residual_variance(self, index: Tensor, rows: Tensor | slice) -> float:
        """The weighted mean square of these rows' own gradients."""
        weights = self.units.weights[rows]
        return float((self.gradient(index)[rows].square() / weights).sum() / weights.sum())


class Expansion:
    """The weighted total of a loss around an index, to second order. Columns are (rows, columns)."""

    def __init__(self, loss: WithinLoss, index: Tensor) -> None:
        self.loss, self.units, self.periods, self.index = loss, loss.units, loss.periods, index.detach()
        self._counts, self._graphs = (
            torch.bincount(self.periods, self.units.weights),
            dict[int, tuple[Tensor, Tensor]](),
        )

    @cached_property
    def value(self) -> Tensor:
        return self.loss(self.index)

    @cached_property
    def gradient(self) -> Tensor:
        return self.loss.gradient(self.index)

    def times(self, vectors: Tensor) -> Tensor:
        """W times each of the vectors: (k, rows) → (k, rows)."""
        if self.loss.squares:
            return self.units.centred(vectors).mul_(self.units.weights)
        if len(vectors) not in self._graphs:
            with torch.enable_grad():
                point = self.index.repeat(len(vectors), 1).requires_grad_()
                self._graphs[len(vectors)] = differentiate(self.loss(point), point, again=True), point
        return torch.autograd.grad(*self._graphs[len(vectors)], vectors, retain_graph=True)[0]

    def applied(self, columns: Tensor) -> Tensor:
        """W·columns."""
        return _in_blocks(self.times, columns)

    @cached_property
    def row_curvature(self) -> tuple[Tensor, Tensor]:
        """For an irregular column v that is centred within units: v·Wv and the weighted v², both (rows,)."""
        rows = torch.arange(len(self.index), dtype=self.index.dtype, device=self.index.device)
        probe = self.units.centred(rows.square().cos())
        return probe * self.times(probe[None])[0], self.units.weights * probe.square()

    @cached_property
    def curvature(self) -> Tensor:
        """That of a typical row: 1 for least squares."""
        bent, plain = self.row_curvature
        return (bent.sum() / plain.sum().clamp_min(TINY)).clamp_min(TINY)

    @cached_property
    def dispersion(self) -> Tensor:
        """The mean square of the gradient over the curvature: for least squares, the residuals' variance."""
        return ((self.gradient.square() / self.units.weights).sum() / self.row_curvature[0].sum()).nan_to_num(0.0, 0.0)

    def period_effects(self, pulls: Tensor) -> Tensor:
        """D·(D′WD)⁺·D′·pull for the periods' indicators D: (k, rows) → (k, rows)."""
        counts, periods = self._counts, self.periods.expand_as(pulls)

        def totals(values: Tensor) -> Tensor:
            return counts.new_zeros(len(values), len(counts)).scatter_add_(1, periods, values)

        residual, enough = totals(pulls), SOLVED * (pulls.square() / self.units.weights).sum(1, keepdim=True)
        found, direction = torch.zeros_like(residual), residual / counts
        going = (size := (residual * direction).sum(1, keepdim=True)) > enough
        for _ in range(MOST_SWEEPS * (len(counts) - 1)):
            if not going.any():
                break
            bend = (direction * (moved := totals(self.times(direction.gather(1, periods))))).sum(1, keepdim=True)
            length = (size / bend).where(going := going & (bend > 0), 0.0)
            found, residual = found + length * direction, residual - length * moved
            size, before = (residual.square() / counts).sum(1, keepdim=True), size
            direction = (residual / counts + size / before * direction).where(going := going & (size > enough), 0.0)
        return found.gather(1, periods)

    def net(self, columns: Tensor) -> Tensor:
        """What unit and period effects leave of the columns, in the metric W. One that they absorb is zero."""

        def left(vectors: Tensor) -> Tensor:
            vectors = vectors - vectors.mean(1, keepdim=True)
            centred = self.units.centred(vectors)
            rest = self.units.centred(centred - self.period_effects(self.times(centred)))
            return rest.mul_(rest.norm(dim=1, keepdim=True) > ABSORBED**0.5 * vectors.norm(dim=1, keepdim=True))

        return _in_blocks(left, columns)


class Regressors:
    """Columns net of unit effects, period effects and further controls, around one index.

    Attributes:
        columns: (rows, p), what is left of them.
        pulls: W·columns.
        information: (p, p), columns′·W·columns.
        controls: (rows, rank), a basis of the controls that is orthonormal in W.
    """

    def __init__(self, expansion: Expansion, columns: Tensor, controls: Tensor) -> None:
        self.expansion, controls = expansion, expansion.net(controls)
        pulls = expansion.applied(controls)
        sizes = (expansion.curvature * expansion.units.weights @ controls.square()).sqrt().clamp_min(TINY**0.5)
        values, vectors = torch.linalg.eigh(controls.T @ pulls / sizes / sizes[:, None])
        whitening = (vectors / sizes[:, None] * values.clamp_min(TINY).rsqrt())[:, values > ABSORBED]
        self.controls, self._control_pulls = controls @ whitening, pulls @ whitening
        self.columns = self.net(columns)
        self.pulls = expansion.applied(self.columns)
        self.information = self.columns.T @ self.pulls

    def net(self, columns: Tensor) -> Tensor:
        """What the effects and the controls leave of other columns."""
        columns = self.expansion.net(columns)
        return columns - self.controls @ (self._control_pulls.T @ columns)

    def newton_step(self) -> tuple[Tensor, Tensor]:
        """The change in the columns' slopes (p,), and that in the index (rows,) as everything moves."""
        gradient = self.expansion.gradient
        slopes = -torch.linalg.solve(self.information, self.columns.T @ gradient)
        others = self.expansion.period_effects(gradient[None])[0] + self.controls @ (self.controls.T @ gradient)
        return slopes, self.columns @ slopes - others

    def lacking(self, reference: Tensor, least: float, names: list[str]) -> str:
        """The columns along which the information is below `least` times `reference` (p,); empty if none is."""
        scale = reference.sqrt().clamp_min(TINY**0.5)
        values, vectors = torch.linalg.eigh((self.information / scale / scale[:, None]).nan_to_num(0.0, 0.0, 0.0))
        loadings = vectors[:, values < least].norm(dim=1)
        return listing(name for name, loading in zip(names, loadings, strict=True) if loading > INVOLVED)


def fit_within(
    loss: WithinLoss, offset: Tensor, columns: Tensor, controls: Tensor, names: list[str]
) -> tuple[Tensor, Regressors]:
    """Minimise the loss of offset + columns·slopes + controls + period effects: the slopes (p,), and the optimum."""
    slopes, at = columns.new_zeros(len(names)), Regressors(Expansion(loss, offset), columns, controls)
    spread = at.expansion.curvature * loss.units.weights @ (columns - columns.mean(0)).square()
    if absorbed := at.lacking(spread, ABSORBED, names):
        raise InputError(
            f"the slope of {absorbed} is not identified: unit effects, period effects and covariates leave it no "
            "variation, among the units whose outcome tells anything. A treatment must change within units, and not "
            "in the same way for all. One that is fixed within units can be a covariate, which shifts other slopes."
        )
    first, noise = at.information.diagonal(), at.expansion.dispersion
    for _ in range(MAX_STEPS):
        if separating := at.lacking(first, SEPARATED, names):
            raise FitError(
                f"the slope of {separating} has no finite estimate: within units, it separates the outcome perfectly. "
                "Use Linear, or coarsen the treatment."
            )
        here, (change, step) = at.expansion, at.newton_step()
        if (distance := -here.gradient @ step) <= CONVERGED * noise:
            return slopes, at
        lengths = (0.5**halvings for halvings in range(MAX_HALVINGS))
        safe = distance < NEAR * noise
        length = next((each for each in lengths if safe or loss(here.index + each * step) < here.value), 0.0)
        if not length:
            break
        slopes = slopes + length * change
        at = Regressors(Expansion(loss, here.index + length * step), columns, controls)
    raise FitError("the loss within units has no finite minimum. Look for extreme outcomes or treatments.")


def gradient_drift(at: Regressors, clusters: Tensor | None) -> Tensor:
    """How far the noise of the fitted coefficients moves the gradient on average: (rows,).

    It is the first-order bias of maximum likelihood (Cox and Snell 1968), by which a logit's slopes grow with the
    controls. Second differences give it, along moves of the index whose squares add up to the index's covariance.
    """
    here, white = at.expansion, torch.linalg.inv(torch.linalg.cholesky(at.information)).T
    basis = torch.cat([at.columns @ white, at.controls], dim=1)
    root = torch.linalg.qr(cluster_totals(basis * here.gradient[:, None], clusters), mode="r").R
    drift = torch.zeros_like(here.gradient)
    for moves in torch.cat([root, -root]).split(_block_width(len(basis))):
        drift += (here.loss.gradient(here.index + moves @ basis.T) - here.gradient).sum(0) / 2
    return drift


def demeaned(columns: Tensor, units: Units, periods: Tensor) -> Tensor:
    """The residuals of weighted least squares on unit and period effects: (rows, columns) → (rows, columns)."""
    loss = WithinLoss(lambda index: units.centred(index).square() / 2, units, periods, squares=True)
    return Expansion(loss, torch.zeros_like(units.weights)).net(columns)


def _in_blocks(function: Callable[[Tensor], Tensor], columns: Tensor) -> Tensor:
    """A function of (k, rows), applied to columns (rows, any number)."""
    found, width = columns.new_empty(columns.shape[::-1]), _block_width(len(columns))
    for first in range(0, len(found), width):
        found[first : first + width] = function(columns.T[first : first + width].contiguous())
    return found.T


def _block_width(rows: int) -> int:
    return max(BLOCK_CELLS // rows, 1)
