"""Requests and their replies, to a plant or a controller that speaks the frame protocol."""

import math
import secrets
import time
from collections import Counter
from collections.abc import Callable

from hil.common.errors import PlantError
from hil.common.process import SLICE_S
from hil.links import frames
from hil.links.frames import Frame, FrameError, Kind
from hil.links.interface import Channel, SlowChannel

RESEND_S = 0.5
# The silence after a corrupt frame that shows it to have been the reply, and not noise just ahead of the reply.
_AFTER_CORRUPT_S = 0.005
# The silence after which half a reply has lost its end. USB adapters hold bytes back for up to 16 ms.
_CUT_SHORT_S = 0.02


class RefusedError(PlantError):
    """The remote end is alive, and has answered a request with an error."""


class NoReplyError(PlantError):
    """A request has timed out."""


class Requester:
    """Sends one request at a time, and takes only the reply that carries its run and sequence number.

    Args:
        where: The remote end, for messages.
        watch: Called while waiting; raises `PlantError` if it knows that no reply will ever come.
        silence_s: The longest silence to accept in `exchange`. It is not silence while the request leaves, the reply
            arrives or the remote end says that it is busy.
        transfer_s: The extra time for a reply that has begun to arrive.
        empty_repeats: Leave the payload out of repeats, so that none piles up on a slow line. A remote end that
            lacks it answers `AGAIN`. Without this, `exchange` returns an `AGAIN` to its caller.
        resend_corrupt: Repeat a request as soon as it, or its reply, is known to have been corrupted.
    """

    def __init__(
        self,
        channel: Channel,
        where: str,
        watch: Callable[[], None],
        *,
        silence_s: float = math.inf,
        transfer_s: float = 0.0,
        empty_repeats: bool = False,
        resend_corrupt: bool = False,
    ) -> None:
        self.use(channel)
        self.run_id, self.resend_s = secrets.randbits(32), RESEND_S
        self.busy_us = 0.0  # The total time that the remote end says it took over its replies.
        self.paused_s = 0.0  # The total time for which this process was paused during `exchange`.
        self.retry_s = 0.0  # The total time that corrupt frames have added to `exchange`.
        self.resends = 0
        self.counters: Counter[str] = Counter()
        self.watch, self._silence_s, self._transfer_s = watch, silence_s, transfer_s
        self._where, self._empty_repeats, self._resend_corrupt = where, empty_repeats, resend_corrupt
        self._corrupt_at_s = -math.inf
        self._sequence, self._busy_at_s = 0, -math.inf

    def use(self, channel: Channel) -> None:
        self.channel = channel
        self._slow = channel if isinstance(channel, SlowChannel) else None

    def send_once(self, kind: Kind, payload: bytes, timeout_s: float) -> bytes | None:
        """Return the reply's payload, or `None` if it did not come in time. Raises `RefusedError`."""
        self.channel.send(self._request(kind, payload))
        reply = self._await_reply(timeout_s)
        return reply.payload if reply and reply.kind is Kind.OK else None

    def exchange(self, kind: Kind, payload: bytes, timeout_s: float) -> Frame:
        """Repeat a request until it is answered. The remote end carries it out once, however often it arrives.

        Raises `RefusedError` or `NoReplyError`.
        """
        packet = self._request(kind, payload)
        repeat = frames.encode(Frame(kind, self.run_id, self._sequence)) if self._empty_repeats else packet
        began_s = tried_s = time.perf_counter()
        sent_s = asked_s = self._send(packet)
        deadline_s, now_s, longest_try_s = sent_s + timeout_s, time.perf_counter(), 0.0
        slice_s = min(_AFTER_CORRUPT_S if self._resend_corrupt else SLICE_S, self._silence_s)
        while True:
            before_s = now_s
            reply, now_s = self._await_reply(slice_s), time.perf_counter()
            # A wait far beyond its own timeout was a pause of this process, which the remote end did not cause.
            if (paused_s := now_s - before_s - SLICE_S) > SLICE_S:
                deadline_s += paused_s
                self.paused_s += paused_s
            if reply and (reply.kind is Kind.OK or not self._empty_repeats):
                # The longest try stays the remote end's, so that a corrupt frame never excuses a slow answer.
                self.retry_s += now_s - began_s - max(longest_try_s, now_s - tried_s)
                return reply
            if reply and asked_s > sent_s:
                sent_s = asked_s = self._send(packet)
            arriving_s = self._reply_arriving_s()
            quiet_since_s = max(sent_s, self._busy_at_s, arriving_s)
            if now_s - quiet_since_s >= self._silence_s:
                hint = "; is it running, with the same keys or baud rate?" if kind is Kind.HELLO else ""
                raise NoReplyError(f"no answer to {kind.name} from {self._where} within {self._silence_s:g} s{hint}")
            if now_s >= deadline_s + (self._transfer_s if arriving_s > sent_s else 0.0):
                raise NoReplyError(f"no answer to {kind.name} from {self._where} within {timeout_s:g} s")
            corrupt_s = self._corrupted_at_s(tried_s, now_s) if self._resend_corrupt else math.inf
            # The last wait must have brought nothing, or a good reply may lie unread behind the corrupt frame.
            if corrupted := corrupt_s < before_s and now_s >= asked_s:
                longest_try_s, tried_s = max(longest_try_s, corrupt_s - tried_s), now_s
            if corrupted or now_s - max(quiet_since_s, asked_s) >= self.resend_s:
                self.resends += 1
                asked_s = self._send(repeat)

    def _corrupted_at_s(self, tried_s: float, now_s: float) -> float:
        """Return when the try that began at `tried_s` ended in a corrupt frame and then silence, or infinity."""
        head, heard_s = self._slow.arriving() if self._slow else (b"", -math.inf)
        last_s = max(heard_s, self._corrupt_at_s)
        corrupt = max(self._corrupt_at_s, self._reply_arriving_s()) > tried_s
        return last_s if corrupt and now_s - last_s >= (_CUT_SHORT_S if head else _AFTER_CORRUPT_S) else math.inf

    def _request(self, kind: Kind, payload: bytes) -> bytes:
        self._sequence += 1
        return frames.encode(Frame(kind, self.run_id, self._sequence, payload))

    def _send(self, packet: bytes) -> float:
        """Send a packet, and return when it will have left."""
        self.channel.send(packet)
        return max(time.perf_counter(), self._slow.sent_by_s if self._slow else -math.inf)

    def _reply_arriving_s(self) -> float:
        """Return when the latest byte of an unfinished reply came. Noise does not count."""
        head, heard_s = self._slow.arriving() if self._slow else (b"", -math.inf)
        return heard_s if frames.begins_reply(head, self.run_id) else -math.inf

    def _await_reply(self, timeout_s: float) -> Frame | None:
        deadline_s = time.perf_counter() + timeout_s
        while True:
            left_s = deadline_s - time.perf_counter()
            received = self.channel.receive(min(max(left_s, 0.0), SLICE_S))
            if received is None:
                self.watch()
            elif (reply := self._matching_reply(received[0])) is not None:
                self.busy_us += reply.busy_us
                if self._slow:
                    # The request has left. On a port that beats its baud rate, the estimate would keep growing.
                    self._slow.sent_by_s = min(self._slow.sent_by_s, time.perf_counter())
                if reply.kind is Kind.ERROR:
                    raise RefusedError(
                        reply.payload.decode(errors="replace") or "it answered ERROR, and gave no reason"
                    )
                return reply
            if left_s <= 0:
                return None

    def _matching_reply(self, packet: bytes) -> Frame | None:
        try:
            frame = frames.decode(packet)
        except FrameError:
            frame = None
        # An AGAIN with no sequence number says that the remote end has received a corrupt frame.
        if frame is None or (frame.kind, frame.sequence) == (Kind.AGAIN, 0):
            self.counters["bad_frames"] += 1
            self._corrupt_at_s = time.perf_counter()
            return None
        if frame.kind is Kind.BUSY:
            if frame.run_id == self.run_id:
                self._busy_at_s = time.perf_counter()
            return None
        if frame.kind >= Kind.OK and (frame.run_id, frame.sequence) == (self.run_id, self._sequence):
            return frame
        self.counters["late_replies"] += 1
        return None
