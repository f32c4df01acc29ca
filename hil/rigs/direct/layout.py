"""Where each field lies in a frame, and the coding of frames."""

import struct
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hil.common.errors import join_names
from hil.common.signals import Floats
from hil.links.frames import FrameError
from hil.rigs.direct.keys import (
    MAX_DATAGRAM_BYTES,
    NUMBERS,
    READ_GROUPS,
    WRITE_GROUPS,
    FieldKeys,
    LayoutKeys,
    PlainKeys,
)

# Version and kind, source, number of values, sequence, Unix seconds, nanoseconds.
_VILLAS_HEADER = struct.Struct(">BBHIII")
_VILLAS_DATA = 0x20


@dataclass(frozen=True, slots=True)
class Fields:
    """What one frame says. What its layout lacks is `None`."""

    values: Floats
    counter: float | None = None
    time: float | None = None
    echo: float | None = None
    alarm: float | None = None


class Codec:
    """Packs and unpacks the frames of one direction.

    Attributes:
        names: The signals, in the order of `Fields.values`.
        size: The bytes in one frame, without a serial line's markers.
    """

    def __init__(self, keys: LayoutKeys, fields: list[FieldKeys], groups: Mapping[str, Sequence[str]]) -> None:
        self._villas = keys.villas
        self._groups = [field.field for field in fields if groups.get(field.field)]
        self.names = tuple(name for group in self._groups for name in groups[group])
        self._splits = np.cumsum([len(groups[group]) for group in self._groups])[:-1]
        parts: list[tuple[str, str, tuple[int, ...]]] = []
        if self._villas:
            parts = [("kind", "u1", (4,)), ("counter", ">u4", (1,)), ("sent", ">u4", (2,))]
        self._constants: dict[str, float] = {}
        for at, field in enumerate(fields):
            word = field.field
            kind = field.type or ("uint32" if word in ("counter", "echo") else keys.type)
            order = ">" if self._villas or (field.byte_order or keys.byte_order) == "big" else "<"
            count = len(groups[word]) if word in groups else field.count or 1
            name = f"{word} {at}" if any(word == taken for taken, _, _ in parts) else word
            parts.append((name, order + np.dtype(kind).str[1:], (count,)))
            if field.value is not None:
                self._constants[name] = field.value
        self._dtype = np.dtype(parts)
        self._numbers = [name for name, _, _ in parts if name in NUMBERS]
        self._places = {word: [name for name, _, _ in parts if name.split()[0] == word] for word in self._numbers}
        self.size = self._dtype.itemsize

    def has(self, word: str) -> bool:
        return word in self._numbers

    def modulus(self, word: str) -> int:
        """Return how many whole numbers, from 0 up, the field holds exactly."""
        return min(modulus_of(self._dtype[name].base) for name in self._places[word])

    def pack(self, fields: Fields) -> bytes:
        frame = np.zeros((), self._dtype)
        for group, values in zip(self._groups, np.split(fields.values, self._splits), strict=False):
            kind = self._dtype[group].base
            # An emulated rig's readings go out as they are, so that it can play a meter that has failed.
            frame[group] = values if group in READ_GROUPS and kind.kind == "f" else fitted(values, kind)
        for word in self._numbers:
            number = getattr(fields, word) or 0
            if word in ("time", "alarm"):
                frame[word] = fitted(np.array([number], dtype=np.float64), self._dtype[word].base)
            else:
                for name in self._places[word]:
                    frame[name] = int(number) % self.modulus(word)
        for name, value in self._constants.items():
            frame[name] = value
        if not self._villas:
            return frame.tobytes()
        body = frame.tobytes()[_VILLAS_HEADER.size :]
        sent = divmod(time.time_ns(), 10**9)
        return _VILLAS_HEADER.pack(_VILLAS_DATA, 0, len(body) // 4, frame["counter"].item(), *sent) + body

    def split(self, packet: bytes) -> list[bytes]:
        """Cut a packet into what should be frames. Only villas.binary has several in one."""
        if not self._villas:
            return [packet]
        messages, at = [], 0
        while len(packet) - at >= _VILLAS_HEADER.size and packet[at] == _VILLAS_DATA:
            size = _VILLAS_HEADER.size + 4 * _VILLAS_HEADER.unpack_from(packet, at)[2]
            messages.append(packet[at : at + size])
            at += size
        return [*messages, packet[at:]] if at < len(packet) or not messages else messages

    def unpack(self, data: bytes) -> Fields:
        """Decode one frame, or raise `FrameError` saying what it was instead."""
        if len(data) != self.size:
            raise FrameError(f"{len(data)} bytes")
        if self._villas:
            kind, _, count, *_ = _VILLAS_HEADER.unpack_from(data)
            if (kind, _VILLAS_HEADER.size + 4 * count) != (_VILLAS_DATA, self.size):
                raise FrameError(f"{len(data)} bytes without a villas.binary header to match")
        frame = np.frombuffer(data, self._dtype)[0]
        for name, value in self._constants.items():
            if (frame[name] != self._dtype[name].base.type(value)).any():
                raise FrameError(f"{len(data)} bytes with {frame[name][0]} in place of the constant {value}")
        with np.errstate(invalid="ignore"):  # Widening a signalling NaN would warn.
            numbers = {word: frame[word].item() for word in self._numbers}
            values = np.concatenate([np.empty(0), *(frame[group] for group in self._groups)], dtype=np.float64)
        for word, number in numbers.items():
            if not np.isfinite(float(number)):
                raise FrameError(f"{len(data)} bytes whose {word} is not a number")
        return Fields(values, **numbers)


@dataclass(frozen=True)
class Layout:
    """Both directions of a link. The sizes are the most that a frame takes on the wire."""

    keys: LayoutKeys
    from_rig: Codec
    to_rig: Codec

    @property
    def reads(self) -> tuple[str, ...]:
        return self.from_rig.names

    @property
    def writes(self) -> tuple[str, ...]:
        return self.to_rig.names

    @property
    def from_rig_bytes(self) -> int:
        return self._on_wire(self.from_rig.size)

    @property
    def to_rig_bytes(self) -> int:
        return self._on_wire(self.to_rig.size)

    @property
    def counter_modulus(self) -> int:
        """Where our counter wraps: it must fit its own field, and the echo's."""
        places = ((self.to_rig, "counter"), (self.from_rig, "echo"))
        return min((codec.modulus(word) for codec, word in places if codec.has(word)), default=2**32)

    def _on_wire(self, size: int) -> int:
        keys = self.keys
        if not isinstance(keys, PlainKeys):
            return size
        markers = (keys.start_byte is not None) + (keys.end_byte is not None)
        return markers + size * (1 if keys.escape_byte is None else 2)


def layout_of(keys: LayoutKeys, groups: Mapping[str, Sequence[str]]) -> Layout:
    """Lay out the rig's signals, given by group and in wire order, or raise `ValueError`."""
    return Layout(
        keys,
        _codec("from_rig", keys, keys.from_rig, {group: groups.get(group, ()) for group in READ_GROUPS}),
        _codec("to_rig", keys, keys.to_rig, {group: groups.get(group, ()) for group in WRITE_GROUPS}),
    )


def _codec(key: str, keys: LayoutKeys, fields: list[FieldKeys], groups: Mapping[str, Sequence[str]]) -> Codec:
    counts = {field.field: field.count for field in fields}
    for group, names in groups.items():
        if names and group not in counts:
            raise ValueError(f"{key} has no place for {join_names(names)}; add {group!r} to it")
        if counts.get(group) not in (None, len(names)):
            raise ValueError(f"{key} counts {counts[group]} {group}, but the rig file names {len(names)}")
    codec = Codec(keys, fields, groups)
    if codec.size == 0:
        raise ValueError(f"{key} is empty: the rig file names no signal for it")
    if codec.size > MAX_DATAGRAM_BYTES:
        raise ValueError(f"{key} takes {codec.size} bytes, and a datagram or frame holds {MAX_DATAGRAM_BYTES} at most")
    return codec


def modulus_of(kind: np.dtype[Any]) -> int:
    """Return how many whole numbers, from 0 up, the type holds exactly."""
    return 2 << np.finfo(kind).nmant if kind.kind == "f" else int(np.iinfo(kind).max) + 1


def fitted(values: Floats, kind: np.dtype[Any]) -> NDArray[Any]:
    """Return the nearest values that the type holds. NaN becomes 0, since a model may never recover from one."""
    values = np.nan_to_num(values)
    if kind.kind == "f":
        return np.clip(values, np.finfo(kind).min, np.finfo(kind).max).astype(kind)
    limits = np.iinfo(kind)
    # As a float, the top of a 64-bit range rounds up and out of the range.
    top = np.floor(np.nextafter(float(limits.max + 1), 0))
    return np.asarray(np.clip(np.rint(values), float(limits.min), top).astype(kind))
