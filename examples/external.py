"""A controller as a program of its own. It uses nothing of the harness, so it can be ported to any language or board.

Give it an address to listen on, as in tcp://127.0.0.1:5560, or a serial port and a baud rate.
"""

import json
import math
import struct
import sys
import zlib
from contextlib import suppress

HEAD = struct.Struct("<2sBBIIf")
SETUP, STEP, OK = 16, 17, 128
GAIN = 2.0
WAIT_S = 0.2  # On Windows, Ctrl-C takes effect only once a wait has ended.


class Droop:
    """Each DER integrates the error at its own terminals."""

    def __init__(self, setup):
        self.setup, self.q_kvar = setup, [0.0] * len(setup["ders"])

    def step(self, payload):
        setup, n, m = self.setup, len(self.setup["nodes"]), len(self.q_kvar)
        number = "d" if setup["values"] == "float64" else "f"
        _t_s, *values = struct.unpack(f"<d{n + 3 * m}{number}", payload)
        v_pu, low_kvar, high_kvar = values[:n], values[n + m : n + 2 * m], values[n + 2 * m :]
        for der, nodes in enumerate(setup["der_nodes"]):
            error_pu = sum(setup["v_target_pu"][at] - v_pu[at] for at in nodes if not math.isnan(v_pu[at])) / len(nodes)
            wanted_kvar = self.q_kvar[der] + GAIN * error_pu * setup["q_max_kvar"][der]
            self.q_kvar[der] = min(max(wanted_kvar, low_kvar[der]), high_kvar[der])
        return struct.pack(f"<{m}{number}", *self.q_kvar)


def serve(requests):
    """`requests` yields each packet with a function that sends its reply."""
    controller = last_head = reply = None
    for packet, send in requests:
        body = packet[:-4]
        if len(body) < HEAD.size or packet[-4:] != struct.pack("<I", zlib.crc32(body)):
            continue
        if body[: HEAD.size] != last_head:  # A repeat gets the same reply, and no second step.
            last_head, payload = body[: HEAD.size], body[HEAD.size :]
            _, _, kind, run, sequence, _ = HEAD.unpack(last_head)
            if kind == SETUP:
                controller = Droop(json.loads(payload))
            reply = HEAD.pack(b"HL", 1, OK, run, sequence, 0) + (controller.step(payload) if kind == STEP else b"")
        send(reply + struct.pack("<I", zlib.crc32(reply)))


def over_zeromq(address):
    import zmq

    socket = zmq.Context().socket(zmq.ROUTER)
    socket.bind(address)
    while True:
        if not socket.poll(WAIT_S * 1000):
            continue
        peer, packet = socket.recv_multipart()
        yield packet, lambda reply, peer=peer: socket.send_multipart([peer, reply])


def over_serial(name, baud):
    import serial
    from cobs import cobs

    port, unfinished = serial.Serial(name, int(baud), timeout=WAIT_S), b""
    while True:
        *packets, unfinished = (unfinished + port.read(port.in_waiting or 1)).split(b"\0")
        for packet in packets:
            with suppress(cobs.DecodeError):
                yield cobs.decode(packet), lambda reply: port.write(b"\0" + cobs.encode(reply) + b"\0")


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    with suppress(KeyboardInterrupt):
        serve(over_zeromq(*sys.argv[1:]) if len(sys.argv) == 2 else over_serial(*sys.argv[1:]))
