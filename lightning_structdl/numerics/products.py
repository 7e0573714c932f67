"""A greedy search for a step d(x) that lowers a loss, among products of covariates and of their expansions."""

from dataclasses import dataclass
from itertools import chain, combinations_with_replacement
from math import comb, log

import torch
from torch import Tensor

from lightning_structdl.numerics.guards import TINY_SCALE

MAX_FACTORS, MAX_DEGREE = 300, 3
"""A candidate is a product of two factors, and a factor of up to three columns: as many as so many factors allow."""
MAX_PLAIN, MAX_OTHERS = 23, 100
"""The columns that factors are made of, which leaves room for all their pairs, and those that are factors alone."""
ROUNDS, TERMS_A_ROUND = 5, 8
"""Some forty terms find enough of what is missing to raise the alarm."""
RIDGE = 5.0
"""Each coefficient is shrunk as if by so many rows that ask for no step."""
Term = tuple[int, ...]
"""The columns whose product a term is."""


@dataclass(frozen=True)
class Step:
    """d(x) as terms, the strongest first after the constant, and their coefficients (terms, p)."""

    terms: list[Term]
    coefficients: Tensor

    def __call__(self, columns: Tensor) -> Tensor:
        """(rows, columns) → (rows, p)."""
        return _products(columns, self.terms).to(self.coefficients) @ self.coefficients


def search_step(columns: Tensor, plain: list[int], gradients: Tensor, hessians: Tensor) -> Step:
    """The step that lowers Σ ℓ_θ′d + ½ d′ℓ_θθ d, for bounded, centred columns (rows, columns).

    Products of those at the positions `plain` are all tried, since an interaction may leave no trace in its parts. The
    gradients (rows, p) and Hessians (rows, p, p) are whitened, and already weighted.
    """
    order = _statistics(torch.ones_like(columns[:, :1]), columns, gradients)[0].argsort(descending=True).tolist()
    chosen = [each for each in order if each in set(plain)][:MAX_PLAIN]
    degree = max(d for d in range(MAX_DEGREE + 1) if comb(len(chosen) + d, d) <= MAX_FACTORS)
    factors = list(chain.from_iterable(combinations_with_replacement(chosen, d) for d in range(degree + 1)))
    factors += [(each,) for each in order if each not in chosen][:MAX_OTHERS]
    values, left, terms = _products(columns, factors), factors, [factors[0]]
    step = _newton(columns, terms, gradients, hessians)
    for _ in range(ROUNDS):
        rest = gradients + (hessians @ step(columns)[..., None])[..., 0]
        statistics = _statistics(_products(columns, left), values, rest).flatten()
        best = statistics.topk(min(len(statistics), 20 * TERMS_A_ROUND))  # A product has many pairs of factors.
        beyond_chance = best.values > 2 * log(len(statistics))  # About the largest of so many, were all noise.
        pairs = (divmod(at, len(factors)) for at in best.indices[beyond_chance].tolist())
        found = dict.fromkeys(tuple(sorted(left[a] + factors[b])) for a, b in pairs)
        if not (new := [term for term in found if term not in terms][:TERMS_A_ROUND]):
            break
        # Later rounds only grow the terms that were found, which is several times quicker.
        left = terms = terms + new
        step = _newton(columns, terms, gradients, hessians)
    return step


def _products(columns: Tensor, terms: list[Term]) -> Tensor:
    """(rows, columns) → (rows, terms)."""
    padded, longest = torch.cat([columns, torch.ones_like(columns[:, :1])], dim=1).T.contiguous(), max(map(len, terms))
    places = torch.tensor([[*term, *[columns.shape[1]] * (longest + 1 - len(term))] for term in terms], device="cpu")
    product = padded[places[:, 0]]
    for place in places.T[1:longest]:
        product = product * padded[place]
    return product.T


def _statistics(left: Tensor, right: Tensor, gradients: Tensor) -> Tensor:
    """For each product of a left and a right column, the gradients' largest squared robust t statistic."""
    found, squares = left.new_zeros(left.shape[1], right.shape[1]), right.square()
    for gradient in gradients.to(left).T:
        scaled = left * gradient[:, None]
        found = found.maximum((scaled.T @ right).square() / (scaled.square().T @ squares).clamp_min(TINY_SCALE))
    return found


def _newton(columns: Tensor, terms: list[Term], gradients: Tensor, hessians: Tensor) -> Step:
    design, size = _products(columns, terms).to(gradients), gradients.shape[1]
    scales = design.square().mean(0).sqrt().clamp_min(TINY_SCALE)
    design = design / scales
    blocks = torch.stack([design.T @ (design * entry[:, None]) for entry in hessians.flatten(1).T])
    system = blocks.unflatten(0, (size, size)).permute(2, 0, 3, 1).reshape(len(terms) * size, -1)
    system.diagonal().add_(RIDGE)
    solution = torch.linalg.solve_ex(system, -(design.T @ gradients).flatten())[0].nan_to_num(0.0, 0.0, 0.0)
    return Step(terms, solution.view(len(terms), size) / scales[:, None])
