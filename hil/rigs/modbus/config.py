"""The `[link]` table of a plain register map."""

from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
from pydantic import model_validator

from hil.common.clock import USABLE_PERIOD_SHARE
from hil.common.errors import InputError, counted
from hil.common.toml.schema import Name, Positive, Problem
from hil.links.endpoints import Address, Baud, plain_host, real_port, same_endpoint, split_address
from hil.links.interface import Capabilities, Link, RunConfig
from hil.links.serial_port import SerialPort
from hil.rigs.config.link import Groups, LinkTable
from hil.rigs.modbus.client import ModbusClient, RtuClient, TcpClient, frame_gap_s
from hil.rigs.modbus.frames import require_pymodbus
from hil.rigs.modbus.keys import MapKeys
from hil.rigs.modbus.link import ModbusLink, capabilities_of
from hil.rigs.modbus.register_map import Range, RegisterMap, map_of

if TYPE_CHECKING:
    from hil.rigs.emulation.setup import EmulatorSetup, Server

# The bytes of an RTU request and its reply, without the registers.
_READ_BYTES, _WRITE_BYTES = 8 + 5, 9 + 8
_RTU_KEYS = ("baud", "parity", "stop_bits", "quiet_s")


class ModbusTable(LinkTable, MapKeys):
    by_position = True
    emulator_flags = ("--port", "--latency-ms", "--fail")

    kind: Literal["modbus"]
    address: Address | None = None
    """For Modbus TCP: where the device listens, as HOST:PORT. The usual port is 502."""
    port: Name | None = None
    """For Modbus RTU: the serial port."""
    baud: Baud = 19200
    """The speed of the RTU line."""
    parity: Literal["even", "odd", "none"] = "even"
    """The parity of the RTU line, which has 8 data bits."""
    stop_bits: Literal[1, 2] = 1
    """The stop bits of the RTU line."""
    quiet_s: Positive = 0.5
    """How long an RTU line must be quiet after a missing reply. Make it longer than the device's slowest answer."""

    @model_validator(mode="after")
    def _has_one_transport(self) -> Self:
        if bool(self.address) == bool(self.port):
            raise ValueError('give either address = "HOST:502" for Modbus TCP, or a serial port for Modbus RTU')
        if self.address and (stray := [key for key in _RTU_KEYS if key in self.model_fields_set]):
            raise ValueError(f"{stray[0]} is for Modbus RTU, but address makes this link Modbus TCP")
        if self.port and 0 in (self.unit_id, *(each.unit_id for each in (*self.from_rig, *self.to_rig))):
            raise ValueError("on Modbus RTU, unit_id 0 is a broadcast, which every device obeys and none answers")
        return self

    @classmethod
    def emulate(cls, emulator: "EmulatorSetup") -> "Server":
        from hil.rigs.modbus.emulator import serve_modbus

        return serve_modbus(emulator)

    def identity(self) -> str:
        return f"tcp://{plain_host(self.address)}" if self.address else real_port(str(self.port))

    def lock_names(self) -> list[str]:
        return [f"tcp://{same_endpoint(self.address)}" if self.address else self.identity()]

    def problems(self, config: RunConfig, groups: Groups) -> Iterator[Problem]:
        try:
            require_pymodbus()
            registers = map_of(self, groups)
        except (InputError, ValueError) as error:
            yield Problem((), str(error))
        else:
            if self.port:
                yield from self._line_problems(registers, config.period_s)

    def field_types(self, groups: Groups) -> Mapping[str, np.dtype[Any]]:
        return {name: each.type for name, each in self._ranges_by_signal(groups).items()}

    def field_scales(self, groups: Groups) -> Mapping[str, tuple[float, float]]:
        return {name: (each.scale, each.offset) for name, each in self._ranges_by_signal(groups).items()}

    def stated_capabilities(self, groups: Groups) -> Capabilities:
        return capabilities_of(map_of(self, groups), self.address or str(self.port))

    @contextmanager
    def open(self, groups: Groups) -> Iterator[Link]:
        registers = map_of(self, groups)
        with closing(self._client()) as client:
            yield ModbusLink(client, registers, self.timeout_s)

    def _client(self) -> ModbusClient:
        if self.address:
            return TcpClient(*split_address(self.address))
        line = SerialPort(str(self.port), self.baud, self.parity[0].upper(), self.stop_bits)
        return RtuClient(line, self.baud, self.quiet_s)

    def _ranges_by_signal(self, groups: Groups) -> dict[str, Range]:
        try:
            registers = map_of(self, groups)
        except ValueError:  # `problems` reports it.
            return {}
        return {name: each for each in (*registers.from_rig.signals, *registers.to_rig.signals) for name in each.names}

    def _line_problems(self, registers: RegisterMap, period_s: float) -> Iterator[Problem]:
        reads, writes = registers.from_rig.requests, registers.to_rig.requests
        n_registers, frames = sum(each.count for each in (*reads, *writes)), 2 * (len(reads) + len(writes))
        n_bytes = _READ_BYTES * len(reads) + _WRITE_BYTES * len(writes) + 2 * n_registers
        bits, gap_s = 9 + (self.parity != "none") + self.stop_bits, frame_gap_s(self.baud)
        if (took_s := n_bytes * bits / self.baud + frames * gap_s) > USABLE_PERIOD_SHARE * period_s:
            yield Problem(
                ("baud",),
                f"a tick does not fit: {counted(len(reads), 'read')} of {_READ_BYTES} bytes + "
                f"{counted(len(writes), 'write')} of {_WRITE_BYTES} + {n_registers} registers of 2 = {n_bytes} bytes, "
                f"times {bits} bits at {self.baud} baud, and {frames} gaps of {gap_s * 1e3:.2f} ms take "
                f"{took_s * 1e3:.1f} ms, and {USABLE_PERIOD_SHARE:.0%} of the {period_s * 1e3:g} ms period is "
                "available; measure fewer nodes, use 16-bit types or a higher baud rate, or make the period longer "
                f"than {took_s / USABLE_PERIOD_SHARE * 1e3:.0f} ms plus the time that the device takes to answer",
            )
