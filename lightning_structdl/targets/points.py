"""The treatments at which a target is evaluated, and how its rows are named."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from lightning_structdl.data.layout import Layout
from lightning_structdl.exceptions import require

if TYPE_CHECKING:
    from lightning_structdl.models.structural import StructuralModel

Point = float | str | dict[str, float | str]
"""A value of the treatment in question, or values of treatments by name."""
At = Point | list[Point] | None


def points(at: At | Sequence[Point], treatment: str) -> list[dict[str, float | str]]:
    """Each point as the treatments that it sets. The others stay at each row's own."""
    if at is None:
        return [{}]
    listed = list(at) if isinstance(at, list | tuple | range | np.ndarray) else [at]
    require(listed, "'at' is an empty list. Leave it out to use each row's own treatment.")
    return [dict(point) if isinstance(point, Mapping) else {treatment: point} for point in listed]  # type: ignore[dict-item]


def moved(layout: Layout, t: Tensor, point: Mapping[str, float | str]) -> Tensor:
    for name, value in point.items():
        t = layout.assign(t, name, value)
    return t


def shown(point: Mapping[str, float | str], treatment: str | None = None) -> str:
    """A point as the end of a label: ' at 0.5' for the treatment in question, else ' at price=2, advert=1'."""
    values = {name: value if isinstance(value, str) else f"{value:.10g}" for name, value in point.items()}
    if list(values) == [treatment]:
        return f" at {values[str(treatment)]}"
    return " at " * bool(values) + ", ".join(f"{name}={value}" for name, value in values.items())


def for_each_response(model: "StructuralModel", labels: Sequence[str]) -> list[str]:
    """Labels for columns that each hold every response."""
    responses = model.responses()
    return [f"{label} on {each}" for label in labels for each in responses] if len(responses) > 1 else list(labels)
