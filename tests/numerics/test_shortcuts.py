"""The quick ways against the plain ones."""

from itertools import combinations_with_replacement

import numpy as np
import pandas as pd
import pytest
import torch

from lightning_structdl.data.covariates import Number
from lightning_structdl.numerics import products
from lightning_structdl.numerics.bins import BINS, Bins, ascending
from lightning_structdl.numerics.floors import HIGHEST, LEVELS, LOWEST, floors_of
from lightning_structdl.numerics.scores import precision_gradient, precision_loss


def awkward(rows):
    """Columns: smooth, tied with zeros of both signs, an indicator rare at either end, and constant."""
    torch.manual_seed(0)
    x = torch.randn(5, rows)
    return torch.stack([x[0] * 1e20, x[1].round(), (x[2] > 2.2).float(), (x[3] > -2.2).float(), 0 * x[4] + 1])


def test_the_quick_sort_is_the_stable_one():
    x = awkward(500)
    assert torch.equal(ascending(x), x.argsort(stable=True))
    assert torch.equal(ascending(x.T[:, 1]), x[1].argsort(stable=True))


@pytest.mark.parametrize("rows", [1, 7, 500])
def test_bins_hold_the_rows_between_their_cuts(rows):
    x, values = awkward(rows), torch.randn(rows, 3)
    bins = Bins(x)
    above = (x[:, None] >= bins.above[..., None]).float() @ values
    torch.testing.assert_close(bins.sums(values).flip(1).cumsum(1).flip(1), above, atol=1e-4, rtol=0)
    assert (bins.sizes.sum(1) == rows).all()
    if rows == 500:
        assert (bins.sizes > 0).sum(1)[[0, 2, 3, 4]].tolist() == [BINS, 2, 2, 1]


@pytest.mark.parametrize("size", [1, 2, 4])
def test_the_gradient_of_the_precision_loss_is_autodiffs(size):
    torch.manual_seed(0)
    unit, log_scales = torch.randn(2, size, size, 9).requires_grad_(), torch.randn(2, size, 9).requires_grad_()
    hessian = (raw := torch.randn(2, size, size, 9)) + raw.transpose(1, 2)
    expected = torch.autograd.grad(precision_loss(unit, log_scales, hessian).sum(), (unit, log_scales))
    found = precision_gradient(unit.detach(), log_scales.detach(), hessian)
    torch.testing.assert_close(found, expected, atol=1e-3, rtol=1e-4)


@pytest.mark.parametrize(("count", "degree"), [(1, 3), (5, 3), (12, 2)])
def test_the_search_for_what_was_missed_tries_every_product(count, degree):
    chosen = list(range(count, 0, -1))
    left, right, starts = products._pairs(chosen, [50, 60])
    tried = {tuple(sorted(a + b)) for a, start in zip(left, starts, strict=True) for b in right[start:]}
    factors = [(50,), (60,), *(each for d in range(degree + 1) for each in combinations_with_replacement(chosen, d))]
    assert tried == {tuple(sorted(a + b)) for a in factors for b in factors}
    assert starts == sorted(starts)


@pytest.mark.parametrize("distinct", [3, 128, 129, 5000])
def test_ranks_are_interpolated_as_numpy_does(distinct):
    random = np.random.default_rng(0)
    column = pd.Series(random.choice(random.lognormal(size=distinct), 6000))
    number, new = Number.fit(column), np.append(column[:200], random.normal(size=300) * 10)
    expected = np.pi * np.interp(new, number.knots, number.ranks)
    np.testing.assert_allclose(number.compact(pd.Series(new))[1], expected, rtol=1e-6)


def test_floors_are_the_posterior_means_on_their_grid():
    torch.manual_seed(0)
    chances = (3 * torch.randn(300, 3)).double().softmax(1)
    indicators = torch.eye(3).double()[(chances + 0.1).multinomial(1)[:, 0]]
    grid = torch.tensor(np.geomspace(LOWEST, HIGHEST, LEVELS))[:, None] * chances.mean(0)
    likelihoods = torch.distributions.Bernoulli(chances.maximum(grid[:, None])).log_prob(indicators).sum(1)
    expected = ((likelihoods + grid.log()).softmax(0) * grid).sum(0)
    torch.testing.assert_close(floors_of(chances, indicators, torch.ones(300).double()), expected)
