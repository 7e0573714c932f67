"""Typed records of tensors, and their stored form: JSON and safetensors, so that nothing is ever unpickled."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from functools import partial
from typing import Any, ClassVar

import torch
from safetensors import torch as safetensors
from torch import Tensor

from lightning_structdl.core.components import subclasses
from lightning_structdl.core.entry_points import load_installed
from lightning_structdl.core.lazy import import_exports, import_folder


@dataclass(frozen=True)
class Record:
    """A frozen dataclass whose fields hold tensors, JSON's scalars, other records, or lists and dicts of these.

    The names of a record's class and fields are stored, so they never change, and a new field needs a default.
    """

    copies_rows: ClassVar[bool] = False
    """Whether it is stored weights that include rows of the user's data."""


def copies_rows(value: Any) -> bool:
    """Whether any record in `value` does."""
    if isinstance(value, Record):
        return value.copies_rows or copies_rows(vars(value))
    parts = value.values() if isinstance(value, Mapping) else value if isinstance(value, list | tuple) else ()
    return any(map(copies_rows, parts))


def pack(value: Any, *, copy: bool = True) -> tuple[Any, dict[str, Tensor]]:
    """An outline of `value` in JSON's types, and CPU copies of the tensors that it names."""
    tensors: dict[str, Tensor] = {}

    def outline(part: Any, path: str) -> Any:
        if isinstance(part, Tensor):
            tensors[path] = part.detach().to("cpu", copy=copy).contiguous()
            return {"tensor": path}
        if isinstance(part, Record):
            named = {field.name: getattr(part, field.name) for field in fields(part)}
            return {"record": type(part).__name__, **outline(named, path)}
        if isinstance(part, Mapping):
            return {"items": {name: outline(item, f"{path}/{name}") for name, item in part.items()}}
        if isinstance(part, list | tuple):
            return [outline(item, f"{path}/{position}") for position, item in enumerate(part)]
        return part

    return outline(value, ""), tensors


def unpack(outline: Any, tensors: Mapping[str, Tensor]) -> Any:
    """The inverse of `pack`. It builds only records, and imports nothing that the outline names."""
    if isinstance(outline, list):
        return [unpack(item, tensors) for item in outline]
    if not isinstance(outline, dict):
        return outline
    if "tensor" in outline:
        return tensors[outline["tensor"]]
    items = {name: unpack(item, tensors) for name, item in outline["items"].items()}
    if "record" not in outline:
        return items
    return _record_class(outline["record"])(**items)


def _record_class(name: str) -> type[Record]:
    """Looks among the records that are defined, then in the folders that need no Lightning, and then everywhere."""
    folders = (partial(import_folder, folder) for folder in ("learners", "estimation"))
    steps: list[Callable[[], None]] = [lambda: None, *folders, import_exports, load_installed]
    for define_more in steps:
        define_more()
        if namesakes := [kind for kind in subclasses(Record) if kind.__name__ == name]:
            return namesakes[-1]
    raise KeyError(name)


def to_bytes(value: Any) -> bytes:
    """Whatever `pack` takes, as one safetensors file that holds its own outline."""
    outline, tensors = pack(value)
    text = torch.frombuffer(bytearray(json.dumps(outline).encode()), dtype=torch.uint8)
    return safetensors.save({**tensors, "outline": text})


def from_bytes(content: bytes) -> Any:
    tensors = safetensors.load(content)
    return unpack(json.loads(tensors["outline"].numpy().tobytes()), tensors)
