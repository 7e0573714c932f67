"""Messages between rank 0 and each other rank, through torch.distributed's stores.

Every rank serves a store, its inbox. What it has sent therefore outlives it. And torch answers for an inbox outside
Python, so a rank that is only busy is never taken for dead, as it would be by heartbeats or a collective's timeout.
"""

import builtins
import platform
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from functools import partial
from typing import Any

from torch.distributed import DistError, Store, TCPStore
from torch.distributed.elastic.utils.distributed import get_socket_with_port

from lightning_structdl.core import exceptions
from lightning_structdl.core.exceptions import Unfinished
from lightning_structdl.core.records import Record, from_bytes, to_bytes

POLL_SECONDS = 0.02  # Short beside a fold's training, and long beside a look at the inbox.
PROBE_SECONDS = 0.25  # Asking many machines whether they live, at every epoch, would slow rank 0.
LINGER_SECONDS = 0.1  # An inbox stays open for calls under way, or torch would log each as a failure.
PIECE_BYTES = 4 << 20  # A store resets the connection at a value of over 8 MiB.
CONNECT_TIMEOUT = timedelta(seconds=60)  # The inbox is open by then, so only the network can be slow.

_store = partial(TCPStore, timeout=CONNECT_TIMEOUT, wait_for_workers=False, use_libuv=sys.platform != "win32")


class Peers:
    """One rank's inbox, and its connections to the inboxes of the others.

    Attributes:
        address: Where this rank's inbox is.
        working: The ranks that have not yet said that they are done.
        plan: What rank 0 sends at the start.
        folds: The finished folds that have arrived and not been handed over, by name.
        failure: What went wrong on another rank.
        is_alive: Whether a rank's process still runs. By default, whether its inbox answers.
    """

    def __init__(self, rank: int, size: int, main_host: str = "localhost") -> None:
        # By itself a store listens on every interface.
        local = get_socket_with_port() if main_host in ("localhost", "127.0.0.1", "::1") else None
        host, port = local.getsockname()[:2] if local else (platform.node() if rank else main_host, 0)
        own, descriptor = (host, local.detach()) if local else ("localhost", None)
        self._inbox = _store(own, port, is_master=True, master_listen_fd=descriptor)
        self.address = f"{host}:{self._inbox.port}"
        self.rank, self.working = rank, {0} if rank else set(range(1, size))
        self.plan: dict[str, Any] = {}
        self.folds: dict[str, Record] = {}
        self.failure: Exception | None = None
        self.is_alive: Callable[[int], bool] = self._answers
        self._outboxes: dict[int, Store] = {}
        self._sent, self._received, self._next_probe = 0, 0, 0.0
        self._inbox.set("arrivals", "")

    def meet(self, directory: Store, check: Callable[[int], None]) -> None:
        """Swap addresses and connect. `check` is told which rank is awaited, and may give up by raising."""

        def wait(arrived: Callable[[list[str]], bool], key: str, rank: int) -> None:
            while not arrived([key]):
                check(rank)
                time.sleep(POLL_SECONDS)

        directory.set(str(self.rank), self.address)
        for rank in self.working:
            wait(directory.check, str(rank), rank)
            self._outboxes[rank] = connect(directory.get(str(rank)).decode())
            self._outboxes[rank].add(f"met/{self.rank}", 1)
        for rank in self.working:  # Neither side may go on, and perhaps end, before the other has connected.
            wait(lambda keys: self._inbox.check(keys), f"met/{rank}", rank)

    def send(self, **message: Any) -> None:
        """To every peer. One that has died is reported by `check`."""
        content, key = to_bytes(message), f"{self.rank}/{self._sent}"
        starts = range(0, len(content), PIECE_BYTES)
        for outbox in self._outboxes.values():
            with suppress(DistError):
                for piece, start in enumerate(starts):
                    outbox.set(f"{key}/{piece}", content[start : start + PIECE_BYTES])  # type: ignore[arg-type]
                outbox.append("arrivals", f"{key}/{len(starts)} ")  # type: ignore[attr-defined]
                outbox.num_keys()  # Unlike those calls it awaits an answer, so all has arrived.
        self._sent += 1

    def receive(self) -> None:
        """Empty the inbox."""
        for arrival in self._inbox.get("arrivals").split()[self._received :] if self.working else ():
            rank, number, count = map(int, arrival.split(b"/"))
            pieces = [f"{rank}/{number}/{piece}" for piece in range(count)]
            message = from_bytes(b"".join(map(self._inbox.get, pieces)))
            self._received += 1
            for piece in pieces:
                self._inbox.delete_key(piece)
            self.plan = message.get("plan", self.plan)
            self.folds.update(message.get("folds", {}))
            if "done" in message:
                self.working.remove(rank)
            if "error" in message:
                self._lose(rank, _rebuilt(**message["error"]))

    def arrivals(self) -> dict[str, Record]:
        """Hand over the folds that have arrived."""
        folds, self.folds = self.folds, {}
        return folds

    def check(self) -> None:
        """Receive, and raise if another rank has failed or died."""
        self.receive()
        if time.monotonic() >= self._next_probe:
            self._next_probe = time.monotonic() + PROBE_SECONDS
            dead = {rank for rank in self.working if not self.is_alive(rank)}
            self.receive()  # A rank's last message may have come in between.
            for rank in dead & self.working:
                self._lose(rank, died(rank))
        if self.failure is not None:
            raise self.failure

    @contextmanager
    def reporting(self) -> Iterator[None]:
        """Tell the others of any error that stops this rank."""
        try:
            yield
        except BaseException as error:
            self.receive()
            self.send(error=_described(error, self.rank))
            raise
        finally:
            time.sleep(LINGER_SECONDS)

    def hang_up(self) -> None:
        """Send nothing more, since the others may end at any moment."""
        self._outboxes.clear()

    def close(self) -> None:
        """Keep the folds that have arrived, and stop serving."""
        self.receive()
        self.hang_up()
        self.working.clear()
        del self._inbox, self.is_alive  # Now, since a traceback may hold this object for long.

    def _answers(self, rank: int) -> bool:
        with suppress(DistError):
            return self._outboxes[rank].num_keys() > 0
        return False

    def _lose(self, rank: int, error: Exception) -> None:
        self.failure = self.failure or error
        self.working.discard(rank)
        self._outboxes.pop(rank, None)


def connect(address: str) -> Store:
    host, _, port = address.rpartition(":")
    return _store(host, int(port))


def died(rank: int) -> Unfinished:
    return Unfinished(
        f"rank {rank} died or lost its connection, so there is no estimate. If it ran out of memory, lower "
        "folds_per_pass or use fewer devices."
    )


def _described(error: BaseException, rank: int) -> dict[str, str]:
    """An error as the nearest class that every rank has."""
    if not isinstance(error, Exception):
        error = Unfinished(f"rank {rank} was told to stop, so there is no estimate.")
    kind = next(each for each in type(error).__mro__ if _error_class(each.__name__) is each)
    note = f"Raised on rank {rank}:\n{''.join(traceback.format_exception(error))}"
    return {"kind": kind.__name__, "text": str(error), "note": note if kind.__module__ == "builtins" else ""}


def _rebuilt(kind: str, text: str, note: str) -> Exception:
    try:
        error = _error_class(kind)(text)
    except TypeError:  # Such as UnicodeDecodeError, which takes more than a text.
        error = RuntimeError(text)
    if note:
        error.add_note(note)
    return error


def _error_class(name: str) -> type[Exception]:
    kind = getattr(exceptions, name, getattr(builtins, name, None))
    return kind if isinstance(kind, type) and issubclass(kind, Exception) else RuntimeError
