"""The client against bytes that are built here by hand, and against pymodbus's own server."""

import asyncio
import itertools
import socket
import struct
import threading
import time
from contextlib import closing, contextmanager, suppress
from functools import partial
from types import SimpleNamespace

import pytest
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from hil.rigs.emulation.setup import free_port
from hil.rigs.modbus import client as modbus_client
from hil.rigs.modbus.client import BadReplyError, ModbusError, NoReplyError, RefusedError, RtuClient, TcpClient
from tests.fuzzing import fuzz

LONG_S = 30


def rtu(body, unit=1):
    crc = 0xFFFF
    for byte in (frame := bytes([unit]) + body):
        crc ^= byte
        for _ in range(8):
            crc = (crc >> 1) ^ (0xA001 if crc & 1 else 0)
    return frame + struct.pack("<H", crc)


def tcp(request, body):
    return request[:4] + struct.pack(">HB", len(body) + 1, request[6]) + body


def holding(*registers):
    return struct.pack(f">BB{len(registers)}H", 3, 2 * len(registers), *registers)


class Line:
    """A serial line on which each request is answered with the next of `replies`, a byte at a time."""

    address = "COM9"

    def __init__(self, *replies):
        self.replies, self.requests, self.arriving = list(replies), [], b""

    def write(self, data):
        self.requests.append(data)
        self.arriving += self.replies.pop(0)

    def read(self, timeout_s):
        byte, self.arriving = self.arriving[:1], self.arriving[1:]
        if not byte:
            time.sleep(timeout_s)
        return byte


@contextmanager
def answered_by(answer):
    """Yield a client whose server sends what `answer` makes of each request, or hangs up for None."""

    def serve():
        while not done.is_set():
            with suppress(OSError), listener.accept()[0] as connection:
                while (request := connection.recv(300)) and (reply := answer(request)) is not None:
                    connection.sendall(reply)

    done = threading.Event()
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(0.05)
        (thread := threading.Thread(target=serve)).start()
        try:
            with closing(TcpClient(*listener.getsockname())) as client:
                yield client
        finally:
            done.set()
            thread.join()


def test_it_reads_and_writes_the_server_of_pymodbus():
    port = free_port(socket.SOCK_STREAM)

    def use():
        with closing(TcpClient("127.0.0.1", port)) as client:
            client.write(7, 101, [0xFFFF, 2], LONG_S)
            client.write(7, 103, [3], LONG_S)
            assert client.read(7, "holding", 100, 5, LONG_S) == [9, 0xFFFF, 2, 3, 9]
            with pytest.raises(RefusedError, match=r"unit 7: reading holding register 5: .* 2 \(illegal address\)"):
                client.read(7, "holding", 5, 1, LONG_S)

    async def serve():
        device = SimDevice(7, SimData(100, count=5, values=9, datatype=DataType.REGISTERS))
        server = ModbusTcpServer(device, address=("127.0.0.1", port))
        await server.serve_forever(background=True)
        try:
            await asyncio.to_thread(use)
        finally:
            await server.shutdown()

    asyncio.run(serve())


def test_on_tcp_a_request_is_sent_once_and_its_late_reply_is_dropped():
    requests = []

    def answer(request):
        requests.append(request)
        return tcp(requests[0], holding(1)) + tcp(request, holding(2)) if len(requests) > 1 else b""

    with answered_by(answer) as client:
        with pytest.raises(NoReplyError, match="no reply within 300 ms"):
            client.read(1, "holding", 0, 1, 0.3)
        assert client.read(1, "holding", 0, 1, LONG_S) == [2]
    assert len(requests) == 2


def test_it_connects_again_after_the_device_hangs_up():
    bodies = [None, holding(5)]
    with answered_by(lambda request: (body := bodies.pop(0)) and tcp(request, body)) as client:
        with pytest.raises(NoReplyError, match="closed the connection"):
            client.read(1, "holding", 0, 1, LONG_S)
        assert client.read(1, "holding", 0, 1, LONG_S) == [5]


def test_on_rtu_nothing_is_sent_until_a_late_reply_has_passed():
    line = Line(b"", rtu(holding(2)))
    client = RtuClient(line, 115200, quiet_s=10 * LONG_S)
    with pytest.raises(NoReplyError, match="no reply"):
        client.read(1, "holding", 0, 1, 0.01)
    with pytest.raises(NoReplyError, match="fall quiet"):
        client.read(1, "holding", 0, 1, 0.01)
    line.arriving = rtu(holding(1))
    assert client.read(1, "holding", 0, 1, LONG_S) == [2]
    assert line.requests == [rtu(struct.pack(">BHH", 3, 0, 1))] * 2


def test_a_reply_must_answer_its_request():
    line = Line(rtu(holding(1)), rtu(b"\x04" + holding(1, 2)[1:]), rtu(struct.pack(">BHH", 16, 0, 1)))
    client = RtuClient(line, 115200)
    with pytest.raises(BadReplyError, match="holds 1 registers, not 2"):
        client.read(1, "holding", 0, 2, LONG_S)
    with pytest.raises(BadReplyError, match="another function"):
        client.read(1, "holding", 0, 2, LONG_S)
    with pytest.raises(BadReplyError, match="another write"):
        client.write(1, 0, [1, 2], LONG_S)


def test_fuzz_replies(monkeypatch):
    """The clients run on a line and a socket of the test's own, and on a clock that leaps, so that nothing waits."""
    ticks = itertools.count()
    monkeypatch.setattr(modbus_client, "time", SimpleNamespace(perf_counter=lambda: next(ticks) * 1e-3))
    monkeypatch.setattr(time, "sleep", lambda _: None)
    replies = {3: holding(1, 2), 16: struct.pack(">BHH", 16, 0, 2)}

    def ask(client, function):
        if function == 3:
            assert len(client.read(1, "holding", 0, 2, 0.2)) == 2
        else:
            client.write(1, 0, [1, 2], 0.2)

    def attempt(change):
        function = change.choice(list(replies))
        body = change.choice([replies[function], replies[function], bytes([function | 0x80, 2])])
        over_tcp = change.random() < 0.5
        wrap = partial(tcp, b"\0\1\0\0\0\6\1") if over_tcp else rtu
        reply = change.choice(
            [wrap(change.bytes(body)), change.bytes(wrap(body)), change.bytes(wrap(body)) + wrap(body)]
        )
        if not over_tcp:
            return ask(RtuClient(Line(reply), 115200), function)
        ours, theirs = socket.socketpair()
        with ours, theirs:
            theirs.sendall(reply)
            theirs.shutdown(socket.SHUT_WR)
            client = TcpClient("127.0.0.1", 0)
            client._socket = ours
            return ask(client, function)

    fuzz(attempt, 400, ModbusError)
