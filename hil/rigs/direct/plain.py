"""Frames of a fixed length between a start and an end byte, on a serial line."""

import re
from collections import deque
from collections.abc import Callable

from hil.links.frames import FrameError
from hil.links.serial_port import Port
from hil.rigs.direct.keys import PlainKeys
from hil.rigs.direct.layout import Layout
from hil.rigs.direct.stream import Batch, step

# Serial drivers commonly hold 4096 bytes, and Linux hands over one less.
_BUFFER_BYTES = 4000
_MAX_BATCH_BYTES = 1 << 20
# A counter that leaps this many of its usual steps may be misaligned, so the alignment must be proved again.
_LEAP_STEPS = 16

# How far the counter moved from one frame's data to the next.
Progress = Callable[[bytes, bytes], float]


def _marker(byte: int | None) -> bytes:
    return b"" if byte is None else bytes([byte])


def framed(keys: PlainKeys, data: bytes) -> bytes:
    start, end, escape = _marker(keys.start_byte), _marker(keys.end_byte), _marker(keys.escape_byte)
    if escape:
        data = re.sub(b"[" + re.escape(start + end + escape) + b"]", lambda found: escape + found[0], data)
    return start + data + end


class EscapedFrames:
    """Finds frames whose data holds no bare marker. `feed` gives `None` for each thing that it drops."""

    def __init__(self, keys: PlainKeys, size: int) -> None:
        self._start, self._end, self._escape = keys.start_byte, keys.end_byte, keys.escape_byte
        self._size = size
        self.reset()

    def reset(self) -> None:
        self._data = bytearray()
        self._begun = self._start is None
        self._escaped = False

    def feed(self, chunk: bytes) -> list[bytes | None]:
        found: list[bytes | None] = []
        for byte in chunk:
            if self._escaped or byte not in (self._start, self._end, self._escape):
                self._escaped = False
                self._data.append(byte)
                if len(self._data) > self._size:
                    found.append(None)
                    self._data.clear()
                    self._begun = False
            elif byte == self._escape:
                self._escaped = True
            else:
                if self._data:
                    found.append(bytes(self._data) if self._is_whole() and self._end in (None, byte) else None)
                self.reset()
                self._begun |= byte == self._start
        # With no end byte, waiting for the next start would make every frame a period late.
        if self._end is None and self._is_whole() and not self._escaped:
            found.append(bytes(self._data))
            self.reset()
        return found

    def _is_whole(self) -> bool:
        return self._begun and len(self._data) == self._size


class BareFrames:
    """Finds frames whose data may hold the markers too. `feed` gives `None` for each thing that it drops.

    Steady readings repeat their bytes, so a false alignment can show the right markers for ever. One is
    therefore taken only when it has held for several frames and no other has nearly done so. Rivals are told
    apart by the counter or, without one, by where the sender pauses.
    """

    def __init__(self, keys: PlainKeys, size: int, progress: Progress | None = None) -> None:
        self._start, self._end = _marker(keys.start_byte), _marker(keys.end_byte)
        self._length = len(self._start) + size + len(self._end)
        self._proof_frames = 2 if self._start and self._end else 3
        self._progress = progress
        self.reset()

    def reset(self) -> None:
        self._buffer = b""
        self._last: bytes | None = None  # Set while aligned.
        self._usual_step = 0.0
        self._fed = 0
        self._pauses: deque[int] = deque(maxlen=(self._proof_frames + 1) * self._length)

    def feed(self, chunk: bytes) -> list[bytes | None]:
        self._buffer += chunk
        self._fed += len(chunk)
        self._pauses.append(self._fed)
        found: list[bytes | None] = []
        at = 0
        while self._last is not None and len(self._buffer) - at >= self._length:
            self._last = self._following(self._last, at)
            found.append(self._last)
            at += 0 if self._last is None else self._length
        self._buffer = self._buffer[at:]
        return found if self._last is not None else found + self._hunt()

    def _data(self, at: int) -> bytes | None:
        frame = self._buffer[at : at + self._length]
        if at < 0 or not (frame.startswith(self._start) and frame.endswith(self._end)):
            return None
        return frame[len(self._start) : self._length - len(self._end)]

    def _following(self, last: bytes, at: int) -> bytes | None:
        data = self._data(at)
        after = self._buffer[at + self._length : at + self._length + 1]
        if data is None or (not self._end and after not in (b"", self._start)):
            return None
        if self._progress and not 0 < self._progress(last, data) < _LEAP_STEPS * self._usual_step:
            return None
        return data

    def _run_ending(self, at: int) -> list[bytes]:
        """Return the frames, newest first, that lie back to back up to the one that begins at `at`."""
        run: list[bytes] = []
        while len(run) < self._proof_frames and (data := self._data(at - len(run) * self._length)) is not None:
            run.append(data)
        return run

    def _hunt(self) -> list[bytes | None]:
        length, kept = self._length, (self._proof_frames + 1) * self._length
        passed = max(len(self._buffer) - kept, 0) // length
        self._buffer = self._buffer[passed * length :]
        newest = len(self._buffer) - length
        runs = {at: self._run_ending(at) for at in range(max(newest - length + 1, 0), newest + 1)}
        rivals = {at: run for at, run in runs.items() if len(run) >= self._proof_frames - 1}
        proven = any(len(run) == self._proof_frames for run in rivals.values())
        at = self._choose(rivals) if proven else None
        if at is None or len(rivals[at]) < self._proof_frames:
            return [None] * passed
        self._last, self._buffer = rivals[at][0], self._buffer[at + length :]
        if self._progress:
            self._usual_step = self._progress(rivals[at][1], self._last)
        return [self._last]

    def _choose(self, rivals: dict[int, list[bytes]]) -> int | None:
        if self._progress:
            # A rival that is one frame short of showing its counter move may yet be the true one.
            if any(len(run) < 2 for run in rivals.values()):
                return None
            moves = {at: self._progress(run[1], run[0]) for at, run in rivals.items()}
            # Read a byte off, a counter is frozen or moves 256 times as fast.
            return min((at for at in moves if moves[at] > 0), key=moves.__getitem__, default=None)
        chosen = list(rivals)
        if len(chosen) > 1:
            origin, pauses = self._fed - len(self._buffer), set(self._pauses)
            chosen = [at for at in chosen if {origin + at, origin + at + self._length} <= pauses]
        return chosen[0] if len(chosen) == 1 else None


class PlainChannel:
    """Sends data between markers, and receives frames of `receive_bytes` of data."""

    def __init__(self, port: Port, keys: PlainKeys, receive_bytes: int, progress: Progress | None = None) -> None:
        self.address = port.address
        self._port = port
        self._keys = keys
        # One frame, however long, is no backlog.
        longest = 2 + receive_bytes * (1 if keys.escape_byte is None else 2)
        self._backlog_bytes = _BUFFER_BYTES if receive_bytes + 2 < _BUFFER_BYTES else 2 * longest
        escaped = keys.escape_byte is not None
        self._frames = EscapedFrames(keys, receive_bytes) if escaped else BareFrames(keys, receive_bytes, progress)

    @property
    def lost_port(self) -> str:
        return str(getattr(self._port, "lost_port", ""))

    def send(self, packet: bytes) -> None:
        self._port.write(framed(self._keys, packet))

    def receive(self, timeout_s: float) -> Batch:
        data = chunk = self._port.read(max(timeout_s, 0.0))
        while chunk and len(data) < _MAX_BATCH_BYTES:
            chunk = self._port.read(0.0)
            data += chunk
        found = self._frames.feed(data) if data else []
        overflowed = len(data) >= self._backlog_bytes
        if overflowed:
            self._frames.reset()  # What comes next need not continue what came last.
        problems = ["bytes that do not line up as frames of that length between the markers"] * found.count(None)
        return Batch([frame for frame in found if frame is not None], problems, overflowed)

    def close(self) -> None:
        self._port.close()


def plain_channel(port: Port, layout: Layout, *, rig_side: bool = False) -> PlainChannel:
    """Return the harness's end of a line with this layout, or the rig's."""
    if not isinstance(layout.keys, PlainKeys):
        raise TypeError("a serial line needs a layout made from PlainKeys")
    codec = layout.to_rig if rig_side else layout.from_rig
    if not codec.has("counter"):
        return PlainChannel(port, layout.keys, codec.size)
    modulus = layout.counter_modulus if rig_side else codec.modulus("counter")

    def progress(before: bytes, after: bytes) -> float:
        try:
            return step(codec.unpack(before).counter or 0, codec.unpack(after).counter or 0, modulus)
        except FrameError:
            return 0

    return PlainChannel(port, layout.keys, codec.size, progress)
