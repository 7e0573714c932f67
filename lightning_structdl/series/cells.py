"""Rules made of the steps that a series already has, as a deep tree's leaves are.

A few shallower products follow such a rule so closely that no test of the residuals alone points to it. So each rule
is tested on what it adds to the members, in the cells into which the steps cut the rows.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from itertools import combinations, product

import numpy as np
import torch
from torch import Tensor

from lightning_structdl.numerics.moments import group_sums
from lightning_structdl.series import shrinkage
from lightning_structdl.series.expansion import Expansion
from lightning_structdl.series.fitting import Design
from lightning_structdl.series.knots import Knot
from lightning_structdl.series.shrinkage import Array, as_array
from lightning_structdl.series.terms import MAX_ORDER, Factor, Form, Member, Term

FEWEST_KNOTS, MOST_KNOTS = 3, 8
"""With fewer the screen tries every rule. With more there would be too many."""
FACTOR_COST, FOUND = 4.0, 4
"""The χ² that each of a rule's steps must earn, and the rules that are proposed for each output."""
Rule = tuple[tuple[int, Form], ...]
"""Some knots' numbers, each with the side on which the rule holds."""


def best_rules(
    knots: Sequence[Knot], members: Sequence[Member], x: Tensor, around: Expansion
) -> list[tuple[Term, int]]:
    """Those that add most to the members, each with its output. The knots come in falling order of importance."""
    if len(knots := knots[:MOST_KNOTS]) < FEWEST_KNOTS:
        return []
    cells = sum((x[column] > knot).long() << at for at, (column, knot, _) in enumerate(knots))
    assert isinstance(cells, Tensor)
    design = Design(members, x, len(around.gradient))
    values, outputs = design.values, cells.new_tensor(np.sort(design.own))
    gram = as_array(replace(around, effects=None).gram(values, design.sizes))
    inverse = shrinkage.inverse_of(gram, shrinkage.COLLINEAR * gram.diagonal())
    slopes = as_array((values @ around.gradient.T).gather(1, outputs[:, None])[:, 0])
    (rules, holds, costs), found = _rules(len(knots)), []
    for output, (gradient, hessian) in enumerate(zip(around.gradient, around.hessian, strict=True)):
        by_cell = group_sums(torch.cat([gradient[None], hessian[output, None], hessian[outputs] * values]), cells)
        sums = as_array(by_cell @ by_cell.new_tensor(holds[: by_cell.shape[1]]))
        pulls, sizes, through = sums[0], sums[1], inverse @ sums[2:]
        left = sizes - (through * sums[2:]).sum(0)
        worth = (pulls - slopes @ through) ** 2 / ((left.clip(0) + 1) * float(around.noise[output])) - costs
        for rule in (rules[at] for at in np.argsort(-worth)[:FOUND] if worth[at] > 0):
            found.append((tuple(sorted(Factor(knots[at][0], form, *knots[at][1:]) for at, form in rule)), output))
    return found


@cache
def _rules(knots: int) -> tuple[list[Rule], Array, Array]:
    """Every rule, whether it holds in each cell (cells, rules), and its cost."""
    rules = [
        tuple(zip(chosen, sides, strict=True))
        for order in range(2, MAX_ORDER + 1)
        for chosen in combinations(range(knots), order)
        for sides in product((Form.ABOVE, Form.BELOW), repeat=order)
    ]
    asked = np.array([sum(1 << at for at, _ in rule) for rule in rules])
    above = np.array([sum((form == Form.ABOVE) << at for at, form in rule) for rule in rules])
    holds = np.arange(2**knots)[:, None] & asked == above
    return rules, holds.astype(np.float32), FACTOR_COST * np.array([len(rule) for rule in rules])
