import math
import socket
import struct
import sys
import threading
import time
from contextlib import ExitStack, closing

import numpy as np
import pytest

from hil.common.errors import PlantError
from hil.links.interface import RunConfig, Sample
from hil.links.serial_port import SerialPort
from hil.rigs.direct.client import DirectLink
from hil.rigs.direct.emulator import DirectServer
from hil.rigs.direct.keys import PlainKeys, UdpKeys
from hil.rigs.direct.layout import layout_of
from hil.rigs.direct.plain import plain_channel
from hil.rigs.direct.udp import UdpChannel
from hil.rigs.emulation.ports import PacedPort, PtyPort

GROUPS = {"voltages": ["v1", "v2"], "setpoints": ["q1", "q2"]}
FULL = {"from_rig": ["counter", "time", "echo", "voltages"], "to_rig": ["counter", "setpoints"]}
RUN = RunConfig(reads=("v2", "v1"), writes=("q2", "q1"), initial=(2, 1), safe=(0, None), period_s=0.05, watchdog_s=1)
LOOK = RunConfig(reads=("v1",), writes=(), initial=(), safe=(), period_s=60, watchdog_s=1)
FLOATS = {
    "from_rig": [{"field": "counter", "type": "float32"}, {"field": "echo", "type": "float32"}, "voltages"],
    "to_rig": [{"field": "counter", "type": "float64"}, "setpoints"],
}
KINDS = {
    "raw": UdpKeys(**FULL),
    "floats": UdpKeys(**FLOATS),
    "bare": UdpKeys(from_rig=["voltages"], to_rig=["setpoints"]),
    "villas": UdpKeys(format="villas.binary", from_rig=["echo", "voltages"], to_rig=["setpoints"]),
    "plain": PlainKeys(**FULL, start_byte=0x3F),
    "escaped": PlainKeys(**FULL, start_byte=0x3F, end_byte=0, escape_byte=0x80),
}


class Mirror:
    """Reads back what was written."""

    values = np.zeros(2)

    def start(self, config):
        self.values = np.array(config.initial)

    def advance(self, elapsed_ns):
        return None

    def read(self):
        return Sample(self.values)

    def write(self, values, always=False):
        self.values = np.where(np.isnan(values), self.values, values)

    def stop(self):
        return ()


def eventually(condition):
    deadline_s = time.perf_counter() + 5
    while not condition():
        assert time.perf_counter() < deadline_s
        time.sleep(0.002)


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


def own_socket(stack, host="127.0.0.1"):
    sock = stack.enter_context(socket.socket(socket.AF_INET, socket.SOCK_DGRAM))
    sock.bind((host, 0))
    return sock, f"{host}:{sock.getsockname()[1]}"


def in_background(stack, work):
    stopping = threading.Event()
    thread = threading.Thread(target=work, args=(stopping.is_set,))
    thread.start()
    stack.callback(thread.join)
    stack.callback(stopping.set)


def emulated(stack, keys, watchdog_s=30):
    layout = layout_of(keys, GROUPS)
    if isinstance(keys, PlainKeys):
        if sys.platform == "win32":
            pytest.skip("needs a pty")
        pty = PacedPort(PtyPort(), 115200)
        theirs = plain_channel(pty, layout, rig_side=True)
        ours = plain_channel(SerialPort(pty.address, 115200), layout)
    else:
        placeholder, address = own_socket(stack)
        ours = UdpChannel("127.0.0.1:0", address)
        placeholder.close()
        theirs = UdpChannel(address, ours.address)
    stack.callback(theirs.close)
    stack.callback(ours.close)
    device = Mirror()
    server = DirectServer(
        theirs, layout, device, initial={"q1": 9, "q2": 9}, safe={"q1": -1}, period_s=0.01, watchdog_s=watchdog_s
    )
    in_background(stack, server.serve)
    return lambda: DirectLink(ours, layout, "the rig"), device


class HandRig:
    """A rig made of a socket and `struct`, which streams while told to."""

    def __init__(self, stack, timeout_s=3.0):
        self.socket, address = own_socket(stack)
        self.channel = stack.enter_context(closing(UdpChannel("127.0.0.1:0", address)))
        self.link = DirectLink(self.channel, layout_of(KINDS["raw"], GROUPS), "the rig", timeout_s=timeout_s)
        self.to = ("127.0.0.1", int(self.channel.address.split(":")[1]))
        self.socket.setblocking(False)
        self.counter, self.echo, self.echoing, self.got = 0, 1, True, []

    def send(self):
        self.counter += 1
        self.socket.sendto(struct.pack("<IfI2f", self.counter, 0.5, self.echo, self.counter, 0), self.to)

    def stream(self, stopping):
        while not stopping():
            try:
                self.got.append(struct.unpack("<I2f", self.socket.recv(99)))
                self.echo = self.got[-1][0] if self.echoing else self.echo
            except BlockingIOError:
                self.send()
                time.sleep(0.005)

    def start(self, config):
        with ExitStack() as streaming:
            in_background(streaming, self.stream)
            self.link.start(config)
        self.link.read(0.02)


@pytest.mark.parametrize("kind", KINDS)
def test_two_runs_on_an_emulated_rig(stack, kind):
    new_link, device = emulated(stack, KINDS[kind])
    for link in (new_link(), new_link()):
        assert link.capabilities().writes == ("q1", "q2")
        link.start(RUN)
        assert list(link.read(3).values) == [2, 1]
        assert link.write(np.array([math.nan, 5.0]), 0)
        eventually(lambda link=link: list(link.read(3).values) == [2, 5])
        assert link.make_safe() == link.acknowledges == (kind != "bare")
        eventually(lambda: list(device.values) == [5, 0])
        assert "bad_frames" not in link.stop().counters


def test_the_watchdog_applies_the_safe_setpoints(stack, caplog):
    new_link, device = emulated(stack, KINDS["raw"], watchdog_s=0.2)
    new_link().start(RUN)
    eventually(lambda: "watchdog" in caplog.text and "applied the safe setpoints" in caplog.text)
    assert list(device.values) == [-1, 2]


def test_read_gives_the_newest_once_and_counts_the_rest(stack):
    rig = HandRig(stack)
    rig.start(LOOK)
    rig.send()
    rig.send()
    for packet in (b"", bytes(19), bytes(21), bytes(20)):
        rig.socket.sendto(packet, rig.to)
    time.sleep(0.02)
    sample = rig.link.read(1)
    assert (sample.values[0], sample.plant_t_s) == (rig.counter, 0.5)
    assert sample.age_us > 0
    assert rig.link.read(0.01) is None
    assert rig.link.stop().counters == {"bad_frames": 3, "late_replies": 1}


def test_an_overflowed_buffer_is_not_read(stack):
    rig = HandRig(stack)
    rig.start(LOOK)
    for _ in range(5000):
        rig.send()
    assert rig.link.read(0.05) is None
    rig.send()
    assert rig.link.read(1).values[0] == rig.counter


def test_a_look_sends_nothing(stack):
    rig = HandRig(stack)
    rig.start(LOOK)
    rig.link.write(np.empty(0), 0)
    assert not rig.link.make_safe()
    assert rig.got == []
    with pytest.raises(BlockingIOError):
        rig.socket.recv(99)


def test_an_echo_that_stops_fails_writes_and_leaves_safe_unconfirmed(stack):
    rig = HandRig(stack, timeout_s=1)
    rig.start(RUN)
    assert rig.got[0][1:] == (1, 2)
    rig.echoing = False
    in_background(stack, rig.stream)
    assert rig.link.write(np.ones(2), 0)
    eventually(lambda: not rig.link.write(np.ones(2), 0))
    assert not rig.link.make_safe()
    eventually(lambda: rig.got[-1][1:] == (1, 0))


def test_a_former_runs_echo_confirms_nothing(stack):
    rig = HandRig(stack, timeout_s=1)
    rig.echoing = False
    with pytest.raises(PlantError, match="did not echo"):
        rig.start(RUN)


def test_catalog_says_what_it_heard(stack):
    rig = HandRig(stack, timeout_s=0.1)
    with pytest.raises(PlantError, match="heard nothing"):
        rig.link.capabilities()
    rig.socket.sendto(bytes(24), rig.to)
    with pytest.raises(PlantError, match=r"frame of 20 bytes .* heard 24 bytes"):
        rig.link.capabilities()


@pytest.mark.skipif(sys.platform == "darwin", reason="needs a second loopback address")
def test_another_host_is_dropped(stack):
    (stranger, _), (witness, _) = own_socket(stack, "127.0.0.2"), own_socket(stack)
    witness.settimeout(30)
    stranger.sendto(b"?", witness.getsockname())
    if witness.recvfrom(1)[1][0] != "127.0.0.2":
        pytest.skip("this system, like Wine, sends from 127.0.0.1 whichever loopback address a socket has")
    rig = HandRig(stack, timeout_s=0.1)
    stranger.sendto(bytes(20), rig.to)
    with pytest.raises(PlantError, match="another host"):
        rig.link.capabilities()


def test_a_taken_port_is_named(stack):
    _, address = own_socket(stack)
    with pytest.raises(PlantError, match=f"cannot listen on {address}"):
        UdpChannel(address, address)


def test_the_counter_goes_on_while_the_safe_setpoints_are_awaited(stack):
    rig = HandRig(stack)
    rig.start(RUN)
    in_background(stack, rig.stream)
    assert rig.link.make_safe()
    last = rig.link._counter
    rig.link.read(1)
    eventually(lambda: rig.got[-1] == (last + 1, 1, 0))


def test_an_alarm_in_any_frame_ends_the_run_but_not_the_wait_for_the_safe_setpoints(stack):
    rig = HandRig(stack)
    keys = UdpKeys(from_rig=["counter", "time", {"field": "alarm", "type": "uint32"}, "voltages"], to_rig=["setpoints"])
    rig.link, rig.echo = DirectLink(rig.channel, layout_of(keys, GROUPS), "the rig"), 0
    rig.start(LOOK)
    for rig.echo in (2, 0):  # The alarm stands where the others have their echo.
        rig.send()
    with pytest.raises(PlantError, match="the alarm field from the rig reads 2"):
        rig.link.read(3)
    rig.link.make_safe()
    in_background(stack, rig.stream)
    assert rig.link.read(3) is not None
