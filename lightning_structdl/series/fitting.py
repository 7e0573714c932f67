"""One Newton step in the coefficients of a series' members, and which of some further terms join them."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from lightning_structdl.numerics.guards import TINY_FLOAT32
from lightning_structdl.numerics.moments import group_sums
from lightning_structdl.series import shrinkage
from lightning_structdl.series.expansion import Expansion
from lightning_structdl.series.prior import costs
from lightning_structdl.series.shrinkage import Problem, as_array
from lightning_structdl.series.terms import Member, SeriesColumns, evaluate


class Design:
    """Some terms' values on the rows x (columns, rows), with those of each output side by side.

    Attributes:
        values: (members, rows), of which each output in turn has `sizes`.
        own, places: For each member, its output and its row of the values.
    """

    def __init__(self, members: Sequence[Member], x: Tensor, outputs: int) -> None:
        own = np.array([each.output for each in members])
        order = own.argsort(kind="stable")
        self.members, self.places, self.sizes = members, order.argsort(), np.bincount(own, minlength=outputs).tolist()
        self.values, self.own = evaluate([members[at].term for at in order], x), own

    def problem(self, now: Tensor, around: Expansion, columns: SeriesColumns, clusters: Tensor | None) -> Problem:
        """The loss's expansion at the outputs `now`, in the coefficients. Their noise is robust, if that is more."""
        parts = list(zip(self.values.split(self.sizes), around.gradient, around.moved(now), strict=True))
        pull = torch.cat([values @ (moved - gradient) for values, gradient, moved in parts])
        scores = (values * gradient for values, gradient, _ in parts)
        norms = [
            torch.linalg.vector_norm(each if clusters is None else group_sums(each, clusters), dim=1) for each in scores
        ]
        gram = as_array(around.gram(self.values, self.sizes)).take(self.places, 0).take(self.places, 1)
        pulls, spreads = as_array(torch.stack([pull, torch.cat(norms)]))[:, self.places]
        noise = np.maximum(spreads**2 / gram.diagonal().clip(TINY_FLOAT32), as_array(around.noise)[self.own])
        if not all(np.isfinite(each).all() for each in (gram, pulls, noise)):
            raise np.linalg.LinAlgError
        families = np.array([each.output if columns.is_line(each.term) else -1 for each in self.members])
        return Problem(gram, pulls, noise, np.array(costs(self.members, columns)), families)

    def outputs(self, found: dict[int, Member]) -> Tensor:
        """(outputs, rows), from new coefficients for the members at some positions."""
        coefficients, at = np.zeros((len(self.sizes), len(self.members)), np.float32), list(found)
        coefficients[self.own[at], self.places[at]] = [each.coefficient for each in found.values()]
        return torch.as_tensor(coefficients, device=self.values.device) @ self.values


def fitted(
    members: Sequence[Member], problem: Problem, chosen: list[int], *, first: bool
) -> tuple[dict[int, Member], float]:
    """Those at the chosen positions that earn their place, with new coefficients, and their degrees of freedom.

    In the `first` round all straight lines stay. Until the large terms are in, the noise is overstated and hides them.
    """
    staying, penalties = shrinkage.survivors(problem.of(chosen), np.array([members[at].penalty for at in chosen]))
    problem = problem.of(chosen := [chosen[at] for at in staying])
    penalties, shares, statistics = shrinkage.shrink(problem, penalties)
    chances = shrinkage.chance(shrinkage.log_odds(statistics, problem.cost))
    kept = np.flatnonzero((shares > shrinkage.LEAST_SHARE) | (problem.family >= 0) & first).tolist()
    coefficients, chosen = shrinkage.solve(problem.of(kept), penalties[kept]), [chosen[at] for at in kept]
    figures = np.column_stack([penalties[kept], coefficients, statistics[kept], chances[kept]]).tolist()
    found = {at: Member(members[at].term, members[at].output, *own) for at, own in zip(chosen, figures, strict=True)}
    return found, float(shares[kept].sum())
