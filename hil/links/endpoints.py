"""The address of a remote end, as a rig file or a plan gives it."""

import ipaddress
import re
import socket
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, WithJsonSchema, model_validator

from hil.common.errors import shortened
from hil.common.toml.schema import Name, Table
from hil.links.cobs_channel import CobsChannel
from hil.links.interface import Channel
from hil.links.serial_port import SerialPort
from hil.links.zeromq import ZmqChannel, read_keys


def split_address(address: str) -> tuple[str, int]:
    """Return the host and the port of HOST:PORT or tcp://HOST:PORT. An IPv6 host loses its brackets."""
    host, _, port = address.removeprefix("tcp://").rpartition(":")
    return host.strip("[]"), int(port)


def _host_and_port(address: str) -> str:
    if not (re.fullmatch(r"[\w.:%\[\]-]+:\d{1,5}", address) and 0 < split_address(address)[1] < 65536):
        raise ValueError(f"should be HOST:PORT, with a port from 1 to 65535, not {shortened(address)!r}")
    return address


Address = Annotated[str, AfterValidator(_host_and_port), WithJsonSchema({"type": "string", "pattern": r"^.+:\d{1,5}$"})]
Baud = Annotated[int, Field(ge=300, le=100_000_000)]


class ZmqEndpoint(Table):
    kind: Literal["zmq"]
    address: Annotated[str, Field(pattern=r"^tcp://.+:\d{1,5}$")]
    """Where the remote end listens, as tcp://HOST:PORT."""
    keys: Name | None = None
    """A file made by `hil keys`, of which both ends have a copy."""
    allow_unencrypted: bool = False

    @model_validator(mode="after")
    def _is_protected(self) -> Self:
        if not (self.keys or self.allow_unencrypted or is_loopback(split_address(self.address)[0])):
            raise ValueError(
                f"{self.address} is on another machine, where anyone could send setpoints: run `hil keys rig.keys` and "
                'write keys = "rig.keys", or write allow_unencrypted = true'
            )
        return self

    def identity(self) -> str:
        return plain_host(self.address)

    def lock_names(self) -> list[str]:
        return [f"tcp://{same_endpoint(self.address)}"]

    def channel(self, *, listen: bool = False) -> Channel:
        return ZmqChannel(self.identity(), listen=listen, keys=read_keys(Path(self.keys)) if self.keys else None)


class SerialEndpoint(Table):
    kind: Literal["serial"]
    port: Name
    baud: Baud = 115200

    def identity(self) -> str:
        return real_port(self.port)

    def channel(self, *, listen: bool = False) -> Channel:
        return CobsChannel(SerialPort(self.port, self.baud))


def is_loopback(host: str) -> bool:
    """Tell whether a host is this PC's loopback. No name is looked up, so any but `localhost` is not."""
    try:
        # In ZeroMQ a source address may stand before a semicolon, and says nothing of the peer.
        return ";" not in host and ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def plain_host(address: str) -> str:
    return address.lower().replace("localhost", "127.0.0.1")


def same_endpoint(endpoint: str) -> str:
    """Return one spelling for all of HOST:PORT."""
    host, port = split_address(endpoint)
    return f"{same_host(host)}:{port}"


def same_host(host: str) -> str:
    """Return a host's address, which is the loopback address for every name and address of this PC."""
    try:
        found = socket.getaddrinfo(host, None, type=socket.SOCK_DGRAM)
    except (OSError, UnicodeError):
        return host.lower()
    for family, kind, _, _, address in found:
        # Only an address of our own can be bound. Nothing is sent.
        with suppress(OSError), socket.socket(family, kind) as probe:
            probe.bind(address)
            return "127.0.0.1"
    return min((family, str(address[0])) for family, _, _, _, address in found)[1]


def real_port(port: str) -> str:
    return str(Path(port).resolve()) if port.startswith("/") else port.upper().removeprefix("\\\\.\\")
