"""Progress on standard error: the folds that are finished, the stage under way, and the time left for each."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

from lightning_utilities.core.rank_zero import rank_zero_only
from pytorch_lightning import LightningModule, Trainer
from pytorch_lightning.callbacks import ProgressBar
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

from lightning_structdl.core.progress import LISTENER
from lightning_structdl.estimation.run import Run
from lightning_structdl.lightning.callbacks.base import run_of

LINE_SECONDS = 60.0
"""Where no bar can be drawn, as in a batch job's log, a line is written this often."""
SETTLING_SECONDS = 1.0
"""The time left is not guessed from less work than this."""


class Task:
    """Some work, and how long it will still take at its pace so far."""

    def __init__(self, name: str, done: float) -> None:
        self.name, self.first, self.done, self.start = name, done, done, time.monotonic()
        self.end: float | None = None

    def reach(self, done: float) -> None:
        now = time.monotonic()
        if done > self.done and now - self.start >= SETTLING_SECONDS:
            self.end = now + (now - self.start) * (1 - done) / (done - self.first)
        self.done = done

    @property
    def left(self) -> str:
        seconds = None if self.end is None else round(self.end - time.monotonic())
        return "" if seconds is None or seconds < 0 else f"{timedelta(seconds=seconds)} left"


class FoldProgress(ProgressBar):
    """Lightning's own bars count epochs, which says little when passes come and go. This one counts folds."""

    bar: Progress | None = None
    folds: Task | None = None
    stage: Task | None = None
    enabled, last_line = True, 0.0

    def disable(self) -> None:
        self.enabled = False

    def enable(self) -> None:
        self.enabled = True

    @contextmanager
    def showing(self) -> Iterator[None]:
        """Show the stages of work that no hook sees. No bar is drawn before the first, so ranks can still be forked."""
        self.last_line, before = time.monotonic(), LISTENER.set(self.on_stage)
        try:
            yield
        finally:
            LISTENER.reset(before)
            self.clear()

    def on_stage(self, name: str, done: float) -> None:
        if self.stage is None or self.stage.name != name or done < self.stage.done:
            self.stage = Task(name, done)
        self.stage.reach(done)
        if self.enabled and rank_zero_only.rank == 0:  # type: ignore[attr-defined]
            self._draw([each for each in (self.folds, self.stage) if each is not None])

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        run, self.last_line = run_of(pl_module), time.monotonic()
        self.folds = Task(_count(run), len(run.records) / len(run.plan.folds))

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.folds is None:
            return
        run = run_of(pl_module)
        self.folds.name = _count(run)
        if len(run.records) / len(run.plan.folds) > self.folds.done:
            self.folds.reach(len(run.records) / len(run.plan.folds))
        if (descent := run.descent) is not None and descent.rounds:
            self.on_stage(f"learning {descent.purpose}", descent.step / descent.rounds[0])
        else:
            self.on_stage("waiting for other ranks" if run.awaits_others and not run.waiting else "starting", 0.0)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.clear()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self.clear()

    def clear(self) -> None:
        if self.bar is not None and not self.bar.disable:
            self.bar.stop()
        self.bar = self.folds = self.stage = None

    def _draw(self, tasks: list[Task]) -> None:
        if self.bar is None:
            console = Console(stderr=True)
            columns = (TextColumn("{task.description}", markup=False), BarColumn(), TextColumn("{task.fields[left]}"))
            live = console.is_terminal or console.is_jupyter
            self.bar = Progress(*columns, console=console, transient=True, redirect_stdout=False, disable=not live)
            self.bar.start()
        if not self.bar.disable:
            for _ in tasks[len(self.bar.tasks) :]:
                self.bar.add_task("", total=1, left="")
            for line, task in zip(self.bar.task_ids, tasks, strict=False):
                self.bar.update(line, description=task.name, completed=task.done, left=task.left)
        elif time.monotonic() - self.last_line >= LINE_SECONDS:
            self.last_line = time.monotonic()
            parts = (", ".join(filter(None, [task.name, f"{task.done:.0%}", task.left])) for task in tasks)
            print("; ".join(parts), file=sys.stderr)


def _count(run: Run) -> str:
    kind = "folds" if run.plan.folds[-1].draw is None else "folds and draws"
    return f"{len(run.records)}/{len(run.plan.folds)} {kind}"
