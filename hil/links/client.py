"""The harness's end of a link that speaks the frame protocol."""

import logging
import secrets
from collections import Counter
from collections.abc import Callable

from hil.common.errors import PlantError
from hil.common.signals import Floats
from hil.links import frames
from hil.links.frames import Frame, FrameError, Kind
from hil.links.interface import Capabilities, Channel, RunConfig, Sample, SingleLink, StopReport
from hil.links.requester import RESEND_S, RefusedError, Requester

log = logging.getLogger(__name__)

# What a plant that says it is busy gets for each setpoint: to end a write in progress, and to write the safe value.
_BUSY_S_PER_WRITE = 0.5
_LONGEST_TRANSFER_S = 60.0


class FrameLink(SingleLink):
    """A `Link` over a channel.

    Args:
        where: The remote end, for messages.
        timeout_s: The longest silence to accept after the requests that belong to no tick: hello, start, safe and stop.
        start_timeout_s: How long the plant may be busy with hello or start, which may load a model.
        watch: Called while waiting; raises `PlantError` if it knows that no reply will ever come.
        reconnect: Returns a channel to a new server, in place of one that has died or fallen silent.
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
        reconnect: Callable[[], Channel] | None = None,
    ) -> None:
        self._requester = Requester(
            channel, where, watch, silence_s=timeout_s, transfer_s=_LONGEST_TRANSFER_S, empty_repeats=True
        )
        self._where, self._reconnect = where, reconnect
        self._timeout_s = self._safe_timeout_s = timeout_s
        self._start_timeout_s = start_timeout_s
        self._started = False
        self._flags: tuple[str, ...] = ()
        self._config: RunConfig

    @property
    def plant_busy_us(self) -> float:
        return self._requester.busy_us

    @property
    def lost_port(self) -> str:
        return str(getattr(self._requester.channel, "lost_port", ""))

    def capabilities(self) -> Capabilities:
        return self._message(Capabilities, self._requester.exchange(Kind.HELLO, b"", self._start_timeout_s))

    def start(self, config: RunConfig) -> None:
        self._config = config
        self._safe_timeout_s = self._timeout_s + _BUSY_S_PER_WRITE * len(config.writes)
        # The watchdog runs even if the reply to START is lost.
        self._requester.resend_s = min(RESEND_S, config.watchdog_s / 2)
        self._requester.exchange(Kind.START, frames.pack_message(config), self._start_timeout_s)
        self._started = True

    def plant_time_s(self, timeout_s: float) -> float | None:
        payload = self._requester.send_once(Kind.TIME, b"", timeout_s)
        return float(frames.TIME_S.unpack(payload)[0]) if payload and len(payload) == frames.TIME_S.size else None

    def read(self, timeout_s: float) -> Sample | None:
        payload = self._requester.send_once(Kind.READ, b"", timeout_s)
        try:
            return None if payload is None else frames.unpack_sample(self._config, payload)
        except FrameError:
            self._requester.counters["bad_frames"] += 1
            return None

    def write(self, values: Floats, timeout_s: float) -> bool:
        return self._requester.send_once(Kind.WRITE, frames.pack_writes(self._config, values), timeout_s) is not None

    def make_safe(self) -> bool:
        try:
            self._requester.exchange(Kind.SAFE, b"", self._safe_timeout_s)
        except PlantError as error:
            log.warning("the safe setpoints were not acknowledged: %s", error)
            return self._started and self._make_safe_in_new_run(alive=isinstance(error, RefusedError))
        return True

    def _make_safe_in_new_run(self, *, alive: bool) -> bool:
        """A server that has been restarted, or that we start now, does not know this run and so needs a new one.

        One that still serves this run, or another, refuses it.
        """
        config, run_id = self._config, self._requester.run_id
        kept = {name: safe for name, safe in zip(config.writes, config.safe, strict=True) if safe is not None}
        if not kept:
            return False
        values = tuple(kept.values())
        try:
            if self._reconnect and not alive:
                self._requester.use(self._reconnect())
            self._requester.run_id = secrets.randbits(32)
            self.start(config.model_copy(update={"writes": tuple(kept), "initial": values, "safe": values}))
            self._requester.exchange(Kind.SAFE, b"", self._safe_timeout_s)
        except (PlantError, OSError) as error:
            log.warning("nor could a new run apply them: %s", error)
            self._config, self._requester.run_id = config, run_id
            return False
        self._flags = (f"{self._where} had to be restarted to apply the safe setpoints",)
        return True

    def stop(self) -> StopReport:
        try:
            reply = self._requester.exchange(Kind.STOP, b"", self._safe_timeout_s + self._timeout_s)
            report = self._message(StopReport, reply)
        except PlantError as error:
            report = StopReport(flags=(f"the plant's stop report is missing: {error}",))
        counters = dict(self._requester.counters + Counter(report.counters))
        return StopReport(flags=(*self._flags, *report.flags), counters=counters, warnings=report.warnings)

    def _message(self, kind: type[frames.M], reply: Frame) -> frames.M:
        try:
            return frames.unpack_message(kind, reply.payload)
        except FrameError as error:
            raise PlantError(f"{self._where} sent a {error}") from error
