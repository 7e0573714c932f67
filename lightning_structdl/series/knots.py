"""Where the steps of a series belong. A step that is misplaced alike in θ and in Λ leaves confounding."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from lightning_structdl.series.expansion import Expansion
from lightning_structdl.series.terms import STEPS, Factor, Form, Member, Term, coefficients_of, evaluate, selected

MEET = 0.7
"""Steps are one step if they are closer than this times the sum of their widths."""
Knot = tuple[int, float, float]
"""A column, and the place and width of a step along it, which several terms may share."""


def knot_of(factor: Factor) -> Knot:
    return factor.column, factor.knot, factor.width


def with_new_knots(
    members: list[Member], x: Tensor, ordered: Callable[[int], Tensor], around: Expansion
) -> list[Member]:
    """Each step at its posterior mean, given the rest of the fit, and spread over a ramp as wide as that posterior.

    Args:
        x: (columns, rows).
        ordered: For a column, the rows in rising order.
    """
    knots = list(dict.fromkeys(knot_of(own) for each in members for own in each.term if own.form in STEPS))
    if not knots:
        return members
    jumps = _jumps(members, knots, x, len(around.gradient))
    above = evaluate([(Factor(column, Form.ABOVE, knot, width),) for column, knot, width in knots], x)
    curved = sum((jumps * row).sum(1) * jump for row, jump in zip(around.hessian, jumps.unbind(1), strict=True))
    # By how much each row's loss is greater above the knot than below it.
    excess = (jumps * around.gradient).sum(1) + (1 / 2 - above) * curved
    columns = [column for column, *_ in knots]
    rows = torch.stack([ordered(column) for column in columns])
    values, saved = selected(x, columns).gather(1, rows), excess.gather(1, rows).cumsum(1)[:, :-1]
    gaps = values.diff(dim=1)
    chances, middles = (saved / around.mean_noise + gaps.log()).softmax(1), values[:, :-1] + gaps / 2
    centres = (chances * middles).sum(1)
    widths = (chances * (12 * (middles - centres[:, None]).square() + gaps.square())).sum(1).sqrt()
    found = zip(knots, zip(columns, centres.tolist(), widths.tolist(), strict=True), strict=True)
    placed = _merged({old: new for old, new in found if new[2] > 0})

    def moved(factor: Factor) -> Factor:
        column, knot, width = placed.get(knot_of(factor), knot_of(factor))
        return Factor(column, factor.form, knot, width)

    members = [each._replace(term=tuple(sorted(map(moved, each.term)))) if each.has_step else each for each in members]
    return list({(each.term, each.output): each for each in members}.values())


def steps_instead(
    curves: dict[tuple[Term, int, int], list[Member]], x: Tensor, ordered: Callable[[int], Tensor], around: Expansion
) -> list[float]:
    """For each curve, the knot of the one step that would best replace it.

    A few cosines follow a step so closely that no test of the residuals points to it. A curve is the members that share
    their other factors, their output, and a column to bend along.
    """
    rests, outputs, columns = map(list, zip(*curves, strict=True))
    members = [each._replace(output=place) for place, own in enumerate(curves.values()) for each in own]
    values = evaluate([*rests, *(each.term for each in members)], x)
    rest, fitted = values[: len(rests)], coefficients_of(members, len(rests), x.device) @ values[len(rests) :]
    curvature, rows = around.hessian.diagonal().T[outputs], torch.stack([ordered(column) for column in columns])
    pulls = (rest * (curvature * fitted - around.gradient[outputs])).gather(1, rows).cumsum(1)
    sizes, values = (rest.square() * curvature).gather(1, rows).cumsum(1), selected(x, columns).gather(1, rows)
    gains = pulls.square() / (sizes + 1) + (pulls[:, -1:] - pulls).square() / (sizes[:, -1:] - sizes + 1)
    cuts = (gains[:, :-1] * (values.diff(dim=1) > 0)).argmax(1, keepdim=True)
    return ((values.gather(1, cuts) + values.gather(1, cuts + 1))[:, 0] / 2).tolist()


def _jumps(members: Sequence[Member], knots: list[Knot], x: Tensor, outputs: int) -> Tensor:
    """By how much each row's outputs are greater above each knot than below it: (knots, outputs, rows)."""
    parts = [
        (
            each.term[:at] + each.term[at + 1 :],
            knots.index(knot_of(own)) * outputs + each.output,
            each.coefficient * own.rise,
        )
        for each in members
        for at, own in enumerate(each.term)
        if own.form in STEPS
    ]
    rests, places, sizes = zip(*parts, strict=True)
    jumps, values = x.new_zeros(len(knots) * outputs, x.shape[1]), evaluate(rests, x) * x.new_tensor(sizes)[:, None]
    return jumps.index_add_(0, torch.tensor(places, device=x.device), values).view(len(knots), outputs, -1)


def _merged(placed: dict[Knot, Knot]) -> dict[Knot, Knot]:
    """Where ramps meet, the sharpest knows its place best."""
    sharpest = sorted(placed.values(), key=lambda knot: knot[2])
    return {
        old: next(each for each in sharpest if each[0] == column and abs(each[1] - knot) <= MEET * (each[2] + width))
        for old, (column, knot, width) in placed.items()
    }
