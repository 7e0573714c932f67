"""One fold's series. Each round moves its knots and indices, tries new terms, shrinks all, and takes a Newton step.

Growing terms by a factor at a time and pruning them follows Friedman (1991).
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from lightning_structdl.numerics.bins import ascending
from lightning_structdl.series import indices, shrinkage
from lightning_structdl.series.expansion import Expansion
from lightning_structdl.series.fitting import Design, fitted
from lightning_structdl.series.knots import with_new_knots
from lightning_structdl.series.proposals import Proposals
from lightning_structdl.series.terms import (
    LINEAR_KINDS,
    Factor,
    Kind,
    Member,
    SeriesColumns,
    coefficients_of,
    evaluate,
)

MAX_LINES, MAX_TERMS, ENTRANTS = 160, 240, 20
"""The straight lines that a series starts with, its terms in all, and those that enter in a round."""
FIRST_PENALTY = 0.05
"""A line's penalty before any evidence, for each row."""
SURE = 0.9
"""A term with this chance of belonging keeps the search going when it enters, and has its indices turned."""
SETTLED, PATIENT_ROUNDS = 0.25, 4
"""A round is the last if it gains less than this times √rows as a χ², beyond half the degrees of freedom: so little
cannot move an estimate. For so many rounds a new term keeps the search going all the same, since it may lead on."""
RISE = 10.0
"""A step that raises the loss by this multiple of the noise is taken back."""
DAMPINGS = (0.0, 0.1, 2.0, 8.0, 40.0)
"""A step that is taken back, or whose system is not convex, is tried again with the next of these."""


@dataclass(frozen=True)
class Fit:
    """A series.

    Attributes:
        weights: (indices, features), those of each index.
        outputs: (outputs, rows).
        freedom: The degrees of freedom that it uses.
    """

    members: list[Member]
    weights: Tensor
    outputs: Tensor
    freedom: float = 0.0


class Search:
    """The series of one fold as it grows.

    Args:
        x: (columns, rows): the features, room for the indices, and the controls.
        weights: (indices, features), where those start.
        clusters: (rows,) numbers from 0, if rows are dependent.
        grows: Whether it may have more than straight lines.
    """

    def __init__(
        self, x: Tensor, columns: SeriesColumns, weights: Tensor, clusters: Tensor | None, *, grows: bool
    ) -> None:
        self.x, self.columns, self.clusters, self.grows = x, columns, clusters, grows
        outputs = len(columns.seen)
        self.fit = Fit([Member((), output) for output in range(outputs)], weights, x.new_zeros(outputs, x.shape[1]))
        self.rounds, self.finished, self.damping = 0, False, 0
        self._sound: tuple[Fit, float, Expansion] | None = None
        self._proposals: Proposals | None = None
        self._orders: dict[int, Tensor] = {}
        self._first: tuple[list[Member], shrinkage.Problem] | None = None

    @torch.inference_mode()
    def improve(self, loss: float, around: Expansion) -> None:
        """A round, given the rows' total loss at the fit so far, and its expansion there."""
        if self._sound is None or loss < self._sound[1] + RISE * self._sound[2].mean_noise:
            # With an inexact Hessian, steps can promise gains for ever that the loss does not show.
            self.finished = self.rounds > PATIENT_ROUNDS and self._gained(loss) < SETTLED * self.x.shape[1] ** 0.5
            self._sound = self.fit, loss, replace(around, freedom=self.fit.freedom)
        else:
            self.damping = max(self.damping + 1, 2)
            self.inputs(self._sound[0].weights)
        self.fit, _, around = self._sound
        while not self.finished and self.damping < len(DAMPINGS):
            try:
                self._step(around.damped(DAMPINGS[self.damping]) if self.damping else around)
                self.rounds += 1
                return
            except np.linalg.LinAlgError:
                self.damping += 1
                self.inputs(self.fit.weights)
        self.finished = True

    def _gained(self, loss: float) -> float:
        """By how much the last round lowered the loss, as a χ²."""
        return math.inf if self._sound is None else 2 * (self._sound[1] - loss) / self._sound[2].mean_noise

    def extend(self, x: Tensor, clusters: Tensor | None) -> Tensor:
        """Go on with these rows (columns, rows), of which the first are those so far. Returns the new ones' outputs."""
        self._sound, self._proposals, self._orders, fit = None, None, {}, self.fit
        new, self.x, self.clusters = x[:, self.x.shape[1] :], x, clusters
        values = evaluate([each.term for each in fit.members], _with_indices(new, fit.weights))
        outputs = coefficients_of(fit.members, len(fit.outputs), x.device) @ values
        self.fit = replace(fit, outputs=torch.cat([fit.outputs, outputs], dim=1))
        return outputs

    def polish(self, around: Expansion) -> None:
        """A last round, which tries no new terms."""
        self.grows, self.finished = False, False
        self.improve(0.0, around)

    def linear(self) -> list[Member]:
        """The linear model, as the first round would have fitted it with no other terms on offer."""
        if self._first is not None:
            with suppress(np.linalg.LinAlgError):
                return list(fitted(*self._first, list(range(len(self._first[0]))), first=True)[0].values())
        return [Member((), output) for output in range(len(self.fit.outputs))]

    def inputs(self, weights: Tensor) -> Tensor:
        """x with the indices that have these weights."""
        return _with_indices(self.x, weights)

    def _step(self, around: Expansion) -> None:
        old = with_new_knots(self.fit.members, self.x, self._ordered, around) if self.rounds else self._lines(around)
        weights, turn = self._turned(old, around)
        members, first = old + self._proposed(old, around), not self.rounds
        design = Design(members, self.inputs(weights) if turn else self.x, len(around.gradient))
        problem = design.problem(self.fit.outputs, around, self.columns, self.clusters)
        if first and self.grows:
            self._first = old, problem
        penalties, most = np.array([each.penalty for each in old]), min(ENTRANTS, MAX_TERMS - len(old))
        entered = shrinkage.entrants(problem, penalties, most) if len(members) > len(old) else []
        found, freedom = fitted(members, problem, [*range(len(old)), *entered], first=first)
        outputs = design.outputs(found)
        step, self.fit = outputs - self.fit.outputs, Fit(list(found.values()), weights, outputs, freedom)
        gain = turn + float((around.moved(step) * step).sum()) / around.mean_noise
        fresh = any(at >= len(old) and each.chance > SURE for at, each in found.items())
        settled = gain < SETTLED * self.x.shape[1] ** 0.5 + self.fit.freedom / 2
        self.finished = settled and self.rounds > 0 and not (fresh and self.rounds < PATIENT_ROUNDS)

    def _lines(self, around: Expansion) -> list[Member]:
        """The constants, and a straight line in each covariate for each output, or the most promising lines."""
        rows, lines = self.x.shape[1], self.columns.of_kind(*LINEAR_KINDS)
        worth = (around.gradient @ self.x[lines].T).abs().tolist()
        pairs = [
            (output, at) for output, seen in enumerate(self.columns.seen) for at, own in enumerate(lines) if seen[own]
        ]
        best = sorted(sorted(pairs, key=lambda pair: -worth[pair[0]][pair[1]])[: min(MAX_LINES, rows // 2)])
        return self.fit.members + [Member((Factor(lines[at]),), output, FIRST_PENALTY * rows) for output, at in best]

    def _turned(self, members: Sequence[Member], around: Expansion) -> tuple[Tensor, float]:
        """New weights for the indices along which the series surely bends, and what they gain."""
        weights, gain = self.fit.weights.clone(), 0.0
        sure = {factor.column for each in members if each.chance > SURE for factor in each.term}
        for place, column in enumerate(self.columns.freedom):
            if column in sure:
                own = [each for each in members if any(factor.column == column for factor in each.term)]
                weights[place], more = indices.turned(weights[place], column, own, self.x, around)
                gain += more
        return weights, gain

    def _proposed(self, members: Sequence[Member], around: Expansion) -> list[Member]:
        if not self.grows:
            return []
        self._proposals = self._proposals or Proposals(self.x, self.columns, self._ordered, around)
        known = {(each.term, each.output) for each in members}
        # The straight lines make any line along an index, and shrink it as it should be.
        known |= {((Factor(at),), output) for at in self.columns.freedom for output in range(len(around.gradient))}
        return [Member(*each) for each in self._proposals(members, around) if each not in known]

    def _ordered(self, column: int) -> Tensor:
        if column not in self._orders or self.columns.kinds[column] == Kind.INDEX:
            self._orders[column] = ascending(self.x[column])
        return self._orders[column]


def _with_indices(x: Tensor, weights: Tensor) -> Tensor:
    features = weights.shape[1]
    x[features : features + len(weights)] = weights @ x[:features]
    return x
