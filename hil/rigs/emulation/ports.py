"""What stands in for a serial cable: a pseudo-terminal, and the pace of a real line."""

import os
import queue
import select
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import suppress

from hil.common.errors import PlantError
from hil.links.serial_port import POLL_S, READ_BYTES, SLICE_S, STALL_S, Outbox, Port, seconds_on_wire

if sys.platform == "win32":

    def _open_pty() -> tuple[int, int, str]:
        raise PlantError("this system has no pseudo-terminals: give a serial port, such as one of a null-modem pair")

else:
    import tty

    def _open_pty() -> tuple[int, int, str]:
        """Return the master side, the slave side and the slave's name."""
        master, slave = os.openpty()
        tty.setraw(slave)
        os.set_blocking(master, False)
        return master, slave, os.ttyname(slave)


class PtyPort:
    """One side of a new pseudo-terminal. The other side opens `address` as a serial port."""

    def __init__(self) -> None:
        # Holding the slave side open too keeps the master alive while a run closes and reopens it.
        self._master, self._slave, self.address = _open_pty()
        self._outbox = Outbox(self._send)

    def write(self, data: bytes) -> None:
        self._outbox.put(data)

    def read(self, timeout_s: float) -> bytes:
        with suppress(BlockingIOError):
            if select.select([self._master], [], [], max(timeout_s, 0.0))[0]:
                return os.read(self._master, READ_BYTES)
        return b""

    def close(self) -> None:
        if self._master >= 0:
            self._outbox.close()
            master, self._master = self._master, -1
            os.close(master)
            os.close(self._slave)

    def _send(self, data: bytes) -> bool:
        with suppress(OSError, ValueError):
            while data and select.select([], [self._master], [], STALL_S)[1]:
                data = data[os.write(self._master, data) :]
        return not data


class PacedPort:
    """Holds a port that ignores baud rates, as a pseudo-terminal does, to one in each direction at once."""

    def __init__(self, port: Port, baud: int) -> None:
        if baud <= 0:
            raise PlantError(f"cannot keep {port.address} to a baud rate of {baud}")
        self.address = port.address
        self.baud = baud
        self._port = port
        self._closed = threading.Event()
        self._inbox: queue.Queue[bytes] = queue.Queue(READ_BYTES)
        self._outbox = Outbox(self._send)
        self._listener = threading.Thread(target=self._listen, daemon=True)
        self._listener.start()

    def write(self, data: bytes) -> None:
        self._outbox.put(data)

    def read(self, timeout_s: float) -> bytes:
        try:
            first = self._inbox.get(timeout=max(timeout_s, 0.0))
        except queue.Empty:
            return b""
        return first + b"".join(self._inbox.get() for _ in range(self._inbox.qsize()))

    def close(self) -> None:
        self._outbox.close()
        self._closed.set()
        self._listener.join()
        self._port.close()

    def _send(self, data: bytes) -> bool:
        for piece in self._paced(data):
            self._port.write(piece)
        return True

    def _listen(self) -> None:
        while not self._closed.is_set():
            for piece in self._paced(self._port.read(SLICE_S)):
                with suppress(queue.Full):  # An overrun, as in a real receiver that nobody reads.
                    self._inbox.put_nowait(piece)

    def _paced(self, data: bytes) -> Iterator[bytes]:
        """Yield a few milliseconds' worth at a time, each when its last bit would have arrived."""
        began_s = time.perf_counter()
        step = max(1, round(4 * POLL_S / seconds_on_wire(1, self.baud)))
        for start in range(0, len(data), step):
            piece = data[start : start + step]
            if self._closed.wait(began_s + seconds_on_wire(start + len(piece), self.baud) - time.perf_counter()):
                return
            yield piece
