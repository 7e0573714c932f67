"""How far a long piece of work is. The work says so here, and whoever drives it may listen."""

from collections.abc import Callable, Collection, Iterator
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")
Listener = Callable[[str, float], None]
"""Is told a stage, such as "reading", and the share of it that is done."""

LISTENER: ContextVar[Listener | None] = ContextVar("listener", default=None)


def report(stage: str, done: float) -> None:
    if (listener := LISTENER.get()) is not None:
        listener(stage, done)


def tracked(items: Collection[T], stage: str) -> Iterator[T]:
    """The items, each of which is an equal part of the stage."""
    for number, item in enumerate(items):
        report(stage, number / len(items))
        yield item
