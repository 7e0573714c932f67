"""Training h as networks: h = linear terms + level(X) + response(T, X).

One network for all of h would need a basis of instruments rich enough to teach it the covariates, and each of those
terms would pull the slopes towards least squares, as any useless instrument does. So the covariates, which are their
own instruments, get a network that is fitted by least squares, and whatever reads a treatment answers only to the few
excluded instruments.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Generator, Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from lightning_structdl.core.exceptions import FitError
from lightning_structdl.estimation.npiv.estimators import Fit, check_identified
from lightning_structdl.estimation.npiv.function import Function, Network, network_inputs, stacked_network
from lightning_structdl.networks.descent import Backward, Descent
from lightning_structdl.networks.mlp import MLP, StackedMLP
from lightning_structdl.networks.training import Training
from lightning_structdl.numerics.distance import MinimumDistance, Projection
from lightning_structdl.numerics.guards import TINY, TINY_SCALE
from lightning_structdl.numerics.sieves import Sieve, reads, total_order

LEARNING_RATE = 0.04
"""At half this rate, an S-shaped h often fails to appear within the steps."""
PACE = 3.0
"""The critic learns this much faster than h, so that it keeps up."""
GAME_RATE, GAME_BETAS = 0.02, (0.5, 0.95)
"""Short steps and little momentum against a critic: more makes the two players circle each other."""
PENALTY_SHARE = 0.2
"""h's networks take this much of the penalty on weights. A critic takes it all, since the noise that it fits is a
useless instrument."""
WARM_UP = 0.6
"""The penalty grows over this share of the first round. From the start, it would kill units before they are of use."""
NUDGE = 0.3
"""The size of the noise added for the twin, beside the residuals': enough to stand out from the optimiser's own."""
MAX_ABSORBED = 0.9
"""A network that follows more of the noise has left no residuals to measure it by."""


@dataclass(frozen=True)
class Architecture:
    """The networks of h.

    Attributes:
        columns: The columns of the inputs that each network reads, under "response" and "level". Either may be absent.
        instruments: The user's excluded instruments, in place of those that go with each fit's sieve.
        critic: The network that seeks further instruments in adversarial training.
    """

    network: MLP
    columns: dict[str, Tensor]
    instruments: Sieve | None
    critic: MLP | None


class LinearPart:
    """The terms of h that are solved for, and so are never shrunk: every column, and the curves of the additive ones.

    Those in the treatments come from two-stage least squares beside all the sieve's controls, so that what the level
    network misses of these cannot bias them. The others then come from least squares.
    """

    def __init__(self, fit: Fit, optimal: bool, instruments: Sieve | None) -> None:
        inputs, roles, spaces = fit.problem.inputs, fit.problem.roles, fit.spaces[optimal]
        if instruments is not None:
            spaces = replace(spaces, excluded=instruments, mirrored=())
        terms = [term for term in spaces.h.terms if total_order(term) <= 1 or reads(term, roles.additive)]
        endogenous = spaces.h.of(term for term in terms if reads(term, roles.treatments))
        exogenous = spaces.h.of(term for term in terms if not reads(term, roles.treatments))
        self.sieve, self.treatments = spaces.h.of(endogenous.terms + exogenous.terms), endogenous(inputs)
        self.weights = fit.weights / fit.variance(optimal) / (fit.weights / fit.variance(optimal)).sum()
        self.instruments = Projection(spaces.instruments(inputs), self.weights)
        self.distance = MinimumDistance(torch.cat([self.treatments, spaces.controls(inputs)], dim=1), self.instruments)
        check_identified(self.distance)
        self.covariates = Projection(exogenous(inputs), self.weights)

    def solve(self, y: Tensor) -> Tensor:
        """The coefficients for an outcome: (rows,) → (terms,)."""
        slopes = self.distance.solve(y)[: self.treatments.shape[1]]
        rest = self.covariates.moments((y - self.treatments @ slopes)[:, None])[:, 0]
        return torch.cat([slopes, self.covariates.whitener @ rest])

    def matrices(self) -> dict[str, Tensor]:
        """What a training step multiplies residuals by, each as (·, rows)."""
        basis, count = self.instruments.basis @ self.instruments.whitener, self.treatments.shape[1]
        absorbed = self.instruments.moments(self.distance.regressors) @ self.distance.inverse
        return {
            "treatments": self.treatments.T,
            "slopes": self.distance.inverse[:count] @ basis.T * self.weights,
            "covariates": (self.covariates.basis @ self.covariates.whitener).T,
            "instruments": basis.T,
            "unmet_moments": (basis - basis @ absorbed).T * self.weights,
        }


class ProjectedDescent(Descent):
    """Full-batch training in rounds: identity weighting and then, from those weights, optimal weighting.

    The response minimises ½‖P(y − h)‖² and a penalty on its own size, and the level ½‖y − h‖². A twin of the level is
    fitted to an outcome with further noise: the share of it that the twin follows is the level's degrees of freedom
    for each row.
    Residuals are in units of the linear fit's. No fit affects another, and each round leaves an h in every fit.
    """

    default_steps: ClassVar[int] = 300

    def __init__(
        self,
        architecture: Architecture,
        fits: Sequence[Fit],
        seeds: Sequence[int],
        training: Training,
        rounds: list[int],
        device: torch.device,
    ) -> None:
        super().__init__("h", training, rounds, len(fits))
        self.architecture, self.fits, self.seeds, self.device, self.optimal = architecture, fits, seeds, device, False
        self.problem = fits[0].problem
        self.begin_round()
        y, inputs = self.problem.y, self.problem.inputs
        residuals = torch.stack([y - part.sieve(inputs) @ part.solve(y) for part in self.parts])
        weights = torch.stack([fit.weights for fit in fits])
        self.scales = (weights * residuals.square()).sum(1).sqrt().clamp_min(TINY_SCALE)
        self.unexplained = self.lowered(residuals / self.scales[:, None])
        self.noise = NUDGE * self.unexplained * self.lowered(torch.stack([self._signs(seed) for seed in seeds]))
        self.strength = self.lowered(training.penalty / (weights > 0).sum(1))
        self.networks: nn.ModuleDict = nn.ModuleDict()
        self.features: dict[str, Tensor] = {}
        self.add_networks()

    def add_networks(self) -> None:
        for name, columns in self.architecture.columns.items():
            for each in (name, "twin") if name == "level" else (name,):
                self.add_network(each, self.architecture.network, columns)

    @torch.no_grad()
    def add_network(self, name: str, spec: MLP, columns: Tensor) -> None:
        """New networks whose units bend at different places, without which an S-shaped h is slow to appear."""
        generators = [Generator().manual_seed(seed) for seed in self.seeds]
        network = stacked_network(spec, len(columns), generators)
        for weight, bias in zip(network.weights, network.biases, strict=True):
            weight.mul_(2)
            for own, generator in zip(bias, generators, strict=True):
                own.uniform_(-2, 2, generator=generator)
        self.networks[name] = network.to(self.device)
        features = [network_inputs(part.sieve, self.problem.inputs, columns) for part in self.parts]
        self.features[name] = self.lowered(torch.stack(features))

    def make_optimizer(self) -> torch.optim.Optimizer:
        return self.training.make_optimizer(self.networks.parameters(), LEARNING_RATE)

    def begin_round(self) -> None:
        self.parts = [LinearPart(fit, self.optimal, self.architecture.instruments) for fit in self.fits]
        each = [{name: self.lowered(matrix) for name, matrix in part.matrices().items()} for part in self.parts]
        # Padded with zeros to a common size, since the fits' ranks may differ.
        self.matrices = {name: pad_sequence([own[name] for own in each], batch_first=True) for name in each[0]}
        self.weights = self.lowered(torch.stack([part.weights for part in self.parts]))

    def output(self, name: str) -> Tensor:
        """A network's values, or zeros if h has no such part: (fits, rows)."""
        if name not in self.networks:
            return torch.zeros_like(self.unexplained)
        values: Tensor = self.networks[name](self.features[name])[..., 0]
        return values

    def projected(self, basis: str, values: Tensor) -> Tensor:
        """The fitted values of (fits, rows) on an orthonormal basis among the `matrices`."""
        return ((self.weights * values)[:, None] @ self.matrices[basis].mT @ self.matrices[basis])[:, 0]

    def beyond_linear(self, values: Tensor) -> Tensor:
        """What `LinearPart.solve` leaves of (fits, rows)."""
        values = values - (values[:, None] @ self.matrices["slopes"].mT @ self.matrices["treatments"])[:, 0]
        return values - self.projected("covariates", values)

    def distance(self, residuals: Tensor) -> Tensor:
        """The response's loss, given what the networks leave: (fits, rows) → (fits,)."""
        return (self.matrices["unmet_moments"] @ residuals[..., None]).square().sum((1, 2)) / 2

    def find_gradients(self, backward: Backward) -> None:
        """Every step takes all rows, because a projected residual depends on all of them."""
        response, level, twin = map(self.output, ("response", "level", "twin"))
        residuals = self.unexplained - level.detach() - response
        with torch.no_grad():
            left, followed = self.beyond_linear(residuals), twin - level
            extra = self.noise - followed
            twins_left = left + extra - self.projected("covariates", extra)
        # These products have the gradients of least squares, with the treatments' part of h held fixed.
        # Tikhonov's penalty. Without it the response grows wild along whatever the instruments predict by chance.
        # By default it halves a direction of which they explain 30/rows.
        size = (self.weights * self.beyond_linear(response).square()).sum(1)
        distance = self.distance(residuals) + self.strength * size / 2
        backward(distance.sum() - (self.weights * (left * level + twins_left * twin)).sum())
        self.latest, self.followed = distance.detach() + (self.weights * left.square()).sum(1) / 2, followed
        strength = self.strength * (1 if self.optimal else min(self.step / self.rounds[0] / WARM_UP, 1) ** 2)
        for name, network in self.networks.items():
            assert isinstance(network, StackedMLP)
            _penalise(
                [network.gates, network.skip, network.head, *network.weights],
                strength * (1 if name == "critic" else PENALTY_SHARE),
            )

    def end_epoch(self) -> None:
        self.epoch_losses = (float(self.latest.mean()), math.nan)
        if not self.latest.isfinite().all():
            raise FitError(f"the loss turned NaN or infinite by step {self.steps_taken}. Lower training.learning_rate.")
        for curve, loss in zip(self.curves, self.latest.tolist(), strict=True):
            curve.append((self.steps_taken, loss, math.nan))
        if self.step < self.rounds[0]:
            return
        followed, noise = self.followed - self.projected("covariates", self.followed), self.weights * self.noise
        shares = ((noise * followed).sum(1) / (noise * self.noise).sum(1).clamp_min(TINY)).nan_to_num(0.0)
        for position, (fit, share) in enumerate(zip(self.fits, shares.clamp(0, MAX_ABSORBED).tolist(), strict=True)):
            fit.functions[self.optimal] = self._function(position, share)
        self.step, self.rounds, self.optimal = 0, self.rounds[1:], True
        if self.rounds:
            self.begin_round()

    def lowered(self, values: Tensor) -> Tensor:
        return values.to(self.device, torch.float32)

    def _signs(self, seed: int) -> Tensor:
        """A random sign for each row, the same within a cluster of the first dimension."""
        clusters, generator = self.problem.clusters, Generator().manual_seed(seed + 1)
        signs = 2.0 * torch.randint(2, self.problem.y.shape, generator=generator, device="cpu") - 1
        return signs if clusters is None else signs[clusters.cpu()].view(len(signs), -1)[:, 0]

    def _function(self, position: int, absorbed: float) -> Function:
        networks, part = {}, self.parts[position]
        for name, columns in self.architecture.columns.items():
            state = {key: each[position : position + 1] for key, each in self.networks[name].state_dict().items()}
            networks[name] = Network.restored(self.architecture.network, state, columns, self.scales[position])
        zeros = self.problem.y.new_zeros(len(part.sieve))
        h = Function(part.sieve, zeros, networks.get("response"), networks.get("level"), absorbed)
        return replace(h, coefficients=part.solve(self.problem.y - h(self.problem.inputs)))


class AdversarialDescent(ProjectedDescent):
    """min over the response, max over a critic f, of E[f·(y − h) − f²/2] (Dikkala, Lewis, Mackey and Syrgkanis).

    The best critic is E[y − h | Z, X], where the game's value is the minimum distance criterion. Both players move in
    one step, the critic with its gradient reversed. Its part in the span of the instruments' basis is solved for
    exactly: left to gradients, the players circle each other in those directions and never find the curves.
    """

    default_steps = 600

    def add_networks(self) -> None:
        super().add_networks()
        assert self.architecture.critic is not None
        columns = torch.arange(self.problem.inputs.shape[1], device=self.problem.inputs.device)
        self.add_network("critic", self.architecture.critic, columns[self.problem.roles.instruments.start :])

    def make_optimizer(self) -> torch.optim.Optimizer:
        players = [each for name in self.networks if name != "critic" for each in self.networks[name].parameters()]
        optimizer = self.training.make_optimizer(players, GAME_RATE)
        critic = list(self.networks["critic"].parameters())
        optimizer.add_param_group({"params": critic, "lr": PACE * optimizer.defaults["lr"]})
        if "betas" not in self.training.optimizer_args:
            for group in optimizer.param_groups:
                group["betas"] = GAME_BETAS
        return optimizer

    def distance(self, residuals: Tensor) -> Tensor:
        critic = self.output("critic")
        critic = 2 * critic.detach() - critic
        critic = critic - self.projected("instruments", critic)
        return super().distance(residuals) + (self.weights * critic * (self.beyond_linear(residuals) - critic / 2)).sum(
            1
        )


@torch.no_grad()
def _penalise(weights: Iterable[Tensor | None], strength: Tensor) -> None:
    for weight in weights:
        if weight is not None and weight.grad is not None:
            weight.grad.addcmul_(weight, strength[:, None, None])
