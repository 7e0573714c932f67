"""The default learner: candidates that differ in kind, combined on held-out loss."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from torch import nn

from lightning_structdl.core.components import Component
from lightning_structdl.core.exceptions import require, unknown
from lightning_structdl.learners.base import Learned, TrainingSet
from lightning_structdl.learners.blend import blended
from lightning_structdl.learners.contest import Candidate, Contest
from lightning_structdl.learners.estimators import OWN_PRIOR, Holder, OwnRegressor
from lightning_structdl.learners.ladders import NETWORK, WIDE_NETWORK
from lightning_structdl.learners.network import NetworkLearner
from lightning_structdl.learners.series.candidate import ADAPTIVE, LINEAR
from lightning_structdl.learners.trees import Trees
from lightning_structdl.networks.descent import Stages
from lightning_structdl.networks.minibatch import Objective
from lightning_structdl.networks.mlp import MLP, as_network

BUILT_IN: dict[str, Candidate] = {
    "wide": WIDE_NETWORK,
    "series": ADAPTIVE,
    "network": NETWORK,
    "trees": Trees(),
    "linear": LINEAR,
}
"""In this order: the series takes its indices from the wide network, and the rest stop unless they add to it."""
AUXILIARY = ("series", "network")
"""A regression of one fitted function on another is smooth and has no noise, so only these are tried, if given."""


@dataclass(frozen=True)
class OwnNetwork:
    name: str
    network: MLP

    def enter(self, contest: Contest) -> Stages[None]:
        generators = contest.generators(self.name)
        learned = yield from NetworkLearner(self.network).train(
            contest.trainset, contest.objective, contest.data, generators
        )
        contest.add(self.name, learned, OWN_PRIOR)


class Stack(Component):
    """Learns θ, the propensity, Λ and first stages as weighted sums of candidates, with weights from held-out loss.

    Each fold chooses on its own validation rows, and for each parameter. The constant model is always a candidate.

    Args:
        candidates: Any of 'series', 'network', 'wide', 'trees' and 'linear', which together are the default; MLPs;
            torch modules; and regressors with scikit-learn's interface, such as LightGBM's.
    """

    def __init__(self, candidates: Sequence[Any] = tuple(BUILT_IN)) -> None:
        self.candidates = candidates
        require(
            isinstance(self.candidates, list | tuple) and len(self.candidates),
            f"a learner's candidates must be a list of one or more, not {candidates!r}.",
        )
        for each in self.candidates:
            _check(each)
        names = [each for each in self.candidates if isinstance(each, str)]
        require(len(set(names)) == len(names), f"a candidate is listed twice among {names}. List it once.")

    @property
    def has_own_networks(self) -> bool:
        return any(isinstance(each, MLP | nn.Module) for each in self.candidates)

    @property
    def modules(self) -> nn.ModuleDict:
        """The user's own objects by candidate, which stored weights cannot always describe."""
        own = {
            name: as_network(each).encoder if _is_network(each) else Holder(each) for name, each in self._own().items()
        }
        return nn.ModuleDict({name: each for name, each in own.items() if each is not None})

    def fit(self, trainset: TrainingSet, objective: Objective) -> Stages[list[Learned]]:
        own: list[Candidate] = [
            OwnNetwork(name, as_network(each)) if _is_network(each) else OwnRegressor(name, each)
            for name, each in self._own().items()
        ]
        # A forest's residuals on its own training rows are far too small, so then every row is held out once.
        contest = Contest(trainset, objective, complete=any(isinstance(each, OwnRegressor) for each in own))
        names = [name for name in BUILT_IN if name in self.candidates]
        names = names if trainset.extend else [name for name in names if name in AUXILIARY] or names
        chosen = {name: BUILT_IN[name] for name in names}
        if {"series", "linear"} <= chosen.keys():
            del chosen["linear"]
            chosen["series"] = replace(ADAPTIVE, linear=LINEAR)
        for candidate in [*chosen.values(), *own]:
            yield from candidate.enter(contest)
        if not contest.entries:  # There are too many outputs for a series or a linear model, or no covariates.
            yield from NETWORK.enter(contest)
        for final in contest.finals:
            yield from final
        return blended(contest)

    def _own(self) -> dict[str, Any]:
        """The user's candidates, named by their class and, if that repeats, a number."""
        own = [each for each in self.candidates if not isinstance(each, str)]
        kinds = [type(each).__name__ for each in own]
        numbers = [f" {kinds[: at + 1].count(kind)}" * (kinds.count(kind) > 1) for at, kind in enumerate(kinds)]
        return {kind + number: each for kind, number, each in zip(kinds, numbers, own, strict=True)}


def _is_network(candidate: Any) -> bool:
    return isinstance(candidate, MLP | nn.Module)


def _check(candidate: Any) -> None:
    if isinstance(candidate, str):
        if candidate not in BUILT_IN:
            raise unknown("the candidate", candidate, BUILT_IN)
    elif not _is_network(candidate):
        require(
            not isinstance(candidate, type)
            and all(hasattr(candidate, name) for name in ("fit", "predict", "get_params")),
            f"a candidate must be a name, an MLP, a torch module or a scikit-learn regressor, not {candidate!r}.",
        )
        require(
            not hasattr(candidate, "predict_proba"),
            f"{type(candidate).__name__} is a classifier. Give its regressor: a candidate is fitted to the loss's "
            "Newton steps, for a propensity too.",
        )
