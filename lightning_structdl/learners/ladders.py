"""The built-in networks. Each has a short trial, and then climbs a ladder of longer rounds while it is worth them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum

import torch
from torch import Tensor

from lightning_structdl.learners.base import History, Learned
from lightning_structdl.learners.contest import LITTLE_NOISE, WIDE, Contest
from lightning_structdl.learners.layers import LayerWeights, TowerWeights
from lightning_structdl.networks.bank import Bank, Shape
from lightning_structdl.networks.descent import EPOCH, Stages
from lightning_structdl.networks.inputs import Inputs
from lightning_structdl.networks.minibatch import FAST_GAIN, FEW_STEPS, check_finite
from lightning_structdl.networks.rows import whole
from lightning_structdl.networks.training import Training
from lightning_structdl.networks.tuned import Round, TunedDescent

CLEAR_GAIN, CLEAR_ERRORS = 0.01, 2.0
"""A fall in loss, in units of the noise and beyond so many standard errors, that earns the next rung."""
TRIAL_ROWS = 12_000
"""A trial has the steps and batches of at most so many rows."""


class Earned(Enum):
    """Who climbs a rung: all folds, those where the network adds to the series, or those where it also still gains."""

    TRIAL, ADDS, GAINS = range(3)


@dataclass(frozen=True)
class Rung:
    """A round of training that goes on from the weights of the one before.

    Attributes:
        name: The candidate that it yields. A later rung of the same name replaces it.
        length: Its steps, as a multiple of the default for so many rows.
        prior: See `Entry`.
        afresh: Whether it starts from new weights instead. A heavy penalty kills the units that a strong signal needs.
    """

    name: str
    penalty: float
    length: float
    rate: float
    prior: float
    earned: Earned = Earned.TRIAL
    afresh: bool = False


@dataclass(frozen=True)
class Ladder:
    """A kind of network.

    Attributes:
        plain: Whether it leaves out the covariates' cosines.
        reserve: Whether, after the series and the wide network, it is tried only where they show that more is left.
    """

    shape: Shape
    plain: bool
    rungs: Sequence[Rung]
    reserve: bool = False

    def enter(self, contest: Contest) -> Stages[None]:
        tried = contest.unsettled if self.reserve else torch.ones_like(contest.diffuse)
        if not tried.any():
            return contest.add(self.rungs[0].name, [None] * contest.size, self.rungs[0].prior)
        climb = Climb(self, contest, tried.repeat_interleave(contest.replicas).nonzero()[:, 0])
        yield from climb.take([rung for rung in self.rungs if rung.earned == Earned.TRIAL])
        later = (Earned.ADDS, Earned.GAINS)[: 1 + contest.data.extend]
        contest.finals.append(climb.take([rung for rung in self.rungs if rung.earned in later]))


class Climb:
    """A ladder's networks in one contest.

    Attributes:
        folds: The positions of the replicas that are still climbing.
        name: The entry of the last rung.
        gain, error: (folds,), the last fall in validation loss in units of the noise, and its standard error.
    """

    def __init__(self, ladder: Ladder, contest: Contest, folds: Tensor) -> None:
        self.contest, self.folds, self.taken, self.towers = contest, folds, 0, _towers(ladder, contest, folds.tolist())
        self.reserve = ladder.reserve
        self.curves: list[list[tuple[float, float, float]]] = [[] for _ in range(contest.size)]

    def take(self, rungs: Sequence[Rung]) -> Stages[None]:
        contest, limit = self.contest, self.contest.objective.step_limit
        for rung in rungs:
            rows = min(contest.data.count, TRIAL_ROWS) if rung.earned == Earned.TRIAL else contest.data.count
            steps = EPOCH * max(round(rung.length * Training.default_steps(rows) / EPOCH), 1)
            steps = steps if limit is None else min(steps, limit - self.taken)
            if steps <= 0 or (rung.earned != Earned.TRIAL and not self._keep(self._earned(rung)[self.folds])):
                return
            plan = Round(steps, whole(Training().batch_rows(rows) // contest.replicas), rung.rate, rung.penalty)
            generators = contest.generators(f"{rung.name}/{self.taken}")
            if rung.afresh:
                starts = contest.generators(rung.name)
                for _, bank in self.towers:
                    bank.initialise([starts[fold] for fold in self.folds.tolist()])
            yield (
                descent := TunedDescent(
                    self.towers, self.folds, plan, contest.objective, contest.data, generators, contest.first_noise
                )
            )
            self._enter(rung, descent, self._judge(descent))
            self.taken += steps

    def _keep(self, earned: Tensor) -> bool:
        """Go on with the folds that have earned it, if any has."""
        if len(climbing := earned.nonzero()[:, 0]):
            self.towers, self.folds = [(each, bank.only(climbing)) for each, bank in self.towers], self.folds[climbing]
        return bool(len(climbing))

    def _earned(self, rung: Rung) -> Tensor:
        """(folds × replicas,)."""
        earned = self.contest.adds(self.name)
        if self.reserve and self.contest.diffuse.any():
            earned |= self.contest.diffuse & self.contest.keeps_up(self.name)
        if rung.earned == Earned.GAINS:
            earned &= self.gain > CLEAR_GAIN + CLEAR_ERRORS * self.error
        earned |= self.contest.noise_left() < LITTLE_NOISE
        return earned.repeat_interleave(self.contest.replicas)

    def _judge(self, descent: TunedDescent) -> Tensor:
        """Note how the round went. Returns whose loss was still falling fast: (folds × replicas,)."""
        contest, kept = self.contest, descent.best_losses
        late, late_error = contest.fall(descent.midway, kept, descent.noise)
        # The first rung's whole gain is over the constant fit, which says nothing about what is left.
        self.gain, self.error = contest.fall(descent.opening, kept, descent.noise) if self.taken else (late, late_error)
        return (late > FAST_GAIN + 2 * late_error).repeat_interleave(contest.replicas)

    def _enter(self, rung: Rung, descent: TunedDescent, falling: Tensor) -> None:
        contest, limit, self.name = self.contest, self.contest.objective.step_limit, rung.name
        cut_short = limit is not None and limit < FEW_STEPS * Training.default_steps(contest.data.count)
        learned: list[Learned | None] = [None] * contest.size
        for position, fold in enumerate(self.folds.tolist()):
            self.curves[fold] += [(self.taken + step, *rest) for step, *rest in descent.curves[fold]]
            curve = torch.tensor(self.curves[fold], dtype=torch.float64, device="cpu")
            check_finite(curve[0, 1], EPOCH)
            towers = [TowerWeights.of(inputs, bank, position) for inputs, bank in self.towers]
            weights = LayerWeights(contest.outputs, towers)
            unfinished = cut_short or (rung.earned == Earned.GAINS and bool(falling[fold]))
            learned[fold] = Learned(weights, weights, History(curve, unfinished))
        contest.add(rung.name, learned, rung.prior)


def _towers(ladder: Ladder, contest: Contest, folds: list[int]) -> list[tuple[Inputs, Bank]]:
    """One for each distinct set of covariates, and a shallower one for the controls."""
    structure, data = contest.objective.structure, contest.data
    readers = [Inputs(data, seen, outputs, plain=ladder.plain) for seen, outputs in structure.groups.items()]
    if structure.controlled:
        readers.append(Inputs(data, None, list(structure.controlled), plain=True))
    everyone, towers = contest.generators(ladder.rungs[0].name), []
    generators = [everyone[fold] for fold in folds]
    for inputs in readers:
        shape = replace(ladder.shape, depth=min(ladder.shape.depth, 1)) if inputs.controls else ladder.shape
        shape = shape if len(inputs.gate_of) else Shape(0, 0, gated=False)
        towers.append((inputs, Bank(shape, inputs.gate_of, len(inputs.outputs), len(folds)).initialise(generators)))
    return towers


NETWORK = Ladder(
    Shape(32, 2),
    plain=False,
    rungs=[
        Rung("network, penalty 30", 30.0, 1 / 3, 0.05, prior=1.0),
        Rung("network, penalty 3", 3.0, 1.0, 0.02, prior=2.5, earned=Earned.ADDS),
        Rung("network, penalty 0.3", 0.3, 3.0, 0.04, prior=2.5, earned=Earned.GAINS, afresh=True),
    ],
    reserve=True,
)
"""`MLP()`. A heavy penalty suits noisy data and finds the covariates that matter; lighter ones undo its shrinkage."""
WIDE_NETWORK = Ladder(
    Shape(64, 2, relu=True),
    plain=True,
    rungs=[
        Rung(WIDE, 2.0, 1 / 2, 0.03, prior=1.5),
        Rung(WIDE, 2.0, 1.0, 0.03, prior=1.5, earned=Earned.ADDS),
        Rung(WIDE, 2.0, 3.5, 0.02, prior=1.5, earned=Earned.GAINS),
    ],
)
"""ReLU units on the plain features fit kinks, strong signals and interactions that cosines of single columns blur."""
