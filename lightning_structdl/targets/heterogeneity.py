"""How a target differs across rows: by groups, along columns, by its predicted size, and whether at all."""

from abc import abstractmethod
from itertools import pairwise
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from lightning_structdl.core.exceptions import listing, require
from lightning_structdl.data.sample import Columns
from lightning_structdl.numerics.guards import TINY
from lightning_structdl.numerics.ranks import TIE, Ranking
from lightning_structdl.specification.model import Specification
from lightning_structdl.targets.base import Target
from lightning_structdl.targets.composite import Composite

MAX_GROUPS = 50
"""Each group is another estimate with its own correction. A column with more values needs bins."""
SMALL_GROUP = 30
"""Below this many rows or clusters, a group's mean is far from normal."""
COLLINEAR = 1e-11
"""The least eigenvalue of a Gram matrix with unit diagonal that still leaves five digits in its inverse."""


def allow_for_reuse(estimates: Tensor) -> Tensor:
    """The same estimates, with the delta method's variance doubled.

    When scores are weighted by a prediction from the other folds, each pair of rows enters twice: once with either
    as the training row. If the prediction is mostly noise the two terms are correlated, and the true variance is up
    to twice the one that treats the prediction as given.
    """
    return estimates.detach() + 2**0.5 * (estimates - estimates.detach())


class ByGroup(Composite):
    """A target within each group of rows. Of a Contrast, it is the conditional average treatment effect (CATE).

    Args:
        target: What to estimate in each group.
        by: A column, which should be a covariate. Each of its values is a group.
        bins: In place of that, cut a numeric column at its quantiles into this many groups.

    Example:
        >>> import lightning_structdl as sd
        >>> data = sd.CrossFitDataModule("example:wage1", "lwage", "educ", covariates=["exper", "female"])
        >>> by_sex = sd.ByGroup(sd.AverageParameter("educ"), by="female")
        >>> sd.fit(sd.Linear(), data, by_sex).tidy()["target"].tolist()
        ['AverageParameter(educ) | female=0', 'AverageParameter(educ) | female=1']
    """

    def __init__(self, target: Target, by: str, bins: int | None = None) -> None:
        super().__init__([target])
        require(target.divisible, f"{type(target).__name__} is defined on the whole sample, so it has no groups.")
        require(bins is None or _is_count(bins), f"bins must be a whole number from 2 to {MAX_GROUPS}, not {bins}.")
        self.by, self.bins = by, bins
        self._cuts: list[float] = []

    def labels(self, model: Specification, x: Columns) -> list[str]:
        labels = super().labels(model, x)
        if self.bins is not None:
            values = x[self.by].sort().values
            cuts = values[[(len(values) * cut - 1) // self.bins for cut in range(1, self.bins)]].unique()
            # A quantile at the largest value would leave the last group empty, so it moves to the next one down.
            self._cuts = sorted({*cuts.minimum(values.where(values < values[-1], values[0]).max()).tolist()})
        codes, groups = self._groups(x)
        require(len(codes.unique()) > 1, f"column {self.by!r} is the same in every row, so it makes no groups.")
        require(
            len(groups) <= MAX_GROUPS,
            f"column {self.by!r} has {len(groups):,} values; the limit is {MAX_GROUPS}. Give 'bins', or group them.",
        )
        return [f"{label} | {group}" for group in groups for label in labels]

    def value(self, model: Specification, t: Tensor, theta: Tensor, x: Columns) -> Tensor:
        codes, groups = self._groups(x)
        values_and_one = pad(super().value(model, t, theta, x), (0, 1), value=1.0)
        return (one_hot(codes, len(groups))[:, :, None] * values_and_one[:, None]).flatten(1)

    def combine(self, means: Tensor) -> Tensor:
        return torch.cat([self.parts[0].combine(each[:-1] / each[-1]) for each in means.view(-1, self._widths[0] + 1)])

    def own_cautions(self, model: Specification, t: Tensor, theta: Tensor, x: Columns) -> list[str]:
        return unseen(model, [self.by]) + _small(model, *self._groups(x))

    def _groups(self, x: Columns) -> tuple[Tensor, list[str]]:
        """Each row's group as a number, and the groups' labels."""
        if self.bins is None:
            codes, levels = x.groups(self.by)
            return codes, [f"{self.by}={level}" for level in levels]
        values, cuts = x[self.by], [f"{cut:.6g}" for cut in self._cuts]
        inner = [f"{low}<{self.by}<={high}" for low, high in pairwise(cuts)]
        groups = [f"{self.by}<={cuts[0]}", *inner, f"{self.by}>{cuts[-1]}"]
        return torch.bucketize(values, values.new_tensor(self._cuts)), groups


class _OfRows(Composite):
    """A target that is built from each row's own value of another."""

    divisible = False

    def labels(self, model: Specification, x: Columns) -> list[str]:
        labels = super().labels(model, x)
        require(
            self.parts[0].is_average,
            f"{type(self.parts[0]).__name__} is not a plain mean here, so a row has no value of its own. Use a "
            "target such as Contrast or MarginalEffect.",
        )
        return labels

    def prepare(self, model: Specification, t: Tensor, theta: Tensor, x: Columns, weights: Tensor) -> Self:
        prepared = super().prepare(model, t, theta, x, weights)
        prepared.learn(model, prepared.parts[0].columns(model, t, theta, x).detach(), x, weights / weights.sum())
        return prepared

    def learn(self, model: Specification, values: Tensor, x: Columns, shares: Tensor) -> None:
        """Keep what is needed from a fold's training rows: their values (rows, k), and weights that sum to 1."""


class _Regression(_OfRows):
    """The coefficients of a target's regression on some functions of the columns."""

    _fitted: tuple[Tensor, Tensor] | None = None

    @abstractmethod
    def design(self, x: Columns) -> Tensor:
        """The regressors: (rows, regressors)."""

    @abstractmethod
    def collinear(self, where: str) -> str:
        """The refusal if they are collinear in the rows that `where` describes."""

    def learn(self, model: Specification, values: Tensor, x: Columns, shares: Tensor) -> None:
        design = self.design(x)
        inverse = self._inverse_gram(design, shares, " in a fold's training rows")
        self._fitted = inverse, inverse @ design.T @ (shares[:, None] * values)

    def value(self, model: Specification, t: Tensor, theta: Tensor, x: Columns) -> Tensor:
        """The training rows' coefficients, plus this row's influence on them: (rows, k · regressors)."""
        values, design = super().value(model, t, theta, x), self.design(x)
        inverse, coefficients = self._fitted or (design.T @ design, design.T @ values.detach())
        residuals = values - design @ coefficients
        return (coefficients.T + residuals[:, :, None] * (design @ inverse)[:, None]).flatten(1)

    def combine(self, means: Tensor) -> Tensor:
        return means

    def _inverse_gram(self, design: Tensor, shares: Tensor, where: str) -> Tensor:
        gram = design.T @ (shares[:, None] * design)
        sizes = gram.diagonal().sqrt().clamp_min(TINY**0.5)
        scaled = gram / sizes / sizes[:, None]
        require(torch.linalg.eigvalsh(scaled)[0] > COLLINEAR, self.collinear(where))
        inverse: Tensor = torch.linalg.inv(scaled) / sizes / sizes[:, None]
        return inverse


class Projection(_Regression):
    """The best linear predictor of a target from a constant and some columns.

    Args:
        target: What to project.
        on: Columns, which should be covariates. A text column gets a coefficient for each level but the first.
    """

    def __init__(self, target: Target, on: list[str] | str) -> None:
        super().__init__([target])
        self.on = [on] if isinstance(on, str) else list(on)
        require(self.on, "'on' is empty. Name the columns to project on.")

    def labels(self, model: Specification, x: Columns) -> list[str]:
        labels, (design, names) = super().labels(model, x), self._named_design(x)
        self._inverse_gram(design, torch.ones_like(design[:, 0]) / len(design), "")
        return [f"{label} ~ {name}" for label in labels for name in names]

    def design(self, x: Columns) -> Tensor:
        return self._named_design(x)[0]

    def collinear(self, where: str) -> str:
        return (
            f"the columns {listing(self.on)} and a constant are collinear{where}. Drop or centre a column, or merge "
            "rare levels."
        )

    def own_cautions(self, model: Specification, t: Tensor, theta: Tensor, x: Columns) -> list[str]:
        levels = [(name, *x.groups(name)) for name in self.on if x.holds_labels(name) or len(x[name].unique()) == 2]
        small = [_small(model, codes, [f"{name}={each}" for each in labels]) for name, codes, labels in levels]
        return unseen(model, self.on) + [note for notes in small for note in notes]

    def _named_design(self, x: Columns) -> tuple[Tensor, list[str]]:
        blocks, names = [], ["constant"]
        for name in self.on:
            if x.holds_labels(name):
                codes, levels = x.groups(name)
                require(len(levels) <= MAX_GROUPS, f"column {name!r} has {len(levels):,} labels. Group them.")
                blocks.append(one_hot(codes, len(levels))[:, 1:].double())
                names += [f"{name}[{level}]" for level in levels[1:]]
            else:
                blocks.append(x[name][:, None])
                names.append(name)
        return pad(torch.cat(blocks, dim=1), (1, 0), value=1.0), names


class _OfPredictions(_OfRows):
    """A target that weights each row by its out-of-fold prediction, which is held fixed."""

    allows_control_function = False
    depends_on_fit = True

    def prepare(self, model: Specification, t: Tensor, theta: Tensor, x: Columns, weights: Tensor) -> Self:
        require(
            not hasattr(model, "sampling") or model.sampling.folds > 1,
            f"{type(self).__name__} needs predictions for held-out rows. Give covariates, and leave data.splitting "
            "unset.",
        )
        return super().prepare(model, t, theta, x, weights)

    def own_cautions(self, model: Specification, t: Tensor, theta: Tensor, x: Columns) -> list[str]:
        values = self.parts[0].columns(model, t, theta, x).detach().float()
        flat = any(len(column.unique()) <= model.sampling.folds for column in values.T)
        return [
            f"Within each fold every row has the same predicted effect, so {type(self).__name__} has nothing to "
            "compare, and is no evidence against heterogeneity. Either the learners found no variation, or the "
            "restrictions allow none."
        ] * flat


class SortedEffects(_OfPredictions):
    """A target within groups of rows ranked by its predicted size, from the lowest to the highest.

    The cut points come from each fold's training rows. Rows that tie across a cut are shared between the groups.

    Args:
        target: What to sort by and estimate.
        groups: How many groups of about equal size.
    """

    _ranking: Ranking | None = None

    def __init__(self, target: Target, groups: int = 4) -> None:
        super().__init__([target])
        require(_is_count(groups), f"groups must be a whole number from 2 to {MAX_GROUPS}, not {groups}.")
        self.groups = groups

    def labels(self, model: Specification, x: Columns) -> list[str]:
        ranks = [f"sorted {rank + 1} of {self.groups}" for rank in range(self.groups)]
        return [f"{label} | {rank}" for label in super().labels(model, x) for rank in ranks]

    def learn(self, model: Specification, values: Tensor, x: Columns, shares: Tensor) -> None:
        self._ranking = Ranking.of(values, shares)

    def membership(self, predictions: Tensor) -> Tensor:
        """Each row's share in each group: (rows, k) → (rows, k, groups)."""
        if self._ranking is None:
            return predictions.new_full((*predictions.shape, self.groups), 1 / self.groups)
        under = self._ranking.under(predictions, predictions.new_tensor(range(1, self.groups)) / self.groups)
        return pad(under, (0, 1), value=1.0) - pad(under, (1, 0))

    def value(self, model: Specification, t: Tensor, theta: Tensor, x: Columns) -> Tensor:
        values = super().value(model, t, theta, x)
        member = self.membership(values.detach())
        return torch.cat([member * values[..., None], member], dim=1).flatten(1)

    def combine(self, means: Tensor) -> Tensor:
        totals, shares = means.view(2, -1, self.groups)
        overall = totals.sum(1, keepdim=True)
        return (overall + allow_for_reuse(totals / shares - overall)).flatten()


class Heterogeneity(_OfPredictions):
    """A test of whether a target differs across rows at all.

    The estimate is the covariance of a row's true effect with its standardised out-of-fold prediction. It is zero
    without heterogeneity, and at most the standard deviation of the effects. Only a positive value is evidence.

    Args:
        target: The effect to test.
    """

    _standard: tuple[Tensor, Tensor] | None = None

    def __init__(self, target: Target) -> None:
        super().__init__([target])

    def labels(self, model: Specification, x: Columns) -> list[str]:
        return [f"Heterogeneity({label})" for label in super().labels(model, x)]

    def learn(self, model: Specification, values: Tensor, x: Columns, shares: Tensor) -> None:
        mean = shares @ values
        spread = (shares @ (values - mean).square()).sqrt()
        self._standard = mean, spread.where(spread > TIE * mean.abs(), torch.inf)

    def value(self, model: Specification, t: Tensor, theta: Tensor, x: Columns) -> Tensor:
        mean, spread = self._standard or (0.0, 1.0)
        centred = super().value(model, t, theta, x) - mean
        return centred * centred.detach() / spread

    def combine(self, means: Tensor) -> Tensor:
        return allow_for_reuse(means)


def _is_count(groups: object) -> bool:
    return isinstance(groups, int) and 2 <= groups <= MAX_GROUPS


def unseen(model: Specification, columns: list[str]) -> list[str]:
    """A warning about columns that θ(x) cannot depend on."""
    names = [name for name in columns if name not in model.sampling.covariates + model.layout.treatments]
    return [
        f"The parameters cannot depend on {listing(names)}, so the estimates differ along it only as far as the "
        "covariates do, and their intervals leave out any other difference. Add it to data.covariates."
    ] * bool(names)


def _small(model: Specification, codes: Tensor, groups: list[str]) -> list[str]:
    """A warning about groups with too few independent units for a normal approximation."""
    clusters = model.sampling.clusters
    units = codes if clusters is None else torch.stack([codes, clusters]).unique(dim=1)[0]
    sizes = units.bincount(minlength=len(groups))
    small = [group for group, size in zip(groups, sizes, strict=True) if size < SMALL_GROUP]
    lone = [group for group, size in zip(groups, sizes, strict=True) if size == 1 and clusters is not None]
    return [
        f"All rows of {listing(lone)} lie in one cluster, which cannot show its own noise, so the error there is far "
        "too small. Do not use it."
    ] * bool(lone) + [
        f"There are fewer than {SMALL_GROUP} {'rows' if clusters is None else 'clusters'} in {listing(small)}, so "
        "the intervals there may be too narrow. Merge small groups."
    ] * bool(small)
