"""The written-out backward pass and the tabulated gradient, against autodiff."""

import pytest
import torch
from torch import Generator
from torch.nn.functional import silu, softplus

from lightning_structdl.networks.bank import Bank, Shape, with_constant
from lightning_structdl.networks.features import Features
from lightning_structdl.networks.minibatch import losses_and_gradients
from lightning_structdl.networks.penalty import GATE_KNEE, GATE_STRENGTH, RELAXATION
from lightning_structdl.networks.quadratic import tabulated_gradient
from lightning_structdl.networks.rows import TrainingRows
from lightning_structdl.networks.training import BETAS


def normal(*shape, seed=0):
    return torch.randn(shape, generator=Generator().manual_seed(seed))


def by_autodiff(bank, x, upstream, strength, relaxed):
    """The same network and penalty, written plainly."""
    own = {name: each.clone().requires_grad_() for name, each in bank.weights.items()}
    activation, width = torch.relu if bank.shape.relu else silu, bank.width
    gated = x * own["gates"][:, :, bank.gate_of] if bank.shape.gated else x
    output, hidden = gated @ own["first"][:, width:].mT, gated @ own["first"][:, :width].mT
    squares = own["first"][:, :width, 1:].square().sum()
    squares = squares + own["first"][:, width:, 1:].square().sum() * (RELAXATION if relaxed else 1)
    for layer in range(1, bank.shape.depth):
        hidden = activation(hidden) @ own[f"weight_{layer}"].mT + own[f"bias_{layer}"].mT
        squares = squares + own[f"weight_{layer}"].square().sum()
    if bank.shape.depth:
        output, squares = output + activation(hidden) @ own["head"].mT, squares + own["head"].square().sum()
    if bank.shape.gated:
        squares = squares + GATE_STRENGTH * GATE_KNEE * torch.log1p(own["gates"].square() / GATE_KNEE).sum()
    ((output.mT * upstream).sum() + strength * squares / 2).backward()
    return output.mT, {name: each.grad for name, each in own.items()}


@pytest.mark.parametrize("relaxed", [False, True])
@pytest.mark.parametrize("shape", [Shape(16, 2), Shape(16, 3, relu=True), Shape(16, 1, gated=False), Shape(0, 0)])
def test_the_backward_pass_is_that_of_autodiff(shape, relaxed):
    bank = Bank(shape, torch.tensor([0, 0, 1, 2, 2]), outputs=3, folds=2)
    bank.flat.copy_(normal(len(bank.flat)) / 2)
    bank.penalise(0.3, relaxed=relaxed)
    x, upstream = with_constant(normal(2, 7, 5, seed=1)), normal(2, 3, 7, seed=2)
    outputs, gradients = by_autodiff(bank, x, upstream, 0.3, relaxed)
    torch.testing.assert_close(bank.forward(x), outputs)
    bank.backward(upstream)
    bank.expose_gradients()
    if shape.gated:
        gradients["gates"][..., 0] = 0  # The constant's gate stays open.
    for name, parameter in bank.named_parameters():
        if name == "gates" and relaxed:
            assert parameter.grad is None
        else:
            torch.testing.assert_close(parameter.grad, gradients[name], atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(
    ("of_error", "quadratic"),
    [
        (torch.square, True),
        (softplus, False),
        (lambda error: error.square() * (1 + (error > 0)), False),
        (lambda error: torch.nn.functional.huber_loss(error, 0 * error, reduction="none", delta=5.0), False),
    ],
)
def test_only_a_quadratic_loss_gets_a_table(of_error, quadratic):
    y, t, rows = normal(200), normal(200, seed=1), torch.arange(200)

    def loss(u, index):
        return of_error(y[index] - u[..., 0] - u[..., 1] * t[index])

    gradient = tabulated_gradient(
        loss, TrainingRows(Features(y[:, None], ("y",), (True,)), None, y, [rows] * 2, [rows] * 2, 200, True), 2
    )
    assert (gradient is not None) == quadratic
    if quadratic:
        u, index = normal(2, 100, 2, seed=2), rows.flip(0).view(2, 100)
        torch.testing.assert_close(gradient(u.mT, index).mT, losses_and_gradients(loss, u, index)[1])


def test_a_banks_own_step_is_adam():
    bank = Bank(Shape(16, 2), torch.tensor([0, 1]), outputs=1, folds=2)
    plain = bank.flat.clone().requires_grad_()
    optimizer = torch.optim.Adam([plain], lr=0.05, betas=BETAS)
    for step in range(1, 5):
        plain.grad = bank.gradient.copy_(normal(len(plain), seed=step)).clone()
        optimizer.step()
        bank.adam_step(0.05, step)
    torch.testing.assert_close(bank.flat, plain.detach())
