"""Datagrams to and from one host."""

import select
import socket
from contextlib import suppress

from hil.common.errors import PlantError
from hil.links.endpoints import split_address
from hil.rigs.direct.stream import Batch

# The kernel charges a datagram more than its length: up to a page, and a rounding up. Erring high costs
# no more than a wait for the next frame.
_OVERHEAD_BYTES = 4096
_MAX_BATCH = 10_000


class UdpChannel:
    """Listens on "host:port", and takes datagrams from the host of `send_to` only, whatever their port."""

    def __init__(self, listen: str, send_to: str) -> None:
        self._peer = _resolve(send_to)
        local = _resolve(listen)
        self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        try:
            self._socket.bind(local)
        except OSError as error:
            self._socket.close()
            raise PlantError(f"cannot listen on {listen}: {error.strerror}") from error
        self._socket.setblocking(False)
        with suppress(OSError):  # Windows' default would hold only one of the longest frames.
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 18)
        self._buffer_bytes = self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF)
        self.address = "{}:{}".format(*self._socket.getsockname())

    def send(self, packet: bytes) -> None:
        # A refusal, a full buffer or a pulled cable loses a datagram. The echo and the watchdog are there for that.
        with suppress(OSError):
            self._socket.sendto(packet, self._peer)

    def receive(self, timeout_s: float) -> Batch:
        packets, problems, charged_bytes = [], [], 0
        try:
            select.select([self._socket], [], [], max(timeout_s, 0.0))
            for _ in range(_MAX_BATCH):
                # Windows reports here that an earlier datagram of ours was refused.
                with suppress(ConnectionError):
                    packet, (host, _) = self._socket.recvfrom(65535)
                    charged_bytes += 2 * len(packet) + _OVERHEAD_BYTES
                    if host == self._peer[0]:
                        packets.append(packet)
                    else:
                        problems.append(f"a datagram from another host, {host}")
        except BlockingIOError:
            pass
        except (OSError, ValueError) as error:
            raise PlantError(f"cannot receive on {self.address}: {error}") from error
        return Batch(packets, problems, overflowed=charged_bytes >= self._buffer_bytes)

    def close(self) -> None:
        self._socket.close()


def _resolve(address: str) -> tuple[str, int]:
    host, port = split_address(address)
    try:
        return socket.gethostbyname(host), port
    except (OSError, UnicodeError) as error:
        raise PlantError(f"cannot find the host of {address}: {error}") from error
