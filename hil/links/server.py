"""The plant's end of a link that speaks our frames: it serves one run at a time, and guards it with a watchdog."""

import logging
import math
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

from hil.errors import PlantError
from hil.links import frames
from hil.links.frames import Frame, FrameError, Kind
from hil.links.interface import Channel, Contract, Debrief, Device

log = logging.getLogger(__name__)

_SLICE_NS = 50_000_000
_MAX_BATCH = 1000


@dataclass
class _Run:
    """The run that holds the device."""

    run_id: int
    contract: Contract
    started_ns: int
    heard_ns: int
    # Set while the setpoints are at their safe values, by request or by the watchdog.
    safe: bool = False
    abandoned: bool = False
    failure: str = ""
    flags: list[str] = field(default_factory=list)


class FrameServer:
    def __init__(self, channel: Channel, device: Device) -> None:
        self._channel = channel
        self._device = device
        self._run: _Run | None = None
        self._counters: Counter[str] = Counter()
        self._last = Frame(Kind.OK, 0, 0)

    def serve(self, stopping: Callable[[], bool]) -> None:
        """Answer requests until `stopping` says so. However it ends, the device is left safe."""
        try:
            while not stopping():
                self._turn()
        finally:
            self._release()

    def _turn(self) -> None:
        began_ns = time.perf_counter_ns()
        due_ns = self._advance()
        # A request that is waiting already may have been waiting since the device began to work.
        requests = self._collect(0.0)
        if not requests:
            self._check_watchdog()
            requests = self._collect(min(max(due_ns - time.perf_counter_ns(), 0), _SLICE_NS) / 1e9)
            began_ns = time.perf_counter_ns()
        for request, peer in _without_superseded(requests):
            if reply := self._answer(request, began_ns):
                self._channel.send(frames.encode(reply), peer)
        self._check_watchdog()

    def _advance(self) -> float:
        """Let the device do what is due, and return when to come back."""
        run = self._run
        if run is None or run.failure:
            return math.inf
        try:
            due_ns = self._device.advance(time.perf_counter_ns() - run.started_ns)
        except PlantError as error:
            run.failure = str(error)
            return math.inf
        return math.inf if due_ns is None else run.started_ns + due_ns

    def _collect(self, timeout_s: float) -> list[tuple[Frame, object]]:
        requests = []
        for _ in range(_MAX_BATCH):
            if (received := self._channel.receive(timeout_s)) is None:
                break
            timeout_s = 0.0
            try:
                frame = frames.decode(received[0])
            except FrameError:
                self._counters["bad_frames"] += 1
                continue
            if frame.kind < Kind.OK:
                requests.append((frame, received[1]))
        return requests

    def _answer(self, request: Frame, began_ns: int) -> Frame | None:
        if request.run_id == self._last.run_id and request.sequence <= self._last.sequence:
            # A repeat gets the same reply again; an older request must not undo a newer one.
            return self._last if request.sequence == self._last.sequence else None
        try:
            kind, payload = Kind.OK, self._carry_out(request)
        except FrameError as error:
            self._counters["bad_frames"] += 1
            kind, payload = Kind.ERROR, f"the plant could not use our {request.kind.name}: {error}".encode()
        except PlantError as error:
            kind, payload = Kind.ERROR, str(error).encode()
        reply = Frame(kind, request.run_id, request.sequence, payload, (time.perf_counter_ns() - began_ns) / 1e3)
        if self._run is None or self._run.run_id == request.run_id:
            self._last = reply
        return reply

    def _carry_out(self, request: Frame) -> bytes:
        run = self._run
        if run and run.run_id == request.run_id:
            try:
                return self._carry_out_for(run, request)
            finally:
                run.heard_ns = time.perf_counter_ns()
        if run and not run.abandoned:
            raise PlantError(f"the plant is in use by {run.contract.holder or 'another run'}")
        match request.kind:
            case Kind.HELLO:
                return frames.pack_message(self._device.catalog())
            case Kind.START:
                self._start(request.run_id, frames.unpack_message(Contract, request.payload))
                return b""
            case _:
                raise PlantError("the plant does not know this run: it was restarted, or given to another")

    def _carry_out_for(self, run: _Run, request: Frame) -> bytes:
        run.abandoned = False
        match request.kind:
            case Kind.SAFE:
                self._make_safe(run)
            case Kind.STOP:
                return frames.pack_message(self._release())
            case _ if run.failure:
                raise PlantError(run.failure)
            case Kind.READ:
                return frames.pack_sample(run.contract, self._device.read())
            case Kind.TIME:
                return frames.TIME_S.pack(self._device.time_s())
            case Kind.WRITE:
                run.safe = False
                self._device.write(frames.unpack_writes(run.contract, request.payload))
            case _:
                raise PlantError(f"{request.kind.name} came in the middle of a run")
        return b""

    def _start(self, run_id: int, contract: Contract) -> None:
        self._release()
        self._device.start(contract)
        now_ns = time.perf_counter_ns()
        self._run = _Run(run_id, contract, started_ns=now_ns, heard_ns=now_ns)
        log.info("run started by %s", contract.holder)

    def _make_safe(self, run: _Run) -> None:
        self._device.write(run.contract.safe_values())
        run.safe = True

    def _check_watchdog(self) -> None:
        run = self._run
        if run is None or time.perf_counter_ns() - run.heard_ns < run.contract.watchdog_s * 1e9:
            return
        run.abandoned = True
        if not run.safe:
            run.heard_ns = time.perf_counter_ns()  # If going safe fails, it is tried again after a while.
            flag = f"the plant's watchdog heard nothing for {run.contract.watchdog_s:g} s, and went safe"
            try:
                self._make_safe(run)
            except PlantError as error:
                flag = f"the plant's watchdog could not go safe: {error}"
            log.warning(flag)
            if flag not in run.flags:
                run.flags.append(flag)

    def _release(self) -> Debrief:
        run, self._run = self._run, None
        if run is None:
            return Debrief()
        if not run.safe:
            with suppress(PlantError):
                self._make_safe(run)
        try:
            run.flags.extend(self._device.stop())
        except PlantError as error:
            run.flags.append(f"the plant did not stop cleanly: {error}")
        log.info("run ended; the setpoints are %s", "safe" if run.safe else "NOT confirmed safe")
        counters, self._counters = self._counters, Counter()
        return Debrief(flags=tuple(run.flags), counters=dict(counters))


def _without_superseded(requests: list[tuple[Frame, object]]) -> list[tuple[Frame, object]]:
    """Drop reads and writes that a later request has overtaken, so that no backlog delays the safe setpoints."""
    kept = []
    later: set[tuple[int, Kind]] = set()
    for request, peer in reversed(requests):
        overtaken = later & {(request.run_id, kind) for kind in (request.kind, Kind.SAFE, Kind.STOP)}
        if not (overtaken and request.kind in (Kind.READ, Kind.WRITE)):
            kept.append((request, peer))
        later.add((request.run_id, request.kind))
    return kept[::-1]
