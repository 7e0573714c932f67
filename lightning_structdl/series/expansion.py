"""The second-order expansion of the rows' losses around the fit so far, in which each round of a series works."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, combinations_with_replacement, pairwise

import torch
from torch import Tensor

from lightning_structdl.numerics.guards import TINY_FLOAT32
from lightning_structdl.numerics.moments import group_sums
from lightning_structdl.series.terms import BLOCK_CELLS

INDEFINITE = 0.1
"""An entry of the rows' Hessians is not used if it is on average this far from convex, relative to their diagonal."""
STRAIGHT = 1e-3
"""A row whose curvature is less than this share of its gradient has none."""
LEAST_NOISE = 1e-6
"""Below this share of the constant fit's, the noise is float32's rounding."""
ABSORBED = 1e-5
"""The share of a term's curvature that unit effects always leave it, which covers the rounding in taking them out."""


@dataclass(frozen=True)
class UnitEffects:
    """Effects that the loss has profiled out: one for each unit (rows,), numbered from 0, in each of some outputs."""

    units: Tensor
    outputs: list[int]


@dataclass(frozen=True)
class Expansion:
    """Each row's weighted derivatives in the outputs.

    Attributes:
        gradient: (outputs, rows).
        hessian: (outputs, outputs, rows), before any unit effects are taken out.
        freedom: The degrees of freedom that the fit has used.
    """

    gradient: Tensor
    hessian: Tensor
    effects: UnitEffects | None = None
    freedom: float = 0.0

    @cached_property
    def curvature(self) -> Tensor:
        """(rows,), the mean over the outputs."""
        return self.hessian.diagonal().mean(1).clamp_min(0)

    @cached_property
    def noise(self) -> Tensor:
        """(outputs,), the gradient's variance for a unit of curvature."""
        rows, sizes = self.gradient.shape[1], self.hessian.sum(2).diagonal().clamp_min(TINY_FLOAT32)
        return (self.gradient.square().sum(1) / sizes * rows / max(rows - self.freedom, 1)).clamp_min(LEAST_NOISE)

    @cached_property
    def mean_noise(self) -> float:
        return float(self.noise.mean())

    def convex(self, weights: Tensor) -> "Expansion":
        """The same with Hessians that are convex in each row, as those of a loss with a scale are not.

        An offending cross term is left out, and a diagonal entry gives way to its mean, as in Fisher scoring. So does
        the whole Hessian if the loss is straight in most rows, and has all its curvature at a kink.
        """
        own = self.hessian.diagonal().T
        straight = own.abs() < STRAIGHT * self.gradient.abs()
        if self.effects is None and (straight.all(0) * weights).sum() > weights.sum() / 2:
            return replace(self, hessian=self.hessian.mean(2, keepdim=True) * weights / weights.mean())
        if len(own) == 1 and own.amin() >= 0:
            return self
        roots = own.clamp_min(0).sqrt()
        offends = (self.hessian.abs() - roots * roots[:, None]).clamp_min(0).mean(2) > INDEFINITE * own.mean()
        if not offends.any():
            return self
        concave = offends.diagonal()
        hessian = self.hessian * ~(offends | concave | concave[:, None])[..., None]
        hessian.diagonal().T[concave] = own[concave].mean(1, keepdim=True).clamp_min(INDEFINITE) * weights
        return replace(self, hessian=hessian)

    def damped(self, damping: float) -> "Expansion":
        """The same with each row's diagonal raised by this multiple of its curvature (Levenberg and Marquardt)."""
        hessian = self.hessian.clone()
        hessian.diagonal().add_(damping * self.hessian.diagonal().abs().mean(1, keepdim=True))
        return replace(self, hessian=hessian)

    def moved(self, step: Tensor) -> Tensor:
        """How a step in the outputs (outputs, rows) moves the gradient."""
        change = (self.hessian * step).sum(1)
        for output in self.effects.outputs if self.effects else ():
            shifts = self._by_unit(change[output]) / self._sizes(output)
            change = change - self.hessian[output] * shifts[self._units]
        return change

    def gram(self, values: Tensor, sizes: list[int]) -> Tensor:
        """The Hessian (terms, terms) in the coefficients of terms (terms, rows): so many for each output in turn."""
        gram, block = values.new_zeros(len(values), len(values)), BLOCK_CELLS // len(values) + 1
        spans = [(output, slice(*ends)) for output, ends in enumerate(pairwise(accumulate(sizes, initial=0)))]
        for own, hessian in zip(values.split(block, 1), self.hessian.split(block, 2), strict=True):
            parts = own.split(sizes)
            # By symmetry, an output's terms are multiplied only with those of that output and of later ones.
            for (first, left), (second, right) in combinations_with_replacement(spans, 2):
                gram[left, right].addmm_(parts[first], (parts[second] * hessian[first, second]).T)
        gram = gram.triu() + gram.triu(1).T
        if self.effects:
            gram.diagonal().mul_(1 + ABSORBED)
            for output in self.effects.outputs:
                sums = torch.cat([self._by_unit(values[span] * self.hessian[output, at]) for at, span in spans])
                gram -= (sums / self._sizes(output)) @ sums.T
            gram = (gram + gram.T) / 2
        return gram

    @property
    def _units(self) -> Tensor:
        assert self.effects is not None
        return self.effects.units

    def _by_unit(self, values: Tensor) -> Tensor:
        return group_sums(values, self._units)

    def _sizes(self, output: int) -> Tensor:
        return self._by_unit(self.hessian[output, output]).clamp_min(TINY_FLOAT32)


def row_hessians(changes: Tensor, absorbed: list[int]) -> Tensor:
    """From how a probe of each output moved each row's gradient: (outputs, outputs, rows) → the same.

    Where a loss compares the rows of a unit, a row's index moves with the outputs in fixed proportions. The probes of
    the outputs with unit effects show those proportions, whatever the other rows did.
    """
    if not absorbed:
        return (changes + changes.transpose(0, 1)) / 2
    own = changes[absorbed]
    sizes = changes.diagonal().T[absorbed, None]
    own = torch.where(sizes > ABSORBED, own / sizes.clamp_min(ABSORBED).sqrt(), 0.0)
    return (own[:, None] * own[:, :, None]).sum(0)
