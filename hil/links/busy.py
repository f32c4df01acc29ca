"""The frames by which a server says that it is alive while its device keeps it from answering."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from hil.links import frames
from hil.links.frames import Frame, Kind
from hil.links.interface import Channel

_BUSY_EVERY_S = 0.25


class BusySignal:
    """Tells the harness that a long call to the device is no dead link. It has the channel only during `to`."""

    def __init__(self, channel: Channel) -> None:
        self._channel = channel
        self._lock = threading.Lock()
        self._waiting: tuple[int, object, float] | None = None

    @contextmanager
    def running(self) -> Iterator[None]:
        done = threading.Event()
        thread = threading.Thread(target=self._repeat, args=(done,), daemon=True)
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()

    @contextmanager
    def to(self, run_id: int, peer: object) -> Iterator[None]:
        with self._lock:
            outer, self._waiting = self._waiting, self._waiting or (run_id, peer, time.perf_counter())
        try:
            yield
        finally:
            with self._lock:
                self._waiting = outer

    def _repeat(self, done: threading.Event) -> None:
        while not done.wait(_BUSY_EVERY_S):
            with self._lock:
                if self._waiting and time.perf_counter() - self._waiting[2] >= _BUSY_EVERY_S:
                    self._channel.send(frames.encode(Frame(Kind.BUSY, self._waiting[0], 0)), self._waiting[1])
