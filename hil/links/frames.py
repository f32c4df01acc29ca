"""The frame format, version 1. `docs/reference/wire-protocol.md` is its specification."""

import math
import struct
import zlib
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, TypeVar

import numpy as np
from pydantic import ValidationError

from hil.common.signals import Floats
from hil.links.interface import Message, RunConfig, Sample

VERSION = 1
MAX_FRAME_BYTES = 2**24

_MAGIC = b"HL"
_HEAD = struct.Struct("<2sBBIIf")
_CRC = struct.Struct("<I")
TIME_S = struct.Struct("<d")
_STAMP = struct.Struct("<df")
_DTYPES: dict[str, np.dtype[Any]] = {"float64": np.dtype("<f8"), "float32": np.dtype("<f4")}
_COUNT = np.dtype("<u2")
_COUNTS_PER_PU = 32768
_NAN_COUNT = 0xFFFF

OVERHEAD_BYTES = _HEAD.size + _CRC.size

M = TypeVar("M", bound=Message)


class FrameError(ValueError):
    """Bytes that are not a frame, or a payload that does not fit its kind."""


class Kind(IntEnum):
    HELLO = 0x01
    START = 0x02
    READ = 0x03
    WRITE = 0x04
    SAFE = 0x05
    STOP = 0x06
    TIME = 0x07
    SETUP = 0x10
    STEP = 0x11
    ESTIMATE = 0x12
    BINARY_SETUP = 0x13
    OK = 0x80
    ERROR = 0x81
    BUSY = 0x82
    AGAIN = 0x83


@dataclass(frozen=True, slots=True)
class Frame:
    """A request, or the reply (`OK` and above) that repeats the request's `run_id` and `sequence`."""

    kind: Kind
    run_id: int
    sequence: int
    payload: bytes = b""
    busy_us: float = 0.0


def encode(frame: Frame) -> bytes:
    body = _HEAD.pack(_MAGIC, VERSION, frame.kind, frame.run_id, frame.sequence, frame.busy_us) + frame.payload
    return body + _CRC.pack(zlib.crc32(body))


def decode(packet: bytes) -> Frame:
    if not OVERHEAD_BYTES <= len(packet) <= MAX_FRAME_BYTES:
        raise FrameError(f"{len(packet)} bytes cannot be a frame")
    magic, version, kind, run_id, sequence, busy_us = _HEAD.unpack_from(packet)
    body, checksum = packet[: -_CRC.size], packet[-_CRC.size :]
    if magic != _MAGIC or _CRC.pack(zlib.crc32(body)) != checksum:
        raise FrameError("wrong magic or checksum")
    if version != VERSION:
        raise FrameError(f"frame version {version}, where {VERSION} is spoken")
    try:
        return Frame(Kind(kind), run_id, sequence, body[_HEAD.size :], busy_us if 0 < busy_us < math.inf else 0.0)
    except ValueError:
        raise FrameError(f"unknown kind {kind}") from None


def begins_reply(head: bytes, run_id: int) -> bool:
    """Tell whether these first bytes of a packet are those of an answer to that run."""
    if len(head) < _HEAD.size:
        return False
    magic, version, kind, its_run_id, _, _ = _HEAD.unpack_from(head)
    return (magic, version, its_run_id) == (_MAGIC, VERSION, run_id) and kind in (Kind.OK, Kind.ERROR)


def pack_message(message: Message) -> bytes:
    return message.model_dump_json().encode()


def unpack_message(kind: type[M], payload: bytes) -> M:
    try:
        return kind.model_validate_json(payload)
    except ValidationError as error:
        first = error.errors()[0]
        raise FrameError(f"bad {kind.__name__} at {first['loc']}: {first['msg']}") from error


def pack_writes(config: RunConfig, values: Floats) -> bytes:
    return values.astype(_DTYPES[config.values], copy=False).tobytes()


def unpack_writes(config: RunConfig, payload: bytes) -> Floats:
    values = _unpack_floats(config, payload, len(config.writes))
    if np.isinf(values).any():
        raise FrameError("an infinite value")
    return values


def pack_sample(config: RunConfig, sample: Sample) -> bytes:
    stamp = _STAMP.pack(sample.plant_t_s, sample.age_us)
    if not (n := len(config.voltage_bases)):
        return stamp + pack_writes(config, sample.values)
    counts = np.rint(np.clip(sample.values[:n] / config.voltage_bases * _COUNTS_PER_PU, 0, _NAN_COUNT - 1))
    voltages: bytes = np.nan_to_num(counts, nan=_NAN_COUNT).astype(_COUNT).tobytes()
    return stamp + voltages + pack_writes(config, sample.values[n:])


def unpack_sample(config: RunConfig, payload: bytes) -> Sample:
    n = len(config.voltage_bases)
    floats_at = _STAMP.size + n * _COUNT.itemsize
    if len(payload) < floats_at:
        raise FrameError(f"{len(payload)} bytes are too few for a sample")
    values = _unpack_floats(config, payload[floats_at:], len(config.reads) - n)
    if n:
        counts = np.frombuffer(payload, _COUNT, n, _STAMP.size)
        voltages_pu = np.where(counts == _NAN_COUNT, np.nan, counts / _COUNTS_PER_PU)
        values = np.concatenate([voltages_pu * config.voltage_bases, values])
    return Sample(values, *_STAMP.unpack_from(payload))


def _unpack_floats(config: RunConfig, data: bytes, count: int) -> Floats:
    dtype = _DTYPES[config.values]
    if len(data) != count * dtype.itemsize:
        raise FrameError(f"{len(data)} bytes are not {count} values of {config.values}")
    return np.frombuffer(data, dtype).astype(np.float64)
