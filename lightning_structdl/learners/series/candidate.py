"""The candidates that are fitted by Newton's method: the linear model, and a series that chooses its own terms."""

from dataclasses import dataclass

from lightning_structdl.core.progress import tracked
from lightning_structdl.learners.contest import SERIES, Contest
from lightning_structdl.learners.series.derivatives import RowDerivatives
from lightning_structdl.learners.series.inputs import MAX_CELLS, MAX_FEATURES, FoldSeries
from lightning_structdl.networks.descent import Stages
from lightning_structdl.series.remainder import is_diffuse
from lightning_structdl.series.shrinkage import on_one_thread

LEAST_ROWS, ROWS_FACTOR, ROWS_POWER = 12_000, 8, 2 / 3
"""A series learns from so many rows, or from so many times this power of all. Its squared error then falls faster
than the standard error."""
ROUNDS = 12
"""Most searches settle in three. Deep rules and nearly noiseless outcomes take more."""
MAX_OUTPUTS = 16
"""Each row's Hessian has the square of the outputs. With more than this they are left to the other candidates."""


@dataclass(frozen=True)
class Series:
    """`grows` says whether it may have more than straight lines. If so, its first round can fit the `linear` too."""

    name: str
    prior: float
    grows: bool
    linear: "Series | None" = None

    def enter(self, contest: Contest) -> Stages[None]:
        yield from ()
        if contest.outputs <= MAX_OUTPUTS and contest.data.x.width:
            with on_one_thread():
                self._fit(contest)

    def _fit(self, contest: Contest) -> None:
        data = contest.data
        most = max(LEAST_ROWS, round(ROWS_FACTOR * data.count**ROWS_POWER))
        most = min(most, MAX_CELLS // min(data.x.width, MAX_FEATURES))
        rows = [data.thinned(most, each) for each in data.train]
        derivatives = RowDerivatives(contest, rows)
        found = derivatives()
        folds = [FoldSeries(contest, at, rows[at], found[at][1], self.grows) for at in range(contest.size)]
        searches = [each.search for each in folds]
        for _ in tracked(range(ROUNDS), f"{contest.objective.purpose}: {self.name}"):
            for search, (loss, around) in zip(searches, found, strict=True):
                if not search.finished:
                    search.improve(loss, around)
            if all(search.finished for search in searches):
                break
            found = derivatives([search.fit.outputs for search in searches])
        linear = [each.learned(each.search.linear()) for each in folds] if self.linear else []
        # Once it has been judged, it learns from the validation rows too.
        judged = [fold.extend() for fold in folds]
        found = RowDerivatives(contest, [fold.rows for fold in folds])([search.fit.outputs for search in searches])
        for search, (_, around) in zip(searches, found, strict=True):
            search.polish(around)
        contest.add(self.name, [each.learned(each.search.fit.members) for each in folds], self.prior, judged)
        if self.grows:
            left = [
                is_diffuse(own.x, own.columns, around.gradient)
                for own, (_, around) in zip(searches, found, strict=True)
            ]
            stepped = [any(each.has_step and each.chance > 1 / 2 for each in own.fit.members) for own in searches]
            contest.diffuse, contest.stepped = contest.in_any_replica(left), contest.in_any_replica(stepped)
        if self.linear:
            contest.add(self.linear.name, linear, self.linear.prior)


LINEAR = Series("linear", prior=0.5, grows=False)
"""The classical model, with each parameter linear in the covariates."""
ADAPTIVE = Series(SERIES, prior=8.0, grows=True)
