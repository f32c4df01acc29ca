"""Both ends of a frame link, over real ZeroMQ sockets."""

import threading
import time
from contextlib import closing

import numpy as np
import pytest

from hil.common.errors import PlantError
from hil.links import frames
from hil.links.client import FrameLink
from hil.links.frames import Frame, Kind
from hil.links.interface import Capabilities, RunConfig, Sample
from hil.links.server import FrameServer
from hil.links.zeromq import ANY_LOOPBACK_PORT, ZmqChannel

CONFIG = RunConfig(
    reads=("count",), writes=("q", "load"), initial=(0, 1), safe=(-5, None), period_s=0.1, watchdog_s=60, holder="Ada"
)


class Counting:
    """Answers the n-th read with n, once `gate` is open."""

    def __init__(self):
        self.reads = 0
        self.writes = []
        self.gate = threading.Event()
        self.gate.set()

    def capabilities(self):
        return Capabilities(description="counter", reads=CONFIG.reads, writes=CONFIG.writes)

    def start(self, config):
        pass

    def advance(self, elapsed_ns):
        return None

    def read(self):
        self.reads += 1
        self.gate.wait(30)
        return Sample(np.array([float(self.reads)]))

    def write(self, values, always=False):
        self.writes.append(values[0])

    def take_warnings(self):
        return ()

    def stop(self):
        return ()


@pytest.fixture
def device():
    return Counting()


@pytest.fixture
def connect(device):
    """Serve the device, and return a function that opens a channel to it."""
    stop, channels = threading.Event(), [ZmqChannel(ANY_LOOPBACK_PORT, listen=True)]
    thread = threading.Thread(target=FrameServer(channels[0], device).serve, args=(stop.is_set,))
    thread.start()

    def open_channel():
        channels.append(ZmqChannel(channels[0].address))
        return channels[-1]

    yield open_channel
    device.gate.set()
    stop.set()
    thread.join()
    for channel in channels:
        channel.close()


def started(channel, config=CONFIG):
    link = FrameLink(channel, "the counter", timeout_s=30)
    link.start(config)
    return link


def test_a_late_reply_is_never_taken_for_a_fresh_one(device, connect, wait_for):
    link = started(connect())
    device.gate.clear()
    assert link.read(0.01) is None
    wait_for(lambda: device.reads == 1)
    device.gate.set()
    assert link.read(30).values == [2]
    assert link.stop().counters == {"late_replies": 1}


def test_a_backlog_of_setpoints_is_dropped_on_the_way_to_safe(device, connect, wait_for):
    link = started(connect())
    device.gate.clear()
    link.read(0.01)
    wait_for(lambda: device.reads == 1)
    assert not any(link.write(np.array([q, 1.0]), 0.01) for q in range(1, 20))
    threading.Timer(0.2, device.gate.set).start()
    assert link.make_safe()
    assert device.writes[-1] == -5
    assert len(device.writes) < 10


def test_repeated_and_overtaken_requests_are_not_carried_out(device, connect):
    channel = connect()
    channel.send(frames.encode(Frame(Kind.START, 9, 1, frames.pack_message(CONFIG))))
    assert channel.receive(30)
    for sequence, q in ((5, 1.0), (5, 2.0), (4, 3.0), (6, 4.0)):
        channel.send(frames.encode(Frame(Kind.WRITE, 9, sequence, frames.pack_writes(CONFIG, np.array([q, 1])))))
        assert bool(channel.receive(0.2 if sequence == 4 else 30)) == (sequence != 4)
    assert device.writes == [1, 4]


def test_garbage_is_counted_and_dropped(device, connect):
    channel = connect()
    link = started(channel)
    for packet in (b"", b"HL", bytes(100), frames.encode(Frame(Kind.SAFE, 1, 1))[:-1], bytes(2**24 + 1)):
        channel.send(packet)
    assert link.read(30).values == [1]
    assert link.stop().counters == {"bad_frames": 5}


def test_a_second_run_is_told_who_holds_the_plant(device, connect):
    first = started(connect())
    second = FrameLink(connect(), "the counter", timeout_s=30)
    with pytest.raises(PlantError, match="in use by Ada"):
        second.start(CONFIG)
    assert not second.make_safe()
    assert device.writes == []
    first.stop()
    second.start(CONFIG)


def test_the_watchdog_goes_safe_and_says_so(device, connect, wait_for):
    link = started(connect(), CONFIG.model_copy(update={"watchdog_s": 0.5}))
    link.write(np.array([7.0, 1.0]), 30)
    wait_for(lambda: device.writes[-2:] == [7, -5])
    with pytest.raises(PlantError, match="no more setpoints"):
        link.write(np.array([8.0, 1.0]), 30)
    assert device.writes[-1] == -5
    assert link.stop().flags == ("the plant's watchdog heard nothing for 0.5 s, and applied the safe setpoints",)


def test_no_wait_is_unbounded():
    with closing(ZmqChannel(ANY_LOOPBACK_PORT, listen=True)) as mute, closing(ZmqChannel(mute.address)) as channel:
        link = FrameLink(channel, "the mute", timeout_s=0.05, start_timeout_s=0.05)
        with pytest.raises(PlantError, match="no answer to START from the mute"):
            link.start(CONFIG)
        assert link.read(0.01) is None
        assert not link.write(np.zeros(2), 0.01)
        assert not link.make_safe()
        assert "no answer to STOP" in link.stop().flags[0]


@pytest.mark.parametrize("call", ["advance", "read", "write"])
@pytest.mark.parametrize("error", [PlantError, KeyError])
def test_any_failure_of_the_device_goes_safe_and_is_told(device, connect, wait_for, call, error):
    link = started(connect())
    working = getattr(device, call)

    def fail_once(*_):
        setattr(device, call, working)
        raise error("blown")

    setattr(device, call, fail_once)
    if call == "advance":
        wait_for(lambda: device.writes)
    with pytest.raises(PlantError, match="blown"):
        link.write(np.ones(2), 30) if call == "write" else link.read(30)
    assert device.writes == [-5]
    with pytest.raises(PlantError, match="blown"):
        link.write(np.ones(2), 30)
    assert link.make_safe()
    assert "blown" in link.stop().flags[0]


def test_a_start_that_comes_after_its_run_has_ended_is_ignored(device, connect):
    channel, starts = connect(), []
    device.start = starts.append
    started(channel).stop()  # A frame that is sent before the connection stands would be lost.
    starts.clear()
    for frame in (Frame(Kind.STOP, 9, 2), Frame(Kind.HELLO, 10, 1)):
        channel.send(frames.encode(frame))
        assert channel.receive(30)
    channel.send(frames.encode(Frame(Kind.START, 9, 1, frames.pack_message(CONFIG))))
    FrameLink(channel, "the counter", timeout_s=30).capabilities()
    assert starts == []


def test_a_start_that_was_lost_is_sent_again(connect):
    channel = connect()
    send = channel.send
    channel.send = lambda _: setattr(channel, "send", send)
    assert started(channel).read(30).values == [1]


def test_a_flood_does_not_starve_the_watchdog(device, connect):
    flood = connect()
    started(connect(), CONFIG.model_copy(update={"watchdog_s": 0.2}))
    deadline_s, run_id = time.perf_counter() + 30, 0
    while not device.writes and time.perf_counter() < deadline_s:
        run_id += 1
        flood.send(b"noise")
        flood.send(frames.encode(Frame(Kind.READ, run_id, 1)))
    assert device.writes == [-5]


def test_a_device_that_is_slow_to_go_safe_is_waited_for(device, connect):
    link = FrameLink(connect(), "the counter", timeout_s=1.5)
    link.start(CONFIG.model_copy(update={"writes": ("q",) * 100, "initial": (0,) * 100, "safe": (0,) * 100}))
    device.write = lambda _, always: time.sleep(2)
    assert link.make_safe()


def test_a_look_without_writes_touches_nothing(device, connect):
    link = started(connect(), CONFIG.model_copy(update={"writes": (), "initial": (), "safe": ()}))
    assert link.read(30).values == [1]
    assert link.write(np.empty(0), 30)
    assert link.make_safe()
    assert (link.stop().flags, device.writes) == ((), [])
