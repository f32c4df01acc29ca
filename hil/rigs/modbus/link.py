"""The harness's end of a link to a plain register map."""

import logging
import math
import time
from collections import Counter
from collections.abc import Callable

import numpy as np

from hil.common.errors import PlantError, counted, join_names
from hil.common.signals import Floats
from hil.links.interface import Capabilities, RunConfig, Sample, SingleLink, StopReport
from hil.rigs.direct.echo import UnconfirmedWrites
from hil.rigs.direct.layout import Fields
from hil.rigs.modbus import frames
from hil.rigs.modbus.client import BadReplyError, ModbusClient, ModbusError, NoReplyError, RefusedError
from hil.rigs.modbus.register_map import Range, RegisterMap, Request

log = logging.getLogger(__name__)

_PAUSE_S = 0.05
# These exceptions say that the map does not fit the device, so asking again cannot help.
_LASTING = (frames.ILLEGAL_FUNCTION, frames.ILLEGAL_ADDRESS, frames.ILLEGAL_VALUE)
_COUNTERS = {NoReplyError: "unanswered_requests", BadReplyError: "bad_frames", RefusedError: "refused_requests"}


def capabilities_of(registers: RegisterMap, where: str) -> Capabilities:
    requests = counted(len(registers.from_rig.requests) + len(registers.to_rig.requests), "request")
    return Capabilities(
        description=f"Modbus, {where}, {requests} a tick", reads=registers.from_rig.names, writes=registers.to_rig.names
    )


class ModbusLink(SingleLink):
    """Reads all the mapped registers for each sample, and writes all for each write.

    Args:
        timeout_s: How long to wait in the calls that have no tick to keep: `capabilities`, `start` and `make_safe`.
    """

    acknowledges = True
    plant_busy_us = 0.0

    def __init__(self, client: ModbusClient, registers: RegisterMap, timeout_s: float) -> None:
        self._client, self._map, self._timeout_s = client, registers, timeout_s
        from_rig, to_rig = registers.from_rig, registers.to_rig
        self._read_image, self._write_image = from_rig.blank_image(), to_rig.blank_image()
        self._stamp = from_rig.numbers.get("counter") or from_rig.numbers.get("time")
        self._has_echo = "echo" in from_rig.numbers
        # The rig's counter is read first and ours is written last, so each vouches for all the values that go with it.
        self._read_requests = sorted(from_rig.requests, key=lambda each: not each.holds(self._stamp))
        self._write_requests = sorted(to_rig.requests, key=lambda each: each.holds(to_rig.numbers.get("counter")))
        self._last_stamp: float | None = None
        self._echo: float | None = None
        self._counter = 0
        self._unconfirmed = UnconfirmedWrites()
        self._period_s = math.inf
        self._writing = self._ending = False
        self._failures: Counter[str] = Counter()
        self._problem = self._last_failure = ""

    @property
    def lost_port(self) -> str:
        return self._client.lost_port

    def capabilities(self) -> Capabilities:
        self._await_fresh()
        return capabilities_of(self._map, self._client.address)

    def start(self, config: RunConfig) -> None:
        reads, writes, where = self._map.from_rig.names, self._map.to_rig.names, self._client.address
        if unknown := [name for name in config.reads if name not in reads]:
            raise PlantError(f"the register map of {where} has no signal {join_names(unknown)}")
        if config.writes and (odd := sorted(set(config.writes) ^ set(writes))):
            raise PlantError(f"a write to {where} sets all its signals and no others; see {join_names(odd)}")
        self._reads = np.array([reads.index(name) for name in config.reads], dtype=np.intp)
        self._period_s, self._ending = config.period_s, False
        self._await_fresh()
        if config.writes:
            self._writes = np.array([config.writes.index(name) for name in writes], dtype=np.intp)
            self._values, self._safe = np.array(config.initial)[self._writes], config.safe_values()
            self._writing = True
            if not self._send_until_confirmed():
                raise PlantError(f"the initial values were not confirmed within {self._timeout_s:g} s: {self._problem}")
        self._failures.clear()

    def plant_time_s(self, timeout_s: float) -> float | None:
        """Read the clock's registers alone, because preflight takes this call for the smallest request."""
        if (clock := self._map.from_rig.numbers.get("time")) is None:
            return None
        if self._attempt(
            self._read_registers, Request(clock.bank, *clock.places()[0]), time.perf_counter() + timeout_s
        ):
            return None
        return float(clock.decode(self._read_image).item())

    def read(self, timeout_s: float) -> Sample | None:
        deadline_s = time.perf_counter() + timeout_s
        if self._ending and self._writing:
            # The counter is the heartbeat, and no write comes while the safe power is awaited.
            self._send(lambda: deadline_s)
        if (fields := self._poll(deadline_s, fresh=True)) is None:
            return None
        self._check_alarm(fields)
        return Sample(fields.values[self._reads], math.nan if fields.time is None else fields.time)

    def write(self, values: Floats, timeout_s: float) -> bool:
        if not self._writing:
            return True
        self._set(values)
        # A late tick's setpoints must still go out whole, and each request has to wait for the reply to the one before.
        deadline_s = time.perf_counter() + max(timeout_s, self._period_s)
        if not self._send(lambda: deadline_s):
            return False
        if not len(self._reads) and (fields := self._poll(deadline_s)):  # No read will look at the echo and the alarm.
            self._check_alarm(fields)
        return not self._unconfirmed.are_overdue(self._period_s)

    def make_safe(self) -> bool:
        self._ending = True
        if not self._writing:
            return False
        self._set(self._safe)
        return self._send_until_confirmed()

    def stop(self) -> StopReport:
        self._writing = False
        if self._failures:
            log.warning("%s failed; the last: %s", counted(self._failures.total(), "request"), self._last_failure)
        return StopReport(counters=dict(self._failures))

    def _check_alarm(self, fields: Fields) -> None:
        if fields.alarm and not self._ending:
            where = self._client.address
            raise PlantError(f"the model raised an alarm: the alarm register of {where} reads {fields.alarm:g}")

    def _set(self, values: Floats) -> None:
        values = values[self._writes]
        self._values = np.where(np.isfinite(values), values, self._values)

    def _await_fresh(self) -> None:
        """Wait until the device answers and, if it has a counter or a clock, until that is seen to move."""
        deadline_s = time.perf_counter() + self._timeout_s
        self._last_stamp = None
        for _ in range(2 if self._stamp else 1):
            while self._poll(deadline_s, fresh=True) is None:
                if not _pause(_PAUSE_S, deadline_s):
                    raise PlantError(f"no fresh reading within {self._timeout_s:g} s: {self._problem}")

    def _poll(self, deadline_s: float, *, fresh: bool = False) -> Fields | None:
        """Read the whole map. With `fresh`, first wait for the rig's counter or clock to differ from the last."""
        stamp = self._last_stamp
        for request in self._read_requests:
            if fresh and self._stamp and request.holds(self._stamp):
                if (stamp := self._new_stamp(self._stamp, request, deadline_s)) is None:
                    return None
            elif self._attempt(self._read_registers, request, deadline_s):
                return None
        fields = self._map.from_rig.decode(self._read_image)
        if not math.isfinite(fields.time or 0.0):
            self._problem = f"the time of {self._client.address} reads {fields.time}"
            return None
        self._last_stamp, self._echo = stamp, fields.echo
        self._unconfirmed.confirm(fields.echo)
        return fields

    def _new_stamp(self, place: Range, request: Request, deadline_s: float) -> float | None:
        """Repeat the request that holds the rig's counter or clock until that has moved, and return it."""
        frozen, began_s = "", time.perf_counter()
        while not self._attempt(self._read_registers, request, deadline_s):
            stamp: float = place.decode(self._read_image).item()
            if math.isfinite(stamp) and stamp != self._last_stamp:
                return stamp
            frozen = f"the {place.field} of {self._client.address} stays at {stamp:g}"
            # A request that has no time to finish would count as unanswered.
            if not _pause(min(self._period_s / 10, _PAUSE_S), deadline_s - 2 * (time.perf_counter() - began_s)):
                break
            began_s = time.perf_counter()
        self._problem = frozen or self._problem
        return None

    def _send(self, deadline: Callable[[], float]) -> bool:
        """Write the present values, and return whether all were acknowledged. `deadline` gives that of each request."""
        to_rig, counter = self._map.to_rig, self._counter
        # A rig that has just started echoes 0, and one that has stopped listening echoes what it did before.
        while counter in (self._counter, 0, self._echo):
            counter = (counter + 1) % self._map.counter_modulus
        to_rig.encode(Fields(self._values, counter), self._write_image)
        complete, silent_units = True, set()
        for request in self._write_requests:
            unit = request.bank[0]
            if unit not in silent_units:
                if (failure := self._attempt(self._write_registers, request, deadline())) is None:
                    continue
                if isinstance(failure, NoReplyError):
                    silent_units.add(unit)
                complete = False
            if not request.holds(to_rig.numbers.get("counter")):
                # A heartbeat would keep the model's watchdog from making safe what we cannot reach.
                counter = self._counter
                to_rig.encode(Fields(self._values, counter), self._write_image)
        if self._has_echo and counter != self._counter:
            self._unconfirmed.add(counter)
        self._counter = counter
        return complete

    def _send_until_confirmed(self) -> bool:
        """Repeat the present values until the device acknowledges them and, if it has an echo, the model does."""
        deadline_s = time.perf_counter() + self._timeout_s
        # Each request has a time of its own, so that one silent device does not hold up the others' safe values.
        each_s = max(self._timeout_s / 3, self._period_s) + self._client.quiet_s
        sent: set[float | None] = set()
        while True:
            if self._send(lambda: time.perf_counter() + each_s):
                if not self._has_echo:
                    return True
                sent.add(self._counter)
                if self._poll(time.perf_counter() + each_s):
                    if self._echo in sent:
                        self._unconfirmed.clear()
                        return True
                    self._problem = f"we sent the counter {self._counter}, and the echo is {self._echo:g}"
            if not _pause(min(self._period_s, _PAUSE_S), deadline_s):
                return False

    def _read_registers(self, request: Request, timeout_s: float) -> None:
        registers = self._client.read(*request.bank, request.address, request.count, timeout_s)
        self._read_image[request.bank][request.span] = registers

    def _write_registers(self, request: Request, timeout_s: float) -> None:
        registers = [int(word) for word in self._write_image[request.bank][request.span]]
        self._client.write(request.bank[0], request.address, registers, timeout_s)

    def _attempt(
        self, ask: Callable[[Request, float], None], request: Request, deadline_s: float
    ) -> ModbusError | None:
        """Make one request, and return its failure, if any. Until the run is ending, a lasting refusal is raised."""
        if (left_s := deadline_s - time.perf_counter()) <= 0:
            return NoReplyError("no time was left to ask")
        try:
            ask(request, left_s)
        except ModbusError as error:
            if isinstance(error, RefusedError) and error.code in _LASTING and not self._ending:
                raise PlantError(f"{error}; check the register map, whose addresses count from 0") from error
            self._failures[_COUNTERS[type(error)]] += 1
            self._problem = self._last_failure = str(error)
            return error
        return None


def _pause(pause_s: float, deadline_s: float) -> bool:
    """Sleep, unless that would leave no time before the deadline."""
    if time.perf_counter() + pause_s >= deadline_s:
        return False
    time.sleep(pause_s)
    return True
