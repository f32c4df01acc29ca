"""The harness's end of a link that speaks our frames."""

import secrets
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress

from hil.errors import PlantError
from hil.links import frames
from hil.links.frames import Frame, FrameError, Kind
from hil.links.interface import Catalog, Channel, Contract, Debrief, Sample
from hil.signals import Floats

# On Windows, Ctrl-C cannot break a blocking receive, so every wait is cut into slices.
_SLICE_S = 0.05
_FIRST_RESEND_S = 0.5


class FrameLink:
    """Sends one request at a time, and takes only the reply that carries its run and sequence number.

    Args:
        where: The other end, for messages.
        timeout_s: How long to wait for the requests that have no tick to keep: hello, safe and stop.
        start_timeout_s: The same for start, which may load a model.
        watch: Called while waiting; raises `PlantError` if it knows that no reply will ever come.
    """

    acknowledges = True

    def __init__(
        self,
        channel: Channel,
        where: str,
        *,
        timeout_s: float = 3.0,
        start_timeout_s: float = 120.0,
        watch: Callable[[], None] = lambda: None,
    ) -> None:
        self.plant_busy_us = 0.0
        self._channel = channel
        self._where = where
        self._timeout_s = timeout_s
        self._start_timeout_s = start_timeout_s
        self._watch = watch
        self._run_id = secrets.randbits(32)
        self._sequence = 0
        self._counters: Counter[str] = Counter()
        self._contract: Contract

    def catalog(self) -> Catalog:
        return self._message(Catalog, self._insist(Kind.HELLO, b"", self._timeout_s))

    def start(self, contract: Contract) -> None:
        self._contract = contract
        self._insist(Kind.START, frames.pack_message(contract), self._start_timeout_s)

    def plant_time_s(self, timeout_s: float) -> float | None:
        self._channel.send(self._request(Kind.TIME))
        payload = self._await_reply(timeout_s)
        return float(frames.TIME_S.unpack(payload)[0]) if payload and len(payload) == frames.TIME_S.size else None

    def read(self, timeout_s: float) -> Sample | None:
        self._channel.send(self._request(Kind.READ))
        payload = self._await_reply(timeout_s)
        try:
            return None if payload is None else frames.unpack_sample(self._contract, payload)
        except FrameError:
            self._counters["bad_frames"] += 1
            return None

    def write(self, values: Floats, timeout_s: float) -> bool:
        self._channel.send(self._request(Kind.WRITE, frames.pack_writes(self._contract, values)))
        return self._await_reply(timeout_s) is not None

    def make_safe(self) -> bool:
        with suppress(PlantError):
            self._insist(Kind.SAFE, b"", self._timeout_s)
            return True
        return False

    def stop(self) -> Debrief:
        try:
            theirs = self._message(Debrief, self._insist(Kind.STOP, b"", self._timeout_s))
        except PlantError as error:
            theirs = Debrief(flags=(f"the plant's own account of the run is missing: {error}",))
        return Debrief(flags=theirs.flags, counters=dict(self._counters + Counter(theirs.counters)))

    def _request(self, kind: Kind, payload: bytes = b"") -> bytes:
        self._sequence += 1
        return frames.encode(Frame(kind, self._run_id, self._sequence, payload))

    def _insist(self, kind: Kind, payload: bytes, timeout_s: float) -> bytes:
        """Repeat a request until it is answered. The server carries it out once, however often it arrives."""
        packet = self._request(kind, payload)
        deadline_s = time.perf_counter() + timeout_s
        patience_s = _FIRST_RESEND_S
        while (left_s := deadline_s - time.perf_counter()) > 0:
            self._channel.send(packet)
            if (reply := self._await_reply(min(patience_s, left_s))) is not None:
                return reply
            patience_s *= 2
        raise PlantError(f"no answer to {kind.name} from {self._where} within {timeout_s:g} s")

    def _await_reply(self, timeout_s: float) -> bytes | None:
        deadline_s = time.perf_counter() + timeout_s
        while True:
            left_s = deadline_s - time.perf_counter()
            received = self._channel.receive(min(max(left_s, 0.0), _SLICE_S))
            if received is None:
                self._watch()
            elif (reply := self._own_reply(received[0])) is not None:
                self.plant_busy_us += reply.busy_us
                if reply.kind is Kind.ERROR:
                    raise PlantError(reply.payload.decode(errors="replace"))
                return reply.payload
            if left_s <= 0:
                return None

    def _own_reply(self, packet: bytes) -> Frame | None:
        try:
            frame = frames.decode(packet)
        except FrameError:
            self._counters["bad_frames"] += 1
            return None
        if frame.kind >= Kind.OK and (frame.run_id, frame.sequence) == (self._run_id, self._sequence):
            return frame
        self._counters["late_replies"] += 1
        return None

    def _message(self, kind: type[frames.M], payload: bytes) -> frames.M:
        try:
            return frames.unpack_message(kind, payload)
        except FrameError as error:
            raise PlantError(f"{self._where} sent a {error}") from error
