"""A Modbus client for TCP and RTU that never repeats a request and never waits beyond a call's timeout.

pymodbus builds and decodes the frames. Its own clients are not used, because they apply their timeout to each step of
a call, accept a reply with too few registers, and on RTU take a late reply for the answer to the next request.
"""

import select
import socket
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING

from hil.common.errors import PlantError
from hil.links.serial_port import READ_BYTES, Port
from hil.rigs.modbus.frames import EXCEPTIONS, Frames, RegisterTable

if TYPE_CHECKING:
    from pymodbus.pdu import ModbusPDU

# A connection whose peer has restarted looks open and stays silent, so it is replaced after this many timeouts.
_SILENCES_BEFORE_RECONNECT = 3


class ModbusError(PlantError):
    """A request failed. The client can still be used."""


class NoReplyError(ModbusError):
    """No reply came in time, or there is no connection. A write may have been applied all the same."""


class BadReplyError(ModbusError):
    """The reply does not answer the request."""


class RefusedError(ModbusError):
    """The device answered with a Modbus exception, whose number is `code`."""

    def __init__(self, message: str, code: int) -> None:
        super().__init__(message)
        self.code = code


class ModbusClient(ABC):
    """Reads and writes registers, by the addresses on the wire, which count from 0. Threads may share it."""

    quiet_s = 0.0
    """How long a request may have to wait because the one before it got no reply."""

    def __init__(self, address: str, *, rtu: bool) -> None:
        self.address = address
        self._frames = Frames(rtu=rtu, server=False)
        self._lock = threading.Lock()

    @property
    def lost_port(self) -> str:
        """Say which serial port has gone from this PC, if one has."""
        return ""

    def read(self, unit: int, table: RegisterTable, address: int, count: int, timeout_s: float) -> list[int]:
        from pymodbus.pdu.register_message import ReadHoldingRegistersRequest, ReadInputRegistersRequest

        kind = ReadHoldingRegistersRequest if table == "holding" else ReadInputRegistersRequest
        what = f"{self.address}, unit {unit}: reading {_span(table, address, count)}"
        reply = self._ask(kind(dev_id=unit, address=address, count=count), what, timeout_s)
        if len(reply.registers) != count:
            raise BadReplyError(f"{what}: the reply holds {len(reply.registers)} registers, not {count}")
        return list(reply.registers)

    def write(self, unit: int, address: int, registers: Sequence[int], timeout_s: float) -> None:
        """Write holding registers, by function 16."""
        from pymodbus.pdu.register_message import WriteMultipleRegistersRequest

        what = f"{self.address}, unit {unit}: writing {_span('holding', address, len(registers))}"
        request = WriteMultipleRegistersRequest(
            dev_id=unit, address=address, count=len(registers), registers=list(registers)
        )
        reply = self._ask(request, what, timeout_s)
        if (reply.address, reply.count) != (address, request.count):
            raise BadReplyError(f"{what}: the reply acknowledges another write")

    @abstractmethod
    def close(self) -> None: ...

    @abstractmethod
    def _exchange(self, request: "ModbusPDU", deadline_s: float) -> bytes:
        """Send the request and return the body of its reply. Raise `OSError` with the reason if there is none."""

    def _ask(self, request: "ModbusPDU", what: str, timeout_s: float) -> "ModbusPDU":
        deadline_s = time.perf_counter() + timeout_s
        if timeout_s <= 0 or not self._lock.acquire(timeout=timeout_s):
            raise NoReplyError(f"{what}: no time was left to ask")
        try:
            body = self._exchange(request, deadline_s)
        except OSError as error:
            cause = error.strerror or str(error) or f"no reply within {timeout_s * 1e3:.0f} ms"
            raise NoReplyError(f"{what}: {cause}") from error
        finally:
            self._lock.release()
        if len(body) == 2 and body[0] == request.function_code | 0x80:
            meaning = EXCEPTIONS.get(code := body[1], "not a usual one")
            raise RefusedError(f"{what}: the device answered with exception {code} ({meaning})", code)
        if body[0] != request.function_code or (reply := self._frames.decode(body)) is None:
            raise BadReplyError(f"{what}: the reply is malformed, or is for another function")
        return reply


class TcpClient(ModbusClient):
    """Connects on the first request, and again on the next one after the connection is lost."""

    def __init__(self, host: str, port: int) -> None:
        super().__init__(f"{host}:{port}", rtu=False)
        self._peer = (host, port)
        self._socket: socket.socket | None = None
        self._transaction = self._silences = 0

    def close(self) -> None:
        connection, self._socket = self._socket, None
        self._frames.pending, self._silences = b"", 0
        if connection:
            connection.close()

    def _exchange(self, request: "ModbusPDU", deadline_s: float) -> bytes:
        self._transaction = request.transaction_id = self._transaction % 0xFFFF + 1
        try:
            connection = self._connected(deadline_s)
            connection.sendall(self._frames.build(request))
            body = self._reply(connection, request, deadline_s)
        except (OSError, UnicodeError) as error:  # The second is for a host name that cannot be one.
            self.close()
            raise error if isinstance(error, OSError) else OSError("not a host name") from None
        self._silences = 0 if body else self._silences + 1
        if not body:
            # Half a frame may be noise, behind which no later frame would be found.
            if self._frames.pending or self._silences >= _SILENCES_BEFORE_RECONNECT:
                self.close()
            raise TimeoutError
        return body

    def _connected(self, deadline_s: float) -> socket.socket:
        if self._socket is None:
            self._socket = socket.create_connection(self._peer, max(_left_s(deadline_s), 1e-3))
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._socket.setblocking(False)
        return self._socket

    def _reply(self, connection: socket.socket, request: "ModbusPDU", deadline_s: float) -> bytes:
        while select.select([connection], [], [], left_s := _left_s(deadline_s))[0]:
            if not (data := connection.recv(READ_BYTES)):
                raise ConnectionError("the device closed the connection")
            for unit, transaction, body in self._frames.split(data):
                if (unit, transaction) == (request.dev_id, request.transaction_id):
                    return body
            if not left_s:
                break
        return b""


class RtuClient(ModbusClient):
    """The master of a serial line, whose port it closes with itself.

    An RTU reply does not say which request it answers. After a timeout nothing is therefore sent until the late reply
    has passed, or the line has been quiet for `quiet_s`.
    """

    def __init__(self, port: Port, baud: int, quiet_s: float = 0.5) -> None:
        super().__init__(port.address, rtu=True)
        self._port, self._gap_s, self.quiet_s = port, frame_gap_s(baud), quiet_s
        self._free_at_s = 0.0
        self._awaited_unit: int | None = None

    @property
    def lost_port(self) -> str:
        return str(getattr(self._port, "lost_port", ""))

    def close(self) -> None:
        self._port.close()

    def _exchange(self, request: "ModbusPDU", deadline_s: float) -> bytes:
        while True:
            heard = self._listen(min(self._free_at_s, deadline_s))[0]
            if not heard and time.perf_counter() >= self._free_at_s:
                break
            if not _left_s(deadline_s):
                raise TimeoutError("not sent, because the line must first fall quiet after a missing reply")
        self._frames.pending, self._awaited_unit = b"", request.dev_id
        self._port.write(self._frames.build(request))
        while True:
            if body := self._listen(deadline_s)[1]:
                return body
            if not _left_s(deadline_s):
                self._free_at_s = time.perf_counter() + self.quiet_s
                raise TimeoutError(self.lost_port)

    def _listen(self, until_s: float) -> tuple[bool, bytes]:
        """Return whether anything arrived, and the body of the awaited reply if that is now whole."""
        if not (data := self._port.read(_left_s(until_s))):
            return False, b""
        body = next((body for unit, _, body in self._frames.split(data) if unit == self._awaited_unit), b"")
        if body:
            self._awaited_unit = None
        self._free_at_s = time.perf_counter() + (self._gap_s if self._awaited_unit is None else self.quiet_s)
        return True, body


def frame_gap_s(baud: int) -> float:
    """Return the silence between RTU frames: 3.5 characters of 11 bits, and 1.75 ms above 19200 baud."""
    return max(3.5 * 11 / baud, 1.75e-3)


def _left_s(deadline_s: float) -> float:
    return max(deadline_s - time.perf_counter(), 0.0)


def _span(table: RegisterTable, address: int, count: int) -> str:
    return f"{table} register {address}" if count == 1 else f"{table} registers {address} to {address + count - 1}"
