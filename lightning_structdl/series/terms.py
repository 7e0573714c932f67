"""The terms of a series: products of columns, and of steps and kinks along them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from itertools import chain
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from lightning_structdl.core.records import Record

MAX_ORDER = 4
"""The most factors that a term may grow to. Only a product that `find_interactions` proposes has more."""
BLOCK_CELLS = 400_000
"""Values are made for a block of rows at a time, with so many numbers, which stay in the processor's cache."""
SHARP = 1e-20
"""The width of a step that is not spread out."""


class Kind(IntEnum):
    """A column is a covariate, a cosine of one's rank, a weighted sum of covariates, or a control.

    A fit must be additive and continuous in the controls, so they have no products and no steps.
    """

    PLAIN, WAVE, INDEX, CONTROL = range(4)


class Form(IntEnum):
    """A column itself; a step that is 1 above its knot, or below, or ±1; and a kink that grows above it, or below."""

    VALUE, ABOVE, BELOW, SIGN, RISE, FALL = range(6)


LINEAR_KINDS = (Kind.PLAIN, Kind.CONTROL)
STEPS = (Form.ABOVE, Form.BELOW, Form.SIGN)
_LINES = {
    Form.VALUE: (1.0, 0.0, -math.inf, math.inf),
    Form.ABOVE: (1.0, 0.5, 0.0, 1.0),
    Form.BELOW: (-1.0, 0.5, 0.0, 1.0),
    Form.SIGN: (2.0, 0.0, -1.0, 1.0),
    Form.RISE: (1.0, 0.0, 0.0, math.inf),
    Form.FALL: (-1.0, 0.0, 0.0, math.inf),
}
"""Each form is a clipped line: its slope, its height at the knot, and its least and greatest value."""
_TABLE = np.array([*_LINES.values(), (0.0, 1.0, 1.0, 1.0)]).T
_ONE = (0, len(Form), 0.0, 1.0)
"""The same as (4, forms + 1), and the factor that has the last of these forms: the constant 1."""


class Factor(NamedTuple):
    """A function of one column. A step is a ramp of this `width`, which is how uncertain its knot is."""

    column: int
    form: Form = Form.VALUE
    knot: float = 0.0
    width: float = 1.0

    @property
    def rise(self) -> float:
        """For a step, its value above the knot less its value below."""
        return _LINES[self.form][0]


Term = tuple[Factor, ...]
"""A product of factors, in sorted order. With none it is the constant."""


def times(term: Term, factor: Factor) -> Term:
    return tuple(sorted((*term, factor)))


@dataclass(frozen=True)
class SeriesColumns:
    """What a series reads.

    Attributes:
        sources: For each column, the first column of its covariate.
        seen: (outputs, columns), whether each output may depend on it.
        freedom: For each index, about how many of its weights were fitted.
    """

    kinds: list[Kind]
    sources: list[int]
    seen: list[list[bool]]
    freedom: dict[int, float]

    def of_kind(self, *kinds: Kind) -> list[int]:
        return [column for column, kind in enumerate(self.kinds) if kind in kinds]

    def covariate(self, column: int) -> int:
        """The column, or for a cosine that of its covariate."""
        return self.sources[column] if self.kinds[column] == Kind.WAVE else column

    def permit(self, term: Term, output: int) -> bool:
        return all(self.seen[output][factor.column] for factor in term)

    def is_line(self, term: Term) -> bool:
        """Whether the term is one of the classical linear model's."""
        return len(term) == 1 and term[0].form == Form.VALUE and self.kinds[term[0].column] in LINEAR_KINDS


class Member(NamedTuple):
    """A term of the series, for one output.

    Attributes:
        penalty: Its ridge.
        statistic: Its squared t statistic beside the others.
        chance: That it belongs in the series.
    """

    term: Term
    output: int
    penalty: float = 0.0
    coefficient: float = 0.0
    statistic: float = 0.0
    chance: float = 0.0

    @property
    def has_step(self) -> bool:
        return any(factor.form in STEPS for factor in self.term)


@dataclass(frozen=True)
class TermTable(Record):
    """Terms as tensors.

    Attributes:
        columns: (factors,), the column that each reads.
        lines: (5, factors, 1), its knot, slope, height, and least and greatest value. The first factor is 1.
        places: (order, terms), the factors of each term.
    """

    columns: Tensor
    lines: Tensor
    places: Tensor

    @classmethod
    def of(cls, terms: Sequence[Term], device: torch.device) -> Self:
        numbers = {factor: at for at, factor in enumerate(dict.fromkeys(chain.from_iterable(terms)), 1)}
        order = max(map(len, terms)) or 1
        places = [[*map(numbers.__getitem__, term), *[0] * (order - len(term))] for term in terms]
        columns, forms, knots, widths = np.fromiter(chain(_ONE, *numbers), float).reshape(-1, 4).T
        lines = np.vstack([knots, _TABLE[:, forms.astype(int)]])
        lines[1] /= widths
        parts = columns.astype(np.int64), lines[..., None].astype(np.float32), np.array(places, np.int64).T.copy()
        return cls(*(torch.as_tensor(each, device=device) for each in parts))

    def __call__(self, x: Tensor) -> Tensor:
        """(columns, rows) → (terms, rows)."""
        if x.shape[1] <= 3 * (block := BLOCK_CELLS // max(len(self.columns), self.places.shape[1]) + 1):
            return self._of_block(x)  # Joining a few blocks would cost more than the cache saves.
        values = x.new_empty(self.places.shape[1], x.shape[1])
        for part, own in zip(values.split(block, 1), x.split(block, 1), strict=True):
            part.copy_(self._of_block(own))
        return values

    def _of_block(self, x: Tensor) -> Tensor:
        knot, slope, height, least, greatest = self.lines.unbind()
        factors = x.index_select(0, self.columns).sub_(knot).mul_(slope).add_(height)
        first, *places = self.places.unbind()
        values = limited_(factors, least, greatest).index_select(0, first)
        others = torch.empty_like(values)
        for place in places:
            values *= torch.index_select(factors, 0, place, out=others)
        return values


def selected(x: Tensor, columns: Sequence[int]) -> Tensor:
    """A copy of some columns of x (columns, rows). Indexing by a list is slower."""
    return x.index_select(0, torch.tensor(columns, device=x.device))


def limited_(values: Tensor, least: Tensor, greatest: Tensor) -> Tensor:
    """`clamp_`, which given both limits as tensors is five times as slow."""
    return values.clamp_min_(least).clamp_max_(greatest)


def evaluate(terms: Sequence[Term], x: Tensor) -> Tensor:
    """(columns, rows) → (terms, rows)."""
    return TermTable.of(terms, x.device)(x)


def coefficients_of(members: Sequence[Member], outputs: int, device: torch.device) -> Tensor:
    """(outputs, members)."""
    found = np.zeros((outputs, len(members)), dtype=np.float32)
    found[[each.output for each in members], range(len(members))] = [each.coefficient for each in members]
    return torch.as_tensor(found, device=device)
