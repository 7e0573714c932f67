"""A greedy search for a step d(x) that lowers a loss, among products of covariates and of their expansions."""

from bisect import bisect_left
from dataclasses import dataclass
from itertools import combinations_with_replacement
from math import comb, log

import torch
from torch import Tensor
from torch.nn.functional import pad

from lightning_structdl.numerics.guards import TINY_SCALE

MAX_FACTORS, MAX_DEGREE = 300, 3
"""A candidate is a product of two factors, and a factor of up to three columns: as many as so many factors allow."""
MAX_PLAIN, MAX_OTHERS = 23, 100
"""The columns that factors are made of, which leaves room for all their pairs, and those that are factors alone."""
ROUNDS, TERMS_A_ROUND = 5, 8
"""Some forty terms find enough of what is missing to raise the alarm."""
RIDGE = 5.0
"""Each coefficient is shrunk as if by so many rows that ask for no step."""
BLOCK = 40
"""So many first factors are tried together, each with all the second factors that any of them needs."""
Term = tuple[int, ...]
"""The columns whose product a term is."""


@dataclass(frozen=True)
class Step:
    """d(x) as terms, the strongest first after the constant, and their coefficients (terms, p)."""

    terms: list[Term]
    coefficients: Tensor

    def __call__(self, columns: Tensor) -> Tensor:
        """(rows, columns) → (rows, p)."""
        return (
            torch.stack([columns[:, term].prod(1) for term in self.terms], 1).to(self.coefficients) @ self.coefficients
        )


def search_step(columns: Tensor, plain: list[int], gradients: Tensor, hessians: Tensor) -> Step:
    """The step that lowers Σ ℓ_θ′d + ½ d′ℓ_θθ d, for bounded, centred columns (rows, columns).

    Products of those at the positions `plain` are all tried, since an interaction may leave no trace in its parts. The
    gradients (rows, p) and Hessians (rows, p, p) are whitened, and already weighted.
    """
    x, first = _padded(columns), gradients.T.to(columns).contiguous()
    order = _statistics(x[-1:], x[:-1], first, [0])[0].argsort(descending=True).tolist()
    chosen = [*filter(set(plain).__contains__, order)][:MAX_PLAIN]
    left, factors, starts = _pairs(chosen, [each for each in order if each not in chosen][:MAX_OTHERS])
    values, terms = _products(x, factors), factors[-1:]
    step = _newton(x, terms, gradients, hessians)
    for _ in range(ROUNDS):
        rest = gradients + (hessians * (_products(x, terms).T.to(gradients) @ step.coefficients)[:, None]).sum(2)
        statistics = _statistics(_products(x, left), values, rest.T.to(x).contiguous(), starts).flatten()
        places = (statistics > 2 * log(len(statistics))).nonzero()[:, 0]  # About the largest, were all noise.
        best = places[statistics[places].topk(min(len(places), 20 * TERMS_A_ROUND)).indices]  # Some are alike.
        found = dict.fromkeys(
            tuple(sorted(left[at // len(factors)] + factors[at % len(factors)])) for at in best.tolist()
        )
        if not (new := [term for term in found if term not in terms][:TERMS_A_ROUND]):
            break
        # Later rounds only grow the terms that were found, which is several times quicker.
        left = terms = terms + new
        step, starts = _newton(x, terms, gradients, hessians), [0] * len(left)
    return step


def _pairs(chosen: list[int], others: list[int]) -> tuple[list[Term], list[Term], list[int]]:
    """First and second factors, and for each first the second from which on it makes products that no other makes.

    A product of the chosen columns is split so that the earlier ones are in its first factor. The last factor is 1.
    """
    degree = max(d for d in range(MAX_DEGREE + 1) if comb(len(chosen) + d, d) <= MAX_FACTORS)
    seconds = sorted(
        each for d in range(1, degree + 1) for each in combinations_with_replacement(range(len(chosen)), d)
    )
    firsts = sorted((each for each in seconds if len(each) == degree), key=max)
    starts = [0, *range(len(others)), *(len(others) + bisect_left(seconds, each[-1:]) for each in firsts)]
    alone = [(each,) for each in others]
    left, right = ([*alone, *(tuple(chosen[at] for at in each) for each in own)] for own in (firsts, seconds))
    return [(), *left], [*right, ()], starts


def _padded(columns: Tensor) -> Tensor:
    """(rows, columns) → (columns + 1, rows), of which the last is 1."""
    return pad(columns.T, (0, 0, 0, 1), value=1.0).contiguous()


def _products(x: Tensor, terms: list[Term]) -> Tensor:
    """Of padded columns: (terms, rows)."""
    longest = max(map(len, terms)) or 1
    first, *places = torch.tensor([[*term, *[len(x) - 1] * (longest - len(term))] for term in terms], device=x.device).T
    product = x.index_select(0, first)
    for place in places:
        product *= x.index_select(0, place)
    return product


def _statistics(left: Tensor, right: Tensor, gradients: Tensor, starts: list[int]) -> Tensor:
    """For each left row times each right one from its start on, the gradients' largest squared robust t statistic."""
    found, squares = left.new_zeros(len(left), len(right)), right.square()
    for first in range(0, len(left), BLOCK):
        scaled, start = left[first : first + BLOCK] * gradients[:, None], starts[first]
        sums = scaled @ right[start:].T
        found[first : first + BLOCK, start:] = (
            sums.square() / (scaled.square_() @ squares[start:].T).clamp_min(TINY_SCALE)
        ).amax(0)
    return found


def _newton(x: Tensor, terms: list[Term], gradients: Tensor, hessians: Tensor) -> Step:
    design, size = _products(x, terms).to(gradients), gradients.shape[1]
    scales = design.square().mean(1, keepdim=True).sqrt().clamp_min(TINY_SCALE)
    design = design / scales
    blocks = torch.stack([design @ (design * entry).T for entry in hessians.flatten(1).T.contiguous()])
    system = blocks.unflatten(0, (size, size)).permute(2, 0, 3, 1).reshape(len(terms) * size, -1)
    system.diagonal().add_(RIDGE)
    solution = torch.linalg.solve_ex(system, -(design @ gradients).flatten())[0].nan_to_num(0.0, 0.0, 0.0)
    return Step(terms, solution.view(len(terms), size) / scales)
