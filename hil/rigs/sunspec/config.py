"""The `[link]` table of SunSpec inverters. Their signals go by the harness's own names, in V, kvar and kW."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import TYPE_CHECKING, Annotated, Literal, Self

from pydantic import Field, model_validator

from hil.common.errors import join_names
from hil.common.signals import DELIVERED, DELIVERED_POWER, POWER_LIMIT, SETPOINT, VOLTAGE, select
from hil.common.toml.schema import Name, Names, Positive, Problem, Table
from hil.links.endpoints import Address, plain_host, same_endpoint, split_address
from hil.links.interface import Link, RunConfig
from hil.plan.limits import MAX_DERS
from hil.rigs.config.link import Groups, LinkTable
from hil.rigs.config.signals import DeliveredSignals, SetpointSignals, SignalTable, VoltageSignals

if TYPE_CHECKING:
    from hil.rigs.emulation.setup import EmulatorSetup, Server


class DeviceTable(Table):
    der: Name
    """The DER of the plan that this inverter is."""
    address: Address
    """Where the inverter listens, as HOST:PORT."""
    unit_id: Annotated[int, Field(ge=0, le=255)] = 1
    """Its Modbus unit id, as its manual gives it."""
    nodes: Names = []
    """The nodes at its terminals; by default those of the bus that has the DER's name."""

    @property
    def own_nodes(self) -> list[str]:
        bus, *phases = self.der.split(".")
        return self.nodes or [f"{bus}.{phase}" for phase in phases] or [bus]

    def is_der(self, name: str) -> bool:
        return name.casefold() == self.der.casefold()


class SunSpecTable(LinkTable):
    emulator_flags = ("--fail", "--latency-ms", "--inverter")

    kind: Literal["sunspec"]
    device: Annotated[list[DeviceTable], Field(min_length=1, max_length=MAX_DERS)]
    """A table for each inverter."""
    write_interval_s: Positive = 1.0
    """The least time between two setpoints that the inverters allow. A shorter period is refused."""
    series: Literal[100, 700] | None = None
    """Which models to use; by default the 700 series where an inverter has it."""
    repeat_enable: bool = True
    """On the 100 series, whether the enable is written again with each setpoint, as SunSpec asks."""
    allow_no_timer: bool = False
    """Whether to run with an inverter that has no reversion timer, and so keeps its setpoint if the harness dies."""

    @model_validator(mode="after")
    def _devices_differ(self) -> Self:
        ders = [device.der.casefold() for device in self.device]
        places = [f"{plain_host(device.address)}, unit {device.unit_id}" for device in self.device]
        for what, values in (("are DER", ders), ("are at", places)):
            if twice := [value for value in values if values.count(value) > 1]:
                raise ValueError(f"two devices {what} {twice[0]}")
        return self

    @classmethod
    def emulate(cls, emulator: "EmulatorSetup") -> "Server":
        from hil.rigs.sunspec.emulator.serving import serve_sunspec

        return serve_sunspec(emulator)

    def identity(self) -> str:
        return join_names(list(dict.fromkeys(f"sunspec://{plain_host(device.address)}" for device in self.device)))

    def lock_names(self) -> list[str]:
        return sorted({f"tcp://{same_endpoint(device.address)}" for device in self.device})

    def implied_tables(self) -> dict[str, SignalTable]:
        ders, link = [device.der for device in self.device], self.name or None
        nodes = [node for device in self.device for node in device.own_nodes]
        return {
            "voltage": VoltageSignals(link=link, nodes=nodes, unit="V"),
            "setpoint": SetpointSignals(link=link, ders=ders, unit="kvar"),
            "delivered": DeliveredSignals(link=link, ders=ders, unit="kvar"),
        }

    def problems(self, config: RunConfig, groups: Groups) -> Iterator[Problem]:
        if config.period_s < self.write_interval_s:
            yield Problem(
                ("write_interval_s",),
                f"a period of {config.period_s:g} s makes up to {1 / config.period_s:.3g} setpoints a second, and one "
                f"in {self.write_interval_s:g} s allows {1 / self.write_interval_s:.3g}; use a period_s of at least "
                f"{self.write_interval_s:g}, or lower this key if the inverters' manuals allow faster cyclic writes",
            )
        if foreign := [name for names in groups.values() for name in names if not self._carries(name)]:
            yield Problem(
                ("device",),
                f"none carries {join_names(foreign)}; an inverter has only the powers of its der and the voltages of "
                "its nodes, and their tables take no signal key",
            )

    @contextmanager
    def open(self, groups: Groups) -> Iterator[Link]:
        from hil.rigs.modbus.client import TcpClient
        from hil.rigs.sunspec.connection import Connection
        from hil.rigs.sunspec.link import SunSpecLink

        by_address: dict[str, list[DeviceTable]] = {}
        for device in self.device:
            by_address.setdefault(plain_host(device.address), []).append(device)
        with ExitStack() as stack:
            connections = []
            for address, devices in by_address.items():
                connection = Connection(TcpClient(*split_address(address)), self, devices)
                connections.append(stack.enter_context(closing(connection)))
            yield SunSpecLink(self, connections, groups)

    def _carries(self, signal: str) -> bool:
        quantity, _, owner = signal.partition(":")
        if quantity == VOLTAGE:
            return any(select([owner], device.own_nodes) for device in self.device)
        is_power = quantity in (SETPOINT, DELIVERED, POWER_LIMIT, DELIVERED_POWER)
        return is_power and any(device.is_der(owner) for device in self.device)
