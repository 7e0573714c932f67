"""`PolicyTree`: whom to treat, as rules in the user's own columns and labels."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from lightning_structdl.core.exceptions import DataWarning, listing, require, unknown
from lightning_structdl.core.notices import warn
from lightning_structdl.data.covariates import Category, Number, Vector
from lightning_structdl.data.expressions import column
from lightning_structdl.data.files.sheets import ReadOptions
from lightning_structdl.data.files.tables import Table, read_table
from lightning_structdl.data.sample import Sample
from lightning_structdl.estimation.policy import FOLDS, learn_policy
from lightning_structdl.numerics.moments import robust_mean
from lightning_structdl.numerics.policy_trees import Tree, assign
from lightning_structdl.results.facts import Facts
from lightning_structdl.results.prediction import shaped
from lightning_structdl.results.tables import Sheet, Text, printable
from lightning_structdl.specification.space import Restriction

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_DEPTH = 6
"""A deeper tree is no longer a rule that anyone reads, and fits mostly noise."""


@dataclass(frozen=True)
class Feature:
    """What a tree can split on: a numeric covariate, or whether a label has the level with this number."""

    encoding: Number | Category
    level: int = 0

    def values(self, frame: pd.DataFrame, notes: list[str]) -> np.ndarray:
        """A missing number counts as the lowest."""
        values = self.encoding.read(column(frame, self.encoding.name, "covariate"))
        if isinstance(self.encoding, Number):
            if values.hasnans:
                notes.append(f"{values.name!r} is missing in {values.isna().sum():,} rows, which go with its lowest.")
            return np.asarray(values.fillna(-math.inf))
        notes += self.encoding.unseen(values)
        return np.asarray(self.encoding.compact(values)[0] == self.level)

    def sides(self, threshold: float) -> tuple[str, str]:
        """What is true of the rows that go left, and of those that go right."""
        encoding, name = self.encoding, printable(self.encoding.name)
        if isinstance(encoding, Category):
            level = "missing" if (label := encoding.levels[self.level]) is None else printable(label)
            return f"{name} is not {level}", f"{name} is {level}"
        if math.isinf(threshold):
            return f"{name} is missing", f"{name} is not missing"
        cut = (
            str(pd.Timestamp(threshold, unit="D")).removesuffix(" 00:00:00") if encoding.dated else f"{threshold:.15g}"
        )
        return f"{name} <= {cut}" + " or is missing" * encoding.gaps, f"{name} > {cut}"


class PolicyTree:
    """A rule that gives each row an arm, and what it is worth. `Result.policy_tree` makes it."""

    def __init__(self, tree: Tree, features: list[Feature], arms: list[Any], facts: Facts, shares: Tensor) -> None:
        self._tree, self._features, self._arms, self._facts, self._shares = tree, features, arms, facts, shares

    def predict(self, new: Table, *, read: ReadOptions | None = None) -> pd.Series:
        """Each row's arm, in the treatment's own values. Columns are matched by name, and derived as in the fit."""
        (frame, notes), layout = read_table(new, read), self._facts.layout
        names = list(dict.fromkeys(feature.encoding.name for feature in self._features))
        frame = shaped(frame, self._facts.config["data"], layout, names, for_targets=False)
        arms = assign(self._tree, _matrix(self._features, frame, notes))
        for note in dict.fromkeys(notes):
            warn(DataWarning(note))
        return pd.Series(pd.Index(self._arms)[arms.numpy()], frame.index, name=layout.treatments[0])

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """The mean outcome, net of costs, under the tree and under each arm for everyone, and the tree's gains."""
        return self._facts.tidy(level).drop(columns="plugin")

    def rules(self) -> Text:
        """A line for each leaf."""
        return Text("\n".join(self._rules(self._tree, {})))

    def summary(self, level: float = 0.95) -> Text:
        """The rules and their value, for people."""
        sheet = Sheet.of(self._facts, level)
        shares = ", ".join(f"{self._named(arm)} for {share:.0%}" for arm, share in enumerate(self._shares.tolist()))
        notes = [f"The tree chooses {shares} of rows.", "Its value is measured on rows that did not choose it."]
        table = replace(sheet, rows=[row[:-1] for row in sheet.rows], setting=[*sheet.setting, *notes])
        return Text(f"{self.rules()}\n\n{table.text()}")

    def plot(self) -> "Figure":
        """The tree, drawn."""
        from lightning_structdl.results.figures.policy import drawn

        return drawn(self._tree, lambda split: self._features[split.feature].sides(split.threshold), self._named)

    def _named(self, arm: int) -> str:
        return printable(f"{self._facts.layout.treatments[0]} = {self._arms[arm]}")

    def _rules(self, tree: Tree, path: dict[tuple[int, int], str]) -> Iterator[str]:
        """A later condition on the same side of the same feature implies the earlier one, and replaces it."""
        if isinstance(tree, int):
            yield f"{'If ' + ' and '.join(path.values()) if path else 'For everyone'}: {self._named(tree)}"
            return
        for side, text in enumerate(self._features[tree.feature].sides(tree.threshold)):
            condition = f"({text})" if text.endswith(" or is missing") else text
            yield from self._rules((tree.left, tree.right)[side], path | {(tree.feature, side): condition})

    def __repr__(self) -> str:
        return self.summary()


@dataclass(frozen=True)
class PolicyRequest:
    """The arguments of `Result.policy_tree`, checked against the run's sample before any work is done."""

    sample: Sample
    restrictions: Mapping[str, Restriction]
    names: Sequence[str]
    depth: int
    cost: float | Mapping[Any, float]
    budget: float

    def __post_init__(self) -> None:
        layout, sample = self.sample.layout, self.sample
        require(
            len(layout.treatments) == 1
            and layout.treatments[0] in [*layout.binary, *layout.levels]
            and not layout.options,
            f"a policy tree chooses among the arms of one treatment, but the run has {listing(layout.treatments)}. If "
            "its numbers stand for arms, list it in data.categorical; for a price, see OptimalPrice.",
        )
        require(len(layout.outcomes) == 1, f"a policy tree raises one outcome, not {listing(layout.outcomes)}.")
        require(
            not layout.instruments, "a policy tree needs a treatment that is exogenous, and so takes no instruments."
        )
        require(
            sample.panel is None and sample.second_clusters is None,
            "a policy tree takes neither a panel nor two-way clusters. Fit one period, with one cluster column.",
        )
        for name, rule in self.restrictions.items():
            require(
                not rule.constant and rule.covariates is None,
                f"{name!r} is restricted, so the scores cannot tell who gains more. Fit without that restriction.",
            )
        require(
            self.depth in range(MAX_DEPTH + 1), f"depth must be a whole number up to {MAX_DEPTH}, not {self.depth!r}."
        )
        require(0 < self.budget <= 1, f"budget is a share of the rows, above 0 and at most 1, not {self.budget!r}.")
        require(self.names, "give the covariates that the tree may split on.")
        require(
            sample.clusters is None or sample.clusters.max() >= FOLDS, f"a policy tree needs over {FOLDS} clusters."
        )
        require(
            self.features() and self.costs().isfinite().all(),
            f"cost must be a number, or one for each arm, not {self.cost!r}.",
        )

    @property
    def arms(self) -> list[Any]:
        """The treatment's values, the baseline first."""
        return list(self.sample.layout.levels.get(self.sample.layout.treatments[0], [0, 1]))

    def features(self) -> list[Feature]:
        encodings, found = {each.name: each for each in self.sample.encoder.columns}, []
        for name in dict.fromkeys(self.names):
            if name not in encodings:
                raise unknown("a policy tree splits on the run's covariates, and the covariate", name, encodings)
            encoding = encodings[name]
            require(not isinstance(encoding, Vector), f"covariate {name!r} holds arrays, which a tree cannot split on.")
            found += [Feature(encoding, level) for level in range(len(getattr(encoding, "levels", [None])))]  # type: ignore[arg-type]
        return found

    def costs(self) -> Tensor:
        """(arms,). One number is the cost of every arm but the baseline."""
        names = list(map(str, self.arms))
        costs = self.cost if isinstance(self.cost, Mapping) else dict.fromkeys(names[1:], self.cost)
        for arm in set(map(str, costs)) - set(names):
            raise unknown("under 'cost', the arm", arm, names)
        by_name = pd.to_numeric(pd.Series({str(arm): cost for arm, cost in costs.items()}), errors="coerce")
        return self.sample.y.new_tensor([by_name.get(name, 0.0) for name in names])

    def solved(self, facts: Facts, scores: pd.DataFrame) -> PolicyTree:
        """The tree, given a run of each arm's `MeanOutcome` and its scores."""
        sample, features, arms = self.sample, self.features(), self.arms
        require(scores.shape[1] == len(arms), "a policy tree raises one mean, but this model has one for each option.")
        x, rewards = _matrix(features, sample.frame, []), sample.y.new_tensor(scores.to_numpy(copy=True)) - self.costs()
        seed = facts.config["seed_everything"]
        tree, values, covariance = learn_policy(sample, x, rewards, self.depth, self.budget, seed)
        # The run's errors also allow for thin overlap, for few clusters and for repeated splits.
        plain = robust_mean(rewards, sample.weights, sample.clusters)[1].diagonal()
        widening = (plain.new_tensor(facts.covariance).diagonal() / plain).max().clamp_min(1)
        identity = torch.eye(len(values), dtype=values.dtype, device=values.device)
        reported = torch.cat([identity, identity[:1] - identity[1:]])
        everyone = [f"{sample.layout.treatments[0]}={arm} for all" for arm in arms]
        facts = replace(
            facts,
            labels=[
                "Value(tree)",
                *(f"Value({each})" for each in everyone),
                *(f"Gain over {each}" for each in everyone),
            ],
            estimates=(reported @ values).tolist(),
            plugin=[math.nan] * len(reported),
            covariance=(widening * reported @ covariance @ reported.T).tolist(),
            diagnostics={},
        )
        shares = assign(tree, x).bincount(sample.weights, len(arms)) / sample.weights.sum()
        return PolicyTree(tree, features, _own_values(arms), facts, shares)


def _matrix(features: Sequence[Feature], frame: pd.DataFrame, notes: list[str]) -> Tensor:
    return torch.from_numpy(np.column_stack([feature.values(frame, notes) for feature in features]).astype(float))


def _own_values(arms: list[Any]) -> list[Any]:
    """Labels that were true and false, or numbers, as those again."""
    if set(arms) == {"True", "False"}:
        return [arm == "True" for arm in arms]
    numbers = pd.to_numeric(pd.Series(arms), errors="coerce")
    same = numbers.notna().all() and [f"{each:.15g}" for each in numbers] == list(map(str, arms))
    return numbers.tolist() if same else arms
