"""The `[link]` tables of the direct links."""

from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from hil.common.toml.schema import Name, Problem
from hil.links.endpoints import Address, Baud, plain_host, real_port, same_endpoint
from hil.links.interface import Capabilities, Link, RunConfig
from hil.links.serial_port import SerialPort
from hil.links.wire_time import wire_time_problems
from hil.rigs.config.link import Groups, LinkTable
from hil.rigs.direct.client import DirectLink, capabilities_of
from hil.rigs.direct.keys import LayoutKeys, PlainKeys, UdpKeys
from hil.rigs.direct.layout import Layout, layout_of
from hil.rigs.direct.plain import plain_channel
from hil.rigs.direct.stream import Stream
from hil.rigs.direct.udp import UdpChannel

if TYPE_CHECKING:
    from hil.rigs.emulation.setup import EmulatorSetup, Server


class _DirectTable(LinkTable, LayoutKeys):
    by_position = True

    def problems(self, config: RunConfig, groups: Groups) -> Iterator[Problem]:
        try:
            layout_of(self, groups)
        except ValueError as error:
            yield Problem((), str(error))

    def field_types(self, groups: Groups) -> Mapping[str, np.dtype[Any]]:
        fields = (*self.from_rig, *self.to_rig)
        return {name: np.dtype(each.type or self.type) for each in fields for name in groups.get(each.field, ())}

    def stated_capabilities(self, groups: Groups) -> Capabilities:
        return capabilities_of(layout_of(self, groups), self.identity())

    def channel(self, layout: Layout) -> Stream:
        raise NotImplementedError

    @contextmanager
    def open(self, groups: Groups) -> Iterator[Link]:
        layout = layout_of(self, groups)
        with closing(self.channel(layout)) as channel:
            yield DirectLink(channel, layout, self.identity(), timeout_s=self.timeout_s)


class UdpTable(_DirectTable, UdpKeys):
    kind: Literal["udp"]
    address: Address
    """Where the rig listens, as HOST:PORT."""
    listen: Address
    """Where the rig sends to, which is an address of this PC."""

    @classmethod
    def emulate(cls, emulator: "EmulatorSetup") -> "Server":
        from hil.rigs.direct.emulator import serve_udp

        return serve_udp(emulator)

    def identity(self) -> str:
        return f"udp://{plain_host(self.address)}"

    def lock_names(self) -> list[str]:
        return [f"udp://{same_endpoint(self.address)}"]

    def channel(self, layout: Layout) -> Stream:
        return UdpChannel(self.listen, self.address)


class PlainSerialTable(_DirectTable, PlainKeys):
    emulator_flags = ("--port",)

    kind: Literal["serial-plain"]
    port: Name
    baud: Baud = 115200

    @classmethod
    def emulate(cls, emulator: "EmulatorSetup") -> "Server":
        from hil.rigs.direct.emulator import serve_plain_serial

        return serve_plain_serial(emulator)

    def identity(self) -> str:
        return real_port(self.port)

    def problems(self, config: RunConfig, groups: Groups) -> Iterator[Problem]:
        if not (problems := list(super().problems(config, groups))):
            layout = layout_of(self, groups)
            # The two directions run side by side.
            for name, size in (("from_rig", layout.from_rig_bytes), ("to_rig", layout.to_rig_bytes)):
                problems += wire_time_problems({name: size}, self.baud, config.period_s)
        yield from problems

    def channel(self, layout: Layout) -> Stream:
        return plain_channel(SerialPort(self.port, self.baud), layout)
