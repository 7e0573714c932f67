"""How treatment is assigned given the covariates: the chance of each arm, and the mean of each term."""

import torch
from torch import Tensor

from lightning_structdl.learners.base import TrainingSet
from lightning_structdl.learners.network import NetworkLearner
from lightning_structdl.learners.regression import classify, regress
from lightning_structdl.networks.descent import Stages
from lightning_structdl.specification.model import Specification

MAX_CELLS = 12
"""A treatment with more distinct rows than this is a dose, and not a set of arms."""
FIRST_LOOK = 200
"""So many rows are enough to rule out most doses, without sorting all."""


def arms_of(t: Tensor) -> tuple[Tensor, Tensor] | None:
    """The distinct rows of t and each row's number among them, if they are few."""
    if len(t[:FIRST_LOOK].unique(dim=0)) > MAX_CELLS:
        return None
    numbers = torch.zeros(len(t), dtype=torch.long, device=t.device)
    for column in t.unbind(1):
        values, codes = column.unique(return_inverse=True)
        numbers = (numbers * len(values) + codes).unique(return_inverse=True)[1]
    count = int(numbers.max()) + 1
    return (t.new_zeros(count, t.shape[1]).index_copy_(0, numbers, t), numbers) if count <= MAX_CELLS else None


class Assignment:
    """A model of the treatment for the folds of a pass, fitted when first needed."""

    def __init__(self, model: Specification, t: Tensor, trainset: TrainingSet) -> None:
        self.model, self.t, self.trainset = model, t, trainset
        self.arms = arms_of(t)
        self._probabilities: list[Tensor] = []
        self._centres: list[Tensor] = []

    def probabilities(self) -> Stages[list[Tensor]]:
        """For each fold, (all rows, arms)."""
        assert self.arms is not None
        self._probabilities = self._probabilities or (yield from classify(self.trainset, "propensity", self.arms[1]))
        return self._probabilities

    def centres(self) -> Stages[list[Tensor]]:
        """For each fold, E[terms | x] less its mean: (all rows, terms)."""
        if not self._centres:
            if self.arms is not None and self.trainset.controls is None:
                means = [each @ self.model.regressors(self.arms[0]) for each in (yield from self.probabilities())]
            else:
                terms = [self.model.regressors(self.t)] * len(self.trainset.folds)
                # Given its control a treatment has almost no noise. One network never trains longer for this.
                brief = self.trainset.controls is not None or isinstance(self.trainset.learner, NetworkLearner)
                means = yield from regress(
                    self.trainset.without_extension if brief else self.trainset, "centres", terms
                )
            self._centres = [each - self.trainset.mean(each, fold) for fold, each in enumerate(means)]
        return self._centres

    def reading(self, names: list[str] | None) -> "Assignment":
        """The same, on some of the covariates."""
        trainset = self.trainset.reading(names)
        return self if trainset is self.trainset else Assignment(self.model, self.t, trainset)
