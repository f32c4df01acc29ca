"""Spoilt frames of our own protocol, with a checksum that fits, so that they get as far as their payload's reader."""

import json
import zlib
from types import SimpleNamespace

import numpy as np
from cobs import cobs

from control_core import ControllerError, Observation, Setup
from hil.controllers.messages import SetupMessage, SetupReply
from hil.controllers.remote import RemoteController
from hil.links import frames
from hil.links.cobs_channel import CobsChannel
from hil.links.frames import Frame, FrameError, Kind
from hil.links.interface import Capabilities, RunConfig, Sample, StopReport
from tests.fuzzing import fuzz

CONFIG = RunConfig(
    reads=("a", "b"), writes=("c",), initial=(0,), safe=(0,), period_s=0.1, watchdog_s=1, voltage_bases=(2400,)
)
MESSAGES = [
    CONFIG,
    Capabilities(description="rig", reads=("a", "b"), writes=("c",), limits={"c": (-1, 1)}),
    StopReport(flags=("late",), counters={"bad_frames": 1}),
]


def spoilt_message(change, message):
    if change.random() < 0.3:
        return change.text(frames.pack_message(message))
    return json.dumps(change.tree(message.model_dump(mode="json"))).encode()


def through_a_serial_line(change, payload):
    """Return the payloads that arrive. The frame, or the bytes on the line, may be spoilt on the way."""
    body = frames.encode(Frame(Kind.OK, 7, 1, payload))[:-4]
    body = change.bytes(body) if change.random() < 0.2 else body
    line = b"\0" + cobs.encode(body + zlib.crc32(body).to_bytes(4, "little")) + b"\0"
    line = change.bytes(line) if change.random() < 0.2 else line
    pieces = [line[at : at + 7] for at in range(0, len(line), 7)]
    waiting = iter(pieces)
    channel = CobsChannel(SimpleNamespace(address="line", read=lambda _: next(waiting, b"")))
    for _ in pieces:
        frames.begins_reply(channel.arriving()[0], 7)
        if received := channel.receive(0):
            yield frames.decode(received[0]).payload


def test_fuzz_frames_of_a_plant():
    def attempt(change):
        message, config = change.choice(MESSAGES), CONFIG
        for payload in through_a_serial_line(change, spoilt_message(change, message)):
            if isinstance(read := frames.unpack_message(type(message), payload), RunConfig):
                config = read
        sample = frames.pack_sample(config, Sample(np.ones(len(config.reads))))
        for payload in through_a_serial_line(change, change.choice([sample, change.bytes(sample)])):
            assert len(frames.unpack_sample(config, payload).values) == len(config.reads)
        for payload in through_a_serial_line(change, change.bytes(frames.pack_writes(config, config.safe_values()))):
            assert len(frames.unpack_writes(config, payload)) == len(config.writes)

    fuzz(attempt, 500, FrameError)


def test_fuzz_frames_of_a_controller():
    setup = Setup([1, 1], [-1], [1], weights=[1, 1], ramp_kvar_per_s=[1], kva=[1], nodes=("a.1", "a.2"), ders=("pv",))
    message = SetupMessage.of(setup, "float32")
    seen = Observation(0.0, np.ones(2), np.zeros(1), -np.ones(1), np.ones(1))
    offered = SetupReply(health=("gain",), estimates=True, stop=True)

    def attempt(change):
        replies = []

        def answer(packet, peer=None):
            request = frames.decode(packet)
            if request.kind is Kind.SETUP:
                payload = change.choice([frames.pack_message(offered), spoilt_message(change, offered)])
            else:
                payload = change.choice([bytes(8), change.bytes(bytes(8))])
            kind = change.choice([Kind.OK] * 8 + [Kind.ERROR, Kind.AGAIN])
            busy_us = change.choice([0, -1, np.nan, np.inf])
            replies.append((frames.encode(Frame(kind, request.run_id, request.sequence, payload, busy_us)), None))

        channel = SimpleNamespace(send=answer, receive=lambda _: replies.pop() if replies else None)
        controller = RemoteController(channel, message, start_timeout_s=30, timeout_s=30, on_this_host=True)
        assert len(controller.step(seen)) == 1
        assert np.isfinite(controller.excused_us)
        assert np.shape(controller.sensitivities_pu_per_kvar) in ((), (2, 1))
        controller.stop()

    fuzz(attempt, 200, ControllerError)
