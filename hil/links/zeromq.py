"""Packets over ZeroMQ: a DEALER for the harness and a ROUTER for the plant.

Unlike REQ and REP, these never refuse a send because a reply is outstanding.
"""

import math
import time
from contextlib import suppress

import zmq

from hil.errors import PlantError
from hil.links.frames import MAX_FRAME_BYTES

ANY_LOOPBACK_PORT = "tcp://127.0.0.1:*"


class ZmqChannel:
    """Connects to `address`, or listens there if `listen` is set."""

    def __init__(self, address: str, *, listen: bool = False) -> None:
        self._listen = listen
        self._context = zmq.Context()
        self._socket = self._context.socket(zmq.ROUTER if listen else zmq.DEALER)
        # A server's last reply may still be on its way out. A client has waited for its replies already.
        self._socket.linger = 200 if listen else 0
        self._socket.maxmsgsize = 2 * MAX_FRAME_BYTES
        try:
            (self._socket.bind if listen else self._socket.connect)(address)
        except zmq.ZMQError as error:
            self.close()
            raise PlantError(f"cannot {'listen on' if listen else 'connect to'} {address}: {error}") from error
        self.address = self._socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def send(self, packet: bytes, peer: object = None) -> None:
        with suppress(zmq.Again):  # A full queue loses the packet, as any link may.
            if isinstance(peer, bytes):
                self._socket.send(peer, zmq.NOBLOCK | zmq.SNDMORE)
            self._socket.send(packet, zmq.NOBLOCK)

    def receive(self, timeout_s: float) -> tuple[bytes, object] | None:
        # ZeroMQ counts whole milliseconds; rounding up would make a server late for its own deadline.
        timeout_ms = math.floor(timeout_s * 1e3)
        if timeout_ms == 0 and timeout_s > 0:
            time.sleep(min(timeout_s, 2e-4))
        if not zmq.zmq_poll([(self._socket, zmq.POLLIN)], timeout_ms):
            return None
        parts = self._socket.recv_multipart(zmq.NOBLOCK)
        return parts[-1], parts[0] if self._listen else None

    def close(self) -> None:
        self._socket.close()
        self._context.term()
