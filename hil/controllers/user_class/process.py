"""The process of a user's class. If the class hangs or crashes, the harness can still apply the safe setpoints."""

import gc
import math
import sys
import threading
from collections.abc import Callable, Generator
from contextlib import closing

import numpy as np

from control_core import Controller, ControllerError, Setup
from hil.common.clock import WallClock
from hil.common.errors import describe_exception
from hil.common.process import parent
from hil.controllers.messages import SetupMessage, SetupReply
from hil.controllers.step import checked_limits, checked_step
from hil.controllers.user_class.class_loader import ClassSpec, load_class
from hil.links import frames
from hil.links.frames import Frame, Kind
from hil.links.interface import Channel
from hil.links.zeromq import ANY_LOOPBACK_PORT, ZmqChannel


class _Served:
    def __init__(self, build: Callable[[Setup], Controller]) -> None:
        self._build = build

    def answer(self, request: Frame) -> bytes:
        if request.kind is Kind.SETUP:
            self._message = frames.unpack_message(SetupMessage, request.payload)
            self._setup = self._message.setup()
            self._controller = self._build(self._setup)
            self._health_names = tuple(getattr(self._controller, "health_names", ()))
            return frames.pack_message(SetupReply(health=self._health_names, estimates=True, extended=True))
        if request.kind is Kind.STEP:
            q_kvar = checked_step(self._controller, self._message.unpack_step(request.payload), self._message.ders)
            health = np.ravel(getattr(self._controller, "health", ()) if self._health_names else ())
            if len(health) != len(self._health_names):
                raise ControllerError(f"its health has {len(health)} entries for {len(self._health_names)} names")
            limits = [checked_limits(self._controller, self._setup)] if self._message.p_max_kw else []
            return self._message.pack(q_kvar, *limits, health)
        estimate = getattr(self._controller, "sensitivities_pu_per_kvar", None)
        payload = b"" if estimate is None else self._message.pack(np.ravel(estimate))
        return payload if len(payload) + frames.OVERHEAD_BYTES <= frames.MAX_FRAME_BYTES else b""


def _serve(channel: Channel, served: _Served, harness_threads: int) -> None:
    clock, answered = WallClock(), 0
    while not parent.stopping.is_set():
        if (received := channel.receive(0.02)) is None:
            continue
        # Nothing is lost on loopback, so a repeat only means that we were slow.
        if (request := frames.decode(received[0])).sequence <= answered:
            continue
        before, answered = clock.usage(), request.sequence
        try:
            kind, payload = Kind.OK, served.answer(request)
        except (Exception, SystemExit) as error:  # noqa: BLE001 - the harness is told.
            message = str(error) if isinstance(error, ControllerError) else f"it raised {describe_exception(error)}"
            kind, payload = Kind.ERROR, message.encode(errors="replace")
        after = clock.usage()
        own_us = (after.now_ns - before.now_ns) / 1e3 - after.held_off_us(before)
        if threading.active_count() > harness_threads:
            own_us = math.inf  # The class's threads may have kept the request from us, so none of the time is excused.
        channel.send(frames.encode(Frame(kind, request.run_id, request.sequence, payload, own_us)), received[1])


def serve_class(spec: ClassSpec) -> Generator[str, None, None]:
    """For `Child.start`: load the class, and serve it on loopback until the parent ends."""
    yield from serve_controller(lambda: load_class(spec))


def serve_controller(load: Callable[[], Callable[[Setup], Controller]]) -> Generator[str, None, None]:
    """Like `serve_class`, where `load` returns what builds the controller."""
    sys.stdout.reconfigure(line_buffering=True, errors="replace")  # type: ignore[union-attr]
    harness_threads = threading.active_count()
    served = _Served(load())
    with closing(ZmqChannel(ANY_LOOPBACK_PORT, listen=True)) as channel:
        yield channel.address
        gc.freeze()  # A collection then visits only what the controller itself has made.
        _serve(channel, served, harness_threads)
