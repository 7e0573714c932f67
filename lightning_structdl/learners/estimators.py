"""A scikit-learn regressor as a candidate for any loss, by local scoring (Hastie and Tibshirani 1990).

Each output in turn is fitted to its Newton response u − ℓ′/ℓ″, with weights ℓ″. For a linear model's slope that is
the R-learner.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from lightning_structdl.core.components import describe, rebuild
from lightning_structdl.core.exceptions import InputError, require
from lightning_structdl.core.records import Record
from lightning_structdl.learners.base import Learned, Weights
from lightning_structdl.learners.contest import Contest
from lightning_structdl.networks.descent import Stages
from lightning_structdl.networks.features import Features
from lightning_structdl.networks.rows import padded
from lightning_structdl.numerics.stacking import expansion

SWEEPS = 2
"""Turns for each output. The second lets an intercept answer the slopes, and a logit leave its linearisation."""
LEAST_WEIGHT = 0.1
"""A row's curvature counts as at least this share of the mean, or its response would be an outlier."""
CHECKED_ROWS, TOLERANCE = 50, 1e-3
"""A regressor that is fitted again must give its old predictions for so many rows, to within this."""
OWN_PRIOR = 2.0


class Holder(nn.Module):
    """Carries a user's regressor to stored weights, by the way that a user's module takes."""

    def __init__(self, regressor: Any) -> None:
        super().__init__()
        self.regressor = regressor


@dataclass(frozen=True)
class Lesson(Record):
    """What one output's regressor was fitted to. With no `columns` of the inputs it is a constant, `check[0]`."""

    columns: list[int]
    response: Tensor
    weights: Tensor
    check: Tensor


@dataclass(frozen=True)
class RegressorWeights(Weights):
    """A fitted regressor can only be pickled, so a run keeps its settings and its training rows, and fits it again."""

    copies_rows = True

    regressor: dict[str, Any]
    seed: int
    positions: list[int]
    inputs: Tensor
    lessons: list[Lesson]

    def restored(self, features: Features, device: torch.device, module: nn.Module | None) -> "Regressors":
        name, remedy = self.regressor["class_path"], "Pass the model that it was fitted with: load(path, model=...)."
        regressor, fitted = module.regressor if isinstance(module, Holder) else rebuild(self.regressor), []
        for lesson in self.lessons:
            x = self.inputs[:, lesson.columns]
            try:
                fitted.append(_fitted(regressor, self.seed, x, lesson.response, lesson.weights))
            except (TypeError, ValueError) as error:
                raise InputError(f"{name} cannot be fitted again from its settings ({error}). {remedy}") from error
            require(
                torch.allclose(_predicted(fitted[-1], x[:CHECKED_ROWS]), lesson.check, atol=TOLERANCE),
                f"{name} no longer gives the predictions that it gave in this run. Use the version of its library that "
                f"the run used. {remedy}",
            )
        return Regressors(self, fitted)


@dataclass(frozen=True)
class Regressors:
    """A fitted regressor for each output. They do not read the controls, in which a fit must be differentiable."""

    stored: RegressorWeights
    fitted: Sequence[Any]

    def evaluate(self, x: Features, rows: Tensor, v: Tensor | None = None) -> Tensor:
        inputs, pairs = (
            x[rows][:, self.stored.positions],
            zip(self.fitted, self.stored.lessons, strict=True),
        )
        return torch.stack([_predicted(each, inputs[:, lesson.columns]) for each, lesson in pairs], 1).to(rows.device)

    def control_curve(self, v: Tensor) -> Tensor:
        return v.new_zeros(len(v), len(self.fitted))


@dataclass(frozen=True)
class OwnRegressor:
    name: str
    regressor: Any

    def enter(self, contest: Contest) -> Stages[None]:
        yield from ()
        data, features, sees = contest.data, contest.trainset.features, contest.objective.structure.sees
        positions, index, seeds = (
            features.positions(features.names, plain=True),
            padded(data.train),
            contest.seeds(self.name),
        )
        inputs = [data.x[rows][:, positions].cpu() for rows in data.train]
        u = index.new_zeros(*index.shape, contest.outputs, dtype=torch.float32)
        found: list[dict[int, tuple[Any, Lesson]]] = [{} for _ in inputs]
        for output in list(range(contest.outputs)) * SWEEPS:
            columns = [place for place, at in enumerate(positions) if features.sources[at] in sees[output]]
            _, gradient, curvature = expansion(contest.derivatives(index), u, contest.probed([output]))
            for fold, (rows, x) in enumerate(zip(data.train, inputs, strict=True)):
                own, slope, bend = (each[fold, : len(rows), output] for each in (u, gradient, curvature))
                bend = bend.clamp_min(LEAST_WEIGHT * bend.mean())
                response, weights = (own - slope / bend).cpu().double(), (bend * data.weights[rows]).cpu().double()
                # Rounding in the curvature would make even weights uneven, which slows some regressors.
                weights = (weights / weights.mean()).round(decimals=3).clamp_min(1e-3)
                fitted = _fitted(self.regressor, seeds[fold], x[:, columns], response, weights)
                own.copy_(predicted := _predicted(fitted, x[:, columns]))
                found[fold][output] = fitted, Lesson(columns, response, weights, predicted[:CHECKED_ROWS])
        learned: list[Learned | None] = []
        for seed, x, each in zip(seeds, inputs, found, strict=True):
            fitted, lessons = zip(*each.values(), strict=True)
            stored = RegressorWeights(describe(self.regressor), seed, positions, x, list(lessons))
            learned.append(Learned(Regressors(stored, fitted), stored))
        contest.add(self.name, learned, OWN_PRIOR)


def seeded_clone(regressor: Any, seed: int) -> Any:
    """An unfitted copy, with a seed wherever the user set none."""
    from sklearn.base import clone

    copy = clone(regressor)
    unseeded = [key for key, value in copy.get_params().items() if key.endswith("random_state") and value is None]
    return copy.set_params(**dict.fromkeys(unseeded, seed % 2**31))


def _fitted(regressor: Any, seed: int, x: Tensor, response: Tensor, weights: Tensor) -> Any:
    """A regressor that takes no weights gets each row in proportion to its weight, by systematic sampling."""
    from sklearn.utils.validation import has_fit_parameter

    if not x.shape[1]:
        return float(weights @ response / weights.sum())
    copy, inputs = seeded_clone(regressor, seed), x.double().numpy()
    name, last = copy.steps[-1] if hasattr(copy, "steps") else ("", copy)
    if has_fit_parameter(last, "sample_weight"):
        return copy.fit(inputs, response.numpy(), **{f"{name}__" * bool(name) + "sample_weight": weights.numpy()})
    rows = np.searchsorted((weights.cumsum(0) / weights.sum()).numpy(), (np.arange(len(x)) + 0.5) / len(x))
    return copy.fit(inputs[rows], response.numpy()[rows])


def _predicted(fitted: Any, x: Tensor) -> Tensor:
    values = np.full(len(x), fitted) if isinstance(fitted, float) else fitted.predict(x.cpu().double().numpy())
    return torch.as_tensor(np.ravel(values), dtype=torch.float64, device="cpu")
