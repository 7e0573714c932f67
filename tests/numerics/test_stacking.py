"""Stacking weights against general optimisers, and trees against brute force."""

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from torch.nn.functional import softplus

from lightning_structdl.numerics.stacking import bounded_weights, stacking_weights
from lightning_structdl.numerics.trees import ANY_CUT, OWN_CUT, RIDGE, Cuts, grow, leaves_of


@pytest.mark.parametrize("seed", range(5))
def test_bounded_weights_solve_their_quadratic_programme(seed):
    random = np.random.default_rng(seed)
    design = random.normal(size=(30, 4))
    gram, pull = design.T @ design, design.T @ design @ random.normal(0.4, 0.6, 4)
    limit = {"type": "ineq", "fun": lambda w: 1.2 - w.sum()}
    best = minimize(lambda w: w @ gram @ w / 2 - pull @ w, np.zeros(4), bounds=[(0, None)] * 4, constraints=limit)
    np.testing.assert_allclose(bounded_weights(gram, pull, 1.2), best.x, atol=1e-3)


def test_many_rows_give_each_output_the_weights_that_made_the_outcome():
    torch.manual_seed(0)
    outputs, t = torch.randn(1, 4, 40_000, 2), torch.randn(40_000)
    truth = torch.tensor([[0.7, 0.0], [0.5, 0.2], [0.0, 0.6], [0.0, 0.0]])
    theta = (outputs[0] * truth[:, None]).sum(0)
    y = torch.bernoulli((theta[:, 0] + theta[:, 1] * t).sigmoid())

    def derivatives(u):
        index = u[..., 0] + u[..., 1] * t
        return softplus(index) - y * index, (index.sigmoid() - y)[..., None] * torch.stack([t**0, t], 1)

    shares, prior = torch.full((1, 40_000), 1 / 40_000), torch.tensor([[0.2, 0.4, 0.4, 0.0]])
    weights = stacking_weights(derivatives, outputs, shares, prior, torch.tensor([2]), torch.tensor([False, False]))
    np.testing.assert_allclose(weights[0], truth, atol=0.04)


def test_a_node_takes_its_levels_best_cut_or_a_clearly_better_one():
    torch.manual_seed(0)
    x = torch.cat([torch.rand(400, 2), torch.ones(400, 1), torch.randint(3, (400, 1))], 1)
    signal = torch.where(x[:, 3] > 0, 3.0 * (x[:, 0] > 0.5), -3.0 * (x[:, 1] > 0.3))
    weights = torch.rand(2, 1, 400) + 0.5
    statistics = torch.cat([(torch.randn(2, 1, 400) + signal) * weights, weights], 1)
    cuts = Cuts(x.T, [0, 1, 2, 3])
    assert set(cuts.columns.tolist()) == {0, 1, 3}
    features, thresholds, leaves = grow(cuts, x.T.contiguous(), statistics, 3)
    answers = (x[:, cuts.columns] > cuts.thresholds).T

    def explained(fold, rows):
        residual, weight = statistics[fold][:, rows].sum(1)
        return residual**2 / (weight + RIDGE) / (statistics[fold, 0].square().sum() / weights[fold].sum())

    def gains(fold, rows):
        pairs = [explained(fold, rows & above) + explained(fold, rows & ~above) for above in answers]
        return torch.stack(pairs) - explained(fold, rows)

    for fold in range(2):
        own = torch.zeros(400, dtype=torch.long)
        for level in range(3):
            nodes = [(own == leaf, gains(fold, own == leaf)) for leaf in own.unique()]
            common = sum(each for _, each in nodes).argmax()
            for rows, each in nodes:
                cut = each.argmax() if each.max() - each[common] > OWN_CUT else common
                own[rows & answers[cut] & (each[cut] > ANY_CUT)] += 2**level
        assert torch.equal(leaves[fold], own)
        assert features[fold, :3].tolist() == [3, 1, 0]
    assert torch.equal(leaves_of(x.T[None], features, thresholds), leaves)
