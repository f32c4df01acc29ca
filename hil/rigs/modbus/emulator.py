"""The software plant behind a register map, with the watchdog and the echo of a direct link's emulator."""

import itertools
import queue
import socket
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace

from hil.common.errors import InputError, suggest
from hil.links.endpoints import split_address
from hil.rigs.config.link import Groups
from hil.rigs.direct.emulator import DirectServer, default_fields
from hil.rigs.direct.keys import FieldKeys, LayoutKeys
from hil.rigs.direct.layout import Codec, Layout
from hil.rigs.direct.stream import Batch
from hil.rigs.emulation.mishaps import parse_timed
from hil.rigs.emulation.setup import STEPS_PER_TICK, EmulatorSetup, Server, free_port
from hil.rigs.modbus import frames
from hil.rigs.modbus.client import RefusedError
from hil.rigs.modbus.config import ModbusTable
from hil.rigs.modbus.frames import RegisterTable
from hil.rigs.modbus.register_map import Direction, RegisterMap, map_of
from hil.rigs.modbus.server import RtuServer, TcpServer, Unit

# What `--fail` takes. The first four affect one request in `_EVERY`, and the others all of them.
FAILURES = ("late-replies", "zeros", "short-replies", "busy", "writes-ignored", "silent")
_EVERY = 50
_LATE_PERIODS = 1.5


class Failures:
    """Says which failure is due. Their times count from the first request."""

    def __init__(self, texts: Sequence[str]) -> None:
        self._from_s = dict(parse_timed("--fail", texts, _parse_failure))
        self._began_s: float | None = None
        self._requests = 0

    def count_request(self) -> None:
        self._began_s = self._began_s or time.perf_counter()
        self._requests += 1

    def due(self, kind: str) -> bool:
        if kind not in self._from_s or time.perf_counter() - (self._began_s or 0.0) < self._from_s[kind]:
            return False
        return kind not in FAILURES[:4] or self._requests % _EVERY == 0


def _parse_failure(kind: str, from_s: float) -> tuple[str, float]:
    if kind not in FAILURES:
        raise ValueError(f"should be one of {', '.join(FAILURES)}{suggest(kind, FAILURES)}")
    return kind, from_s


class _FailingUnit(Unit):
    def __init__(self, failures: Failures, written: Callable[[], None], latency_s: float, period_s: float) -> None:
        super().__init__()
        self._failures, self._written, self._latency_s, self._period_s = failures, written, latency_s, period_s

    def read(self, table: RegisterTable, address: int, count: int) -> list[int]:
        self._admit()
        registers = super().read(table, address, count)
        if self._failures.due("zeros"):
            return [0] * count
        return registers[:-1] if self._failures.due("short-replies") else registers

    def write(self, address: int, registers: Sequence[int]) -> None:
        self._admit()
        if not (self._failures.due("writes-ignored") or self._failures.due("silent")):
            super().write(address, registers)
            self._written()

    def delay_s(self) -> float | None:
        if self._failures.due("silent"):
            return None
        return self._latency_s + self._failures.due("late-replies") * _LATE_PERIODS * self._period_s

    def _admit(self) -> None:
        self._failures.count_request()
        if self._failures.due("busy"):
            raise RefusedError("the device is busy", frames.BUSY)


class RegisterStream:
    """Puts the frames of a `DirectServer` into registers, and makes a frame of each write that changes the counter."""

    def __init__(self, registers: RegisterMap, failures: Failures, latency_s: float, period_s: float) -> None:
        self._map = registers
        self.layout = Layout(
            keys := LayoutKeys(from_rig=[], to_rig=[], type="float64"),
            Codec(
                keys, [FieldKeys(field="time"), FieldKeys(field="voltages")], _as_group("voltages", registers.from_rig)
            ),
            Codec(keys, [FieldKeys(field="setpoints")], _as_group("setpoints", registers.to_rig)),
        )
        self._readings, self._settings = registers.from_rig.blank_image(), registers.to_rig.blank_image()
        self._frames: queue.SimpleQueue[tuple[bytes, float | None]] = queue.SimpleQueue()
        self._steps = itertools.count(1)
        self._heartbeat: float | None = None
        self._echo: float | None = None
        self._lock = threading.RLock()
        self.units: dict[int, Unit] = {}
        for request in (*registers.from_rig.requests, *registers.to_rig.requests):
            unit_id, table = request.bank
            if unit_id not in self.units:
                self.units[unit_id] = _FailingUnit(failures, self._take_write, latency_s, period_s)
                self.units[unit_id].lock = self._lock  # A write to one unit reads the registers of all.
            self.units[unit_id].put(table, request.address, [0] * request.count)

    def send(self, packet: bytes) -> None:
        fields = replace(self.layout.from_rig.unpack(packet), counter=next(self._steps), echo=self._echo)
        self._map.from_rig.encode(fields, self._readings)
        with self._lock:
            for each in self._map.from_rig.ranges:  # Not by request, whose gaps may hold setpoints.
                for first, count in each.places():
                    words = [int(word) for word in self._readings[each.bank][first : first + count]]
                    self.units[each.bank[0]].put(each.bank[1], first, words)

    def receive(self, timeout_s: float) -> Batch:
        packets: list[bytes] = []
        with suppress(queue.Empty):
            while True:
                packet, self._echo = self._frames.get(timeout=0 if packets else timeout_s)
                packets.append(packet)
        return Batch(packets, [])

    def close(self) -> None:
        """There is nothing to close: the Modbus server holds the port."""

    def _take_write(self) -> None:
        for request in self._map.to_rig.requests:
            registers = self.units[request.bank[0]].get("holding", request.address, request.count)
            self._settings[request.bank][request.span] = registers
        fields = self._map.to_rig.decode(self._settings)
        if fields.counter is None or fields.counter != (self._heartbeat or 0):
            self._heartbeat = fields.counter
            self._frames.put((self.layout.to_rig.pack(fields), fields.counter))


def _as_group(group: str, direction: Direction) -> Groups:
    """The frames never leave this process, so all the signals of a direction can go as one group."""
    return {group: direction.names}


@dataclass(frozen=True)
class _Emulator:
    plant: DirectServer
    modbus: TcpServer | RtuServer

    def serve(self, stopping: Callable[[], bool]) -> None:
        with closing(self.modbus):
            self.plant.serve(stopping)


def serve_modbus(emulator: EmulatorSetup) -> Server:
    """Serve over TCP, or as RTU if the options name a serial port or a baud rate."""
    options = emulator.options
    failures = Failures(options.failures)
    ranges = {key: [{"field": first, "address": 0}, *rest] for key, (first, *rest) in default_fields(emulator).items()}
    line = None
    if options.port or "baud" in options.link:
        binding, table, line = emulator.serial_port(ModbusTable, parity="none", **ranges)
        if (table.parity, table.stop_bits) != ("none", 1):
            raise InputError("--link: the emulator's serial line has no parity and one stop bit")
    else:
        binding, table = emulator.bind(ModbusTable, address=f"127.0.0.1:{free_port(socket.SOCK_STREAM)}", **ranges)
    host, port = split_address(table.address) if table.address else ("", 0)
    if not line and host.lower() not in ("127.0.0.1", "localhost"):
        raise InputError("--link address: the emulator listens only on 127.0.0.1")
    config = binding.config
    stream = RegisterStream(map_of(table, binding.groups), failures, options.latency_s, config.period_s)
    plant = DirectServer(
        stream,
        stream.layout,
        emulator.device(always_on=True),
        initial=dict(zip(config.writes, config.initial, strict=True)),
        safe=emulator.safe_values(),
        period_s=config.period_s / STEPS_PER_TICK,
        watchdog_s=config.watchdog_s,
    )
    modbus = RtuServer(stream.units, line) if line else TcpServer(stream.units, port)
    return _Emulator(plant, emulator.keep(modbus))
