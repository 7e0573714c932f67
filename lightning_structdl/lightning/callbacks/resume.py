"""Finished folds on disk, so that an interrupted run does only what is left."""

import json
import os
import sys
import uuid
import warnings
from contextlib import suppress
from pathlib import Path

from pytorch_lightning import Callback, LightningModule, Trainer
from safetensors import SafetensorError, safe_open
from safetensors import torch as safetensors

from lightning_structdl.core.exceptions import FitError, InputError, StructDLWarning, Unfinished, require
from lightning_structdl.core.records import Record, pack, unpack
from lightning_structdl.estimation.fingerprint import Fingerprint, changes, digest
from lightning_structdl.estimation.run import Run
from lightning_structdl.lightning.callbacks.base import run_of
from lightning_structdl.results import format1
from lightning_structdl.results.directory import PARTIAL, is_writable
from lightning_structdl.results.storage import FORMAT_VERSION, check_format

_SUFFIX = ".fold.safetensors"


class FoldStore(Callback):
    """Keeps each fold in a file of its own, which appears whole or not at all and says what it was fitted from.

    Only rank 0 reads and writes, so machines need share no disk. Other files in the directory are left alone.

    Args:
        directory: It is made when the first fold is finished.
        overwrite: Whether folds of other data or settings are deleted, and not refused.
    """

    def __init__(self, directory: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        require(isinstance(directory, str | os.PathLike), f"resume must be a directory, not {directory!r}.")
        self.directory, self.overwrite = Path(directory).expanduser().absolute(), overwrite
        self.found: set[str] = set()
        self.written: set[str] = set()
        self.warned = False

    @classmethod
    def beside(cls, output: str | os.PathLike[str], *, overwrite: bool = False) -> "FoldStore":
        """The store of a run that is to be saved at `output`. It lies within, if nothing can be written beside it."""
        run = Path(output).expanduser().resolve()
        beside, within = Path(f"{run}{PARTIAL}"), run / PARTIAL
        return cls(within if within.exists() or not is_writable(beside) else beside, overwrite=overwrite)

    def discard(self) -> None:
        """Delete the folds, and the directory if that empties it."""
        with suppress(OSError):
            for file in [*self.directory.glob(f"*{_SUFFIX}"), *self.directory.glob(f".*{_SUFFIX}.*")]:
                file.unlink()
            self.directory.rmdir()

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not trainer.is_global_zero:
            return
        run = run_of(pl_module)
        require(
            is_writable(self.directory),
            f"cannot keep finished folds in {str(self.directory)!r}: it is not a writable directory, and cannot be "
            "made one.",
        )
        try:
            records = self._load(run)
        except InputError:
            if not self.overwrite:
                raise
            self.discard()
            records = {}
        run.keep(records)
        self.found, self.written, self.warned = set(records), set(), False
        if records:
            print(f"Resuming: {len(records)} of {len(run.plan.folds)} folds are finished.", file=sys.stderr)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not trainer.is_global_zero:
            return
        run = run_of(pl_module)
        for name in sorted(run.records.keys() - self.found - self.written):
            # A full disk is tried again when the next pass ends, and not at every epoch.
            if self.warned and run.current is not None:
                return
            try:
                self._write(name, run.records[name], run.fingerprint)
            except OSError as error:
                return self._warn_once(error)
            self.written.add(name)

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        if not isinstance(exception, InputError | FitError) or isinstance(exception, Unfinished):
            self.on_train_epoch_end(trainer, pl_module)
        elif self.written and not self.found:  # The same command would fail again, and any other could not use them.
            self.discard()

    def _load(self, run: Run) -> dict[str, Record]:
        records, checked = {}, []
        for file in sorted(self.directory.glob(f"*{_SUFFIX}")):
            name = file.name.removesuffix(_SUFFIX)
            try:
                with safe_open(file, "pt") as content:
                    facts = content.metadata()
                    version, theirs = int(facts["format_version"]), json.loads(facts["fingerprint"])
                    if (version, theirs) not in checked:
                        self._check(run, version, theirs)
                        checked.append((version, theirs))
                    tensors = {key: content.get_tensor(key).clone() for key in content.keys()}  # noqa: SIM118
                if facts["digest"] != digest([name, tensors]):
                    raise ValueError("it has changed since it was written")
                if version > 1:
                    records[name] = unpack(json.loads(facts["outline"]), tensors)
                elif (record := format1.record(tensors, run.plan, theirs)) is not None:
                    records[name] = record
            except InputError:
                raise
            except (SafetensorError, OSError, ValueError, LookupError, TypeError) as error:
                message = f"{str(file)!r} is damaged ({error}), so that fold is fitted again."
                warnings.warn(message, StructDLWarning, stacklevel=1)
        return records

    def _check(self, run: Run, version: int, theirs: Fingerprint) -> None:
        check_format(version, where := repr(str(self.directory)))
        changed = format1.changes(run.plan, theirs) if version == 1 else changes(run.fingerprint, theirs)
        require(
            not changed,
            f"{where} holds folds of an earlier run, and {changed} changed since. To resume, undo that. "
            "To start afresh, delete it or give the command --overwrite.",
        )

    def _write(self, name: str, record: Record, fingerprint: Fingerprint) -> None:
        outline, tensors = pack(record)
        facts = {
            "outline": json.dumps(outline),
            "format_version": str(FORMAT_VERSION),
            "fingerprint": json.dumps(fingerprint),
            "digest": digest([name, tensors]),
        }
        self.directory.mkdir(parents=True, exist_ok=True)
        staging = self.directory / f".{name}{_SUFFIX}.{uuid.uuid4().hex[:8]}"
        try:
            with staging.open("wb") as file:
                file.write(safetensors.save(tensors, facts))
                file.flush()
                os.fsync(file.fileno())
            staging.replace(self.directory / f"{name}{_SUFFIX}")
        finally:
            staging.unlink(missing_ok=True)

    def _warn_once(self, error: OSError) -> None:
        if not self.warned:
            self.warned = True
            warnings.warn(
                f"cannot store a finished fold in {str(self.directory)!r}: {error}. The fit goes on, and the "
                f"{len(self.found | self.written)} folds already stored are safe. Free some space to store the rest.",
                StructDLWarning,
                stacklevel=1,
            )
