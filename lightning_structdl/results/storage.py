"""A run on disk: JSON, YAML, CSV, Parquet and safetensors, and so no pickles. It appears whole or not at all."""

import hashlib
import json
import os
import shutil
import uuid
from dataclasses import asdict, dataclass, fields
from pathlib import Path

import pandas as pd
import yaml
from safetensors import torch as safetensors

from lightning_structdl.data.layout import Layout
from lightning_structdl.exceptions import InputError, StructDLError, require
from lightning_structdl.results.predictors import Predictor
from lightning_structdl.results.run import Run
from lightning_structdl.results.tables import write_csv

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Stored:
    run: Run
    tables: dict[str, pd.DataFrame]
    predictor: Predictor


def check_destination(path: str | os.PathLike[str], *, overwrite: bool) -> None:
    """Refuse a place where writing a run would destroy something, or would fail."""
    target = Path(path).expanduser().resolve()
    if (target / "run.json").is_file():
        require(
            overwrite, f"{str(path)!r} already holds a finished run. Choose another output, or ask to overwrite it."
        )
    elif target.exists():
        empty = target.is_dir() and not any(target.iterdir())
        require(empty, f"{str(path)!r} exists and is not a run, so it is left alone. Choose a new or empty directory.")
    parent = next(each for each in target.parents if each.exists())
    require(
        parent.is_dir() and os.access(parent, os.W_OK),
        f"cannot write {str(path)!r}: {parent} is not a writable directory.",
    )


def write(path: str | os.PathLike[str], stored: Stored, estimates: pd.DataFrame, *, overwrite: bool) -> None:
    check_destination(path, overwrite=overwrite)
    target = Path(path).expanduser().resolve()
    staging, retired = (target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}") for _ in range(2))
    try:
        staging.mkdir(parents=True)
        _write_files(staging, stored, estimates)
        if (target / "run.json").is_file():
            own = {"run.json", "estimates.csv", "config.yaml", *_listed_files(target)}
            target.rename(retired)
            staging.rename(target)
            for other in retired.iterdir():  # What the user put beside the old run is not ours to delete.
                if other.name not in own and not (target / other.name).exists():
                    other.rename(target / other.name)
            shutil.rmtree(retired)
        else:
            target.mkdir(exist_ok=True)
            for file in sorted(staging.iterdir(), key=lambda each: each.name == "run.json"):
                shutil.move(file, target / file.name)
    except OSError as error:
        raise StructDLError(
            f"cannot write {str(path)!r}: {error}. Free some space, or choose another place."
        ) from error
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def _write_files(directory: Path, stored: Stored, estimates: pd.DataFrame) -> None:
    for name, table in stored.tables.items():
        _storable(table).to_parquet(directory / f"{name}.parquet")
    weights = {
        f"{fold}/{name}": each for fold, record in stored.predictor.weights.items() for name, each in record.items()
    }
    (directory / "weights.safetensors").write_bytes(safetensors.save(weights))
    predictor = {
        "kind": stored.predictor.kind,
        "folds": list(stored.predictor.weights),
        "settings": stored.predictor.settings,
    }
    (directory / "predictor.json").write_text(json.dumps(predictor), encoding="utf-8")
    files = {file.name: _digest(file) for file in sorted(directory.iterdir())}
    write_csv(estimates, directory / "estimates.csv")
    config = yaml.safe_dump(stored.run.config, sort_keys=False, allow_unicode=True)
    (directory / "config.yaml").write_text(
        f"# lightning-structdl format_version: {FORMAT_VERSION}\n{config}", encoding="utf-8"
    )
    facts = {"format_version": FORMAT_VERSION, **asdict(stored.run), "files": files}
    (directory / "run.json").write_text(json.dumps(facts, indent=1), encoding="utf-8")


def read(path: str | os.PathLike[str]) -> Stored:
    directory = Path(path).expanduser()
    require(
        (directory / "run.json").is_file(), f"{str(path)!r} is not a finished run: it has no run.json. Check the path."
    )
    try:
        facts = json.loads((directory / "run.json").read_text(encoding="utf-8"))
        require(
            facts["format_version"] <= FORMAT_VERSION,
            f"{str(path)!r} has format version {facts['format_version']}, newer than the {FORMAT_VERSION} that this "
            "release reads. Upgrade lightning-structdl.",
        )
        for name, digest in facts["files"].items():
            if Path(name).name != name or _digest(directory / name) != digest:
                raise ValueError(f"{name} has changed since it was written")
        run = Run(**{field.name: facts[field.name] for field in fields(Run)} | {"layout": Layout(**facts["layout"])})
        tables = {
            Path(name).stem: pd.read_parquet(directory / name) for name in facts["files"] if name.endswith(".parquet")
        }
        predictor = json.loads((directory / "predictor.json").read_text(encoding="utf-8"))
        weights: dict[str, dict] = {fold: {} for fold in predictor["folds"]}  # type: ignore[type-arg]
        for key, tensor in safetensors.load((directory / "weights.safetensors").read_bytes()).items():
            fold, _, name = key.partition("/")
            weights[fold][name] = tensor
        return Stored(run, tables, Predictor.named(predictor["kind"])(predictor["settings"], weights))
    except InputError:
        raise
    except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
        raise InputError(
            f"the run {str(path)!r} is damaged ({error!r}). Restore it from a copy, or fit again."
        ) from error


def _listed_files(directory: Path) -> list[str]:
    try:
        return list(json.loads((directory / "run.json").read_text(encoding="utf-8"))["files"])
    except (ValueError, LookupError, TypeError):
        return []


def _digest(file: Path) -> str:
    with file.open("rb") as content:
        return hashlib.file_digest(content, "sha256").hexdigest()


def _storable(table: pd.DataFrame) -> pd.DataFrame:
    """Parquet needs one type in a column, so an index that mixes types is stored as text."""
    mixed = not isinstance(table.index, pd.MultiIndex) and table.index.inferred_type.startswith("mixed")
    return table.set_axis(table.index.astype(str)) if mixed else table
