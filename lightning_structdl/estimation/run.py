"""A fit in progress."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import torch

from lightning_structdl.core.records import Record, pack, unpack
from lightning_structdl.core.scratch import Scratch, trim
from lightning_structdl.data.folds import Fold
from lightning_structdl.estimation.fingerprint import Fingerprint, fingerprint
from lightning_structdl.estimation.plan import Pass, Plan
from lightning_structdl.networks.descent import Descent, Stages


class Run:
    """A plan's folds and what they have produced. It trains nothing: whoever drives it steps its `descent`.

    Attributes:
        records: The finished folds, by name.
        assigned: The folds that this process is responsible for.
        neighbours: The ranks that share this machine's memory, this one included.
        awaits_others: Whether folds of other ranks are still to arrive here.
        current: The pass under way.
        descent: The training that this pass is waiting for.
    """

    def __init__(self, plan: Plan[Any]) -> None:
        self.plan, self.assigned, self.awaits_others, self.neighbours = plan, plan.folds, False, 1
        self.records: dict[str, Record] = {}
        self.current: Pass | None = None
        self.descent: Descent | None = None
        self._stages: Stages[None] | None = None
        self._has_lambda = False
        self._scratch: Scratch | None = None

    @cached_property
    def fingerprint(self) -> Fingerprint:
        """What the folds depend on."""
        return fingerprint(self.plan)

    @property
    def waiting(self) -> list[Fold]:
        """The folds of this process that are not finished."""
        return [fold for fold in self.assigned if fold.name not in self.records]

    def begin_pass(self, device: torch.device) -> None:
        """Take up the next folds, unless a pass is under way."""
        if self.current is None and (waiting := self.waiting):
            folds = waiting[: self.plan.pass_size(self.neighbours)]
            self.current, self._has_lambda = self.plan.begin_pass(folds, device), False
            self._stages = self.current.fit()
            self.proceed()

    def proceed(self) -> None:
        """Go on to the next training, if the stages under way need another."""
        self.descent = None if self._stages is None else next(self._stages, None)
        self._stages = self._stages if self.descent else None
        if self.descent is None:
            trim()

    def estimate_lambda(self) -> None:
        """Begin on Λ, if θ has just been fitted."""
        if self.current is not None and self.descent is None and not self._has_lambda:
            self._stages, self._has_lambda = self.current.estimate_lambda(), True
            self.proceed()

    def score(self) -> None:
        """End the pass, if Λ is known."""
        if self.current is not None and self.descent is None and self._has_lambda:
            for position, fold in enumerate(self.current.folds):
                self.keep({fold.name: self.current.score(position)})
            self.current = None
            trim()

    def keep(self, finished: Mapping[str, Record]) -> None:
        """Add copies of these records, on the CPU, and out of memory if those of all the folds will be large."""
        for name, record in finished.items():
            outline, tensors = pack(record, copy=False)
            size = sum(each.nbytes for each in tensors.values()) * len(self.plan.folds)
            scratch = self._scratch = self._scratch or Scratch(size + size // 4)  # Folds differ a little in size.
            copies = {key: torch.from_numpy(scratch.copy(each.numpy())) for key, each in tensors.items()}
            self.records[name] = unpack(outline, copies)
