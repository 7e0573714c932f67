"""The series: its parts against closed forms, and what it finds in data whose function is known."""

import numpy as np
import pytest
import statsmodels.api as sm
import torch
from torch import Generator

from lightning_structdl.learners.series.weights import SeriesWeights, TermSum
from lightning_structdl.series import shrinkage
from lightning_structdl.series.cells import best_rules
from lightning_structdl.series.expansion import Expansion, UnitEffects
from lightning_structdl.series.indices import directions
from lightning_structdl.series.interactions import find_interactions
from lightning_structdl.series.screen import Screen
from lightning_structdl.series.search import Search
from lightning_structdl.series.terms import SHARP, Factor, Form, Kind, Member, SeriesColumns, coefficients_of, evaluate

ROWS = 1500


def normal(*shape, seed=0):
    return torch.randn(shape, generator=Generator().manual_seed(seed))


def squares(y):
    return lambda u: (((u - y) ** 2 / 2).sum(), Expansion(u - y, torch.ones(1, 1, len(y))))


def searched(x, expand, *, grows=True, start=None, clusters=None):
    """The fit, and its function of new rows. `start` has the first weights of any indices."""
    start = x.new_zeros(0, len(x)) if start is None else start
    kinds = [Kind.PLAIN] * len(x) + [Kind.INDEX] * len(start)
    freedom = dict.fromkeys(range(len(x), len(kinds)), len(x))
    columns = SeriesColumns(kinds, list(range(len(kinds))), [[True] * len(kinds)], freedom)
    search = Search(torch.cat([x, start @ x]), columns, start, clusters, grows=grows)
    while not search.finished and search.rounds < 12:
        loss, around = expand(search.fit.outputs)
        search.improve(float(loss), around)
    fit = search.fit
    terms, coefficients = [each.term for each in fit.members], coefficients_of(fit.members, 1, x.device)
    return fit, lambda new: (coefficients @ evaluate(terms, torch.cat([new, fit.weights @ new])))[0]


def test_each_form_of_a_factor():
    x = torch.tensor([[-1.0, 0.4, 0.6, 2.0]])
    steps = [(Factor(0, form, 0.5, SHARP),) for form in (Form.ABOVE, Form.BELOW, Form.SIGN)]
    others = [
        (Factor(0, Form.ABOVE, 0.5, 0.4),),
        (Factor(0, Form.FALL, 0.5),),
        (Factor(0), Factor(0, Form.RISE, 0.5)),
        (),
    ]
    expected = [
        [0, 0, 1, 1],
        [1, 1, 0, 0],
        [-1, -1, 1, 1],
        [0, 0.25, 0.75, 1],
        [1.5, 0.1, 0, 0],
        [0, 0, 0.06, 3],
        [1] * 4,
    ]
    torch.testing.assert_close(evaluate(steps + others, x), torch.tensor(expected))


def test_unit_effects_leave_the_gram_matrix_of_deviations_from_unit_means():
    units, t, values = torch.arange(40) // 4, normal(40), normal(3, 40, seed=1)
    rates, outputs = torch.stack([torch.ones(40), t]), torch.tensor([0, 1, 1])
    around = Expansion(torch.zeros(2, 40), rates * rates[:, None], UnitEffects(units, [0]))
    design = (values * rates[outputs]).view(3, 10, 4)
    design = (design - design.mean(2, keepdim=True)).flatten(1)
    torch.testing.assert_close(around.gram(values, [1, 2]), design @ design.T, atol=1e-3, rtol=1e-4)
    torch.testing.assert_close(around.moved(torch.stack([units * 1.0, 0 * t])), torch.zeros(2, 40))


def test_a_lone_term_is_shrunk_as_its_posterior_mean_is():
    z, cost = 3.0, 2.0
    problem = shrinkage.Problem(np.eye(1), np.array([z]), np.ones(1), np.array([cost]), np.array([-1]))
    penalties = shrinkage.shrink(problem, shrinkage.survivors(problem, np.zeros(1))[1])[0]
    # The slab N(0, z² − 1) makes z likeliest.
    odds = np.exp(-cost) * (np.exp(-1 / 2) / z) / np.exp(-(z**2) / 2)
    assert shrinkage.solve(problem, penalties)[0] == pytest.approx(odds / (1 + odds) * (z - 1 / z), rel=1e-3)


def test_strong_straight_lines_under_a_logit_loss_are_the_logit_model():
    x = normal(2, 4000)
    y = (torch.rand(4000, generator=Generator().manual_seed(1)) < (2 * x[0] - 1.5 * x[1]).sigmoid()).float()

    def expand(u):
        p = u.sigmoid()
        return (torch.nn.functional.softplus(u) - y * u).sum(), Expansion(p - y, (p * (1 - p))[None])

    classical = sm.Logit(y.numpy(), sm.add_constant(x.T.numpy())).fit(disp=False)
    found = [each.coefficient for each in searched(x, expand, grows=False)[0].members]
    assert (np.abs(found - classical.params) < classical.bse / 3).all()


FUNCTIONS = {
    "nothing": lambda x: 0 * x[0],
    "a step and a kink": lambda x: 1.5 * (x[0] > 0.3) + 2 * (x[1] - 0.4).relu(),
    "nested thresholds": lambda x: torch.where(x[0] > 0.2, torch.where(x[1] > -0.5, 2.0 * (x[2] > 0.6), -1.5), 0.5),
    "a product of four": lambda x: x[0] * x[2] * x[3] * x[5],
    "a product of signs": lambda x: (x[0] * x[1] * x[2]).sign(),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_series_finds(name):
    function, x, new = FUNCTIONS[name], normal(8, ROWS), normal(8, 4000, seed=2)
    found = searched(x, squares(function(x) + normal(ROWS, seed=1)))[1]
    assert (found(new) - function(new)).square().mean() < (0.01 if name == "nothing" else 0.05)


def test_an_index_turns_to_the_direction_of_a_slanted_threshold():
    x, truth = normal(6, ROWS), torch.tensor([0.8, -0.6, 0, 0, 0, 0])
    start = (truth + torch.tensor([0.0, 0.25, 0.2, -0.15, 0.1, 0]))[None]
    fit = searched(x, squares(3 * (truth @ x > 0.4) + normal(ROWS, seed=1)), start=start)[0]
    assert (
        torch.cosine_similarity(fit.weights[0], truth, 0) > 0.995 > 0.95 > torch.cosine_similarity(start[0], truth, 0)
    )


def test_what_clusters_share_by_chance_is_not_fitted():
    clusters = torch.arange(ROWS) // 50
    x, y = normal(6, 30)[:, clusters], normal(30, seed=1)[clusters] + normal(ROWS, seed=2)
    alone, clustered = (searched(x, squares(y), clusters=each)[0].freedom for each in (None, clusters))
    assert clustered < alone / 2


@pytest.mark.parametrize(("columns", "factors"), [(3, [0, 1, 2]), (20, [2, 5, 17]), (20, [1, 4, 9, 12])])
def test_an_interaction_of_high_order_is_proposed_first(columns, factors):
    x = normal(columns, ROWS)
    assert sorted(find_interactions(x, (x[factors].prod(0) + normal(ROWS, seed=1))[None])[0]) == factors


@pytest.mark.parametrize("order", [5, 6])
def test_a_product_of_many_covariates_is_found(order):
    x = normal(10, ROWS).sign()
    y = x[2 : 2 + order].prod(0) + normal(ROWS, seed=1)
    assert sorted(find_interactions(x, y[None])[0]) == list(range(2, 2 + order))


def test_a_deep_rule_is_proposed_in_place_of_the_steps_that_follow_it():
    x, knots = normal(5, ROWS), [(column, 0.0, SHARP) for column in range(5)]
    y = 2 * ((x[0] > 0) & (x[1] < 0) & (x[3] < 0) & (x[4] > 0)) + normal(ROWS, seed=1) / 2
    members = [Member((), 0), *(Member((Factor(column, Form.ABOVE, 0.0, SHARP),), 0) for column in range(5))]
    (term, _), *_ = best_rules(knots, members, x, squares(y)(torch.zeros(1, ROWS))[1])
    assert [each[:2] for each in term] == [(0, Form.ABOVE), (1, Form.BELOW), (3, Form.BELOW), (4, Form.ABOVE)]


def test_blocks_of_rows_change_only_rounding(monkeypatch):
    x = normal(4, ROWS)
    y = x[0] * (x[1] > 0.3) + x[2].abs() + normal(ROWS, seed=1) / 2
    whole = searched(x, squares(y))[0]
    for module in ("expansion", "terms"):
        monkeypatch.setattr(f"lightning_structdl.series.{module}.BLOCK_CELLS", 8000)
    torch.testing.assert_close(searched(x, squares(y))[0].outputs, whole.outputs, atol=1e-2, rtol=0)


def test_the_screen_ranks_terms_as_exact_score_tests_do():
    x = torch.cat([normal(3, ROWS), (normal(1, ROWS, seed=3) > 1).float()])
    columns, parent = SeriesColumns([Kind.PLAIN] * 4, list(range(4)), [[True] * 4], {}), (Factor(0),)
    screen = Screen(x, columns, torch.ones(4))
    for factor in (Factor(3), next(each for each in screen.factors if each[:2] == (2, Form.RISE) and each.knot > 0.3)):
        term = tuple(sorted((*parent, factor)))
        gradient = normal(1, ROWS, seed=1) - 2 * evaluate([term], x)
        others = evaluate([(), parent, (Factor(0), Factor(2))], x)  # A kink is tested on what it adds to a line.
        gradient -= torch.linalg.lstsq(others.T, gradient.T).solution.T @ others
        products = [each for each, _ in screen.best([parent], Expansion(gradient, torch.ones(1, 1, ROWS)), 2)]
        assert term in products


def test_what_no_term_uses_is_not_stored():
    x, indices = normal(6, 50), torch.tensor([[1.0, 0, 0, 0, 0, 0], [0, 0, 0.5, 0, 2, 0]])
    members = [Member((), 0, coefficient=1.0), Member((Factor(3), Factor(7)), 0, coefficient=2.0)]
    terms = TermSum.of(members, torch.cat([x, indices @ x]), 1)
    pruned = SeriesWeights(1, torch.arange(6), indices, terms, None).pruned()
    assert pruned.positions.tolist() == [0, 2, 3, 4]
    torch.testing.assert_close(pruned.of_covariates(lambda at: x[at])[:, 0], 1 + 2 * x[3] * (x[2] / 2 + 2 * x[4]))


def test_a_network_that_is_a_straight_line_gives_its_slope_and_finite_other_directions():
    for seed in range(200):  # In about 3%, the eigenvectors of what rounding leaves of the slopes' variance are NaN.
        slope = normal(20, seed=seed) / 50
        found = directions(slope.expand(1, 227, 20).contiguous())
        torch.testing.assert_close(found.norm(dim=1), torch.ones(4))
        assert torch.cosine_similarity(found[0], slope, 0).abs() > 0.999
