"""NPIV's settings, and the bases and networks that follow from them."""

from dataclasses import replace

import torch
from torch import Tensor

from lightning_structdl.core.exceptions import require
from lightning_structdl.data.sample import Sample
from lightning_structdl.estimation.npiv.bases import Basis, check_size, given_spaces
from lightning_structdl.estimation.npiv.estimators import Estimator, Problem
from lightning_structdl.estimation.npiv.function import Function
from lightning_structdl.estimation.npiv.inputs import input_matrix, input_roles
from lightning_structdl.estimation.npiv.training import Architecture
from lightning_structdl.estimation.npiv.variance import ConditionalVariance
from lightning_structdl.networks.mlp import MLP
from lightning_structdl.networks.training import Training
from lightning_structdl.numerics.distance import MinimumDistance, Projection
from lightning_structdl.numerics.sieve_choice import Spaces, choose
from lightning_structdl.numerics.sieves import reads
from lightning_structdl.specification.model import Model


class Method(Model):
    """The attributes are `NPIV`'s arguments."""

    estimators: list[Estimator]
    sieve: Basis | None
    instrument_basis: Basis | None
    linear: list[str]
    additive: list[str]
    network: MLP | None
    critic: MLP | None
    schedule: Training
    variance: ConditionalVariance
    bootstrap: int

    def withholds(self, estimator: Estimator) -> bool:
        """Whether an estimator's analytic errors cannot be trusted with a network for h."""
        return self.network is not None and (not estimator.corrected or estimator.name == "cross_fitted_identity_score")

    def problem(self, sample: Sample) -> Problem:
        roles = input_roles(sample, self.linear, self.additive)
        return Problem(sample.y[:, 0], input_matrix(sample), sample.layout, roles, self.variance, sample.clustering)

    def spaces_for(self, problem: Problem, weights: Tensor) -> dict[bool, Spaces]:
        """The bases by whether they are for optimal weighting, from the rows of positive weight alone."""
        rows = slice(None) if weights.all() else weights > 0
        problem = replace(problem, y=problem.y[rows], inputs=problem.inputs[rows])
        y, inputs, roles, weights = problem.y, problem.inputs, problem.roles, weights[rows]
        check_size(1 + inputs.shape[1] - len(roles.treatments), len(y), "even a linear instrument basis")
        if self.sieve is not None:
            spaces = given_spaces(self.sieve, None if self.network else self.instrument_basis, inputs, roles)
            return {False: spaces, True: spaces}
        clusters = None if problem.clusters is None else problem.clusters[rows]
        spaces = choose(inputs, y, weights, torch.ones_like(weights), clusters, roles)
        if not any(each.optimal for each in self.estimators):
            return {False: spaces}
        # Weighting by 1/Σ would favour some rows' slopes, so other terms are needed to keep the target an average.
        distance = MinimumDistance(spaces.h(inputs), Projection(spaces.instruments(inputs), weights / weights.sum()))
        variance = problem.variance_around(Function(spaces.h, distance.solve(y)), weights)
        del distance
        return {False: spaces, True: choose(inputs, y, weights, variance, clusters, roles)}

    def architecture(self, problem: Problem) -> Architecture:
        """The parts of h when it is a network."""
        assert self.network is not None
        inputs, roles, excluded = problem.inputs, problem.roles, None
        t, x = (
            [k for k in each if k not in roles.linear | roles.additive] for each in (roles.treatments, roles.covariates)
        )
        require(t or x, "'linear' and 'additive' leave no column for the network. Leave network unset.")
        parts = {"response": t and t + x, "level": x}
        columns = {name: torch.tensor(each, device=inputs.device) for name, each in parts.items() if each}
        if self.instrument_basis is not None:
            basis = self.instrument_basis.sieve(inputs, [*roles.instruments, *roles.covariates])
            check_size(len(basis), len(inputs), "the instrument basis")
            excluded = basis.of(term for term in basis.terms if reads(term, roles.instruments))
        return Architecture(_centred(self.network), columns, excluded, self.critic and _centred(self.critic))


def _centred(spec: MLP) -> MLP:
    """Sigmoid units as tanh units, which span the same functions. Sigmoids need weights so large that the penalty
    would flatten a deep network."""
    return MLP(spec.width, spec.depth, "Tanh", spec.dropout) if spec.activation == "Sigmoid" else spec
